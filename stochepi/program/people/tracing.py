"""Tracing rules to tables."""

from typing import Any

import numpy as np

from stochepi.language.declarations import Tracing
from stochepi.language.grammar.syntax import Call, Expression
from stochepi.language.grammar.vocabulary import BOUNDED_LAWS, WAITING_LAWS
from stochepi.program import operations as op
from stochepi.program.channels import Placed
from stochepi.program.frames import Frame
from stochepi.program.people.records import Lists
from stochepi.program.scopes import Scope

INFECTOR, INFECTEES = -1, -2  # in place of a network


def rule_rows(rule: Tracing, scope: Scope) -> tuple[int, int, list[int]]:
    """The row of its chance; and the law of its delay, with the rows of two arguments."""
    root, source = rule.delay.root, rule.delay.source
    is_law = isinstance(root, Call) and root.function in WAITING_LAWS and root.function not in BOUNDED_LAWS
    law, nodes = (op.LAWS[root.function], root.arguments) if is_law else (op.FIXED, (root,))  # type: ignore[attr-defined]
    formulas = [rule.chance, *(Expression(node, source) for node in nodes)]
    chance, *arguments = (int(scope.math.assembler.rows(scope.expression(e, Frame()))[0]) for e in formulas)
    return chance, law, [arguments[0], arguments[-1]]


def tracing_tables(placed: list[Placed], scope: Scope, actors: np.ndarray, cells: int) -> dict[str, Any]:
    parts, lists = scope.frames.parts, Lists()
    reaches = {name: k for k, name in enumerate(parts.population.networks)}
    reaches |= {"infector": INFECTOR, "infectees": INFECTEES}
    channels = np.full((len(parts.tracing), cells), -1)
    is_set_off = np.zeros((len(actors), len(parts.tracing)), bool)
    for number, rule in enumerate(parts.tracing.values()):
        lists.add("reach", ways=[reaches[name] for name in rule.reach])
        for place in placed:
            for k, branch in enumerate(place.transition.branches):
                is_set_off[place.channels(k), number] = not {place.transition.name, branch.name}.isdisjoint(
                    rule.on
                )
                if place.transition.name == rule.name:
                    channels[number, actors[place.channels(k)]] = place.channels(k)
    return lists.tables() | {
        "rule_count": len(parts.tracing),
        "traced_channels": channels.ravel(),
        "alarm_starts": np.append(0, np.cumsum(is_set_off.sum(axis=1))),
        "alarm_rules": np.nonzero(is_set_off)[1],
    }
