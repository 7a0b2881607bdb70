"""The chance that each channel fires exactly so many times in an interval, by uniformisation (Jensen 1953).

Let c be the highest total rate of any state. A chain with generator Q is one that takes steps at the times of
a Poisson process of rate c, by the matrix P = I + Q / c, so

    exp(Q) = sum over n of exp(-c) c^n / n! P^n

No term is negative, so even a tiny probability keeps its digits.
"""

import math

import numpy as np

from stochepi.compiler.array_loops import compiled


@compiled
def log_probability(rates: np.ndarray, totals: np.ndarray, strides: np.ndarray, steps: int) -> float:
    """The log of the chance of going from the first state to the last in unit time. A channel moves on by
    its stride at `rates[channel, state]`; `totals` include the firings that overshoot, which are lost."""
    ceiling = max(totals.max(), 1e-300)
    moves, stays = rates / ceiling, 1.0 - totals / ceiling
    chances, later = np.zeros(len(totals)), np.zeros(len(totals))
    chances[0], log_scale, result = 1.0, -ceiling, -math.inf
    for step in range(1, steps + 1):
        if chances[-1] > 0.0:
            result = np.logaddexp(result, log_scale + math.log(chances[-1]))
        for state in range(len(chances)):
            # Denormal numbers are a hundred times slower.
            later[state] = chances[state] * stays[state] if chances[state] > 1e-290 else 0.0
        for channel in range(len(strides)):
            arriving, moving = later[strides[channel] :], moves[channel]
            for state in range(len(arriving)):
                arriving[state] += chances[state] * moving[state]
        chances, later = later, chances
        log_scale += math.log(ceiling / step)
    return result
