import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from stochepi.errors import StochepiError
from stochepi.formats.tables import export
from stochepi.formats.tables.export import to_csv_text, write_table
from stochepi.formats.tables.reading import read_table

TABLE = pd.DataFrame(
    {
        "=label": ["=A1", "+B2", "-x", "@SUM(1)", "'=A1", 'a;=b, "c"', "β", "NA"],
        "count": [-1, 0, 1, 2, 3, 4, 5, 8_000_000_000],
        "share": [-0.1, np.nan, 1.336, 984.0, 1e-300, np.inf, -np.inf, 0.25],
        "date": np.arange("2020-01-01", "2020-01-09", dtype="datetime64[D]").astype("datetime64[us]"),
    }
)


@pytest.mark.parametrize("suffix", [".csv", ".TSV", ".xlsx"])
def test_a_written_table_reads_back_as_typed(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(export, "_CELLS_AT_ONCE", 12)
    write_table(TABLE, tmp_path / f"a{suffix}")
    assert_frame_equal(read_table(tmp_path / f"a{suffix}"), TABLE, check_exact=True)


def test_formulas_stay_text_and_numbers_stay_numbers():
    rows = list(csv.reader(io.StringIO(to_csv_text(TABLE))))
    assert [row[0] for row in rows[:6]] == ["'=label", "'=A1", "'+B2", "'-x", "'@SUM(1)", "''=A1"]
    assert rows[1][1:] == ["-1", "-0.1", "2020-01-01"]
    mixed = pd.DataFrame({"a": [-1, "=1", True, 1, None], "b": pd.Categorical(["=b"] * 5)})
    assert to_csv_text(mixed) == "a,b\n-1,'=b\n'=1,'=b\nTrue,'=b\n1,'=b\n,'=b\n"


def test_a_workbook_holds_no_formula(tmp_path):
    write_table(TABLE, tmp_path / "a.xlsx")
    sheet = pytest.importorskip("openpyxl").load_workbook(tmp_path / "a.xlsx").active
    assert {cell.data_type for cell in sheet["A"]} == {"s"}
    assert (sheet["A2"].value, sheet["B2"].value) == ("=A1", -1)


def test_parquet(tmp_path):
    write_table(TABLE, tmp_path / "a.parquet")
    assert_frame_equal(pd.read_parquet(tmp_path / "a.parquet"), TABLE)


def test_an_index_is_written_unless_it_numbers_the_rows():
    frame = pd.DataFrame({0.5: [1.0, np.nan]}, index=[3, 7])
    assert to_csv_text(frame) == '0.5\n1.0\n""\n'
    assert to_csv_text(frame.rename_axis("time")) == "time,0.5\n3,1.0\n7,\n"


@given(st.lists(st.tuples(st.text("=+-@'\",;aA1", min_size=1), st.floats(allow_nan=False)), min_size=1))
def test_any_labels_and_floats_come_back(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "round.csv"
    frame = pd.DataFrame(rows, columns=["label", "value"])
    write_table(frame, path)
    assert_frame_equal(read_table(path, labels=1, totals=[]), frame, check_exact=True)  # rows may add up


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    (tmp_path / "a.xlsx").write_text("earlier")
    for name, frame, message in [
        ("a.xlsx", pd.DataFrame({"a": ["\x07"]}), "cannot hold"),
        ("a.xlsx", pd.DataFrame({"a": np.zeros(2**20)}), "a sheet holds"),
        ("a.doc", TABLE, r"\.csv"),
        ("absent/a.csv", TABLE, "folder exists"),
    ]:
        with pytest.raises(StochepiError, match=message):
            write_table(frame, tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
