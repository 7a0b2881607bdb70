import datetime
import io
import zipfile

import numpy as np
import pytest

import stochepi as se

openpyxl = pytest.importorskip("openpyxl")
DOUBLED = [["day", "cases"], [1, "=2*A2"], [2, "=2*A3"]]


@pytest.fixture
def book(tmp_path):
    def book(rows, *, merged=(), results=(), calculation='fullCalcOnLoad="1"', other=()):
        """`results` are saved for the formulas in turn, which openpyxl itself cannot do."""
        workbook = openpyxl.Workbook()
        for sheet, lines in ((workbook.active, rows), (workbook.create_sheet("Other"), other)):
            for row in lines:
                sheet.append(row)
        for cells in merged:
            workbook.active.merge_cells(cells)
        workbook.save(content := io.BytesIO())
        with zipfile.ZipFile(content) as source, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as target:
            for name in source.namelist():
                text = source.read(name).decode().replace('fullCalcOnLoad="1"', calculation)
                text = text.replace("<v></v>", "<v/>").replace("<v />", "<v/>")
                for result in results:
                    text = text.replace("<v/>", f"<v>{result}</v>", 1)
                target.writestr(name, text)
        return tmp_path / "b.xlsx"

    return book


@pytest.mark.parametrize("calculation", ['fullCalcOnLoad="1"', 'calcMode="manual" calcOnSave="0"'])
def test_formulas_that_were_never_calculated_are_refused(book, calculation):
    with pytest.raises(se.StochepiError, match="cell B2: the formulas were never calculated"):
        se.read_table(book(DOUBLED, results=[0, 0], calculation=calculation))


def test_calculated_zeros_are_read(book):
    assert se.read_table(book(DOUBLED, results=[0, 0], calculation=""))["cases"].tolist() == [0, 0]
    assert se.read_table(book(DOUBLED, results=[0, 4]))["cases"].tolist() == [0, 4]


def test_one_column_of_zeros_among_results_is_mentioned(book):
    with pytest.warns(se.StochepiWarning, match="cell C2: every formula in this column holds 0"):
        se.read_table(book([["day", "a", "b"], [1, "=1", "=2"], [2, "=3", "=4"]], results=[1, 0, 3, 0]))


def test_a_sheet_of_formulas_is_not_passed_over_for_another(book):
    with pytest.raises(se.StochepiError, match="several sheets"):
        se.read_table(book([["age", "n"], ["young", "=1"], ["old", "=2"]], other=[["x"], [1], [2]]))


def test_merged_labels_and_dates_hold_for_all_their_rows(book):
    day = datetime.datetime(2020, 3, 1)
    rows = [["Cases by town"], ["date", "town", "age", "n"], [day, "Ash", "young", 1], [None, None, "old", 2]]
    rows += [[None, "Elm", None, 3]]
    table = se.read_table(book(rows, merged=["A1:D1", "A3:A5", "B3:B4", "B5:C5"]))
    assert table.to_dict("list") == {
        "date": [day] * 3,
        "town": ["Ash", "Ash", "Elm"],
        "age": ["young", "old", "Elm"],
        "n": [1, 2, 3],
    }


def test_a_merged_year_dates_all_its_weeks(book):
    rows = [["cases", "year", "week"], [5, 2024, 1], [6, None, 2]]
    assert se.read_table(book(rows, merged=["B2:B3"]), weeks="iso")["date"].dt.day.tolist() == [1, 8]


@pytest.mark.parametrize("merged, deaths", [("C2:C3", [7, np.nan]), ("B3:C3", [7, np.nan])])
def test_a_merged_count_is_not_counted_twice(book, merged, deaths):
    with pytest.warns(se.StochepiWarning, match=f"merged cells '{merged}' hold one number"):
        table = se.read_table(book([["day", "cases", "deaths"], [1, 5, 7], [2, 6]], merged=[merged]))
    np.testing.assert_array_equal(table["deaths"], deaths)


def test_rows_that_are_only_taller_are_read_once(book):
    rows = [["age", "n"], ["young", 5], [], ["old", 6]]
    assert se.read_table(book(rows, merged=["A2:A3", "B2:B3"]))["n"].tolist() == [5, 6]


@pytest.mark.parametrize(
    "last, merged, read",
    [([None, 2], "A2:A3", [[10, 1], [np.nan, 2]]), ([9], "A3:B3", [[10, 1], [9, np.nan]])],
)
def test_a_merged_count_that_leads_its_row_is_read_once(book, last, merged, read):
    with pytest.warns(se.StochepiWarning, match="hold one number"):
        table = se.read_table(book([["cases", "deaths"], [10, 1], last], merged=[merged]))
    np.testing.assert_array_equal(table, read)
