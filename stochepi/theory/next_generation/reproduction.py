"""Reproduction numbers and growth, by the next-generation matrix (Diekmann, Heesterbeek and Metz 1990).

K[i, j] is the mean number of new infections in cell j caused by a case that starts in cell i (see `stays`).
R0 is its spectral radius at the initial state, and R_t at a later one. The growth rate r solves the
Euler-Lotka equation: offspring discounted by exp(-r × the time until they arise) have the spectral radius 1.
Without waiting times, that is the leading eigenvalue of the linearised ODE.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from stochepi.errors import StochepiError, listing
from stochepi.files import PathLike
from stochepi.language.model import Model, declarations_of, with_infected
from stochepi.montecarlo.resuming import names_given, old_values, with_dependents
from stochepi.montecarlo.run_options import as_model
from stochepi.program.program import rows_of
from stochepi.program.scopes import is_random
from stochepi.results.event_infections import Probe
from stochepi.results.runs import Runs, contents_of
from stochepi.theory.individuals.refinement import individual_r0
from stochepi.theory.next_generation.carriers import hidden_transmission, omitted_carrier, with_later
from stochepi.theory.next_generation.linearisation import Linearisation
from stochepi.theory.next_generation.spectra import LARGEST_DENSE, Linear, leading_eigenvalue, solved
from stochepi.theory.next_generation.stays import Stays
from stochepi.theory.small_groups import Groups
from stochepi.theory.system import Overrides, System, individuality

_CHUNK = 400_000  # numbers in the largest array of one batch of states
_ENDLESS = 1e11  # cases that circle for ever cause more
_MOST_CHECKED = 16  # states at which a model's assumptions are checked
_SLIGHT = 0.03  # the share of cases that events may take unmentioned


def r0(
    model: Model | PathLike,
    *,
    parameters: Overrides = None,
    initial: Overrides = None,
    infected: Sequence[str] | None = None,
) -> float:
    """The basic reproduction number: the mean number of infections that a typical early case causes.

    It is the spectral radius of the next-generation matrix at the initial state, before any event, with the
    infected compartments emptied and the rates frozen. Imports are left out.

    With traits or random networks it is that of a large population, in which those who are more susceptible
    or have more contacts are infected more often. With cliques it is R*, the mean number of cliques that one
    clique's outbreak infects: a threshold at 1 like R0, but no number for one case.

    Args:
        model: A `Model`, a library name or a path.
        parameters, initial: Values by name that replace the model's own. Any that it draws at random
            must be replaced with numbers.
        infected: One strain's compartments or groups, such as ["I['variant']"], in place of the model's.

    Returns:
        R0, which is infinite if cases never recover.

    Example:
        >>> import stochepi as se
        >>> round(se.r0("sir"), 3)
        2.997
        >>> round(se.r0("sir", parameters={"gamma": 0.3}), 3)
        0.999
    """
    system = System.of(with_infected(as_model(model), infected), parameters, initial, averaged=True)
    if individuality(system.model):
        system.require_infected("R0")
        return individual_r0(system)
    return float(_at_starts(system)[0])


def r0_of_sets(model: Model, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
    """R0 for many sets with one lowering. `inputs` has, for some parameters and compartments, a value
    (or one for each group) for each set. For callers that have checked the names."""
    if not individuality(model):
        return _at_starts(System(model, inputs=inputs))
    numbers = []
    for values in zip(*inputs.values(), strict=True):
        chosen = dict(zip(inputs, values, strict=True))
        initial = {name: chosen.pop(name) for name in model.compartments if name in chosen}
        numbers.append(r0(model, parameters=chosen, initial=initial))
    return np.array(numbers)


def rt(runs: Runs, *, infected: Sequence[str] | None = None) -> np.ndarray:
    """The reproduction number over time: what a case would cause if conditions stayed as they are.

    It is R0 at each recorded state, with the parameters that held there. Strains and groups that the cases of
    that state cannot lead to are left out.

    Args:
        runs: The result of `simulate`. It must have recorded all that the rates per case depend on.
        infected: One strain's compartments or groups, such as ["I['variant']"], in place of the model's.

    Returns:
        An array of shape (replicate, time).

    Example:
        >>> import stochepi as se
        >>> runs = se.simulate("sir", engine="ode", times=[0, 200])
        >>> se.theory.rt(runs).round(1).tolist()
        [[3.0, 0.2]]
    """
    if not isinstance(runs, Runs):
        raise StochepiError(
            f"rt needs the result of simulate, not a {type(runs).__name__}; for a model, use r0"
        )
    legs = [(checked_linearisation(system, "R_t"), outputs) for system, outputs in _legs(runs, infected)]
    numbers = np.concatenate([_rt_of_leg(runs, linear, outputs) for linear, outputs in legs], axis=1)
    linear = legs[0][0]
    _mention_events(linear, "R_t")
    Groups(linear, linear.system.start).mention_if_small(numbers[0].max())
    return numbers


def _rt_of_leg(runs: Runs, linear: Linearisation, outputs: slice) -> np.ndarray:
    system, length = linear.system, len(runs.times[outputs])
    numbers: list[np.ndarray] = []
    for part in _batches(runs.replicates, length * len(system.rows)):
        states = recorded_states(linear, runs, part, outputs)
        if not numbers:  # transmission may begin after the start
            require_all_carriers(system, _some(system, states))
            _require_strains(linear, runs, _some(system, states))
        seeded = linear.seeded(states).reshape(-1, length, linear.size)
        # Without cases, it is the number for past cases, else for those that events bring, else for any.
        past = np.logical_or.accumulate(seeded, axis=1) | (system.start[system.infected] > 0)
        for fallback in (past, linear.seeded_by_events, True):
            seeded = np.where(seeded.any(axis=2, keepdims=True), seeded, fallback)
        numbers.append(reproduction_numbers(linear, states, seeded.reshape(len(states), -1)))
    return np.concatenate(numbers).reshape(runs.replicates, -1)


def _require_strains(linear: Linearisation, runs: Runs, states: np.ndarray) -> None:
    """Cases that were not recorded may have come or gone unseen, which must make no difference."""
    system = linear.system
    if not (missing := [name for name in system.parts.infected if name not in runs.names]):
        return
    unseen = np.isin(system.infected, rows_of({name: system.program.layout.state[name] for name in missing}))
    first = system.start[system.infected] > 0
    possible = linear.seeded(with_later(system, states)).any(axis=0)
    possible |= first | np.isin(system.infected, system.program.events.action_target_rows)
    sure = linear.seeded(states) & ~(unseen & first & (runs.engine != "ode"))
    most = reproduction_numbers(linear, states, sure | possible)
    sources = np.flatnonzero(possible & (unseen | first))[:_MOST_CHECKED]
    for source in (-1, *sources) if len(sources) > 1 else ():
        own = reproduction_numbers(linear, states, sure | (np.arange(linear.size) == source))
        if ((own > 0) & ~np.isclose(own, most, rtol=1e-3)).any():
            raise StochepiError(
                f"R_t depends on where the cases are, and so on {listing(missing)}, which these runs did "
                "not record; add to record"
            )


def growth_rate(
    model: Model | PathLike,
    *,
    parameters: Overrides = None,
    initial: Overrides = None,
    infected: Sequence[str] | None = None,
) -> float:
    """The exponential rate at which the first cases multiply, under the conditions of `r0`.

    Args:
        model: A `Model`, a library name or a path.
        parameters, initial: Values by name that replace the model's own. Any that it draws at random
            must be replaced with numbers.
        infected: One strain's compartments or groups, such as ["I['variant']"], in place of the model's.

    Returns:
        The rate per unit of time, negative if cases dwindle. The doubling time is log(2) over it.

    Example:
        >>> import stochepi as se
        >>> round(se.theory.growth_rate("sir"), 4)
        0.1997
    """
    system, what = System.of(with_infected(as_model(model), infected), parameters, initial), "the growth rate"
    linear = checked_linearisation(system, what)
    stays = linear.stays(system.starts)
    rate = _growth_rate(system, stays, np.ones(stays.size, bool))
    _mention_absent(linear, system.starts, what, rate, lambda _, among: _growth_rate(system, stays, among))
    _mention_events(linear, what)
    if (groups := Groups(linear, system.start)).any_small:
        groups.mention_if_small(spectral_radii(stays)[0])
    return rate


def _growth_rate(system: System, stays: Stays, among: np.ndarray) -> float:
    if among[stays.clocked].any():
        return _lotka_root(system, stays, among)
    flows = stays.means(new=True).during + stays.means(new=False).during
    return _leading(lambda x: flows @ x - (stays.leaving * x.T).T, among)


def checked_linearisation(system: System, purpose: str) -> Linearisation:
    system.require_infected(purpose)
    require_all_carriers(system, _some(system, system.starts))
    return Linearisation(system)


def require_all_carriers(system: System, states: np.ndarray) -> None:
    if problem := omitted_carrier(system, states) or hidden_transmission(system, states):
        raise StochepiError(problem)


def reproduction_numbers(
    linear: Linearisation, states: np.ndarray, seeded: np.ndarray | None = None
) -> np.ndarray:
    """Of all infected cells, or of those that the (state, cell) `seeded` lead to."""
    weight = linear.size**2 + len(linear.system.program.levels) if linear.size <= LARGEST_DENSE else _CHUNK
    numbers = []
    for part in _batches(len(states), weight):
        stays = linear.stays(states[part])
        among = None if seeded is None else stays.reachable(seeded[part].ravel())
        numbers.append(spectral_radii(stays, among))
    return np.concatenate(numbers)


def most_transmissible(linear: Linearisation, at: float = 0.0) -> tuple[np.ndarray, float]:
    """The initial counts at a time, and their R0. If that is below 1, the time when it is highest."""
    system = linear.system
    states = np.tile(system.start, (_MOST_CHECKED, 1))
    states[:, system.program.time_row] = at + np.append(0, np.geomspace(1, 3000, _MOST_CHECKED - 1))
    numbers = reproduction_numbers(linear, states[:1])
    if numbers[0] <= 1 and system.program.is_timed(linear.rate_rows):
        with suppress(StochepiError):  # the rates need not be valid for ever
            numbers = reproduction_numbers(linear, states)
    return states[numbers.argmax()], numbers.max()


def spectral_radii(stays: Stays, among: np.ndarray | None = None) -> np.ndarray:
    among = np.ones(stays.types, bool) if among is None else among
    if stays.size <= LARGEST_DENSE:
        radii = np.abs(np.linalg.eigvals(stays.generations() * among.reshape(stays.count, -1, 1))).max(axis=1)
    else:
        new, onward = stays.means(new=True), stays.means(new=False)

        def generation(x: np.ndarray) -> np.ndarray:
            return np.apply_along_axis(lambda born: solved(onward.__matmul__, born, 1e-11), 0, new @ x)

        radii = np.array([_leading(generation, among)])
    return np.where(radii > _ENDLESS, np.inf, radii)


def _leading(product: Linear, among: np.ndarray) -> float:
    """The leading eigenvalue of the part of a matrix that some types span."""

    def part(x: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(among), *x.shape[1:]))
        whole[among] = x
        return product(whole)[among]

    return leading_eigenvalue(part, int(among.sum()))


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


def _legs(runs: Runs, infected: Sequence[str] | None) -> Iterator[tuple[System, slice]]:
    """The parameters that held over each stretch of the outputs. `resume` may have changed them."""
    (plan, results), provenance = contents_of(runs), runs.provenance
    legs, drawn = provenance.get("legs", []), results.drawn
    if not any(leg["parameters"] for leg in legs):
        yield System(with_infected(plan.model, infected), inputs=drawn), slice(None)
        return
    model = with_infected(Model(**provenance["first_leg"]["model"]), infected)
    stop = len(runs.times) - sum(len(leg["times"]) for leg in legs)
    yield System(model, inputs=drawn), slice(stop)
    for leg in legs:
        earlier, model = model, model.replace(parameters=leg["parameters"])
        changed = with_dependents(model, names_given(leg["parameters"]))
        _require_recoverable(model, changed)
        old = old_values(earlier, model, leg["parameters"], drawn)
        drawn = {name: values for name, values in drawn.items() if name not in changed} | old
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
    linear = checked_linearisation(system, "R0")
    numbers = reproduction_numbers(linear, system.starts)
    state, number = system.starts[numbers.argmax()], numbers.max()
    _mention_absent(linear, state[None], "R0", number, lambda stays, among: spectral_radii(stays, among)[0])
    _mention_events(linear, "R0")
    Groups(linear, state).mention_if_small(number)
    return numbers


def _mention_absent(
    linear: Linearisation,
    state: np.ndarray,
    what: str,
    value: float,
    measure: Callable[[Stays, np.ndarray], float],
) -> None:
    """Warn if the value is that of a strain or a group which the first cases cannot lead to."""
    system, seeded = linear.system, linear.seeded(state)[0]
    seeded = seeded if seeded.any() else linear.seeded_by_events
    if seeded.all() or not seeded.any():
        return
    present = (stays := linear.stays(state)).reachable(seeded)
    if present.all():
        return
    if not math.isclose(own := measure(stays, present), value, rel_tol=1e-3, abs_tol=1e-12):
        absent = system.infected[~present]
        names = listing(map(system.label, absent[:4])) + " and others" * (len(absent) > 4)
        system.warn(
            f"{what} is that of {names}, where there are no cases and the first cases cannot lead to any; "
            f"for the cases that there are, it is {own:.4g}. Seed it with initial=, or leave it out"
        )


def _mention_events(linear: Linearisation, what: str) -> None:
    """An event that moves cases time and again is part of their course, which frozen rates leave out."""
    system, events = linear.system, linear.system.program.events
    recurring = (events.every_rows >= 0) | (np.diff(events.at_starts) > 2)
    repeats = recurring.repeat(np.diff(events.action_starts))
    if not np.isin([events.action_origin_rows, events.action_target_rows], system.infected)[:, repeats].any():
        return
    owners, cells, rates = Probe(system.model).removal_rates(system.parts.infected)
    lengths = linear.stays(system.start[None]).lengths[np.searchsorted(system.infected, cells)]
    if len(found := owners[rates * lengths > _SLIGHT]):
        system.warn(
            f"it moves or removes cases again and again, which {what} leaves out; "
            "write that as a transition, or simulate the model",
            event=found[0],
        )


def _some(system: System, states: np.ndarray) -> np.ndarray:
    count = min(_MOST_CHECKED, len(states), max(_CHUNK // len(system.infected) ** 2, 1))
    return states[np.linspace(0, len(states) - 1, count).astype(int)]


def _batches(count: int, weight: int) -> list[slice]:
    step = max(_CHUNK // weight, 1)
    return [slice(first, first + step) for first in range(0, count, step)]


def _lotka_root(system: System, stays: Stays, among: np.ndarray) -> float:
    """The discount at which a stay just replaces itself."""
    from scipy.optimize import brentq

    floor = -np.delete(np.where(among, stays.leaving, math.inf), stays.clocked).min(initial=math.inf)

    def excess(discount: float) -> float:
        if discount <= floor:
            return 1.0
        new, onward = (stays.means(new=new, discount=discount) for new in (True, False))
        return min(_leading(lambda x: new @ x + onward @ x, among) - 1, 1.0)

    _, durations, masses = stays.races
    step = 1 / max(np.einsum("rkd,rd->r", masses, durations).max(), 1e-9)
    near, far = 0.0, math.copysign(step / 4, sign := excess(0.0))
    while excess(far) * sign > 0 and abs(far) < 1e6 * step:
        near, far = far, 2 * far
    if excess(far) * sign <= 0:
        root = brentq(excess, near, far, xtol=1e-13 * step)
        slowest_exit = (stays.leaving - stays.moving().sum(axis=1))[stays.clocked].min()
        # Where the last durations of the quadrature matter, the true integral may not even converge.
        tilted = masses.sum(axis=1) * np.exp(np.minimum(-(root + slowest_exit) * durations, 300))
        unseen = np.cumsum(masses.sum(axis=1)[:, ::-1], axis=1)[:, ::-1] < 1e-13
        if np.all((tilted * unseen).sum(axis=1) <= 1e-5 * tilted.sum(axis=1)):
            return root
    raise system.refusal(
        "the number of cases does not grow or fall exponentially, as the tail of a waiting time decides its "
        "course; use r0, or simulate the model"
    )
