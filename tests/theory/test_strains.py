"""One strain among several: as groups of one compartment, and as compartments of their own."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from engines_help import PATHS, model_of, on, run
from statistics_help import ERRORS

import stochepi as se
from stochepi.cli.entry import main

VARIANT = ["E['variant']", "I['variant']"]
GROUPED = model_of(
    {"S": 60_000, "E[strain]": 0, "I[strain]": [500, 1], "R": 39_499},
    "S -> E[s] @ beta[s] * S * I[s] / 1e5",
    "E[s] -> I[s] @ E[s]",
    "I[s] -> R @ I[s]",
    groups={"strain": ["wild", "variant"]},
    parameters={"beta[strain]": [1, 5]},
    infected=["E", "I"],
)
APART = model_of(
    {"S": 60_000, "I": 500, "V": 1, "R": 39_499},
    "S -> I @ S * I / 1e5",
    "S -> V @ 5 * S * V / 1e5",
    "I -> R @ I",
    "V -> R @ V",
    infected=["I", "V"],
)


@pytest.mark.parametrize(
    ("model", "wild", "variant"), [(GROUPED, ["E[wild]", "I['wild']"], VARIANT), (APART, ["I"], "V")]
)
def test_theory_and_simulation_answer_about_one_strain(model, wild, variant):
    assert se.r0(model, infected=wild) == pytest.approx(0.6)
    assert se.r0(model, infected=variant) == pytest.approx(3)
    rate = np.sqrt(3) - 1 if model is GROUPED else 2
    assert se.theory.growth_rate(model, infected=variant) == pytest.approx(rate)
    runs = se.simulate(model, engine="ode", until=20)
    np.testing.assert_allclose(se.theory.rt(runs, infected=wild), runs["S"] / 1e5, rtol=1e-6)
    chance = se.theory.minor_outbreak(model, infected=variant)
    assert 1 / 3 < chance < 0.34  # the other strain takes a few of the susceptible
    found = se.minor_outbreak(model, threshold=50, precision=0.02, infected=variant, seed=1)
    assert abs(found.value - chance) < ERRORS * 0.02 / 1.96


@on(*PATHS)
def test_outcomes_count_only_the_groups_that_are_named(path):
    model = se.Model(**GROUPED.to_dict() | {"infected": VARIANT})
    runs = run(model, path, 30, until=4, every=0.5)
    cases = runs["E"][..., 1] + runs["I"][..., 1]
    assert model.infected == tuple(VARIANT) and se.Model(**model.to_dict()) == model
    assert np.array_equal(runs.outcomes()["infections"], runs["t0"][:, -1, 1])
    assert (
        runs.extinction(at=2).value
        == runs.extinction(at=2, group="variant").value
        == np.mean(cases[:, 4] == 0)
        > 0
    )
    assert (runs.outcomes()["peak"] >= cases.max(axis=1)).all() and runs.outcomes()["peak"].max() < 500


def test_studies_and_figures_follow_the_strain():
    model = se.Model(**GROUPED.to_dict() | {"infected": VARIANT})
    solved = se.simulate(model, engine="ode", until=30)
    found = se.scenarios(model, {"same": {}}, outcomes=["peak"], engine="ode", until=30)
    assert found.table["mean"].iloc[0] == pytest.approx(solved.outcomes()["peak"][0])
    assert solved.plot().lines[0].get_ydata()[0] == 1
    assert se.summarize(model, until=1, replicates=50, seed=1).extinction().value > 0


def test_a_lone_label_picks_from_several_dimensions_and_a_wrong_one_is_named():
    table = {"groups": {"age": ["young", "old"], "strain": ["wild", "variant"]}}
    for entry in ("I['variant']", "I[a, 'variant']", "I[age, variant]"):
        model = model_of({"I[age, strain]": [[1, 2], [4, 8]]}, infected=[entry], **table)
        assert se.simulate(model, until=0).outcomes()["peak"][0] == 10
    with pytest.raises(se.StochepiError, match="no label 'varient'"):
        model_of({"I[age, strain]": 0}, infected=["I[a, varient]"], **table)


BY_AGE = model_of(
    {"S[age]": [600, 400], "I[age, strain]": [[50, 5], [0, 0]]},
    "S[a] -> I[a, s] @ beta[s] * S[a] * sum(I[b, s] for b in age) / 1000",
    "I[a, s] -> @ I[a, s]",
    groups={"age": ["young", "old"], "strain": ["wild", "variant"]},
    parameters={"beta[strain]": [0.5, 3]},
    infected=["I[a, 'variant']"],
)


def test_results_by_group_leave_out_the_other_strain():
    runs, cells = run(BY_AGE, "ode", until=100), [("young", "variant"), ("old", "variant")]
    sizes = se.theory.final_size(BY_AGE, by_group=True)
    infections = runs[next(iter(BY_AGE.transitions))][0, -1, :, 1]
    assert list(sizes.index) == cells and sizes.to_numpy() == pytest.approx(infections, rel=1e-5)
    assert list(runs.outcomes(by_group=True).loc[0].index) == cells
    assert [panel.get_title() for panel in runs.plot("groups", by="strain")] == ["variant"]
    plt.close("all")
    with pytest.raises(se.StochepiError, match="infected leaves out the group 'wild'"):
        run(BY_AGE, "dense", 3, until=1).extinction(group="wild")


def test_the_command_line_takes_an_entry_with_a_comma(tmp_path, capsys):
    (path := tmp_path / "model.toml").write_text(BY_AGE.to_toml())
    main(["check", str(path), "--json", "--infected", "I[a,'wild']"])
    assert json.loads(capsys.readouterr().out)["r0"] == pytest.approx(0.5)
