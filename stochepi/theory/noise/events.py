"""Scheduled events under the linear noise approximation, by the delta method.

An event maps the counts x to f(x, z), where z are the deviations of its binomial and Poisson draws from their
means. The mean m and the covariance C become

    f(m, 0)        and        J C J' + K V K',

for the slopes J and K of f in x and z, and the variances V of z. Rounding is flat wherever it has a slope,
yet passes fluctuations on, so it is given the slope 1.
"""

from dataclasses import replace

import numpy as np

from stochepi.program import operations as op
from stochepi.program.program import Program
from stochepi.theory.system import System
from stochepi.theory.timeline import Timeline

_REACH = 2.5  # standard deviations, over which an event should be linear
_BEND, _ROUNDED = 0.3, 1.5  # the departure allowed there: in standard deviations, and in people


class NoisyEvents:
    """The kernel fires the events, with each draw rewritten as its mean plus a deviation that is set here."""

    def __init__(self, system: System, until: float) -> None:
        program, events = system.program, system.program.events
        moving = events.action_target_rows < program.cells
        self._changes_counts = moving.any()
        used = system.needed_by(events.action_amount_rows[moving])[program.code[:, 1]]
        draws = np.flatnonzero(used & (program.code[:, 0] == op.DRAW))
        self._draws, self._deviations = program.code[draws, 1], len(program.levels) + np.arange(len(draws))
        self._rounded = _with_deviations(program, draws, self._deviations)
        self._smooth = _without_rounding(system, self._rounded, used)
        self.timeline = Timeline(system, until, self._rounded)
        self.nonlinear: tuple[float, int] | None = None  # time and cell of the first nonlinear event

    def fire(self, time: float, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance after whatever is due."""
        if not self._changes_counts:
            return self.timeline.fire(mean[None])[0], covariance
        self._fired, size = self.timeline.trial_firing(), len(mean)
        centre = np.append(mean, np.zeros(len(self._draws)))  # the counts, then the deviations
        smooth = self._after(centre, self._smooth)
        slope, joint = np.eye(size, len(centre)), np.zeros((len(centre), len(centre)))
        joint[:size, :size] = covariance
        for k in np.flatnonzero(np.append(covariance.diagonal(), smooth[self._draws]) > 0):
            nudged = centre.copy()
            nudged[k] += (nudge := 1e-6 * (1 + centre[k]) if k < size else 1e-4)
            slopes = (self._after(nudged, self._smooth) - smooth) / nudge
            slope[:, k] = slopes[:size]
            if k >= size and (weight := slopes[self._draws[k - size]]) > 1e-9:
                joint[k, k] = smooth[self._draws[k - size]] / weight
        if not np.allclose(slope, np.eye(*slope.shape), rtol=0, atol=1e-7):
            covariance = slope @ joint @ slope.T
        if not self.nonlinear and len(nonlinear := self._nonlinear_cells(centre, joint, slope)):
            self.nonlinear = time, int(nonlinear[0])
        after = self._after(centre, self._rounded)[:size]
        self.timeline.check()
        return after, covariance

    def _nonlinear_cells(self, centre: np.ndarray, joint: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Those that stray from the slope, as each count or draw swings and takes the others with it."""
        size = len(slope)
        after, nonlinear = self._after(centre, self._rounded)[:size], np.zeros(size, bool)
        allowed = _BEND * np.sqrt(((slope @ joint) * slope).sum(axis=1).clip(min=0)) + _ROUNDED
        for k in np.flatnonzero(joint.diagonal() > 0):
            for reach in (-_REACH, _REACH):
                step = reach * joint[k] / np.sqrt(joint[k, k])
                step[:size] = step[:size].clip(min=-centre[:size])
                found = self._after(centre + step, self._rounded)
                if (found[self._draws] >= 0).all():  # else the normal tail has left the law's range
                    nonlinear |= np.abs(found[:size] - after - slope @ step) > allowed
        return np.flatnonzero(nonlinear)

    def _after(self, point: np.ndarray, program: Program) -> np.ndarray:
        size = len(point) - len(self._deviations)
        return self._fired(point[:size], self._deviations, point[size:], program)


def _with_deviations(program: Program, draws: np.ndarray, rows: np.ndarray) -> Program:
    """poisson(m) becomes m + z, and binomial(n, p) becomes p n + (1 - p) z, for z in a new row.
    Either way the variance of z is the draw's mean over its slope in z."""
    code = program.code.copy()
    _, result, a, b, law = code[draws].T
    binomial = np.column_stack(np.broadcast_arrays(op.BLEND, result, b, a, rows))
    poisson = np.column_stack(np.broadcast_arrays(op.ADD, result, a, rows, a))
    code[draws] = np.where((law == op.BINOMIAL)[:, None], binomial, poisson)
    levels = np.pad(program.levels, (0, len(rows)), constant_values=op.LIVE)
    return replace(program, code=code, levels=levels, template=np.pad(program.template, (0, len(rows))))


def _without_rounding(system: System, program: Program, used: np.ndarray) -> Program:
    """Of whatever differs between runs: `floor(t / 7)` stays."""
    code = program.code.copy()
    for line in np.flatnonzero(used & np.isin(code[:, 0], (op.FLOOR, op.CEIL, op.ROUND))):
        if program.levels[code[line, 1]] & op.STATE or system.is_random(code[line, 1:2]):
            code[line, 0] = op.COPY
    return replace(program, code=code)
