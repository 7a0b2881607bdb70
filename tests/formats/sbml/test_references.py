import numpy as np
import pytest
from formats.sbml_files import error_of_peak, roadrunner_solution

import stochepi as se
from experiments.dsmts import scores, verdict

CASES = [
    1,
    2,
    3,
    5,
    6,
    8,
    9,
    10,
    12,
    13,
    15,
    16,
    17,
    19,
    20,
    21,
    23,
    24,
    26,
    27,
    28,
    30,
    31,
    33,
    34,
    36,
    37,
    39,
]
HEAVY = (5, 23)  # a billion events each by t = 50; experiments/dsmts.py runs them in full
BIOMODELS = {"949_Chitnis2008": 5000, "955_Giordano2020": 350, "956_Bertozzi2020": 200, "957_Roda2020": 200}
BIOMODELS["970_Hou2020"] = 200


@pytest.mark.parametrize("case", CASES)
def test_the_stochastic_test_suite(data, case):
    path = data / "dsmts" / f"{case:05}-sbml-l3v1.xml"
    options = {"until": 5 if case in HEAVY else 50, "engine": "gillespie", "seed": case, "workers": 1}
    # Among 28 cases one may miss by chance. More runs of the same seed dilute chance, and triple a bias's Z.
    assert any(verdict(case, scores(path, replicates=n, **options))["passes Z and Y"] for n in (10**4, 10**5))


def test_the_criterion_sees_a_rate_that_is_one_percent_wrong(data):
    path = data / "dsmts" / "00001-sbml-l3v1.xml"
    table = scores(path, engine="gillespie", seed=1, workers=1, parameters={"Mu": 0.111})
    assert not verdict(1, table)["passes Z and Y"]


@pytest.mark.parametrize("case", [1, 28])
def test_levels_2_and_3_give_one_model(data, case):
    assert se.load(data / f"dsmts/{case:05}-sbml-l2v4.xml") == se.load(
        data / f"dsmts/{case:05}-sbml-l3v1.xml"
    )


@pytest.mark.parametrize("name, until", BIOMODELS.items())
def test_published_models_agree_with_roadrunner(data, name, until):
    path, times = data / "biomodels" / f"BIOMD0000000{name}.xml", np.linspace(0, until, 201)
    model, text = se.load(path), path.read_text("utf-8")
    names = [key for key in (*model.compartments, *model.definitions) if f' id="{key}"' in text]
    runs = se.simulate(model, times=times, engine="ode")
    errors = {
        key: error_of_peak(runs[key][0], theirs)
        for key, theirs in roadrunner_solution(text, names, times, absolute_tolerance=1e-16).items()
    }
    assert max(errors.values()) < 1e-5, errors


def test_a_published_model_in_shares_becomes_people(data):
    model = se.load(data / "biomodels/BIOMD0000000955_Giordano2020.xml", population=60e6)
    runs = se.simulate(model, until=1, engine="gillespie", seed=1)
    assert [runs[name][0, 0] for name in ("Infected", "Diagnosed", "Ailing", "Recognized")] == [200, 20, 1, 2]
