"""The importance function: how likely a run at a level is to go on to the threshold.

Two runs with the same new infections may differ greatly: one has many cases, or a case whose long wait is
already drawn, or a high random parameter. So the chance h is learned from pilot runs, backwards from the last
level, by Poisson regression on features f of the state x:

    h_k(x) = E[h_(k+1)(the state at the next level), or 0 if it is not reached | x] ≈ exp(b · f(x)).

A poor h costs time, but cannot bias the estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stochepi.engines.job import Carried
from stochepi.kernels.waits.clocks import CLOCK, COUNT, DEADLINE
from stochepi.program.program import Program

_SUMMARIES, _MOST_OTHERS = 4, 6
_RIDGE = 4.0  # as many successes speak against every slope
_LEAST, _MOST = 0.02, 50.0  # of the mean, so that no run is neglected and none crowds out the rest


def features_of(program: Program, states: Carried) -> np.ndarray:
    """(run, feature): the cases, the time that they have yet to wait, their logarithms, and the state."""
    is_case = np.isin(states.rows, np.flatnonzero(program.is_infected))
    cases, waiting = states.values[:, is_case].sum(axis=1), _time_to_wait(program, states)
    summaries = [cases, np.log(cases + 0.5), waiting, np.log(waiting + 1e-3)]
    return np.nan_to_num(np.column_stack([*summaries, states.values])).clip(-1e100, 1e100)


def _time_to_wait(program: Program, states: Carried) -> np.ndarray:
    records, count = states.clocks.records, len(states.values)
    if not len(records):
        return np.zeros(count)
    owners = np.repeat(np.arange(count), np.diff(states.clocks.starts))
    of_cases = np.append(program.is_infected[program.waits.clock_rows] > 0, False)  # the last is of events
    is_drawn = of_cases[records[:, CLOCK].astype(int)] & (records[:, COUNT] == 0)
    now = states.values[:, states.rows == program.time_row][:, 0]
    return np.bincount(owners, (records[:, DEADLINE] - now[owners]).clip(0, 1e9) * is_drawn, count)


@dataclass(frozen=True)
class Importance:
    """h over its mean in the pilot. Beyond the features that the pilot saw, it stays as at their edge."""

    columns: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    slopes: np.ndarray
    intercept: float

    def __call__(self, features: np.ndarray) -> np.ndarray:
        logs = (features[:, self.columns].clip(self.lows, self.highs) * self.slopes).sum(axis=1)
        return np.exp((logs + self.intercept).clip(np.log(_LEAST), np.log(_MOST)))

    @staticmethod
    def fitted(features: np.ndarray, outcomes: np.ndarray) -> Importance:
        outcomes = outcomes / outcomes.mean()
        centres, spreads = features.mean(axis=0), features.std(axis=0)
        varies = spreads > 1e-9 * np.abs(centres)
        scaled = (features - centres) / np.where(varies, spreads, np.inf)
        others = np.argsort(-np.abs(np.einsum("ij,i", scaled[:, _SUMMARIES:], outcomes)), kind="stable")
        columns = np.append(np.arange(_SUMMARIES), _SUMMARIES + others[:_MOST_OTHERS])
        columns = columns[varies[columns]]
        found = _poisson_regression(np.column_stack([np.ones(len(outcomes)), scaled[:, columns]]), outcomes)
        slopes, seen = found[1:] / spreads[columns], features[:, columns]
        intercept = found[0] - (slopes * centres[columns]).sum()
        return Importance(columns, seen.min(axis=0), seen.max(axis=0), slopes, intercept)


def _poisson_regression(design: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """By damped Newton steps. `einsum` adds in one order, however many threads BLAS has."""
    found = np.zeros(design.shape[1])
    penalty = _RIDGE * (outcomes**2).mean() * (np.arange(len(found)) > 0)
    for _ in range(30):
        means = np.exp(np.einsum("ij,j", design, found))
        curvature = np.einsum("ij,ik", design * means[:, None], design) + np.diag(penalty)
        step = np.linalg.solve(curvature, np.einsum("ij,i", design, outcomes - means) - penalty * found)
        reach = np.abs(np.einsum("ij,j", design, step)).max()
        found += step / max(reach / 2, 1)
        if reach < 0.05:
            break
    return found
