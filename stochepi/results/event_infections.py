"""Events through which cases infect others. Only transitions count new infections, so these are missed.

An event that seeds or imports cases adds as many whoever is infected. One that transmits adds more where
there are more cases. The two are told apart by working out the event's amounts with and without.
"""

import itertools
import warnings
from collections.abc import Collection, Iterator

import numpy as np

from stochepi.engines.assembly import grid_of, machine_for
from stochepi.engines.job import Job
from stochepi.errors import StochepiWarning
from stochepi.kernels.evaluation import execute
from stochepi.kernels.machine import Machine
from stochepi.kernels.replicates import set_up
from stochepi.language.advice import reached
from stochepi.language.declarations import Action, Declarations
from stochepi.language.model import Model, declarations_of
from stochepi.program import operations as op
from stochepi.program.lowering import Options, lower

_ADDED = (1.0, 30.0, 1e3, 1e6)  # people in each group: rounding hides a few, and a cap many
_MOST_TIMES = 24


def mention_event_infections(model: Model, stacklevel: int = 3) -> None:
    if problem := event_infections(model):
        warnings.warn(problem, StochepiWarning, stacklevel=stacklevel)


def event_infections(model: Model) -> str | None:
    """What to tell the user, if an event transmits the infection."""
    parts = declarations_of(model)
    if not any(_adds_cases(action, parts) for event in parts.events.values() for action in event.actions):
        return None
    if (name := _transmitting_event(model, parts)) is None:
        return None
    action = next(action for action in parts.events[name].actions if _adds_cases(action, parts))
    source, case = action.origin.name if action.origin else "S", action.target and action.target.name
    return (
        f"{parts.place('event', name)}: the infections that it makes are not counted in R0, the final size, "
        "infections or an outbreak's threshold, since only transitions count them; write them as a "
        f"transition, such as '{source} -> {case} @ hazard(p) * {source} * {case}', and for whole steps use "
        "engine 'binomial'"
    )


def _adds_cases(action: Action, parts: Declarations) -> bool:
    source, target = (name and name.name in parts.infected for name in (action.origin, action.target))
    return bool(target and not source)


def _transmitting_event(model: Model, parts: Declarations) -> str | None:
    probe = Probe(model)
    taken = {name for _, left, target in _steps(parts) if target in parts.infected for name in left}
    susceptible = taken - set(parts.infected) or {probe.largest}
    sources = changed_by_cases(parts, susceptible) & set(probe.program.layout.state)
    sources -= set(model.parameters)  # the events work these out
    others = [name for name in model.compartments if name not in sources]
    for time in probe.times:
        for added in _ADDED:
            # Adding others is the comparison, since imports may grow with the population.
            without = np.max([probe.gains(names, added, time) for names in ([], *zip(others))], axis=0)
            most = np.max([probe.gains([name], added, time) for name in sources], axis=0)
            if len(found := np.flatnonzero(most > without.clip(min=0) * (1 + 1e-9) + 1e-9 * added)):
                return probe.program.layout.events[found[0]]
    return None


def changed_by_cases(
    parts: Declarations, susceptible: Collection[str], calm: Collection[str] = ()
) -> set[str]:
    """The infected, and every compartment, total, count or parameter that they feed, other than by way of
    the susceptible. `calm` transitions may read compartments, but are known not to speed up with them."""
    links = [(reads | left, target) for reads, left, target in _steps(parts, calm)]
    found = set(parts.infected)
    while more := {target for reads, target in links if reads & found} - found - set(susceptible):
        found |= more
    return found


def _steps(parts: Declarations, calm: Collection[str] = ()) -> Iterator[tuple[set[str], set[str], str]]:
    """Each way in which something changes: the names that it reads and takes from, and the one it changes."""
    for name, transition in parts.transitions.items():
        reads = reached(transition.formulas, parts, "definition")
        if name in calm:
            reads -= {key for key, quantity in parts.quantities.items() if quantity.kind == "compartment"}
        left = {term.compartment.name for term in transition.left}
        right = {term.compartment.name for branch in transition.branches for term in branch.right}
        yield from ((reads, left, target) for target in (name, *right))
        if right & set(parts.infected):
            yield right, set(), name
    for action in (action for event in parts.events.values() for action in event.actions):
        if action.target:
            left = {action.origin.name} if action.origin else set()
            yield reached([action.amount.root], parts, "definition"), left, action.target.name
    for name, quantity in parts.quantities.items():
        if quantity.kind == "total":
            yield reached([each.root for each in quantity.expressions], parts, "definition"), set(), name


class Probe:
    """Events' amounts at states of one's choosing, with random values at their means."""

    def __init__(self, model: Model) -> None:
        program = self.program = lower(model, Options(record=(), whole=False, draws="none"))
        m = self._machine = machine_for(Machine, program, Job(np.zeros(0), 0.0))
        set_up(m, 0)
        execute(m, m.static_first, m.outputs_stop, 0)
        events, self._values = program.events, grid_of(m)[:, 0]
        start = self._start = self._values.copy()
        sizes = {name: start[program.layout.state[name].rows].sum() for name in model.compartments}
        self.largest = max(sizes, key=sizes.__getitem__)
        origins, targets = events.action_origin_rows, events.action_target_rows
        start[origins[origins >= 0]] = start[origins[origins >= 0]].clip(min=10)
        start[targets[(targets >= program.cells) & (start[targets] == 0)]] = 0.5  # may be switched on later
        start[np.flatnonzero(program.is_infected)] = 0
        scheduled = np.unique(start[events.at_rows])[:_MOST_TIMES]
        timed = program.is_timed(events.action_amount_rows)
        self.times = [*scheduled, *np.geomspace(0.1, 3000, _MOST_TIMES)] if timed else [0.0]

    def gains(self, filled: Collection[str], added: float, time: float) -> np.ndarray:
        """For each event, the cases that it adds on balance, recoveries apart."""
        program, events, amounts = self.program, self.program.events, self._fire(filled, added, time)
        origins, targets = events.action_origin_rows, events.action_target_rows
        infected = np.flatnonzero(program.is_infected)
        changes = np.nan_to_num(amounts - np.where(events.action_kinds == op.SET, self._values[targets], 0))
        adding = np.isin(targets, infected) & ~np.isin(origins, infected)
        gains = np.bincount(_owners(events.action_starts), changes * adding, len(events.trigger_rows))
        return np.maximum(gains, self._replacements(amounts * adding))

    def after_events(self, name: str, filled: Collection[str], added: float, time: float) -> np.ndarray:
        """The value of a parameter."""
        self._fire(filled, added, time)
        return self._values[self.program.layout.state[name].rows]

    def removal_rates(self, infected: Collection[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each action that takes cases: its event, their cell, and the share taken per unit of time."""
        events, start = self.program.events, self._start
        owners, sets = _owners(events.action_starts), events.action_kinds == op.SET
        cells = np.where(sets, events.action_target_rows, events.action_origin_rows)
        shares = np.zeros(len(cells))
        for time, added in itertools.product(self.times, _ADDED):
            amounts = self._fire(infected, added, time) / added
            shares = np.fmax(shares, np.where(sets, 1 - amounts, amounts).clip(max=1))
        dates = np.split(start[events.at_rows], events.at_starts[1:-1])
        listed = [np.median(np.diff(np.unique(each))) if len(set(each)) > 2 else np.inf for each in dates]
        gaps = np.where(events.every_rows >= 0, start[events.every_rows], listed)
        rates = shares / np.where(events.spent_rows < 0, gaps, np.inf)[owners]
        taking = np.isin(cells, np.flatnonzero(self.program.is_infected))
        return owners[taking], cells[taking], rates[taking]

    def _fire(self, filled: Collection[str], added: float, time: float) -> np.ndarray:
        """Every action's amount. Parameters are set, but nobody is moved."""
        program, events, values, m = self.program, self.program.events, self._values, self._machine
        values[:], values[program.time_row] = self._start, time
        for name in filled:
            values[program.layout.state[name].rows] += added
        execute(m, m.static_first, m.outputs_stop, 0)
        targets = events.action_target_rows
        for first, stop in np.unique(events.event_code.reshape(-1, 4)[:, 2:], axis=0):
            execute(m, first, stop, 0)
            amounts = values[events.action_amount_rows]
            owned = np.repeat(events.event_code[2::4] == first, np.diff(events.action_starts))
            sets = owned & (targets >= program.cells)  # a later event may move the number that this one sets
            values[targets[sets]] = amounts[sets]
            execute(m, m.static_first, m.outputs_stop, 0)
        return amounts

    def _replacements(self, amounts: np.ndarray) -> np.ndarray:
        """`set = {S = "S - new", I = "new"}` need not add cases on balance: what the others lose tells."""
        program, events = self.program, self.program.events
        targets, owners = events.action_target_rows, _owners(events.action_starts)
        count = len(events.trigger_rows)
        sets = (events.action_kinds == op.SET) & (targets < program.cells)
        others = sets & (program.is_infected[targets.clip(max=program.cells - 1)] == 0)
        lost = np.nan_to_num(self._values[targets] - self._values[events.action_amount_rows]).clip(min=0)
        return np.minimum(
            np.bincount(owners, lost * others, count), np.bincount(owners, amounts * sets, count)
        )


def _owners(starts: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))
