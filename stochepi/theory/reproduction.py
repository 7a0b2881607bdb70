"""Reproduction numbers by the next-generation matrix, and the early growth rate."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from stochepi.errors import StochepiError, listing
from stochepi.files import PathLike
from stochepi.language.model import Model, declarations_of
from stochepi.montecarlo.resuming import with_dependents
from stochepi.montecarlo.runs import Runs, contents_of
from stochepi.program.program import rows_of
from stochepi.program.scopes import is_random
from stochepi.theory.linearising import Linearisation
from stochepi.theory.lives import Lives
from stochepi.theory.spectra import LARGEST_DENSE, leading_eigenvalue, solved
from stochepi.theory.system import Overrides, System

_CHUNK = 400_000  # numbers in the largest array of one batch of states
# A hair of loss keeps the matrix regular where cases circle for ever. They then cause more than _ENDLESS.
_LEAK, _ENDLESS = 1e-14, 1e11


def r0(model: Model | PathLike, *, parameters: Overrides = None, initial: Overrides = None) -> float:
    """The basic reproduction number: the spectral radius of the next-generation matrix, at the initial state
    with the infected compartments emptied and the rates frozen. Infinite if cases never recover."""
    return float(_at_starts(System.of(model, parameters, initial))[0])


def r0_of_sets(model: Model, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
    """R0 for many sets with one lowering. `inputs` has, for some parameters and compartments, a value
    (or one for each group) for each set. For callers that have checked the names."""
    return _at_starts(System(model, inputs=inputs))


def rt(runs: Runs) -> np.ndarray:
    """(replicate, time): R0 of each recorded state, with the parameters that held there."""
    if not isinstance(runs, Runs):
        raise StochepiError(
            f"rt needs the result of simulate, not a {type(runs).__name__}; for a model, use r0"
        )
    return np.concatenate([_rt_of_leg(runs, system, outputs) for system, outputs in _legs(runs)], axis=1)


def _rt_of_leg(runs: Runs, system: System, outputs: slice) -> np.ndarray:
    linear = checked_linearisation(system, "R_t")
    return np.concatenate(
        [
            reproduction_numbers(linear, recorded_states(linear, runs, part, outputs))
            for part in _batches(runs.replicates, len(runs.times[outputs]) * len(system.rows))
        ]
    ).reshape(runs.replicates, -1)


def growth_rate(model: Model | PathLike, *, parameters: Overrides = None, initial: Overrides = None) -> float:
    """The exponential rate at which the first cases multiply (or, if negative, dwindle), under the conditions
    of `r0`. The doubling time is log(2) over it."""
    system = System.of(model, parameters, initial)
    lives = checked_linearisation(system, "the growth rate").lives(system.starts)
    if len(lives.clocked):
        return _lotka_root(system, lives)
    flows = lives.means(new=True).during + lives.means(new=False).during
    return leading_eigenvalue(lambda x: flows @ x - (lives.leaving * x.T).T, lives.size)


def checked_linearisation(system: System, purpose: str) -> Linearisation:
    system.require_infected(purpose)
    linear = Linearisation(system)
    linear.require_all_carriers(system.starts)
    return linear


def reproduction_numbers(linear: Linearisation, states: np.ndarray) -> np.ndarray:
    weight = linear.size**2 + len(linear.system.program.levels) if linear.size <= LARGEST_DENSE else _CHUNK
    return np.concatenate(
        [spectral_radii(linear.lives(states[part])) for part in _batches(len(states), weight)]
    )


def spectral_radii(lives: Lives) -> np.ndarray:
    new, onward = lives.means(new=True), lives.means(new=False)
    if lives.size <= LARGEST_DENSE:
        generation = np.linalg.solve(np.eye(lives.size) - (1 - _LEAK) * onward.dense(), new.dense())
        radii = np.abs(np.linalg.eigvals(generation)).max(axis=1)
    else:
        radii = np.array(
            [leading_eigenvalue(lambda x: solved(onward.__matmul__, new @ x, 1e-11), lives.size)]
        )
    return np.where(radii > _ENDLESS, np.inf, radii)


def recorded_states(
    linear: Linearisation, runs: Runs, part: slice, outputs: slice = slice(None)
) -> np.ndarray:
    """(replicate × time, row of the state), for some replicates and outputs."""
    system, series = linear.system, contents_of(runs)[1].series
    count, times = len(range(runs.replicates)[part]), runs.times[outputs]
    starts = system.starts[part] if len(system.starts) > 1 else np.tile(system.start, (count, 1))
    states = np.repeat(starts[:, None], len(times), axis=1)
    states[..., system.program.time_row] = times
    waits, layout = system.program.waits, system.program.layout
    needed = system.needed_by(
        np.concatenate([linear.rate_rows, waits.wait_argument_rows, waits.branch_chance_rows])
    )
    needed[system.infected] = False
    unset = np.setdiff1d(
        rows_of({name: block for name, block in layout.state.items() if block.kind == "parameter"}),
        system.program.events.action_target_rows,
    )
    needed[unset] = needed[system.program.time_row] = False
    if missing := [name for name, b in layout.state.items() if needed[b.rows].any() and name not in series]:
        raise StochepiError(
            f"R_t depends on {listing(missing)}, which these runs did not record; add to record"
        )
    for name, block in layout.state.items():
        if name in series:
            states[..., block.columns] = series[name][part, outputs].reshape(count, len(times), -1)
    return states.reshape(-1, len(system.rows))


def _legs(runs: Runs) -> Iterator[tuple[System, slice]]:
    """The parameters that held over each stretch of the outputs. `resume` may have changed them."""
    (plan, results), provenance = contents_of(runs), runs.provenance
    legs, drawn = provenance.get("legs", []), results.drawn
    if not any(leg["parameters"] for leg in legs):
        yield System(plan.model, inputs=drawn), slice(None)
        return
    model = Model(**provenance["first_leg"]["model"])
    stop = len(runs.times) - sum(len(leg["times"]) for leg in legs)
    yield System(model, inputs=drawn), slice(stop)
    for leg in legs:
        model = model.replace(parameters=leg["parameters"])
        changed = with_dependents(model, leg["parameters"])
        _require_recoverable(model, changed)
        drawn = {name: values for name, values in drawn.items() if name not in changed}
        yield System(model, inputs=drawn), slice(stop, stop := stop + len(leg["times"]))


def _require_recoverable(model: Model, changed: set[str]) -> None:
    """A parameter that `resume` drew, or worked out from one that events had set, was not recorded."""
    parts = declarations_of(model)
    targets = {a.target.name for event in parts.events.values() for a in event.actions if a.target}
    lost = with_dependents(model, targets)
    for name in changed:
        if any(is_random(expression.root) for expression in parts.quantities[name].expressions):
            lost.add(name)
    if lost := {name for name in (lost & changed) - targets if parts.quantities[name].kind == "parameter"}:
        raise StochepiError(
            f"R_t needs the values that {listing(sorted(lost))} took when these runs were resumed, which "
            "are not recorded; make the change with an event instead"
        )


def _at_starts(system: System) -> np.ndarray:
    return reproduction_numbers(checked_linearisation(system, "R0"), system.starts)


def _batches(count: int, weight: int) -> list[slice]:
    step = max(_CHUNK // weight, 1)
    return [slice(first, first + step) for first in range(0, count, step)]


def _lotka_root(system: System, lives: Lives) -> float:
    """The discount at which a stay just replaces itself."""
    from scipy.optimize import brentq

    floor = -np.delete(lives.leaving, lives.clocked).min(initial=math.inf)

    def excess(discount: float) -> float:
        if discount <= floor:
            return 1.0
        new, onward = (lives.means(new=new, discount=discount) for new in (True, False))
        return min(leading_eigenvalue(lambda x: new @ x + onward @ x, lives.size) - 1, 1.0)

    _, durations, masses = lives.races
    step = 1 / max(np.einsum("rkd,rd->r", masses, durations).max(), 1e-9)
    near, far = 0.0, math.copysign(step / 4, sign := excess(0.0))
    while excess(far) * sign > 0 and abs(far) < 1e6 * step:
        near, far = far, 2 * far
    if excess(far) * sign <= 0:
        root = brentq(excess, near, far, xtol=1e-13 * step)
        # Where the last durations of the quadrature matter, the true integral may not even converge.
        tilted = masses.sum(axis=1) * np.exp(np.minimum(-(root + _slowest_exit(lives)) * durations, 300))
        unseen = np.cumsum(masses.sum(axis=1)[:, ::-1], axis=1)[:, ::-1] < 1e-13
        if np.all((tilted * unseen).sum(axis=1) <= 1e-5 * tilted.sum(axis=1)):
            return root
    raise system.refusal(
        "the number of cases does not grow or fall exponentially, as the tail of a waiting time decides its "
        "course; use r0, or simulate the model"
    )


def _slowest_exit(lives: Lives) -> float:
    return (lives.leaving - lives.moving(lives.acts.weights).sum(axis=1))[lives.clocked].min()
