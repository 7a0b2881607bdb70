"""What each id of an SBML model stands for. Species are held as amounts, whatever formulas see."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from stochepi.errors import StochepiError, suggestion
from stochepi.formats.sbml.algebra import ONE, ZERO, Names, added, formula, multiplied
from stochepi.formats.sbml.document import Annotations, unsupported
from stochepi.formats.sbml.draft import Draft, Entry
from stochepi.formats.sbml.mathml import Translator, number
from stochepi.language.grammar.notation import printable
from stochepi.language.grammar.syntax import Name, Node, Number
from stochepi.language.grammar.vocabulary import MAX_DECLARATIONS, RESERVED


class Symbols:
    """Fills a draft with the species, parameters and compartment sizes of libsbml's model."""

    def __init__(self, model: Any, annotations: Annotations, origin: str, population: float | None) -> None:
        self.origin = origin
        self.species = {species.getId(): species for species in model.getListOfSpecies()}
        self.reactions = {reaction.getId(): reaction for reaction in model.getListOfReactions()}
        self._sizes = {compartment.getId(): compartment for compartment in model.getListOfCompartments()}
        self._values = {
            parameter.getId(): parameter for parameter in model.getListOfParameters()
        } | self._sizes
        self._references = {r.getId(): r for r in _species_references(model) if r.isSetId()}
        ids = self._distinct_ids(model)
        self.draft = Draft(origin, Names([*ids, *RESERVED]))
        self.names = {key: self.draft.names.fresh(f"{key}_") if key in RESERVED else key for key in ids}
        self.rules = self._by_target(model.getListOfRules(), "getVariable", "rule")
        self._assignments = self._by_target(
            model.getListOfInitialAssignments(), "getSymbol", "initial assignment"
        )
        self.scale: Node = ONE
        if population is not None:
            self.scale = self.draft.add(
                "population", "parameter", Number(population), "people in a share of 1"
            )
        self.rates: dict[str, Name] = {}  # of the reactions that formulas name
        self.amounts: dict[str, str] = {}  # the parameter behind each boundary or constant species
        self._changes: dict[str, Name] = {}
        self.math = Translator(model, annotations, self.symbol, self._rate_of)

    def declare(self) -> None:
        for key, species in self.species.items():
            self._declare_species(key, species)
        for key, element in self._values.items():
            if self._has_value(key):
                self._declare_value(key, element)

    def place(self, kind: str, key: str) -> str:
        return f"{self.origin}: {kind} {key[:60]!r}"

    def symbol(self, key: str, place: str) -> Node:
        """An id's value in a formula."""
        if key in self.species:
            return self._in_file_units(key, Name(self.names[key]), place)
        if key in self.reactions:
            if key not in self.rates:
                self.rates[key] = Name(self.draft.names.fresh(f"{key}_rate"))
            return self.rates[key]
        if key in self._references:
            return Number(float(self.stoichiometry(self._references[key], place)))
        if key not in self._values:
            hint = suggestion(key, [*self.species, *self._values])
            raise StochepiError(f"{place}: unknown id {key[:60]!r}; {hint}")
        if not self._has_value(key):
            kind, what = ("compartment", "size") if key in self._sizes else ("parameter", "value")
            raise StochepiError(f"{place}: {kind} {key!r} has no {what}; give it one")
        return Name(self.names[key])

    def stored(self, key: str, value: Node, place: str) -> Node:
        """What to store for an id, given its value as formulas see it."""
        return self._amount(key, [value, self.size(key, place)]) if key in self.species else value

    def size(self, key: str, place: str) -> Node:
        """What a species' amount is divided by in formulas."""
        species = self.species[key]
        compartment = self._sizes.get(species.getCompartment())
        is_point = compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
        return (
            ONE
            if species.getHasOnlySubstanceUnits() or is_point
            else self.symbol(species.getCompartment(), place)
        )

    def target(self, key: str, place: str) -> str:
        """The compartment or parameter that an event sets for an id."""
        self._require_settable(key, place)
        if key in self.rules:
            raise unsupported(
                place, f"setting {key!r}, which has a rule,", "remove the rule or the assignment"
            )
        self.symbol(key, place)
        return self.amounts.get(key, self.names[key])

    def reacts(self, key: str) -> bool:
        return not (self.species[key].getBoundaryCondition() or self.species[key].getConstant())

    def stoichiometry(self, reference: Any, place: str) -> int:
        if reference.isSetStoichiometryMath():
            ast = reference.getStoichiometryMath().getMath()
            if ast is None or not ast.isNumber():
                raise unsupported(place, "stoichiometryMath that is no plain number", "give a whole number")
            count = ast.getValue()
        else:
            count = reference.getStoichiometry()
        if not (float(count).is_integer() and abs(count) <= 1e9):
            raise unsupported(
                place,
                f"the stoichiometry of {reference.getSpecies()!r} ({'unset' if count != count else count})",
                "a transition moves whole individuals, so give a whole number of up to 1e9",
            )
        return int(count)

    def _distinct_ids(self, model: Any) -> list[str]:
        lists = model.getListOfSpecies(), model.getListOfParameters(), model.getListOfCompartments()
        ids = [element.getId() for elements in (*lists, model.getListOfReactions()) for element in elements]
        if len(ids) + model.getNumEvents() > MAX_DECLARATIONS:
            raise StochepiError(f"{self.origin} has over {MAX_DECLARATIONS:,} entries; use a smaller model")
        for key, count in Counter([*ids, *self._references]).items():
            if count > 1:
                raise StochepiError(f"{self.place('the id', key)} stands for two things; rename one of them")
        return ids

    def _by_target(self, elements: Iterable[Any], getter: str, kind: str) -> dict[str, Any]:
        found = {}
        for element in elements:
            key = getattr(element, getter)()
            self._require_settable(key, self.place(f"{kind} for", key))
            if key in found:
                raise StochepiError(f"{self.origin}: {key!r} has more than one {kind}; keep one")
            found[key] = element
        return found

    def _require_settable(self, key: str, place: str) -> None:
        if key in self._references:
            raise unsupported(place, "variable stoichiometry", "give the reaction a whole number")
        if key not in self.species and key not in self._values:
            hint = suggestion(key, [*self.species, *self._values])
            raise StochepiError(f"{place}: {key[:60]!r} is no species, parameter or compartment; {hint}")

    def _has_value(self, key: str) -> bool:
        element = self._values[key]
        is_given = element.isSetSize() if key in self._sizes else element.isSetValue()
        return is_given or key in self._assignments or (key in self.rules and self.rules[key].isAssignment())

    def _in_file_units(self, key: str, amount: Node, place: str) -> Node:
        return multiplied([amount, self.scale, self.size(key, place)], [False, True, True])

    def _amount(self, key: str, factors: list[Node]) -> Node:
        amount = multiplied([self.scale, *factors])
        is_people = self.scale != ONE and self.reacts(key) and key not in self.rules
        return formula("round(a)", a=amount) if is_people and amount != ZERO else amount

    def _assigned(self, key: str) -> Node | None:
        """The value that an assignment rule or an initial assignment gives."""
        if key in self.rules and self.rules[key].isAssignment():
            if key in self._assignments:
                raise StochepiError(f"{self.origin}: {key!r} has a rule and an initial assignment; keep one")
            element, place = self.rules[key], self.place("rule for", key)
        elif key in self._assignments:
            element, place = self._assignments[key], self.place("initial assignment for", key)
        else:
            return None
        return self.stored(key, self.math(element, place), place)

    def _declare_species(self, key: str, species: Any) -> None:
        name, place = self.names[key], self.place("species", key)
        if species.isSetConversionFactor():
            raise unsupported(place, "a conversionFactor", "put it in the stoichiometry")
        if key in self.rules and self.rules[key].isRate():
            raise unsupported(place, "a rate rule for a species", "write its gains and losses as reactions")
        value = self._assigned(key) or self._given_amount(key, species, place)
        kind = "compartment" if self.reacts(key) and key not in self.rules else "definition"
        if kind == "definition" and key not in self.rules:
            value = self.draft.add(f"{key}_amount", "parameter", value, f"the amount of {key}")
            self.amounts[key] = value.name
        self.draft.entries[name] = Entry(kind, value, about(species))

    def _given_amount(self, key: str, species: Any, place: str) -> Node:
        if species.isSetInitialAmount():
            return self._amount(key, [number(species.getInitialAmount())])
        if not species.isSetInitialConcentration():
            raise StochepiError(f"{place} has no initial amount or concentration; give it one")
        size = self.symbol(species.getCompartment(), place)
        return self._amount(key, [number(species.getInitialConcentration()), size])

    def _declare_value(self, key: str, element: Any) -> None:
        value = self._assigned(key) or number(element.getSize() if key in self._sizes else element.getValue())
        kind = "definition" if key in self.rules else "parameter"
        if key in self.rules and self.rules[key].isRate():
            growth = self.math(self.rules[key], self.place("rate rule for", key))
            if value == ZERO:
                kind, value = "total", growth
            else:
                start = self.draft.add(f"{key}_initial", "parameter", value, f"{key} at the start")
                value = added([start, self.draft.add(f"{key}_change", "total", growth)])
        self.draft.entries[self.names[key]] = Entry(kind, value, about(element))

    def _rate_of(self, key: str, place: str) -> Node:
        self.symbol(key, place)
        if key in self.rules or key in self.reactions:
            raise unsupported(place, f"rateOf({key}), which has a formula,", "write the derivative out")
        if key not in self.species:
            return ZERO
        if self.size(key, place) != ONE and self.species[key].getCompartment() in self.rules:
            raise unsupported(
                place, f"rateOf({key}) in a compartment with a rule", "write the derivative out"
            )
        if key not in self._changes:
            self._changes[key] = self.draft.add(f"{key}_rate", "definition", self._net_change(key, place))
        return multiplied([self._changes[key], self.size(key, place)], [False, True])

    def _net_change(self, key: str, place: str) -> Node:
        terms, subtracted = [], []
        for name, reaction in self.reactions.items() if self.reacts(key) else ():
            self.math.budget.spend(5, place)
            for taken, side in ((True, reaction.getListOfReactants()), (False, reaction.getListOfProducts())):
                for reference in (r for r in side if r.getSpecies() == key):
                    count = Number(float(self.stoichiometry(reference, place)))
                    terms.append(multiplied([count, self.symbol(name, place)]))
                    subtracted.append(taken)
        return added(terms, subtracted)


def about(element: Any) -> str:
    """The name for people, where it says more than the id."""
    name = printable(element.getName())
    return "" if name == element.getId() else name


def _species_references(model: Any) -> list[Any]:
    return [
        reference
        for reaction in model.getListOfReactions()
        for side in (reaction.getListOfReactants(), reaction.getListOfProducts())
        for reference in side
    ]
