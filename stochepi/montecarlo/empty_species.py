"""Where a model from SBML parts from its file: a reaction stops at an empty species, and SBML's goes on.

Most laws vanish with their reactants, and need no look. For the others, the runs are repeated with a total
of what the reactions would have drawn from nothing.
"""

import warnings
from collections import Counter
from dataclasses import replace

from stochepi.errors import StochepiError, StochepiWarning, listing
from stochepi.language.declarations import Declarations, Quantity, Transition
from stochepi.language.grammar.notation import as_text
from stochepi.language.grammar.parser import parse_expression
from stochepi.language.grammar.syntax import Addition, Call, Expression, Name, Node, Number, Product
from stochepi.language.model import declarations_of, with_quantities
from stochepi.montecarlo.engine_call import run_plan
from stochepi.results.plan import Plan

_MOST_REPEATED = 1000  # replicates
_ROUNDING = 1e-7  # of all that was drawn
_DEFINITIONS_FOLLOWED = 4


def warn_if_overdrawn(plan: Plan, *, workers: int | None = 1) -> bool:
    parts = declarations_of(plan.model)
    if not parts.is_from_sbml:
        return False
    changes = {name: _changes(transition) for name, transition in parts.transitions.items()}
    suspects = dict.fromkeys(
        species
        for name, change in changes.items()
        for species, count in change.items()
        if count < 0 and not _vanishes(parts.transitions[name].rate, species, parts)
    )
    try:
        overdrawn = _overdrawn(plan, list(suspects), changes, workers) if suspects else []
    except StochepiError:  # which the runs themselves report
        return False
    if overdrawn:
        warnings.warn(
            f"{parts.place('species')} {listing(overdrawn)} ran out while a reaction drew on it. SBML's "
            "equations go below 0 there, but here the reaction stops, so the results differ from other "
            "tools'; give it a kinetic law that is 0 when the species is empty, or end the run earlier",
            StochepiWarning,
            stacklevel=3,
        )
    return bool(overdrawn)


def _changes(transition: Transition) -> Counter[str]:
    change = Counter({term.compartment.name: term.count for term in transition.branches[0].right})
    change.subtract({term.compartment.name: term.count for term in transition.left})
    return change


def _overdrawn(
    plan: Plan, suspects: list[str], changes: dict[str, Counter[str]], workers: int | None
) -> list[str]:
    totals = [Quantity("total", f"(shortfall {name})", _shortfall(plan, name, changes)) for name in suspects]
    watched = replace(plan, model=with_quantities(plan.model, totals), record=(), peaks=())
    count = min(plan.replicates, _MOST_REPEATED)
    final = run_plan(watched, count=count, keep_clocks=False, workers=workers).final
    drawn = (sum(final[name] for name, change in changes.items() if change[s] < 0) for s in suspects)
    return [
        species
        for species, total, amount in zip(suspects, totals, drawn, strict=True)
        if (final[total.name] > _ROUNDING * amount).any()
    ]


def _shortfall(plan: Plan, species: str, changes: dict[str, Counter[str]]) -> Expression:
    """The rate of drawing on what is not there. The ODE passes an inflow straight on."""
    transitions = declarations_of(plan.model).transitions
    rates = [
        (change[species], as_text(rate))
        for name, change in changes.items()
        if (rate := transitions[name].rate)
    ]
    if plan.engine == "ode":
        net = " + ".join(f"({-count}) * ({rate})" for count, rate in rates if count)
        text = f"if({species} > 0, 0, max({net}, 0))"
    else:
        text = " + ".join(f"if({species} < {-count}, {rate}, 0)" for count, rate in rates if count < 0)
    return parse_expression(text, f"species {species!r}")


def _vanishes(node: Node | None, species: str, parts: Declarations, depth: int = 0) -> bool:
    """Whether the form of a formula shows it to be 0 when the species is."""
    match node:
        case Number(value):
            return value == 0
        case Name(name) if name in parts.quantities and parts.quantities[name].kind == "definition":
            definition = parts.quantities[name].value
            is_followed = depth < _DEFINITIONS_FOLLOWED
            return (
                is_followed
                and isinstance(definition, Expression)
                and _vanishes(definition.root, species, parts, depth + 1)
            )
        case Name(name):
            return name == species
        case Product(factors, divides):
            above = (factor for factor, divided in zip(factors, divides, strict=True) if not divided)
            return any(_vanishes(factor, species, parts, depth) for factor in above)
        case Call("^", (base, Number(power))) if power > 0:
            return _vanishes(base, species, parts, depth)
        case Addition(terms) | Call("max", terms) | Call("if", (_, *terms)):
            return all(_vanishes(term, species, parts, depth) for term in terms)
    return False
