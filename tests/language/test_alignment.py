import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from stochepi import Model, StochepiError, load

AGES = ["child", "elder"]
MATRIX = [[1, 2], [3, 4]]
SHUFFLED = pd.DataFrame([[4, 3], [2, 1]], index=AGES[::-1], columns=AGES[::-1])


def parameter(key, value):
    groups = {"age": AGES, "town": [1, 2, 3]}
    return Model(groups=groups, compartments={"I": 1}, parameters={key: value}).parameters["p"]


@pytest.mark.parametrize(
    "value",
    [
        [1, 2],
        np.array([1, 2]),
        {"elder": 2, "Child": 1},
        {"value": {"elder": 2, "child": 1}},
        SHUFFLED["child"] // 2 + 1,
    ],
)
def test_vectors(value):
    assert parameter("p[age]", value) == [1, 2]


@pytest.mark.parametrize(
    "value",
    [
        MATRIX,
        np.array(MATRIX),
        SHUFFLED,
        SHUFFLED.stack(),
        {"elder": [3, 4], "child": {"elder": 2, "child": 1}},
    ],
)
def test_matrices(value):
    assert parameter("p[age, age]", value) == MATRIX


def test_named_axes_may_come_in_any_order():
    frame = pd.DataFrame(
        [[1, 4], [2, 5], [3, 6]], pd.Index([1.0, 2, 3], name="town"), pd.Index(AGES, name="age")
    )
    assert parameter("p[age, town]", frame) == [[1, 2, 3], [4, 5, 6]]


def test_xarray_is_aligned_by_label():
    xarray = pytest.importorskip("xarray")
    assert parameter("p[age]", xarray.DataArray([2, 1], coords={"age": AGES[::-1]})) == [1, 2]


@pytest.mark.parametrize(
    "value",
    [
        scipy.sparse.csc_matrix([[0, 2], [3, 0]]),
        scipy.sparse.coo_array(([3, 1, 1], ([1, 0, 0], [0, 1, 1])), shape=(2, 2)),
        {"edges": [["elder", "child", 3], ["child", "elder", 2]]},
        {"edges": pd.DataFrame({"from": AGES, "to": AGES[::-1], "flow": [2, 3]})},
    ],
)
def test_sparse_matrices_stay_sparse(value):
    assert parameter("p[age, age]", value) == {"edges": [["child", "elder", 2], ["elder", "child", 3]]}


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("p[age]", [1, 2, 3], "expected 2 values for 'age', found 3"),
        ("p[age]", {"child": 1}, "no value for 'elder'"),
        ("p[age]", pd.Series({"child": 1, "eldr": 2}), "no label 'eldr'; did you mean 'elder'?"),
        ("p[age]", pd.Series([1, 2]), "no label '0', '1'"),
        ("p[age]", pd.Series([1, 2, 3], [*AGES, "child"]), "more than one value for 'child'"),
        ("p[age]", [1, np.nan], "the value for 'elder' is nan"),
        ("p[age]", np.ma.array([1, 2], mask=[0, 1]), "masked"),
        ("p[age]", np.array([1, 2], "m8[ns]"), "give a finite number"),
        ("p[age, age]", [[1, 2], [3]], "expected 2 x 2 values"),
        ("p[age, age]", scipy.sparse.eye(3), "shape (2, 2)"),
        ("p[age, age]", {"edges": [["child", 1]]}, "rows of 2 labels and a value"),
    ],
)
def test_mismatches_name_the_labels(key, value, message):
    with pytest.raises(StochepiError, match=r"^parameter 'p': ") as error:
        parameter(key, value)
    assert message in str(error.value)


def test_only_compartments_may_leave_labels_out():
    assert Model(groups={"age": AGES}, compartments={"I[age]": {"elder": 3}}).compartments["I"] == [0, 3]


@pytest.fixture
def folder(tmp_path):
    files = {
        "people.csv": "age,count\nchild,10\nelder,20\n",
        "matrix.csv": ",elder,child\nelder,4,3\nchild,2,1\n",
        "flows.csv": "from;to;flow\r\nelder;child;0,5\r\n",
        "series.csv": "date,level\n2020-03-01,1\n2020-03-11,0.5\n",
        "model.toml": """
            groups.age = { file = "people.csv" }
            compartments."S[age]" = { file = "people.csv" }
            run.start = 2020-03-01
            scenarios.other.parameters.m = { file = "matrix.csv" }
            [parameters]
            "C[age, age]" = { file = "matrix.csv", about = "contacts", range = [0, 9] }
            "m[age, age]" = { edges = "flows.csv" }
            days = { file = "series.csv", column = "date" }
            levels = { file = "series.csv", column = "level" }
        """,
    }
    for name, text in files.items():
        (tmp_path / name).write_bytes(text.encode())
    return tmp_path


def test_files_lie_beside_the_model_and_are_not_needed_again(folder):
    model = load(folder / "model.toml")
    assert model.compartments == {"S": [10, 20]}
    edges = {"edges": [["elder", "child", 0.5]]}
    assert model.parameters == {"C": MATRIX, "m": edges, "days": [0, 10], "levels": [1, 0.5]}
    assert model.to_dict()["parameters"]["C[age, age]"]["range"] == [0, 9]
    for table in folder.glob("*.csv"):
        table.unlink()
    (folder / "model.toml").write_text(model.to_toml())
    assert load(folder / "model.toml") == model


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",adult,child\nelder,4,3\nchild,2,1\n", "no label 'adult'"),
        (",elder,child\nelder,4,3\n", "no value for 'child, child', 'child, elder'"),
        (",elder,child\nelder,4,exp(1)\nchild,2,1\n", r"exp\(1\)"),
    ],
)
def test_a_faulty_file_is_named_by_its_entry(folder, text, message):
    (folder / "matrix.csv").write_text(text)
    with pytest.raises(StochepiError, match=rf"model\.toml: parameter 'C': .*{message}"):
        load(folder / "model.toml")
