"""An SBML file to a Model."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stochepi.errors import StochepiError, StochepiWarning, listing
from stochepi.files import PathLike
from stochepi.formats.sbml.algebra import ONE, ZERO, worked_out
from stochepi.formats.sbml.document import open_document, unsupported
from stochepi.formats.sbml.events import add_events, read_events
from stochepi.formats.sbml.reactions import add_flows, define_rates, read_reactions
from stochepi.formats.sbml.symbols import Symbols
from stochepi.language.grammar.notation import printable
from stochepi.language.grammar.syntax import Call, names_in
from stochepi.language.model import Model, model_from_file, with_quantities
from stochepi.language.values import finite_number

_MOST_PEOPLE = 2**53
_LARGEST_SHARE = 1.01  # published shares are rounded


def read_sbml(
    path: PathLike, *, population: float | None = None, infected: Sequence[str] | None = None
) -> Model:
    """Read SBML of level 2 or 3. Species become amounts, times `population` if the file holds shares."""
    origin = str(path)
    if population is not None:
        population = finite_number(population, f"{origin}: population")
        if not 1 <= population <= _MOST_PEOPLE:
            raise StochepiError(f"{origin}: population is {population:g}; give a number from 1 to 9e15")
    document, annotations = open_document(path)
    model = document.getModel()
    _refuse_unsupported(model, origin)
    symbols = Symbols(model, annotations, origin, population)
    symbols.declare()
    reactions, events = read_reactions(symbols), read_events(model, symbols)
    define_rates(reactions, symbols)
    set_by_events = {target for event in events for target in event.targets}
    _check_species(symbols, set_by_events)
    add_flows(reactions, symbols, set_by_events)
    add_events(events, symbols)
    if symbols.scale != ONE:
        _warn_of_scaling(symbols)
    symbols.draft.settle_starts()
    table = symbols.draft.table()
    table["name"] = printable(model.getName()) or model.getId() or Path(path).stem
    table["infected"] = _our_names(annotations.infected if infected is None else infected, symbols)
    return with_quantities(model_from_file(table, origin, Path(path).parent), [], is_from_sbml=True)


def _refuse_unsupported(model: Any, origin: str) -> None:
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise unsupported(origin, "an algebraic rule", "solve it for one variable, as an assignment rule")
    if model.getNumConstraints():
        raise unsupported(origin, "a constraint", "remove it, and check its condition on the results")
    if model.isSetConversionFactor():
        raise unsupported(origin, "a conversionFactor", "put it in the stoichiometry")


def _check_species(symbols: Symbols, set_by_events: set[str]) -> None:
    varying = symbols.draft.varying(set_by_events)
    for key, species in symbols.species.items():
        place = symbols.place("species", key)
        may_resize = species.getConstant() and symbols.names.get(species.getCompartment()) in varying
        if may_resize and names_in(symbols.size(key, place)):
            feature = "a constant concentration in a compartment whose size changes"
            raise unsupported(place, feature, "give it an assignment rule")
    if not any(entry.kind == "compartment" for entry in symbols.draft.entries.values()):
        raise StochepiError(
            f"{symbols.origin} has no species that reactions can change; write its flows as reactions"
        )


def _warn_of_scaling(symbols: Symbols) -> None:
    starts = symbols.draft.starting_values()
    population = worked_out(symbols.scale, starts) or 1.0
    people = {
        name: worked_out(entry.value.arguments[0] if isinstance(entry.value, Call) else ZERO, starts) or 0.0
        for name, entry in symbols.draft.entries.items()
        if entry.kind == "compartment"
    }
    if large := [name for name, count in people.items() if count > _LARGEST_SHARE * population]:
        problem = f"the initial amount of {listing(large)} is above 1, so no share; leave out population"
    elif lost := [name for name, count in people.items() if 0 < count <= 0.5]:
        problem = f"the share of {listing(lost)} rounds to nobody; raise population, or set initial counts"
    else:
        return
    warnings.warn(f"{symbols.origin}: {problem}", StochepiWarning, stacklevel=4)


def _our_names(given: Any, symbols: Symbols) -> Any:
    keys = [given] if isinstance(given, str) else given
    if not isinstance(keys, list | tuple):
        return keys  # for the model's own check to refuse
    return [symbols.names.get(key, key) if isinstance(key, str) else key for key in keys]
