"""Sees one replicate's solution through: with any solver, and with its waits resolved finely enough."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochepi.engines.job import Failure
from stochepi.engines.ode.derivative import show
from stochepi.engines.ode.steppers import stepper_for
from stochepi.engines.ode.stretches import conclude, set_out
from stochepi.engines.ode.system import System
from stochepi.engines.ode.waits.blocks import OUTGROWN
from stochepi.engines.ode.waits.waiting import Waiting
from stochepi.kernels import status
from stochepi.kernels.watches import PEAK

Report = Callable[[], None]

_WINDOW = 1_000_000  # compiled steps
_MOST_WINDOWS = 2000  # still to come at the speed of the last

# How well each resolution must agree with the last, as a share of each compartment's largest count.
# Solutions with corners converge slowly, and the finest resolutions are dear.
_AGREEMENTS = (0.0, 1e-5, 1e-5, 1e-4, 1e-4, 1e-4, 1e-4)
# When they are compared: never at a round time, where things jump.
_CHECKS = (np.arange(200) + 0.5**0.5) / 200


def finish(system: System, report: Report) -> None:
    """Run a solution that has begun to the end, recording its outputs and leaving the machine there."""
    m, job, stepper = system.m, system.job, stepper_for(system)
    windows, window_began = 0, job.begin
    system.check()
    with system.locks:
        while m.now < job.until:
            stepper.advance()
            system.check()
            if m.steps_taken >= _WINDOW * (windows + 1):
                if windows and (m.now - window_began) * _MOST_WINDOWS < job.until - m.now and not job.dt:
                    show(m)
                    raise system.failure(status.TOO_ROUGH)
                windows, window_began = windows + 1, m.now
                report()
    conclude(m)
    system.check()


def solve(system: System, position: int, waiting: Waiting, report: Report) -> None:
    """At the present resolution. If the blocks outgrow their room, start again as if nothing had been met."""
    m, met = system.m, system.m.argument_ranges.copy()
    while True:
        try:
            waiting.lay_out(position)
            set_out(m, position)
            finish(system, report)
            return
        except Failure as failure:
            if (failure.status, failure.item) != (status.NO_ROOM, OUTGROWN):
                raise
        m.status, m.argument_ranges[:] = status.RUNNING, met
        waiting.make_room(4 * m.stride)


def solve_accurately(system: System, position: int, waiting: Waiting, report: Report) -> None:
    """Resolve the waits twice as finely until that no longer matters."""
    m, job, cells = system.m, system.job, system.program.cells
    m.check_times = np.append(job.begin + (job.until - job.begin) * _CHECKS, np.inf)
    coarser, error = None, np.inf
    for resolution, agreement in enumerate(_AGREEMENTS):
        m.check_states = np.zeros((len(_CHECKS) + 1, cells))
        waiting.resolve(resolution)
        solve(system, position, waiting, report)
        while waiting.lengthen_tails():
            solve(system, position, waiting, report)
        m.check_states[-1] = m.solution[:cells]
        finer = _in_brief(system)
        if coarser is not None:
            error = np.max(np.abs(finer.values - coarser.values) / finer.sizes)
        if error <= agreement:
            return
        coarser = finer
    raise system.failure(status.WAITS_UNRESOLVED, 0, error)


class _Brief(NamedTuple):
    values: np.ndarray
    sizes: np.ndarray  # what an error in each is measured against


def _in_brief(system: System) -> _Brief:
    """The cells at the check times, and the peaks."""
    m, program = system.m, system.program
    amounts, (cells, channels) = program.stoichiometry()
    traffic = np.bincount(cells, np.abs(amounts * m.solution[program.cells + channels]), program.cells)
    # A compartment may be full only between two check times.
    sizes = np.maximum(m.check_states.max(axis=0), 1e-4 * traffic)
    peaks = m.watched[PEAK::4]
    sizes = np.append(np.tile(sizes, len(m.check_states)), np.abs(peaks))
    return _Brief(np.append(m.check_states, peaks), np.maximum(sizes, 1e-6 * sizes.max() + 1e-300))
