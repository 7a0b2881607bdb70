"""SBML's events to ours, exactly or not at all.

Ours fire at the start if their test holds, persist, evaluate on firing, and run in the order written.
SBML's other choices take a helper event, which stands before all the others.
"""

import math
from dataclasses import dataclass
from typing import Any

from stochepi.errors import StochepiError
from stochepi.formats.sbml.algebra import ONE, TIME, ZERO, Names, formula, worked_out
from stochepi.formats.sbml.document import unsupported
from stochepi.formats.sbml.draft import Change
from stochepi.formats.sbml.symbols import Symbols, about
from stochepi.language.grammar.syntax import Call, Node, Number, names_in

MOST_EVENTS = 1_000  # each is compared with every other
_MIRRORED = {"<": ">", "<=": ">=", "==": "=="}


@dataclass(frozen=True, eq=False)
class Event:
    name: str
    place: str
    about: str
    trigger: Node
    delay: Node | None
    priority: float  # -inf for none
    values: dict[str, Node]  # by SBML id, as formulas see them
    targets: frozenset[str]
    fires_at_start: bool
    persists: bool
    values_from_trigger: bool


def read_events(model: Any, symbols: Symbols) -> list[Event]:
    """Those that do something, in the order in which they run at one instant."""
    if model.getNumEvents() > MOST_EVENTS:
        raise StochepiError(f"{symbols.origin} has over {MOST_EVENTS:,} events; use a smaller model")
    names = Names([])
    events = [
        _event(names.fresh(element.getId() or f"event_{k + 1}"), element, symbols)
        for k, element in enumerate(model.getListOfEvents())
        if element.getNumEventAssignments()
    ]
    return sorted(events, key=lambda event: -event.priority)


def _event(name: str, element: Any, symbols: Symbols) -> Event:
    place = symbols.place("event", name)
    if (trigger := element.getTrigger()) is None:
        raise StochepiError(f"{place} has no trigger; give it one, or remove it")
    delay = symbols.math(element.getDelay(), f"{place}: delay") if element.isSetDelay() else ZERO
    priority: float | None = -math.inf
    if element.isSetPriority():
        priority = worked_out(symbols.math(element.getPriority(), f"{place}: priority"), {})
    if priority is None:
        raise unsupported(place, "a priority that is no plain number", "give it a number")
    values = {a.getVariable(): symbols.math(a, place) for a in element.getListOfEventAssignments()}
    if len(values) < element.getNumEventAssignments():
        raise StochepiError(f"{place} assigns to one variable twice; keep one assignment")
    is_level_2 = element.getLevel() == 2
    return Event(
        name,
        place,
        about(element),
        _time_first(symbols.math(trigger, f"{place}: trigger")),
        None if worked_out(delay, {}) == 0 else delay,
        priority,
        values,
        targets=frozenset(symbols.target(key, place) for key in values),
        fires_at_start=not (is_level_2 or trigger.getInitialValue()),
        persists=is_level_2 or trigger.getPersistent(),
        values_from_trigger=element.getUseValuesFromTriggerTime(),
    )


def _time_first(trigger: Node) -> Node:
    if isinstance(trigger, Call) and trigger.function in _MIRRORED and trigger.arguments[1] == TIME:
        return Call(_MIRRORED[trigger.function], trigger.arguments[::-1])
    return trigger


def add_events(events: list[Event], symbols: Symbols) -> None:
    schedule = _Schedule(events, symbols)
    changes = {event.name: schedule.change(event) for event in events}
    symbols.draft.changes = schedule.helpers | changes


class _Schedule:
    def __init__(self, events: list[Event], symbols: Symbols) -> None:
        self._symbols, self._draft = symbols, symbols.draft
        self._names = Names(event.name for event in events)
        self._varying = self._draft.varying(target for event in events for target in event.targets)
        self._affected = dict(
            zip(events, self._draft.each_following([e.targets for e in events]), strict=True)
        )
        self._instants = {event: _instant(event) for event in events}
        self.helpers: dict[str, Change] = {}

    def change(self, event: Event) -> Change:
        rivals = [other for other in self._affected if other is not event and self._may_meet(event, other)]
        self._check_persistence(event, rivals)
        self._check_priority(event, rivals)
        timing = self._timing(event)
        values = self._held(event, timing, rivals) if event.values_from_trigger else event.values
        sets = {
            self._symbols.target(key, event.place): self._stored(event, key, values[key]) for key in values
        }
        return Change(timing | ({"delay": event.delay} if event.delay else {}), sets, event.about)

    def _may_meet(self, event: Event, other: Event) -> bool:
        first, second = self._instants[event], self._instants[other]
        return first is None or second is None or first == second

    def _is_disturbed(self, nodes: list[Node], rivals: list[Event]) -> bool:
        read = {name for node in nodes for name in names_in(node)}
        return any(not read.isdisjoint(self._affected[other]) for other in rivals)

    def _stays_true(self, trigger: Node) -> bool:
        """Whether a test that has once held holds for ever."""
        match trigger:
            case Call("and" | "or", tests):
                return all(map(self._stays_true, tests))
            case Call(">" | ">=", (time, bound)) | Call("<" | "<=", (bound, time)) if time == TIME:
                return self._varying.isdisjoint(names_in(bound))
        return self._varying.isdisjoint(names_in(trigger))

    def _check_persistence(self, event: Event, rivals: list[Event]) -> None:
        if event.persists or self._stays_true(event.trigger):
            return
        if event.delay or self._is_disturbed([event.trigger], rivals):
            raise unsupported(
                event.place,
                'persistent="false", where the trigger can turn false before the event runs,',
                'write persistent="true" if the event should run all the same',
            )

    def _check_priority(self, event: Event, rivals: list[Event]) -> None:
        """SBML orders equal priorities at random, which matters only if the events touch the same things."""
        read = [event.trigger, *([] if event.values_from_trigger else event.values.values())]
        for other in (other for other in rivals if other.priority == event.priority > -math.inf):
            if event.targets & other.targets or self._is_disturbed(read, [other]):
                feature = f"a random order with event {other.name!r}, which has the same priority,"
                raise unsupported(event.place, feature, "give them different priorities")

    def _timing(self, event: Event) -> dict[str, Node]:
        match event.trigger:
            case Call(">=" | "==", (time, Number(value) as instant)) if time == TIME and value > 0:
                return {"at": instant}
        if event.fires_at_start or worked_out(event.trigger, {"t": 0.0}) == 0:
            return {"when": event.trigger}
        armed = self._draft.add(f"{event.name}_armed", "parameter", ZERO, "1 once the trigger has been false")
        arming = Change({"when": formula("not a", a=event.trigger)}, {armed.name: ONE}, once=True)
        self.helpers[self._names.fresh(f"{event.name}_arming")] = arming
        return {"when": formula("a and b", a=armed, b=event.trigger)}

    def _held(self, event: Event, timing: dict[str, Node], rivals: list[Event]) -> dict[str, Node]:
        """The values, with a parameter to keep each that could change between trigger and firing."""
        fleeting = [
            key
            for key, value in event.values.items()
            if (
                not self._varying.isdisjoint(names_in(value))
                if event.delay
                else self._is_disturbed([value], rivals)
            )
        ]
        if not fleeting:
            return event.values
        if event.delay and "at" not in timing and not self._stays_true(event.trigger):
            raise unsupported(
                event.place,
                'useValuesFromTriggerTime="true", with a delay and a trigger that can recur,',
                'write useValuesFromTriggerTime="false" if the values may be taken when the event runs',
            )
        about = f"as it was when {event.name} was triggered"
        held = {key: self._draft.add(f"{event.name}_{key}", "parameter", ZERO, about) for key in fleeting}
        keeping = {name.name: event.values[key] for key, name in held.items()}
        self.helpers[self._names.fresh(f"{event.name}_triggered")] = Change(timing, keeping)
        return event.values | held

    def _stored(self, event: Event, key: str, value: Node) -> Node:
        if key in self._symbols.species and self._is_disturbed(
            [self._symbols.size(key, event.place)], [event]
        ):
            feature = f"setting the concentration of {key!r} together with its compartment's size"
            raise unsupported(event.place, feature, "use two events with priorities")
        return self._symbols.stored(key, value, event.place)


def _instant(event: Event) -> float | None:
    """The one time at which an event is both triggered and run, if that is plain."""
    match event.trigger:
        case Call(">" | ">=" | "==", (time, Number(value))) if time == TIME and not event.delay:
            return max(value, 0.0)
    return None
