"""However transmission or a small group is written, theory sees it; and imports are left in peace."""

import pytest
from pytest import approx
from theory.small_models import build

import stochepi as se
from stochepi import theory

INFECTION, RECOVERY = "S -> I @ 2e-3 * S * I", "I -> R @ I"


def town(*transitions, counts=(), **options):
    return build({"S": 1000, "I": 1, "R": 0} | dict(counts), *transitions, **options)


def ward(switch, **options):
    infection = f"S -> I @ 1e-3 * S * (I + {switch} * X)"
    return town(infection, "I -> X @ I", "X -> R @ X", counts={"X": 0}, **options)


ROUTES = {
    "no susceptibles": build({"X": 5, "I": 1}, "-> X @ 2 * I", "X -> I @ X", "I -> @ I"),
    "later": ward("(t > 1)"),
    "exposed later": town("S -> X @ S * (0.01 + (t > 5) * I)", "X -> I @ X", RECOVERY, counts={"X": 0}),
    "for a spell": ward("between(t, 41, 43)"),
    "switched on": ward("h", parameters={"h": 0}, events={"open": {"at": 1, "set": {"h": 2}}}),
    "total": town("S -> I @ 1e-3 * S * X", RECOVERY, totals={"X": "I - 0.3 * X"}),
    "parameter": town(
        "S -> I @ S * X", RECOVERY, parameters={"X": 0}, events={"day": {"every": 1, "set": {"X": "I / 500"}}}
    ),
}


@pytest.mark.parametrize("name", ROUTES)
@pytest.mark.parametrize("measure", [se.r0, theory.minor_outbreak])
def test_whatever_passes_the_infection_on_is_named(name, measure):
    with pytest.raises(se.StochepiError, match="from 'X'"):
        measure(ROUTES[name])


CAUTION = {"parameters": {"b": 1}, "events": {"day": {"every": 1, "set": {"b": "exp(-I / 100)"}}}}


@pytest.mark.parametrize(
    "model",
    [
        town(INFECTION, RECOVERY, "S -> T @ 0.01 * S", "T -> S: 0.99 | I: 0.01 @ T", counts={"T": 5}),
        town(
            INFECTION, RECOVERY, "S -> T @ 0.01 * S", "T -> S: 0.99 | I: 0.01 after fixed(7)", counts={"T": 5}
        ),
        town(INFECTION, RECOVERY, "S -> I @ 1e-6 * S * D", "-> D @ 2", "D -> @ 0.01 * D", counts={"D": 200}),
        town(INFECTION, RECOVERY, "S -> T @ 5 * S / (S + I + R)", "T -> I @ 0.01 * T", counts={"T": 5}),
        town(INFECTION, RECOVERY, "S -> I @ 1e-6 * S * D", totals={"D": "2 - 0.01 * D"}),
        town("S -> I @ 2e-3 * b * S * (I + 0.1)", RECOVERY, **CAUTION),
        town("S -> I @ 2e-3 * exp(-X) * S * (I + 0.1)", RECOVERY, totals={"X": "I"}),
    ],
)
def test_imports_that_cases_do_not_feed_are_sound(model):
    assert se.r0(model) == approx(2)


@pytest.mark.parametrize(
    "event",
    [
        {"every": 1, "set": {"I": "binomial(I, 0.5)"}},
        {"at": list(range(1, 50)), "move": {"I -> R": "binomial(I, 0.5)"}},
    ],
)
def test_repeated_removal_is_mentioned_however_it_is_written(event):
    with pytest.warns(se.StochepiWarning, match="again and again"):
        se.r0(town(INFECTION, RECOVERY, events={"cull": event}))


def test_an_event_that_takes_hardly_any_cases_is_not():
    events = {"emigration": {"every": 365, "move": {"I ->": "round(I / 20)"}}}
    assert se.r0(town(INFECTION, RECOVERY, events=events)) == approx(2)


def strains(first, seeded):
    transitions = INFECTION, RECOVERY, "S -> J @ 4e-3 * S * J", "J -> R @ J"
    events = {"arrival": {"at": 8, "move": {f"S -> {seeded}": 5}}}
    return town(*transitions, counts={"I": first, "J": 0}, infected=["I", "J"], events=events)


def test_rt_needs_the_cases_only_where_they_decide_it():
    how = {"times": [0, 2], "engine": "ode", "record": ["S"]}
    with pytest.raises(se.StochepiError, match="add to record"):
        theory.rt(se.simulate(strains(1, "J"), **how))
    runs = se.simulate(strains(1, "I"), **how)
    assert theory.rt(runs) == approx(2e-3 * runs["S"])


def test_a_strain_that_no_event_seeds_is_absent():
    assert theory.rt(se.simulate(strains(0, "I"), times=[0, 2], engine="ode")) == approx(2)
    with pytest.warns(se.StochepiWarning, match="'J'.*it is 2"):
        se.r0(strains(0, "I"))


def grouped(count, counts, infection, **options):
    groups = {"g": [f"g{k}" for k in range(count)]}
    counts = {"I[g]": [1] + [0] * (count - 1), "R[g]": 0} | counts
    return build(counts, infection, "I[a] -> R[a] @ I[a]", groups=groups, **options)


RING = [[f"g{k}", f"g{(k + step) % 100}", 0.7] for k in range(100) for step in (1, 2, 3)]
SMALL = {
    "own compartments": town(
        "S -> I @ 5e-4 * S * (I + J)",
        "C -> J @ 0.4 * C * J",
        RECOVERY,
        "J -> R @ J",
        counts={"C": 8, "I": 0, "J": 1},
        infected=["I", "J"],
    ),
    "own susceptibles": town("S -> I @ 5e-4 * S * I", "C -> I @ 0.3 * C * I", RECOVERY, counts={"C": 8}),
    "directed ring": grouped(
        100,
        {"S[g]": 1},
        "S[a] -> I[a] @ S[a] * sum(A[a, b] * I[b] for b in g)",
        parameters={"A[g, g]": {"edges": RING}},
    ),
    "no susceptibles": grouped(40, {}, "-> I[a] @ (4 - I[a] - R[a]) * (0.5 * I[a] + sum(I) / 160)"),
}


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("measure", [se.r0, theory.final_size])
def test_small_groups_are_mentioned_however_they_are_written(name, measure):
    with pytest.warns(se.StochepiWarning, match="too small for theory"):
        measure(SMALL[name])


def test_small_pools_that_mix_freely_are_sound():
    assert se.r0(town(INFECTION, "C -> I @ 2e-3 * C * I", RECOVERY, counts={"C": 8})) == approx(2.016)
    assert se.r0(grouped(40, {}, "-> I[a] @ (4 - I[a] - R[a]) * sum(I) / 80")) == approx(2)


def test_towns_may_be_missed_when_an_event_seeds_one():
    model = grouped(
        5,
        {"S[g]": 1000, "I[g]": 0},
        "S[a] -> I[a] @ S[a] * (2.5 * I[a] + 5e-4 * sum(I)) / 1000",
        events={"arrival": {"at": 1, "move": {"S['g0'] -> I['g0']": 10}}},
    )
    with pytest.warns(se.StochepiWarning, match="often miss"):
        theory.final_size(model)


def test_age_groups_of_a_hundred_have_a_final_size():
    model = grouped(
        3,
        {"S[g]": [100, 100, 200], "I[g]": [0, 3, 0]},
        "S[a] -> I[a] @ 0.2 * S[a] * sum(C[a, b] * I[b] / (S[b] + I[b] + R[b]) for b in g)",
        parameters={"C[g, g]": [[9, 4, 1], [1.5, 7, 1], [1, 3, 3]]},
    )
    assert theory.final_size(model) == approx(294, rel=0.03)  # the mean of simulated major outbreaks


def test_a_report_gives_no_figure_for_outbreaks_that_events_make(tmp_path):
    events = {"day": {"every": 1, "move": {"S -> I": "binomial(S, 1 - 0.998^I)", "I -> R": "I"}}}
    se.report(town("R -> S @ 1e-3 * R", events=events), tmp_path / "r.html", until=9, replicates=5, workers=1)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert not any(
        words in page for words in ("Minor outbreak, simulated", "later until", "a new infection.")
    )
