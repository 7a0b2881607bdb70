"""A Model to SBML level 3 version 2. libsbml's writer would cut every number to 15 digits."""

from itertools import chain, compress, repeat
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from stochepi.errors import StochepiError, listing
from stochepi.formats.sbml.algebra import ONE, ZERO
from stochepi.formats.sbml.document import NAMESPACE
from stochepi.formats.sbml.draft import Change, Draft, Flow
from stochepi.formats.sbml.flattening import Flattening
from stochepi.formats.sbml.guards import add_guards
from stochepi.language.grammar.notation import printable
from stochepi.language.grammar.syntax import Addition, Call, Name, Node, Number, Product
from stochepi.language.model import Model, declarations_of
from stochepi.language.values import number_text

_RELATIONS = {"==": "eq", "!=": "neq", "<": "lt", "<=": "leq", ">": "gt", ">=": "geq"}
_LOGIC = ("and", "or", "not")
_TAGS = _RELATIONS | {"^": "power", "log": "ln", "ceil": "ceiling", "sqrt": "root"}
_LISTS = ("Compartments", "Species", "Parameters", "InitialAssignments", "Rules", "Reactions", "Events")


def sbml_text(model: Model) -> str:
    _refuse_individuals(model)
    flat = Flattening(declarations_of(model))
    add_guards(flat.draft)
    root = Element("sbml", xmlns="http://www.sbml.org/sbml/level3/version2/core", level="3", version="2")
    body = _element(root, "model", model.name, substanceUnits="item", extentUnits="item")
    parts = declarations_of(model)
    chosen = (
        compress(
            flat.cells[n].values(),
            parts.infected_groups[n].flat if n in parts.infected_groups else repeat(True),
        )
        for n in parts.infected
    )
    if infected := list(chain(*chosen)):
        SubElement(SubElement(body, "annotation"), "infected", xmlns=NAMESPACE, species=" ".join(infected))
    lists = {name: Element(f"listOf{name}") for name in _LISTS}
    _entries(flat.draft, lists)
    for name, flow in flat.draft.flows.items():
        _reaction(lists["Reactions"], name, flow, flat.draft)
    for rank, (name, change) in enumerate(flat.draft.changes.items()):
        _event(lists["Events"], name, change, priority=len(flat.draft.changes) - rank)
    body.extend(element for element in lists.values() if len(element))
    indent(root)
    # In ASCII, the text means the same whatever encoding it is saved in.
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "us-ascii").decode()}\n'


def _refuse_individuals(model: Model) -> None:
    parts = declarations_of(model)
    if not parts.is_individual:
        return
    declared = {"traits": model.traits, "networks": model.networks, "tracing": model.tracing}
    found = [f"{what} ({listing(names)})" for what, names in declared.items() if names]
    other = "people" if parts.population.is_listed else "contacts(...)"
    raise StochepiError(
        f"{parts.place('the model')} has {' and '.join(found) or other}, which SBML cannot express, since "
        "it counts species and does not tell people apart; save the model as TOML"
    )


def _element(parent: Element, tag: str, about: str, **attributes: str) -> Element:
    return SubElement(parent, tag, attributes | ({"name": printable(about)} if about else {}))


def _entries(draft: Draft, lists: dict[str, Element]) -> None:
    home = draft.names.fresh("everywhere")
    SubElement(
        lists["Compartments"], "compartment", id=home, size="1", spatialDimensions="3", constant="true"
    )
    set_by_events = {name for change in draft.changes.values() for name in change.sets}
    for name, entry in draft.entries.items():
        if entry.kind == "compartment":
            element = _element(lists["Species"], "species", entry.about, id=name, compartment=home)
            element.attrib.update(hasOnlySubstanceUnits="true", boundaryCondition="false", constant="false")
        else:
            constant = str(entry.kind == "parameter" and name not in set_by_events).lower()
            element = _element(lists["Parameters"], "parameter", entry.about, id=name, constant=constant)
        if entry.kind == "definition":
            _math(SubElement(lists["Rules"], "assignmentRule", variable=name), _number(entry.value))
        elif entry.kind == "total":
            element.set("value", "0")
            _math(SubElement(lists["Rules"], "rateRule", variable=name), _number(entry.value))
        elif isinstance(entry.value, Number):
            element.set(
                "value" if entry.kind == "parameter" else "initialAmount", number_text(entry.value.value)
            )
        else:
            _math(
                SubElement(lists["InitialAssignments"], "initialAssignment", symbol=name),
                _number(entry.value),
            )


def _reaction(parent: Element, name: str, flow: Flow, draft: Draft) -> None:
    reaction = _element(parent, "reaction", flow.about, id=name, reversible="false")
    for tag, side in (("listOfReactants", flow.left), ("listOfProducts", flow.right)):
        references = SubElement(reaction, tag) if side else reaction
        for species, count in side.items():
            SubElement(
                references, "speciesReference", species=species, stoichiometry=str(count), constant="true"
            )
    law = _number(flow.rate)
    read = dict.fromkeys(ci.text or "" for ci in law.iter("ci"))
    modifiers = [
        n for n in read if draft.entries[n].kind == "compartment" and n not in flow.left | flow.right
    ]
    references = SubElement(reaction, "listOfModifiers") if modifiers else reaction
    for species in modifiers:
        SubElement(references, "modifierSpeciesReference", species=species)
    _math(SubElement(reaction, "kineticLaw"), law)


def _event(parent: Element, name: str, change: Change, priority: int) -> None:
    event = _element(parent, "event", change.about, id=name, useValuesFromTriggerTime="false")
    _math(SubElement(event, "trigger", initialValue="false", persistent="true"), _test(change.timing["when"]))
    _math(SubElement(event, "priority"), _number(Number(priority)))
    if "delay" in change.timing:
        _math(SubElement(event, "delay"), _number(change.timing["delay"]))
    assignments = SubElement(event, "listOfEventAssignments")
    for target, value in change.sets.items():
        _math(SubElement(assignments, "eventAssignment", variable=target), _number(value))


def _math(parent: Element, content: Element) -> None:
    SubElement(parent, "math", xmlns="http://www.w3.org/1998/Math/MathML").append(content)


def _holding(tag: str, *parts: Element) -> Element:
    element = Element(tag)
    element.extend(parts)
    return element


def _apply(operator: str, *operands: Element) -> Element:
    return _holding("apply", Element(operator), *operands)


def _leaf(tag: str, text: str, **attributes: str) -> Element:
    element = Element(tag, attributes)
    element.text = text
    return element


def _test(node: Node) -> Element:
    """MathML keeps truth apart from numbers, where our language has 1 and 0."""
    if isinstance(node, Call) and node.function in _LOGIC:
        return _apply(node.function, *map(_test, node.arguments))
    if isinstance(node, Call) and node.function in _RELATIONS:
        return _apply(_RELATIONS[node.function], *map(_number, node.arguments))
    return _apply("neq", _number(node), _number(ZERO))


def _number(node: Node) -> Element:
    match node:
        case Number(value):
            return _leaf("cn", np.format_float_positional(float(value), trim="-"))
        case Name("t"):
            return _leaf(
                "csymbol", "t", encoding="text", definitionURL="http://www.sbml.org/sbml/symbols/time"
            )
        case Name(name):
            return Element("pi") if name == "pi" else _leaf("ci", name)
        case Addition(terms, subtracted):
            signed = [
                _apply("minus", _number(t)) if s else _number(t)
                for t, s in zip(terms, subtracted, strict=True)
            ]
            return _apply("plus", *signed) if len(signed) > 1 else signed[0]
        case Product():
            return _product(node)
        case Call("if", (*pieces, otherwise)):
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            chosen = (_holding("piece", _number(value), _test(test)) for test, value in pairs)
            return _holding("piecewise", *chosen, _holding("otherwise", _number(otherwise)))
        case Call(function) if function in _LOGIC or function in _RELATIONS:
            return _number(Call("if", (node, ONE, ZERO)))
    assert isinstance(node, Call)
    return _apply(_TAGS.get(node.function, node.function), *map(_number, node.arguments))


def _product(node: Product) -> Element:
    run: list[Element] = []
    for factor, divided in zip(node.factors, node.divides, strict=True):
        if divided:
            run = [_apply("divide", _apply("times", *run) if len(run) > 1 else run[0], _number(factor))]
        else:
            run.append(_number(factor))
    return _apply("times", *run) if len(run) > 1 else run[0]
