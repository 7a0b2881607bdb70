"""Reading and checking the rules under [tracing]."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

from stochepi.errors import StochepiError, listing, suggestion
from stochepi.language.declarations import Branch, Declarations, Term, Tracing, Transition
from stochepi.language.entries import new_plain_name, plain, read_section, read_text, require_keys
from stochepi.language.grammar.syntax import Label, Name, Source, free_indices
from stochepi.language.grammar.transitions import parse_move, side_name
from stochepi.language.grammar.vocabulary import MAX_TRACINGS, TREE_REACHES
from stochepi.language.values import as_expression, written_number

_EXAMPLES = {"on": '"detection"', "reach": '["home", "infectees"]', "move": '["E -> Q", "I -> Q"]'}
_MOST_MOVES = 256  # they are compared in pairs


def read_tracing(section: Mapping[str, Any], parts: Declarations) -> None:
    if len(section) > MAX_TRACINGS:
        raise StochepiError(f"{parts.place('the model')} has over {MAX_TRACINGS} tracings; merge some")
    for key, entry in section.items():
        name = new_plain_name(key, "tracing", parts, "its moves give it their indices")
        parts.tracing[name] = _rule(name, entry, parts.place("tracing", name))


def check_names(rule: Tracing, counted: Collection[str], parts: Declarations) -> None:
    place = parts.place("tracing", rule.name)
    for name in rule.on:
        if name not in counted:
            hint = suggestion(name, counted)
            raise StochepiError(f"{place}: on: {name!r} is no transition, branch or tracing; {hint}")
    if all(name.partition(".")[0] == rule.name for name in rule.on):
        raise StochepiError(f"{place}: on: nothing but itself sets it off; name a transition too")
    reaches = [*parts.population.networks, *TREE_REACHES]
    for name in rule.reach:
        if name not in reaches:
            raise StochepiError(f"{place}: reach: unknown network {name!r}; {suggestion(name, reaches)}")
        if name in TREE_REACHES and not parts.infected:
            raise StochepiError(
                f'{place}: reach: {name!r} needs to know what an infection is; add infected = ["I"]'
            )


def checked_moves(moves: Sequence[Transition]) -> tuple[Transition, ...]:
    """One rule's moves, whose ranges are known, with their indices in one order."""
    first = moves[0]
    for move in moves:
        if set(dict(move.ranges)) != set(free_indices(_source(move))):
            hint = "use the source's indices, or a label"
            raise move.source.error("the destination must be definite", None, hint)
        if set(move.ranges) != set(first.ranges):
            indices = listing(dict(first.ranges)) or "none"
            hint = f"use those of {first.source.text!r} ({indices}), or make two rules"
            raise move.source.error("the moves of one rule must have the same indices", None, hint)
    for one, other in combinations(moves, 2):
        if _overlap(_source(one), _source(other)):
            raise other.source.error(f"{one.source.text!r} moves these people already", None, "keep one")
        if one.branches[0].name == other.branches[0].name:
            problem = f"two moves would be counted as {one.branches[0].name!r}"
            raise other.source.error(problem, None, "rename a compartment, or make two rules")
    return tuple(replace(move, ranges=first.ranges) for move in moves)


def _rule(name: str, entry: Any, place: str) -> Tracing:
    if not isinstance(entry, Mapping):
        raise StochepiError(f"{place}: a rule is a table with a name of its own, as in [tracing.ring]")
    require_keys(read_section(entry, place), (*_EXAMPLES, "chance", "delay", "about"), place)
    on, reach, texts = (_texts(entry, key, place) for key in _EXAMPLES)
    if len(texts) > _MOST_MOVES:
        raise StochepiError(f"{place} has over {_MOST_MOVES} moves; use indices, as in 'E[a] -> Q[a]'")
    chance = as_expression(plain(entry.get("chance", 1)), f"{place}: chance")
    delay = as_expression(plain(entry.get("delay", 0)), f"{place}: delay")
    if not 0 <= (written_number(chance) or 0) <= 1:
        raise chance.source.error("this is no probability", None, "give a number from 0 to 1")
    if (written_number(delay) or 0) < 0:
        raise delay.source.error("a delay cannot be negative", None, "give 0 or more")
    moves = tuple(_move(name, Source(text, f"{place}: move"), is_alone=len(texts) == 1) for text in texts)
    return Tracing(
        name, on, reach, chance, delay, moves, read_text(entry.get("about", ""), f"{place}: about")
    )


def _texts(entry: Mapping[str, Any], key: str, place: str) -> tuple[str, ...]:
    texts = plain(entry.get(key))
    texts = [texts] if isinstance(texts, str) else texts
    if not isinstance(texts, list | tuple) or not texts or not all(isinstance(text, str) for text in texts):
        raise StochepiError(f"{place}: give {key} as a text or a list, such as {key} = {_EXAMPLES[key]}")
    return tuple(dict.fromkeys(text.strip() for text in texts))


def _move(name: str, source: Source, *, is_alone: bool) -> Transition:
    origin, target = parse_move(source)
    if origin is None:
        raise source.error("tracing moves people who are there already", None, "write 'E -> Q'")
    left, right = (Term(origin, 1),), (Term(target, 1),) if target else ()
    counted = name if is_alone else f"{name}.{side_name(left)}_{side_name(right)}"
    return Transition(name, left, (Branch(counted, right, None),), None, None, source)


def _source(move: Transition) -> Name:
    return move.left[0].compartment


def _overlap(one: Name, other: Name) -> bool:
    return one.name == other.name and not any(
        isinstance(a, Label) and isinstance(b, Label) and a != b
        for a, b in zip(one.indices, other.indices, strict=True)
    )
