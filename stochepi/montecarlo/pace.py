"""How fast a model moves at its start: for choosing an engine, and for judging a step."""

import numpy as np

from stochepi.engines.evaluator import Evaluator
from stochepi.engines.job import Job
from stochepi.language.model import Model
from stochepi.montecarlo.failures import explained
from stochepi.program import operations as op
from stochepi.program.lowering import Options, lower
from stochepi.program.program import Program
from stochepi.program.structure import change_channels

# An exact run of this size takes about a millisecond.
_MOST_EXACT_PEOPLE, _MOST_EXACT_EVENTS = 200_000, 2_000_000
COARSE_STEP = 0.2  # dt times the fastest rate per person


def choose_engine(model: Model, until: float) -> str:
    program = lower(model, Options(record=(), whole=False, draws="none"))
    with explained(model, program):
        start = Evaluator(program).start
    people, events = start[: program.cells].sum(), start[program.channels.rate_rows].sum() * until
    return "hybrid" if people > _MOST_EXACT_PEOPLE or events > _MOST_EXACT_EVENTS else "gillespie"


def fastest_rate(program: Program, job: Job, exempt: np.ndarray | None = None) -> float:
    """The highest rate at which one person leaves a compartment or infects others, near the start.
    `exempt` marks channels that do not count."""
    evaluator, channels = Evaluator(program, job), program.channels
    start = evaluator.start[: program.cells]
    occupied = np.maximum(start, 1)
    rated = len(channels.rate_rows)
    crowded, actual, clear = np.nan_to_num(
        evaluator.rates(np.array([occupied, start, start * (1 - program.is_infected)])),
        nan=0,
        posinf=0,
        neginf=0,
    )
    if exempt is not None:
        crowded[exempt] = actual[exempt] = clear[exempt] = 0
    owners = change_channels(program)
    taking = (channels.change_amounts < 0) & (owners < rated)
    owners, cells = owners[taking], channels.change_rows[taking]
    exits = np.where(start[cells] > 0, actual[owners], crowded[owners] * (1 - channels.guarded[owners]))
    leaving = np.bincount(cells, exits, program.cells) / occupied
    infecting = channels.gains[:rated] @ (actual - clear) / max(start @ program.is_infected, 1)
    means, is_fixed = (
        evaluator.start[program.waits.wait_argument_rows[::2]],
        program.waits.wait_laws == op.FIXED,
    )
    # A wait ends with a step: half a step late on average, but a fixed one by just what it falls short.
    lateness = np.where(is_fixed, 2 * (-(means / job.dt - 1e-9) % 1) if job.dt else 0, 1)
    return float(
        max(leaving.max(), infecting, (lateness / np.where(means > 0, means, np.inf)).max(initial=0))
    )
