"""The chance of a minor outbreak, by the multitype branching process (Whittle 1955; Harris 1963).

While cases are few they infect and recover independently. If the line of one case of type i survives with the
chance u_i, then n_i initial cases of each type all die out with the chance

    Π_i (1 - u_i)^n_i.

`constant_rates` and `changing_rates` find u. The rest of this module checks that cases are independent.
"""

from collections.abc import Sequence

import numpy as np

from stochepi import arguments
from stochepi.files import PathLike
from stochepi.language.model import Model, with_infected
from stochepi.montecarlo.run_options import as_model
from stochepi.theory.branching.changing_rates import changing_survival
from stochepi.theory.branching.constant_rates import SIMULATE, refuse_imports, steady_survival
from stochepi.theory.branching.disease_free import MANY_TYPES
from stochepi.theory.individuals.refinement import individual_extinction
from stochepi.theory.next_generation.linearisation import Linearisation
from stochepi.theory.next_generation.reproduction import checked_linearisation, most_transmissible
from stochepi.theory.small_groups import Groups
from stochepi.theory.system import Overrides, System, individuality

_FEW = 5  # so many cases are well within a minor outbreak, and must not change the rules
_MOST_PROBES = 100
_SCARCE = 1e-6  # cases in each cell, at which rates are compared
_ENDLESS = 1e50  # the stay of a case with no way out


def minor_outbreak(
    model: Model | PathLike,
    *,
    at: float = 0,
    parameters: Overrides = None,
    initial: Overrides = None,
    infected: Sequence[str] | None = None,
) -> float:
    """The probability that the initial cases cause only a minor outbreak, by the branching process.

    Cases spread independently in the population as it would be without them, events included.
    `stochepi.minor_outbreak` estimates the chance by simulation, without that assumption.
    With traits, random networks or cliques, the initial cases are random people in a large population.

    Args:
        model: A `Model`, a library name or a path.
        at: The time at which the initial cases are introduced.
        parameters, initial: Values by name that replace the model's own. Any that it draws at random
            must be replaced with numbers.
        infected: One strain's compartments or groups, such as ["I['variant']"], in place of the model's.

    Returns:
        The probability that the branching process dies out.

    Example:
        >>> import stochepi as se
        >>> round(se.theory.minor_outbreak("sir"), 3)  # 1 / R0
        0.334
        >>> round(se.theory.minor_outbreak("sir", initial={"I": 3}), 3)
        0.037
    """
    at = arguments.positive(at, "at", or_zero=True)
    system = System.of(with_infected(as_model(model), infected), parameters, initial, averaged=True)
    if individuality(system.model):
        system.require_infected("the branching process")
        return individual_extinction(system, _initial_cases(system))
    linear = checked_linearisation(system, "the branching process")
    _check_events(linear)
    cases = _initial_cases(system)
    _check_independence(linear)
    is_checked = False
    if not _is_steady(linear):
        is_checked = linear.size > MANY_TYPES and _check_groups(linear, at, least=1)  # before the long work
        survival = changing_survival(linear, cases, at)
    else:
        refuse_imports(linear, system.starts)
        survival = steady_survival(linear.stays(system.starts))
    chance = float(np.prod((1 - survival) ** cases))
    # A shortage of susceptibles cannot save an infection that is sure to die out.
    if chance < 1 and not is_checked:
        _check_groups(linear, at, least=0)
    return chance


def _check_groups(linear: Linearisation, at: float, least: float) -> bool:
    """Warn of small groups if R0 is above `least`, and tell whether it is."""
    state, number = most_transmissible(linear, at)
    if number > least:
        Groups(linear, state).mention_if_small(number, outbreak=True)
    return bool(number > least)


def _initial_cases(system: System) -> np.ndarray:
    cases = system.start[system.infected]
    if not cases.any():
        raise system.refusal("nobody is infected at the start; give the first cases with initial=")
    if len(split := np.flatnonzero(np.abs(cases - np.rint(cases)) > 1e-9)):
        name = system.label(system.infected[split[0]])
        raise system.refusal(
            f"{name} starts at {cases[split[0]]:g}, but cases are whole people; use initial="
        )
    return np.rint(cases)


def _check_events(linear: Linearisation) -> None:
    system, events = linear.system, linear.system.program.events
    targets = events.action_target_rows
    owners = np.arange(len(events.trigger_rows)).repeat(np.diff(events.action_starts))
    touching = np.isin(targets, system.infected) | np.isin(events.action_origin_rows, system.infected)
    if touching.any():
        raise system.refusal(
            "it adds, moves or removes cases, which the branching process cannot follow; "
            f"give a day of introduction with at=, or {SIMULATE}",
            event=owners[touching][0],
        )
    chosen = np.concatenate([events.action_amount_rows[targets >= system.program.cells], events.delay_rows])
    if system.is_random(chosen):
        raise system.refusal(
            f"its events draw parameters or delays at random, which all cases share, "
            f"so they are not independent; {SIMULATE}"
        )


def _check_independence(linear: Linearisation) -> None:
    """A few cases, or the traces that they leave, must not trigger events or change the rates per case."""
    system, program = linear.system, linear.system.program
    empty, slopes = linear.emptied(system.starts), linear.per_case(system.starts)
    types = np.argsort(system.start[system.infected] == 0, kind="stable")[:_MOST_PROBES]
    probes = np.repeat(empty, len(types), axis=0)
    probes[np.arange(len(types)), system.infected[types]] = _FEW
    expected = _FEW * slopes[:, types].toarray().T
    found = system.at(probes, linear.rate_rows) - system.at(empty, linear.rate_rows)
    scale = expected.max(initial=0) if len(program.waits.clock_rows) else expected.sum(axis=1, keepdims=True)
    if len(bent := np.nonzero(np.abs(found - expected) > 0.5 * expected + 0.05 * scale + 1e-12)[1]):
        raise system.refusal(
            f"its rate is far from proportional to the cases even at {_FEW}, "
            f"so they are not independent; {SIMULATE}",
            channel=linear.channels[bent[0]],
        )
    driven = np.append(linear.channels[expected.any(axis=0)], np.flatnonzero(np.diff(linear.changes.indptr)))
    traces = _traces(linear, driven[:_MOST_PROBES], types, probes)
    _check_rates_after(linear, traces)
    tested = np.flatnonzero(program.events.trigger_rows >= 0)
    if not len(tested):
        return
    holds = system.at(np.vstack([empty, probes, traces]), program.events.trigger_rows[tested])
    if len(turned := tested[(holds != holds[0]).any(axis=0)]):
        raise system.refusal(
            f"as few as {_FEW} cases change its test, so cases are not independent; {SIMULATE}",
            event=turned[0],
        )


def _traces(linear: Linearisation, channels: np.ndarray, types: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """States after a few firings of each channel, and with the totals that a few stays of each type add."""
    system, program = linear.system, linear.system.program
    empty, totals = linear.emptied(system.starts), program.totals
    traces = np.repeat(empty, len(channels), axis=0)
    traces[:, : program.cells] += _FEW * system.changes[channels].toarray().clip(min=0)
    traces[np.arange(len(channels)), program.cells + channels] = _FEW
    if not totals.is_read.any():
        return traces
    lengths = linear.stays(system.starts).lengths[types, None]
    slopes = system.at(probes, totals.integrand_rows) - system.at(empty, totals.integrand_rows)
    columns = np.concatenate(
        [b.offset + np.arange(len(b.rows)) for b in program.layout.state.values() if b.kind == "total"]
    )
    summed = np.repeat(empty, len(types), axis=0)
    summed[:, columns] += slopes * np.where(lengths < _ENDLESS, lengths, 0)
    return np.vstack([traces, summed])


def _check_rates_after(linear: Linearisation, traces: np.ndarray) -> None:
    """With the same cases present, each rate must be much the same on every trace as on none."""
    system = linear.system
    states = linear.emptied(np.vstack([system.starts, traces]), _SCARCE)
    stocked = np.flatnonzero(linear.emptied(system.starts)[0, : system.program.cells])
    states[:, stocked] = system.start[stocked]  # cases give back to these no more than they took
    rates = system.at(states, linear.rate_rows) - system.at(linear.emptied(states), linear.rate_rows)
    change = np.abs(rates[1:] - rates[0])
    if len(bent := np.nonzero(change > 0.5 * rates[0] + 0.05 * rates[0].max(initial=0))[1]):
        raise system.refusal(
            f"as few as {_FEW} past cases change its rate per case, so cases are not independent; {SIMULATE}",
            channel=linear.channels[bent[0]],
        )


def _is_steady(linear: Linearisation) -> bool:
    """Whether all that cases depend on stays as it is while nobody is infected."""
    system, program = linear.system, linear.system.program
    waits, empty = program.waits, linear.emptied(system.starts)
    rows = np.concatenate([program.channels.rate_rows, waits.wait_argument_rows, waits.branch_chance_rows])
    needed = system.needed_by(rows)
    return not (
        len(program.layout.events)
        or needed[program.time_row]
        or needed[program.totals.total_rows].any()
        or system.rates(empty).any()
        or empty[0, waits.clock_rows].any()
    )
