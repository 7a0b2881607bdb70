"""Two rules of our language that SBML lacks, written into the formulas: empty sources, and 0/0."""

from dataclasses import replace

from stochepi.formats.sbml.algebra import ZERO, Budget, formula, joined, multiplied, with_children, worked_out
from stochepi.formats.sbml.draft import Draft, Flow
from stochepi.language.grammar.syntax import Call, Name, Node, Product, children

_DEFINITIONS_FOLLOWED = 4


def add_guards(draft: Draft) -> None:
    safe = _Quotients(draft).guarded
    draft.flows = {name: replace(f, rate=safe(_guarded(f, draft))) for name, f in draft.flows.items()}
    draft.entries = {name: replace(e, value=safe(e.value)) for name, e in draft.entries.items()}
    for name, change in draft.changes.items():
        timing, sets = (
            {key: safe(node) for key, node in part.items()} for part in (change.timing, change.sets)
        )
        draft.changes[name] = replace(change, timing=timing, sets=sets)


class _Quotients:
    """Guarding every quotient would bury the formulas, so only divisors that may start at 0 are."""

    def __init__(self, draft: Draft) -> None:
        self._starts, self._budget = draft.starting_values(), Budget()
        self._place = draft.origin or "the model"

    def guarded(self, node: Node) -> Node:
        rebuilt = with_children(node, tuple(map(self.guarded, children(node))))
        if not isinstance(node, Product):
            return rebuilt
        if all(
            worked_out(f, self._starts)
            for f, divided in zip(node.factors, node.divides, strict=True)
            if divided
        ):
            return rebuilt
        above = [f for f, divided in zip(children(rebuilt), node.divides, strict=True) if not divided]
        return self._budget.admit(formula("if(a == 0, 0, b)", a=multiplied(above), b=rebuilt), self._place)


def _guarded(flow: Flow, draft: Draft) -> Node:
    """Our transitions stop at an empty source, and SBML's reactions do so only if their law says it."""
    sources = [name for name, count in flow.left.items() if count > flow.right.get(name, 0)]
    tests = [formula("a > 0", a=Name(name)) for name in sources if not _has_factor(flow.rate, name, draft)]
    return Call("if", (joined("and", tests), flow.rate, ZERO)) if tests else flow.rate


def _has_factor(node: Node, factor: str, draft: Draft, depth: int = 0) -> bool:
    if isinstance(node, Product):
        pairs = zip(node.factors, node.divides, strict=True)
        return any(_has_factor(part, factor, draft, depth) for part, divided in pairs if not divided)
    if not isinstance(node, Name) or node.name not in draft.entries:
        return False
    entry = draft.entries[node.name]
    is_followed = entry.kind == "definition" and depth < _DEFINITIONS_FOLLOWED
    return node.name == factor or (is_followed and _has_factor(entry.value, factor, draft, depth + 1))
