import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochepi as se

BANDS = "0-17,200\n18-64,600\n65+,200\n"
AGES = ["0-17", "18-64", "65+"]
LEFT_OUT = "left out as a total"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """A model whose parameter N comes from a table, as do the groups that are given as None or a column."""
    path = tmp_path_factory.mktemp("totals") / "people.csv"

    def model(text, groups, column=None, **options):
        path.write_text(text, encoding="utf-8")
        source = {"file": path, **options}
        return se.Model(
            groups={
                name: labels if isinstance(labels, list) else source | ({"column": labels} if labels else {})
                for name, labels in groups.items()
            },
            compartments={"X": 1},
            parameters={f"N[{', '.join(groups)}]": source | ({"column": column} if column else {})},
            transitions={"death": "X -> @ X"},
        )

    model.path = path
    return model


@pytest.mark.parametrize("labels", [None, AGES])
@pytest.mark.parametrize(
    "text",
    [
        f"age,people\n{BANDS}All ages,1000\n",
        f"age,people\nTotal,1000\n{BANDS}",
        "age,people,rate\n0-17,200,1.5\n18-64,600,2.5\n65+,200,4.5\nTotal,1000,2.7\n",
        "age,people\n0-17,200\nCyfanswm,1000\n18-64,600\n65+,200\n",
        f"age,people\n{BANDS}Pob oed,1001\n",
        f"age,people\n{BANDS}All ages,1000\nTotal,2000\n",
        f"age,people\n0+,1000\n{BANDS}",
        f"age,people\n{BANDS}18+,800\nAll ages,1000\n",
    ],
)
def test_a_total_is_no_age_band(model, text, labels):
    with pytest.warns(se.StochepiWarning, match=LEFT_OUT):
        found = model(text, {"age": labels}, "people")
    assert list(found.groups["age"]) == AGES
    assert found.parameters["N"] == [200, 600, 200]
    with pytest.warns(se.StochepiWarning, match=LEFT_OUT):
        assert se.read_table(model.path)["people"].tolist() == [200, 600, 200]


def test_a_plain_last_total_needs_no_notice(model):
    assert model(f"age,n\n{BANDS}Total,1000\n", {"age": None}).parameters["N"] == [200, 600, 200]


def test_a_column_of_rates_loses_the_total_that_another_column_shows(model):
    with pytest.warns(se.StochepiWarning, match=LEFT_OUT):
        found = model("age,n,rate\nAll,30,2\nyoung,10,1\nold,20,3\n", {"age": None}, "rate")
    assert found.parameters["N"] == [1, 3]


@pytest.mark.parametrize("total", ["Cymru,70368", "Cymru,70369", "00,70368"])
def test_a_long_sum_is_no_coincidence(model, total):
    with pytest.warns(se.StochepiWarning, match=LEFT_OUT):
        found = model(f"town,n\n{total}\nAsh,12345\nElm,23456\nOak,34567\n", {"town": None})
    assert found.groups["town"] == ("Ash", "Elm", "Oak")


def test_a_band_that_overlaps_no_other_stays_in_silence(model):
    assert model("age,n\n0-17,200\n18-64,400\n65+,200\n", {"age": None}).parameters["N"] == [200, 400, 200]


@pytest.mark.parametrize("labels", [["Ash", "Elm", "Oak"], ["0-17", "18-64", "old"], ["1", "2", "3"]])
def test_a_group_that_may_be_a_total_stays_until_that_is_settled(model, labels):
    text = "g,n\n" + "".join(f"{label},{n}\n" for label, n in zip(labels, (100, 200, 300), strict=True))
    with pytest.warns(se.StochepiWarning, match=rf"'{labels[2]}' equals the sum.*totals=\[\]"):
        assert model(text, {"g": None}).parameters["N"] == [100, 200, 300]
    assert model(text, {"g": None}, totals=[]).parameters["N"] == [100, 200, 300]
    assert model(text, {"g": labels}).parameters["N"] == [100, 200, 300]
    assert model(text, {"g": None}, totals=labels[2:]).parameters["N"] == [100, 200]
    assert se.read_table(model.path, labels=1, totals=labels[2])["n"].tolist() == [100, 200]


def test_a_declared_label_is_never_a_total(model):
    assert model("g,n\na,1\nb,2\nall,3\n", {"g": ["a", "b", "all"]}).parameters["N"] == [1, 2, 3]


def test_a_total_that_does_not_add_up_is_mentioned(model):
    with pytest.warns(se.StochepiWarning, match="'Total' reads like a total"):
        model(f"age,n\n{BANDS}Total,1200\n", {"age": None})


@pytest.mark.parametrize(
    "options, words",
    [
        ({"totals": ["Totl"]}, "no label 'Totl' for totals"),
        ({"totals": True}, "a list"),
        ({}, "no label 'Okk'"),
    ],
)
def test_mistakes_are_not_taken_for_totals(model, options, words):
    with pytest.raises(se.StochepiError, match=words):
        model("g,n\nAsh,1\nElm,2\nOkk,3\n", {"g": ["Ash", "Elm", "Oak"]}, **options)


TOWNS = {"town": ["Ash", "Elm"], "age": ["young", "old"]}
CELLS = "Ash,young,103\nAsh,old,52\nElm,young,207\nElm,old,71\n"


@pytest.mark.parametrize("groups", [TOWNS, {"town": "town", "age": "age"}])
@pytest.mark.parametrize(
    "margins",
    [
        "Ash,Total,155\nElm,Total,278\n",
        "Ash,Total,155\nElm,Total,278\nTotal,Total,433\n",
        "Ash total,,155\nElm total,,278\nGrand total,,433\n",
        "Ash,pawb,155\nElm,pawb,278\nCymru,young,310\nCymru,old,123\nCymru,pawb,433\n",
    ],
)
def test_subtotals_of_a_long_table(model, groups, margins):
    with pytest.warns(se.StochepiWarning, match=LEFT_OUT):
        found = model(f"town,age,n\n{margins}{CELLS}", groups)
    assert found.parameters["N"] == [[103, 52], [207, 71]]


@pytest.mark.parametrize("groups", [TOWNS, TOWNS | {"town": None}])
@pytest.mark.parametrize(
    "text, totals",
    [
        (",young,old,Total\nAsh,103,52,155\nElm,207,71,278\nTotal,310,123,433\n", ["Total"]),
        (",pawb,young,old\nCymru,433,310,123\nAsh,155,103,52\nElm,278,207,71\n", ["pawb", "Cymru"]),
        (",young,old,Sum\nAsh,103,52,155\nElm,207,71,278\n", ["Sum"]),
    ],
)
def test_the_margins_of_a_matrix(model, groups, text, totals):
    with pytest.warns(se.StochepiWarning, match=LEFT_OUT):
        assert model(text, groups).parameters["N"] == [[103, 52], [207, 71]]
    assert model(text, groups, totals=totals).parameters["N"] == [[103, 52], [207, 71]]


@settings(max_examples=25)
@given(st.lists(st.integers(1, 10**7), min_size=2, max_size=6), st.integers(0, 6))
def test_bands_are_the_same_with_a_total_anywhere(model, counts, position):
    rows = [f"{10 * k}-{10 * k + 9},{n}" for k, n in enumerate(counts[:-1])]
    rows.append(f"{10 * len(rows)}+,{counts[-1]}")
    assert model("\n".join(["age,n", *rows]), {"age": None}).parameters["N"] == counts
    rows.insert(position, f"Pob oed,{np.sum(counts)}")
    with warnings.catch_warnings(action="ignore"):
        assert model("\n".join(["age,n", *rows]), {"age": None}).parameters["N"] == counts


@pytest.mark.parametrize(
    "text, kept",
    [
        (
            "UK,66796807\nEngland,56286961\nWales,3152879\nScotland,5463300\nNI,1893667\nGB,64903140",
            ("England", "Wales", "Scotland", "NI"),
        ),
        (
            "North,30579\nLeeds,18234\nYork,12345\nSouth,44443\nBath,23456\nHove,20987",
            ("Leeds", "York", "Bath", "Hove"),
        ),
        (
            "Leeds,18234\nYork,12345\nNorth,30579\nBath,23456\nHove,20987\nSouth,44443\nTotal,75022",
            ("Leeds", "York", "Bath", "Hove"),
        ),
    ],
)
def test_nested_totals_are_left_out(model, text, kept):
    with pytest.warns(se.StochepiWarning, match=LEFT_OUT):
        assert model(f"area,n\n{text}\n", {"area": None}).groups["area"] == kept


@pytest.mark.parametrize(
    "text",
    [
        "g,n\nchild,100\nadult,100\nelder,200",
        "g,n\nAsh,250000\nElm,500000\nOak,250000",
        "g,n\nAsh,0.25\nElm,0.25\nOak,0.5",
        "g,n\n0-23m,20\n2-4y,30\n5-9y,50",
        "g,n\n0-4,60\n5-17,160\n18-64,280\nseniors,500",
        "g,n,beds\nAsh,1200,10\nElm,3400,20\nOak,9100,30",
        "g,n\n" + "\n".join(f"town {chr(97 + k)},{12347 * (k + 1)}" for k in range(9)),
    ],
)
def test_groups_that_add_up_by_chance_stay_in_silence(model, text):
    assert len(model(text, {"g": None}, "n").groups["g"]) == text.count("\n")


def test_many_towns_have_no_subtotals_by_chance(model):
    for size in np.geomspace(1e2, 1e6, 9):
        counts = np.ceil(np.random.default_rng(1).lognormal(np.log(size), 1, 200)).astype(int).tolist()
        text = "g,n\n" + "".join(f"town {k},{n}\n" for k, n in enumerate(counts))
        assert model(text, {"g": None}).parameters["N"] == counts
