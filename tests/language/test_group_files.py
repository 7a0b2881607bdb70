"""Tables of values by group, as people bring them, and the merging of their age bands."""

import re

import numpy as np
import pandas as pd
import pytest

import stochepi as se
from stochepi.language.ages.bands import band_positions

AGES = ["0-17", "18-64", "65+"]
MATRIX = [[9.25, 4.5, 1.125], [1.5, 7.75, 1.25], [0.75, 3.5, 2.25]]
BARE = "".join(",".join(map(str, row)) + "\n" for row in MATRIX)
TOWNS = {"town": ["Ash", "Elm"], "age": ["young", "old"]}
FINE = "0-4,50\n5-17,150\n18-39,250\n40-64,350\n65+,200\n"


@pytest.fixture
def write(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


def parameter(key, value, groups=None):
    model = se.Model(groups=groups or {"age": AGES}, compartments={"X": 1}, parameters={key: value})
    return model.parameters["p"]


def counts(value, ages=AGES):
    return se.Model(groups={"age": ages}, compartments={"S[age]": value}).compartments["S"]


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        "age,people\n0-17,200\n18-64,600\n65+,200\n出典：架空統計局\n",
        "ålder;antal\n0-17;200\n18-64;600\n65+;200\nKälla SCB\n",
        "people,age\n200,0-17\n600,18-64\n200,65+\n",
        "osoby\twiek\n200\t0-17\n600\t18-64\n200\t65+\n",
        "200,0-17\n600,18-64\n200,65+\n",
        "code,Age,people\nA,0-17,200\nB,18-64,600\nC,65+,200\n",
        "0.0000,200.0000\n1.0000,600.0000\n2.0000,200.0000\n",
        "0,0;200,0\n1,0;600,0\n2,0;200,0\n",
        ",people\n0,200\n1,600\n2,200\n",
    ],
)
def test_people_by_age(write, text, from_file):
    source = {"file": write(text)}
    assert parameter("p[age]", source, {"age": source if from_file else AGES}) == [200, 600, 200]


def test_a_note_is_no_town(write):
    source = {"file": write("town,n\nAsh,5\nElm,7\n資料：架空統計局\n")}
    assert parameter("p[town]", source, {"town": source}) == [5, 7]


@pytest.mark.parametrize(
    "text", ["2.0000,30\n0.0000,10\n1.0000,20\n", "2.0e+00 30\n0.0e+00 10\n1.0e+00 20\n"]
)
def test_whole_labels_written_as_floats_are_still_labels(write, text):
    assert parameter("p[k]", {"file": write(text)}, {"k": [0, 1, 2]}) == [10, 20, 30]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "code,town,age,men,women,people\n01,Ash,young,40,60,100\n01,Ash,old,20,30,50\n"
            "02,Elm,young,90,110,200\n02,Elm,old,30,40,70\n",
            {"column": "people"},
        ),
        ("n,age,town\n100,young,Ash\n50,old,Ash\n200,young,Elm\n70,old,Elm\n", {}),
        ("Kreis,Zahl,Alter,Ort\nN,100,young,Ash\nN,50,old,Ash\nS,200,young,Elm\nS,70,old,Elm\n", {}),
        ("code,town,old,young\n01,Ash,50,100\n02,Elm,70,200\n", {}),
        ("young,old,town\n200,70,Elm\n100,50,Ash\n", {}),
        ("old,young\n50,100\n70,200\n", {}),
    ],
)
def test_labels_may_stand_in_any_column(write, text, options):
    source = {"file": write(text)}
    assert parameter("p[town, age]", source | options, TOWNS) == [[100, 50], [200, 70]]
    if options:
        assert parameter("p[town, age]", source | options, dict.fromkeys(TOWNS, source)) == [
            [100, 50],
            [200, 70],
        ]


@pytest.mark.parametrize(
    "text",
    [
        BARE,
        BARE.replace(",", ";").replace(".", ","),
        "X1,X2,X3\n" + BARE,
        "young,adult,old\n" + BARE,
        "0,1,2\n" + BARE,
        '"","V1","V2","V3"\n' + "".join(f'"{k}",{row}\n' for k, row in enumerate(BARE.split(), 1)),
        "65+,18-64,0-17\n" + "".join(",".join(map(str, row[::-1])) + "\n" for row in MATRIX[::-1]),
    ],
)
def test_a_matrix_without_row_labels(write, text):
    assert parameter("p[age, age]", {"file": write(text)}) == MATRIX


@pytest.mark.parametrize(
    ("text", "labels", "words"),
    [
        ("X3,X2,X1\n" + BARE, AGES, "out of order"),
        (BARE, AGES[:2], "3 x 3 numbers and no row labels"),
        ("from,to,flow\n1,2,5\n2,4,6\n4,1,7\n", [1, 2, 3], "no label '4'"),
        ("from,to,flow\n7,8,5\n8,9,6\n9,7,7\n", ["a", "b", "c"], "no label '7'"),
    ],
)
def test_what_does_not_fit_is_not_read_by_position(write, text, labels, words):
    with pytest.raises(se.StochepiError, match=words):
        parameter("p[age, age]", {"file": write(text)}, {"age": labels})


@pytest.mark.parametrize(
    "labels",
    [
        "0-4|5-17|18-64|65-74|75+",
        "under 1|1 to 17|18 to 64|65 to 74|75 and over",
        "[0,10)|[10,18)|[18,65)|[65,75)|[75,Inf)",
        "0-5|5-18|18-65|65-75|over 75",
        "<5|5–17|18–64|65–74|>74",
        "Y_LT5|Y5-17|Y18-64|Y65-84|Y_GE85",
        "unter 5 Jahre|5 bis unter 18 Jahre|18 bis unter 65|65 bis unter 75|75 Jahre und älter",
        "0～4歳|5～17歳|18～64歳|65～74歳|75歳以上",
        "X0.4|X5.17|X18.64|X65.74|X75.",
    ],
)
def test_spellings_of_bands(labels):
    assert band_positions(labels.split("|"), AGES[::-1], "here") == [2, 2, 1, 0, 0]


@pytest.mark.parametrize(
    ("labels", "own"), [(["town 1", "town 2"], AGES), (["0-5 months", "1+"], AGES), (["1", "4"], ["1", "2"])]
)
def test_other_labels_are_no_bands(labels, own):
    assert band_positions(labels, own, "here") is None


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ("0-4 5-17 15-64 65+", "'5-17' and '15-64' overlap"),
        ("0-4 10-17 18-64 65+", "'0-4' and '10-17' leave a gap"),
        ("0-14 15-19 20-64 65+", "'15-19' straddles an end of '0-17', '18-64'"),
        ("0-4 5-17 18-64 65+ unknown", "'unknown' is no age band"),
        ("1-4 5-17 18-64 65+", "begin with '1-4', which leaves a gap in '0-17'"),
        ("0-17 18-64 65-69 70-74", "end with '70-74', which leaves a gap in '65+'"),
    ],
)
def test_bands_that_do_not_fit_are_named(write, labels, words):
    text = "age,n\n" + "".join(f"{label},{7**k}\n" for k, label in enumerate(labels.split()))
    with pytest.raises(se.StochepiError, match=f"compartment 'S': .*{re.escape(words)}"):
        counts({"file": write(text)})


def test_counts_add_up(write):
    assert counts({"file": write("age,n\n" + FINE)}) == [200, 600, 200]
    assert counts(pd.Series(10, range(101))) == [180, 470, 360]
    years = "n,Alder\n" + "".join(f"{age + 1},{age}\n" for age in range(90)) + "5,90+\n"
    assert counts({"file": write(years)}) == [171, 1974, 1955]


@pytest.mark.parametrize("total", ["Pob oed,1000", "0-17,200", "18+,800"])
def test_a_total_is_not_merged_in(write, total):
    with pytest.warns(se.StochepiWarning, match="left out as a total"):
        assert counts({"file": write(f"age,n\n{total}\n{FINE}")}) == [200, 600, 200]


def test_a_parameter_is_added_with_a_notice_or_averaged(write):
    people = write("age,n\n" + FINE, "people.csv")
    with pytest.warns(se.StochepiWarning, match="added up.*weights = false"):
        assert parameter("p[age]", {"file": people}) == [200, 600, 200]
    assert parameter("p[age]", {"file": people, "weights": False}) == [200, 600, 200]
    risks = pd.Series([0.4, 0.2, 0.12, 0, 1], ["0-4", "5-17", "18-39", "40-64", "65+"])
    for source in ({"value": risks}, {"file": write(risks.to_csv())}):
        assert parameter("p[age]", source | {"weights": people}) == pytest.approx([0.25, 0.05, 1])


def test_bands_merge_on_any_axis_and_none_may_be_missing(write):
    groups, options = {"town": ["Ash", "Elm"], "age": ["0-9", "10+"]}, {"weights": False}
    long = "town,age,n\nAsh,0-4,1\nAsh,5-9,2\nAsh,10+,4\nElm,0-4,8\nElm,10+,32\n"
    for text in (long + "Elm,5-9,16\n", ",0-4,5-9,10+\nAsh,1,2,4\nElm,8,16,32\n"):
        assert parameter("p[town, age]", options | {"file": write(text)}, groups) == [[3, 4], [24, 32]]
    with pytest.raises(se.StochepiError, match="no value for 'Elm, 5-9'"):
        parameter("p[town, age]", options | {"file": write(long)}, groups)


@pytest.mark.parametrize(
    ("text", "people"),
    [
        (BARE, "0-17,100\n18-64,300\n65+,50"),
        (pd.DataFrame(MATRIX, AGES, AGES).to_csv(), "0-4,40\n5-17,60\n18-64,300\n65+,50"),
        (pd.DataFrame(MATRIX, AGES, AGES).stack().to_csv(header=False), "65+,50\n0-17,100\n18-64,300"),
    ],
)
def test_a_contact_matrix_averages_its_rows_and_adds_its_columns(write, text, people):
    source = {"file": write(text), "weights": write("age,n\n" + people, "people.csv")}
    expected = [[(13.75 + 3 * 9.25) / 4, (1.125 + 3 * 1.25) / 4], [4.25, 2.25]]
    np.testing.assert_allclose(parameter("p[age, age]", source, {"age": ["0-64", "65+"]}), expected)


def test_a_matrix_is_not_merged_blindly():
    frame, groups = pd.DataFrame(MATRIX, AGES, AGES), {"age": ["0-64", "65+"]}
    with pytest.raises(se.StochepiError, match="give weights"):
        parameter("p[age, age]", frame, groups)
    assert parameter("p[age, age]", {"value": frame, "weights": False}, groups) == [[23, 2.375], [4.25, 2.25]]
    with pytest.warns(se.StochepiWarning, match="symmetric"):
        parameter("p[age, age]", {"value": frame + frame.T, "weights": [1, 2, 3]}, groups)
    with pytest.raises(se.StochepiError, match="the weights in '0-64' are negative or all 0"):
        parameter("p[age, age]", {"value": frame, "weights": [0, 0, 3]}, groups)


@pytest.mark.parametrize("setting", ["all", "home", "school", "work", "others"])
def test_the_uk_matrices_keep_their_contacts(data, setting):
    people, matrix = data / "contacts/population2020_GBR.csv", data / f"contacts/prem2021_GBR_{setting}.csv"
    ages = ["0-19", "20-64", "65+"]
    merged = parameter("p[age, age]", {"file": matrix, "weights": people}, {"age": ages})
    contacts = pd.read_csv(people)["population"].to_numpy() @ pd.read_csv(matrix, index_col=0).to_numpy()
    found = np.array(counts({"file": people}, ages)) @ merged
    np.testing.assert_allclose(found, np.add.reduceat(contacts, [0, 4, 13]), rtol=1e-13)
