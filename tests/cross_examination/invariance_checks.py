"""Changes that must change nothing in law: the order of entries, the unit of time, an override that is
undone, and a stop on the way.

Each is tried on the ODE, where it is sharp, and on one stochastic engine.
"""

import re

import numpy as np
from cross_examination.cases import require, unwarned
from cross_examination.drafts import TIMES, rewrite
from cross_examination.engine_checks import COARSE_DT, ERRORS, ode_error
from cross_examination.rules import Gap, Statistic, compare_samples, gap, largest

import stochepi as se


def reversed_model(table):
    """Events keep their order, which decides between those at one instant. So do labels, if it is read."""

    def flip(value):
        return {key: flip(value[key]) for key in reversed(value)} if isinstance(value, dict) else value

    changed = flip(table) | {"infected": table["infected"][::-1]}
    if "events" in table:
        changed["events"] = {name: flip(event) for name, event in table["events"].items()}
    if "groups" in table and not re.search(r"\[k [+-]", str(table)):
        changed["groups"] = {name: labels[::-1] for name, labels in table["groups"].items()}
        for series in (entry for name, entry in changed.get("series", {}).items() if "[" in name):
            series["values"] = np.fliplr(series["values"]).tolist()
    return se.Model(**changed)


def model_in_unit(table, unit):
    """The same model with time counted in `unit` days."""
    table = rewrite(table, lambda text: re.sub(r"\bt\b", f"({unit} * t)", text))
    for name, text in table["transitions"].items():
        text = re.sub(r"@ (.*)", rf"@ {unit} * (\1)", text)
        require("after beta" not in text)  # it has no scale
        text = re.sub(r"(after \w*uniform)\((.*), (.*)\)", rf"\1(\2 / {unit}, \3 / {unit})", text)
        table["transitions"][name] = re.sub(r"(fixed\(|mean=|sd=)([^,)]+)", rf"\1\2 / {unit}", text)
    for name, text in table.get("totals", {}).items():
        table["totals"][name] = f"{unit} * ({text})"
    for series in table.get("series", {}).values():
        series["times"] = np.divide(series["times"], unit).tolist()
    for event in table.get("events", {}).values():
        for key in event.keys() & {"at", "every", "delay"}:
            event[key] = np.divide(event[key], unit).tolist()
    return se.Model(**table)


def reordering(case, engine, dt, **options):
    return case.sample(case.simulate(reversed_model(case.table), engine, dt=dt, **options))


def time_unit(case, engine, dt, **options):
    unit = case.choose("unit", [2.0**-16, 2.0**-5, 8.0, 512.0])  # powers of two keep instants equal
    times = np.divide(TIMES, unit)
    runs = case.simulate(model_in_unit(case.table, unit), engine, times=times, dt=dt and dt / unit, **options)
    return case.sample(runs, times)


def overriding(case, engine, dt, **options):
    names = ["beta", "period", *case.model.series]
    model = case.model.replace(parameters={name: f"2 * {name}" for name in names})
    model = model.replace(parameters={name: f"{name} / 2" for name in names})
    return case.sample(case.simulate(model, engine, dt=dt, **options))


def resuming(case, engine, dt, **options):
    """Stops exactly at an event's time, if there is one, and again half a day later."""
    events = case.table.get("events", {}).values()
    days = [np.min(event[key]) for event in events for key in ("at", "every") if key in event]
    join = float(case.choose("join", days or [1, 3, 10]))
    early, late = [time for time in TIMES if time < join], [time for time in TIMES if time > join]
    runs = case.simulate(case.model, engine, times=[*early, join], dt=dt, **options)
    with unwarned():
        return case.sample(runs.resume(times=[join + 0.5], workers=1).resume(times=late, workers=1))


def on_the_ode(change):
    def check(case):
        expected = {key: values[0] for key, values in case.sample(case.runs("ode")).items()}
        found, scales = change(case, "ode", None), largest(expected)
        return {
            key: gap(Statistic(found[key][0]), Statistic(value), ode_error(case) * max(1, scales[key[0]]))
            for key, value in expected.items()
        }

    check.__name__ = f"{change.__name__}_on_the_ode"
    return check


def in_law(change):
    def check(case):
        engines = [("gillespie", None), ("hybrid", None), ("binomial", COARSE_DT)]
        engines = [engine for engine in engines if case.affords(*engine)]
        require(engines)
        engine, dt = case.choose(change.__name__, engines)
        expected = case.runs(engine, dt)
        found = change(case, engine, dt, replicates=expected.replicates, seed=case.seed(change.__name__))
        gaps = compare_samples(found, case.sample(expected), **ERRORS[engine])
        return {(engine, *name): found for name, found in gaps.items()}

    check.__name__ = f"{change.__name__}_in_law"
    return check


def reordering_keeps_draws(case):
    require(case.draft.central["parameters"])
    options = {"times": [0, 0.125], "replicates": 3, "seed": case.seed("draws")}
    models = reversed_model(case.table), case.model
    found, expected = (case.simulate(model, "hybrid", **options).drawn for model in models)
    return {
        (name,): Gap(
            float(found[name].equals(expected[name])), f"{[*found[name]]} against {[*expected[name]]}"
        )
        for name in case.draft.central["parameters"]
    }


CHANGES = [reordering, time_unit, overriding, resuming]
CHECKS = [*map(on_the_ode, CHANGES), *map(in_law, CHANGES), reordering_keeps_draws]
