"""An SIR of twelve people as a hidden Markov chain, solved with matrix exponentials."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import expm

import stochepi as se

SIR = se.Model(
    infected=["I"],
    compartments={"S": 9, "I": 3, "R": 0},
    parameters={"beta": 0.15, "alpha": 0.6},
    transitions={"infection": "S -> I @ beta * S * I", "removal": "I -> R @ alpha * I"},
)
STATES = [(s, i) for s in range(10) for i in range(13 - s)]
SUSCEPTIBLE, INFECTED = np.array(STATES).T
START = np.eye(len(STATES))[STATES.index((9, 3))]

HALF = 0.5  # rows are two such steps apart
DATA = pd.DataFrame({"time": [1, 2, 3, 4, 5], "ill": [7, 4, np.nan, 3, 1], "new": [5, 1, 1, 0, 0]})
OBSERVE = {"ill": "normal(I, 1)", "new": "poisson(0.9 * incidence(infection) + 0.1)"}


def generator(beta=0.15, alpha=0.6):
    rates = np.zeros((len(STATES), len(STATES)))
    for k, (s, i) in enumerate(STATES):
        for rate, target in ((beta * s * i, (s - 1, i + 1)), (alpha * i, (s, i - 1))):
            if rate:
                rates[k, [STATES.index(target), k]] += rate, -rate
    return rates


@cache
def chances(row):
    """Of a row of DATA, by the state at the row before and at this one."""
    new = np.maximum(SUSCEPTIBLE[:, None] - SUSCEPTIBLE, 0)
    ill = np.nan_to_num(stats.norm.pdf(DATA["ill"][row], INFECTED), nan=1)
    return ill * stats.poisson.pmf(DATA["new"][row], 0.9 * new + 0.1)


def log_likelihood(beta, alpha):
    step, weights = expm(generator(beta, alpha)), START
    for row in range(len(DATA)):
        weights = weights @ (step * chances(row))
    return np.log(weights.sum())


def smoothed(beta, alpha=0.6, chances=chances):
    """The forward-backward algorithm: (time, state), the joint chance of the data and the state at each half
    step after the start."""
    half, rows = expm(generator(beta, alpha) * HALF), range(len(DATA))
    steps, forward, backward = [half @ half * chances(row) for row in rows], [START], [np.ones(len(STATES))]
    for row in rows:
        forward.append(forward[-1] @ steps[row])
        backward.insert(0, steps[-1 - row] @ backward[0])
    joint = []
    for row in rows:
        ahead = (chances(row) * backward[row + 1]) @ half.T  # by the state at the row before, and midway
        joint += [forward[row] @ (half * ahead), forward[row + 1] * backward[row + 1]]
    return np.array(joint)
