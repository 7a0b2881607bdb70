"""Each function of the theory against simulation. One that refuses or warns is excused."""

import math
import re

import numpy as np
from cross_examination.cases import LAVISH, PLENTY, require, summed, unwarned
from cross_examination.drafts import TIMES, rewrite
from cross_examination.engine_checks import ERRORS, LEAP, compare_extrapolated, fine_dt, ode_error
from cross_examination.rules import Statistic, compare_samples, gap, largest, mean, variance

import stochepi as se
from stochepi import theory

TRACE = 1e-6  # of a case: so little that the ODE is linear in it
MOST_STATES = 20_000


def _held(series, time):
    times, values = np.array(series["times"]), np.array(series["values"])
    time = time if series["interpolate"] else times[times <= time][-1]
    value = np.apply_along_axis(lambda own: np.interp(time, times, own), 0, values)
    return {"times": [0], "values": [value.tolist()]}


def frozen_model(case, time, state, strains):
    """The model with a trace of `strains`, and all that does not happen to cases held as it is at `time`."""
    table = rewrite(case.table, lambda text: re.sub(r"\bt\b", f"({time})", text))
    table["series"] = {name: _held(series, time) for name, series in table.get("series", {}).items()}
    carriers = {name for strain in case.draft.strains for name in strain}

    def concerns_cases(text):
        return bool(carriers & set(re.findall(r"\w+", re.split("@|after", text)[0])))

    for name, text in table["transitions"].items():
        if (name in case.draft.inflows and text.startswith("->")) or not concerns_cases(text):
            table["transitions"][name] = re.split("@|after", text)[0] + "@ 0"
    table["events"] = {name: event for name, event in table.get("events", {}).items() if "infection" in name}
    seeded = {name for strain in strains for name in strain}
    initial = {name: state[name] for name in case.model.compartments}
    initial |= {name: TRACE * (name in seeded) for name in carriers}
    parameters = case.draft.central["parameters"] | {
        name: state[name] for name in case.model.parameters if name in state
    }
    return se.Model(**table).replace(initial=initial, parameters=parameters)


def measured_growth(case, model, strains, expected):
    """The late growth rate of the fastest strain on the ODE, and how far it may be from settled."""
    span = 12 * max(1, round(min(10, 0.7 / max(abs(expected), 1e-9))))  # at most about eight e-folds
    path = case.simulate(model, "ode", times=[0, span / 3, 2 * span / 3, span], peaks=[])
    rates = []
    for strain in strains:
        cases = np.maximum(sum(summed(path[name])[0] for name in strain), 1e-300)
        rates.append(np.diff(np.log(cases))[1:] / (span / 3))
    earlier, late = max(rates, key=lambda pair: pair[1])
    return Statistic(late), 2 * abs(late - earlier) + 0.01 * abs(late) + 0.001


def threshold_gap(case, number, model, strains):
    """With transmission divided by the reproduction number, cases neither grow nor fall."""
    require(np.isfinite(number))
    if number > 0:
        model = model.replace(parameters={"beta": model.parameters["beta"] / number})
    growth, unsettled = measured_growth(case, model, strains, 0 if number > 0 else 0.3)
    if number == 0:
        growth = Statistic(max(0, growth.value))
    return {
        (f"growth a day, once transmission is divided by {number:.6g}",): gap(growth, Statistic(0), unsettled)
    }


def _state(case, runs, column):
    names = [name for name in (*case.model.compartments, *case.model.parameters) if name in runs]
    return {name: np.maximum(runs[name][0, column], 0).tolist() for name in names}


def _declared_strains(case):
    return [strain for strain in case.draft.strains if set(strain) & set(case.draft.infected)]


def _frozen_at_start(case):
    before_events = se.Model(**case.table | {"events": {}}).replace(**case.draft.central)
    state = _state(case, case.simulate(before_events, "ode", times=[0, 1e-3]), 0)
    return frozen_model(case, 0, state, _declared_strains(case))


def r0(case):
    number = theory.r0(case.central)
    return threshold_gap(case, number, _frozen_at_start(case), _declared_strains(case))


def growth_rate(case):
    expected = theory.growth_rate(case.central)
    found, unsettled = measured_growth(case, _frozen_at_start(case), _declared_strains(case), expected)
    return {("growth a day",): gap(Statistic(expected), found, unsettled)}


def rt(case):
    """On a stochastic path, for the strains that it has held."""
    time = case.choose("rt", [2.5, 8.5, 16.5])
    runs = case.simulate(
        case.central, "binomial", dt=1 / 16, times=[0, time], seed=case.choose("path", range(99))
    )
    number = theory.rt(runs)[0, -1]
    strains = [
        strain for strain in _declared_strains(case) if any(runs[name][0, -1].any() for name in strain)
    ]
    require(strains and "dosing" not in case.table["transitions"])  # a transition's count cannot be set
    return threshold_gap(case, number, frozen_model(case, time, _state(case, runs, -1), strains), strains)


def _infections(runs):
    with unwarned():
        return runs.outcomes()["infections"].to_numpy(float)


def final_size_on_the_ode(case):
    """The ODE's infections never pass the final size, and reach it if they have stopped."""
    slow = case.draft.traits & {"waits", "repeating"} or case.draft.fastest > 1 or len(case.draft.sizes) > 25
    require(not slow or case.effort >= LAVISH)
    size = theory.final_size(case.central)
    half, whole = (_infections(case.simulate(case.central, "ode", times=[0, end]))[0] for end in (750, 1500))
    allowed = ode_error(case) * max(1, whole) + 1e-4 * case.draft.size**0.5
    found = size if whole - half < allowed else min(size, whole)
    return {("final size",): gap(Statistic(found), Statistic(whole), 2 * allowed)}


def final_size_of_large_outbreaks(case):
    """Where timing does not matter, large outbreaks scatter round the final size."""
    require(case.draft.size >= 1000 and not case.draft.traits & {"timed", "switching", "endemic"})
    require(len(case.draft.strains) == 1)
    size = theory.final_size(case.central)
    require(size > case.draft.size / 3)
    options = {"replicates": case.replicates(case.best_engine), "seed": case.seed("final size")}
    sizes = _infections(case.simulate(case.central, case.best_engine, times=[0, 1500], **options))
    large = sizes[sizes > size / 4]
    require(len(large) >= 4)
    return {("final size",): gap(Statistic(size), mean(large), large.std() + LEAP**2 * size)}


def minor_outbreak(case):
    """Allowed: the effect of the susceptibles used up, and 0.01 each for troughs and for late extinction."""
    threshold = min(PLENTY, case.draft.size // 10, *case.draft.thresholds)
    require(threshold >= 100)
    require(case.affords("ode") and sum(np.ravel(case.model.parameters["cases"])) <= 10)
    require(case.draft.size <= 1000 or "busy" not in case.draft.traits)
    chance = theory.minor_outbreak(case.central)
    require(chance > 0.01 and theory.r0(case.central) > 1.3)
    depleted = {"beta": case.central.parameters["beta"] * (1 - threshold / case.draft.size)}
    allowed = 0.02 + abs(theory.minor_outbreak(case.central.replace(parameters=depleted)) - chance)
    precision = (0.02 if len(case.draft.sizes) <= 3 else 0.04) / math.sqrt(case.more * case.effort)
    with unwarned():
        found = se.minor_outbreak(
            case.central,
            threshold=threshold,
            precision=precision,
            until=1500,
            seed=case.seed("minor"),
            workers=1,
        )
    error = math.sqrt(0.25 / found.replicates)
    allowed += found.undecided / found.replicates
    return {("chance",): gap(Statistic(chance), Statistic(found.value, error, found.replicates), allowed)}


def _require_few_states(case):
    kinds = len(case.model.compartments) + 2 * any(gain > 0 for gain in case.draft.inflows.values())
    states = math.prod(math.comb(size + kinds - 1, kinds - 1) for size in case.draft.sizes.values())
    require(states <= MOST_STATES * case.effort / case.draft.fastest)


def _drawn_from(case, law, runs):
    rows = np.random.default_rng(case.seed("law")).choice(len(law), runs, p=_normalised(law["probability"]))
    return law.iloc[rows]


def _normalised(chances):
    return chances.clip(lower=0) / chances.clip(lower=0).sum()


def _totals(case, states, reading):
    return {
        (name, reading): states.filter(regex=rf"^{name}(\[|$)").sum(axis=1).to_numpy(float)
        for name in case.model.compartments
    }


def distribution(case):
    """The master equation against all three engines."""
    _require_few_states(case)
    time, dt = case.choose("time", TIMES[1:5]), fine_dt(case)
    law, runs = theory.distribution(case.central, time), case.replicates("gillespie")
    exact = _totals(case, _drawn_from(case, law, runs), f"t = {time}")

    def sample(engine, dt=None):
        options = {"times": [0, time], "dt": dt, "replicates": runs, "seed": case.seed(f"law {engine} {dt}")}
        paths = case.simulate(case.central, engine, **options)
        return {key: summed(paths[key[0]])[:, -1].astype(float) for key in exact}

    gaps = {
        engine: compare_samples(sample(engine), exact, **ERRORS[engine]) for engine in ("gillespie", "hybrid")
    }
    gaps["binomial"] = compare_extrapolated(sample("binomial", dt), sample("binomial", 2 * dt), exact)
    return {(engine, *name): found for engine in gaps for name, found in gaps[engine].items()}


def _runs_to_extinction(case, purpose):
    """Only for an infection that is soon over. It outlasts the horizon with a chance near e^-30."""
    duration = theory.mean_extinction_time(case.central)
    require(duration < 50)
    options = {"replicates": case.replicates("gillespie") // 4, "seed": case.seed(purpose)}
    return duration, case.simulate(case.central, "gillespie", times=[0, 30 * max(duration, 10)], **options)


def mean_extinction_time(case):
    _require_few_states(case)
    expected, runs = _runs_to_extinction(case, "duration")
    with unwarned():
        durations = runs.outcomes()["duration"].fillna(runs.times[-1]).to_numpy()
    return {("duration",): gap(Statistic(expected), mean(durations))}


def final_size_distribution(case):
    _require_few_states(case)
    threshold = 2 * case.draft.size
    law = theory.final_size_distribution(case.central, threshold=threshold)
    sizes = np.minimum(_infections(_runs_to_extinction(case, "sizes")[1]), threshold)
    exact = _drawn_from(case, law, len(sizes))["infections"].to_numpy(float)
    return compare_samples({("infections", "end"): sizes}, {("infections", "end"): exact})


def quasi_stationary(case):
    """Survivors at a late time, allowed as much as they have drifted since half that time."""
    _require_few_states(case)
    # With lasting stages or two strains, the approach is far slower than that.
    require("endemic" in case.draft.traits and "waning" not in case.table["transitions"])
    require(not {"D", "J"} & set(case.model.compartments))
    law = theory.quasi_stationary(case.central)
    options = {"replicates": case.replicates("gillespie"), "seed": case.seed("survivors")}
    runs = case.simulate(case.central, "gillespie", **options)
    alive = sum(summed(runs[name]) for name in case.draft.infected) > 0
    require(alive[:, -1].sum() >= 100)
    half, late = (mean(summed(runs["I"])[alive[:, column], column]) for column in (TIMES.index(24), -1))
    expected = _totals(case, law, "late")["I", "late"] @ law["probability"]
    return {("I",): gap(Statistic(expected), late, abs(late.value - half.value))}


def linear_noise(case):
    """Where a count is large, and its noise small beside it."""
    require(case.is_large)
    bands, engine = theory.linear_noise(case.central, times=TIMES), case.best_engine
    options = {"replicates": case.replicates(engine), "seed": case.seed("noise")}
    sample = case.sample(case.simulate(case.central, engine, **options), peaks=False)
    gaps, scales = {}, largest({key: runs.mean() for key, runs in sample.items()})
    for name in case.model.compartments:
        for time, (centre, sd) in zip(TIMES[1:], bands[name][["mean", "sd"]].to_numpy()[1:], strict=True):
            runs, key = sample[name, f"t = {time}"], (name, f"t = {time}")
            if runs.mean() > max(PLENTY, 10 * runs.std()):
                spread = variance(runs, runs)
                gaps["mean", *key] = gap(Statistic(centre), mean(runs), sd + 1 + LEAP**2 * scales[name])
                # An estimated variance is skewed, so its error is taken from the larger of the two.
                error = max(spread.error, sd**2 * math.sqrt(2 / (len(runs) - 1)))
                gaps["variance", *key] = gap(Statistic(sd**2), spread._replace(error=error), LEAP * sd**2 + 1)
    return gaps


CHECKS = [
    r0,
    growth_rate,
    rt,
    final_size_on_the_ode,
    final_size_of_large_outbreaks,
    minor_outbreak,
    distribution,
    final_size_distribution,
    mean_extinction_time,
    quasi_stationary,
    linear_noise,
]
