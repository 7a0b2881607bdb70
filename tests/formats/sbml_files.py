"""Small SBML files from a few words each, written by libsbml, and libRoadRunner's solution of any."""

import libsbml
import numpy as np
import roadrunner


def write_sbml(
    path,
    *,
    level=(3, 2),
    size=1,
    species=(),
    parameters=(),
    reactions=(),
    functions=(),
    rules=(),
    rate_rules=(),
    assignments=(),
    events=(),
):
    """Everything is a dict by id. Where options are given, their keys are libsbml's setters without `set`."""
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    _set(model.createCompartment(), Id="cell", Constant=False, SpatialDimensions=3, Size=size)
    for key, text in dict(functions).items():
        _set(model.createFunctionDefinition(), Id=key, Math=text)
    for key, given in dict(species).items():
        options = given if isinstance(given, dict) else {"InitialAmount": given}
        usual = {"HasOnlySubstanceUnits": True, "BoundaryCondition": False, "Constant": False}
        _set(model.createSpecies(), Id=key, Compartment="cell", **usual | options)
    for key, value in dict(parameters).items():
        _set(model.createParameter(), Id=key, Value=value, Constant=False)
    for key, text in dict(assignments).items():
        _set(model.createInitialAssignment(), Symbol=key, Math=text)
    for key, text in dict(rules).items():
        _set(model.createAssignmentRule(), Variable=key, Math=text)
    for key, text in dict(rate_rules).items():
        _set(model.createRateRule(), Variable=key, Math=text)
    for key, given in dict(reactions).items():
        _reaction(model, key, *([given] if isinstance(given, str) else given))
    for key, given in dict(events).items():
        _event(model, key, **given)
    path.write_text(libsbml.writeSBMLToString(document), encoding="utf-8")
    return path


def _set(element, **options):
    for key, value in options.items():
        if value is not None:
            value = libsbml.parseL3Formula(value) if key == "Math" else value
            assert value is not None, libsbml.getLastParseL3Error()
            getattr(element, f"set{key}")(value)


def _reaction(model, key, text, local=()):
    arrow, law = text.split("@")
    reaction = model.createReaction()
    _set(reaction, Id=key, Reversible="<->" in arrow, Fast=False)
    sides = arrow.replace("<->", "->").split("->")
    for side, create in zip(sides, (reaction.createReactant, reaction.createProduct), strict=True):
        for *count, name in (term.split() for term in side.split("+") if term.strip()):
            _set(create(), Species=name, Stoichiometry=float(count[0]) if count else 1, Constant=True)
    kinetics = reaction.createKineticLaw()
    _set(kinetics, Math=law)
    for name, value in dict(local).items():
        create = kinetics.createLocalParameter if model.getLevel() > 2 else kinetics.createParameter
        _set(create(), Id=name, Value=value)


def _event(model, key, when, set, delay=None, priority=None, initial=False, persistent=True, held=True):
    event = model.createEvent()
    _set(event, Id=key, UseValuesFromTriggerTime=held)
    _set(event.createTrigger(), Math=when, InitialValue=initial, Persistent=persistent)
    if delay:
        _set(event.createDelay(), Math=delay)
    if priority:
        _set(event.createPriority(), Math=priority)
    for name, text in set.items():
        _set(event.createEventAssignment(), Variable=name, Math=text)


def roadrunner_solution(text, names, times, absolute_tolerance=1e-12):
    """Amounts for species, and values for the rest."""
    runner = roadrunner.RoadRunner(text)
    runner.integrator.relative_tolerance = 1e-10
    runner.integrator.absolute_tolerance = absolute_tolerance
    runner.integrator.maximum_num_steps = 1_000_000
    table = np.array(runner.simulate(times=list(times), selections=list(names)))
    return dict(zip(names, table.T, strict=True))


def error_of_peak(ours, theirs):
    return np.abs(ours - theirs).max() / (np.abs(theirs).max() or 1)
