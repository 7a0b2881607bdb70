"""Events to flat tables. An event whose `when` has a free index becomes one event for each group."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import fields

import numpy as np

from stochepi.language.declarations import Action, Event
from stochepi.language.grammar.syntax import Expression, Name
from stochepi.program import operations as op
from stochepi.program.frames import Frame
from stochepi.program.program import Block, Events, Segment, grouped, joined
from stochepi.program.scopes import Scope


class EventTables:
    """`main` keeps triggers and times current; `scope_for` opens a segment that runs on demand."""

    def __init__(self, main: Scope, scope_for: Callable[[str], Scope]) -> None:
        self._main, self._scope_for = main, scope_for
        self._assembler = main.math.assembler
        self._columns: dict[str, list[np.ndarray]] = defaultdict(list)
        self.names: list[str] = []
        self.memory: dict[str, Block] = {}

    def add(self, event: Event) -> None:
        main, columns = self._main, self._columns
        frame, _ = main.frames.extend(
            Frame(), event.ranges, None, main.frames.parts.place("event", event.name)
        )
        ids = len(self.names) + np.arange(frame.size)
        self.names += [event.name] * frame.size
        columns["trigger_rows"].append(self._trigger(event, frame))
        columns["every_rows"].append(self._rows(main, event.every, frame))
        columns["delay_rows"].append(self._rows(self._scope_for(f"delay {event.name}"), event.delay, frame))
        columns["was_true_rows"].append(self._remember(f"(was true) {event.name}", frame, bool(event.when)))
        columns["spent_rows"].append(self._remember(f"(spent) {event.name}", frame, event.once))
        for instant in event.at:
            times = self._instants(instant)
            columns["at_rows"].append(times)
            columns["at_owners"].append(np.full(len(times), ids[0]))
        scope = self._scope_for(f"actions {event.name}")
        for action in event.actions:
            self._action(action, scope, frame, ids)

    def finish(self, segments: dict[str, Segment]) -> Events:
        tables = {field.name: joined(self._columns[field.name]) for field in fields(Events)}
        for kind in ("at", "action"):
            order, starts = grouped(joined(self._columns[f"{kind}_owners"]), len(self.names))
            tables |= {
                name: table[order] for name, table in tables.items() if name.startswith(kind) and len(table)
            }
            tables[f"{kind}_starts"] = starts
        code = [[*segments[f"delay {name}"], *segments[f"actions {name}"]] for name in self.names]
        return Events(**tables | {"event_code": np.array(code, np.int64).ravel()})

    def _rows(self, scope: Scope, expression: Expression | None, frame: Frame) -> np.ndarray:
        if not expression:
            return np.full(frame.size, -1)
        return self._assembler.rows(scope.expression(expression, frame))

    def _trigger(self, event: Event, frame: Frame) -> np.ndarray:
        if event.when is None:
            return np.full(frame.size, -1)
        value = self._main.expression(event.when, frame)
        return self._assembler.rows(self._main.functions.truth(event.when.root, value))

    def _instants(self, instant: Expression) -> np.ndarray:
        root, main = instant.root, self._main
        if isinstance(root, Name) and not root.indices:  # which may be a list
            return self._assembler.rows(main.named(root.name).value)
        return self._assembler.rows(main.expression(instant))

    def _remember(self, name: str, frame: Frame, needed: bool) -> np.ndarray:
        if not needed:
            return np.full(frame.size, -1)
        rows = self._assembler.allocate(frame.size, op.STATE).data
        self.memory[name] = Block("event", rows, shape=(frame.size,))
        return rows

    def _action(self, action: Action, scope: Scope, outer: Frame, ids: np.ndarray) -> None:
        # A sparse parameter is set, and a sparse amount moved, on the listed pairs only.
        sparse = action.target if action.kind == "set" else action.amount.root
        frame, parents = scope.frames.extend(outer, action.ranges, sparse, action.key.place)
        lines = scope.frames.existing(frame, (action.origin, action.target))
        frame, parents = frame.take(lines), parents[lines]
        origin, target = (
            scope.value(name, frame, action.key).data if name else np.full(frame.size, -1)
            for name in (action.origin, action.target)
        )
        if action.target and not np.isin(target, scope.named(action.target.name).value.data).all():
            hint = "list that pair in its edges, with the value 0"
            raise action.key.error(f"{action.target.name!r} is sparse, and lacks this pair", None, hint)
        # A copy, so that every right-hand side keeps the state from before the event.
        amount = scope.math.apply(op.COPY, scope.expression(action.amount, frame))
        for name, column in {
            "action_owners": ids[parents],
            "action_kinds": np.full(frame.size, op.SET if action.kind == "set" else op.MOVE),
            "action_origin_rows": origin,
            "action_target_rows": target,
            "action_amount_rows": amount.data,
        }.items():
            self._columns[name].append(column)
