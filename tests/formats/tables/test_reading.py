import csv
import datetime
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.formats.tables import cells, splitting
from stochepi.formats.tables.dates import week_start
from stochepi.formats.tables.reading import find_column, read_table
from stochepi.formats.tables.texts import FEW

CLEAN = "date,Fälle,share\n2020-03-02,304,0.5\n2020-03-13,1336,\n2020-03-14,12021,2.25\n"
EXPECTED = pd.DataFrame(
    {
        "date": np.array(["2020-03-02", "2020-03-13", "2020-03-14"], dtype="datetime64[us]"),
        "Fälle": [304, 1336, 12021],
        "share": [0.5, np.nan, 2.25],
    }
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("cp1252"),
        CLEAN.replace("ä", "a\u0308"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", " ,\u00a0"),
        CLEAN.replace("\n", ",,\n,,,,\n"),
        CLEAN.replace("304", "３０４"),
        CLEAN.replace("1336,", '"1,336",n/a'),
        CLEAN.replace("1336,", "1 336"),
        CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
        CLEAN.replace("share\n", "share\n-,(people),[%]\n"),
        CLEAN.replace("\n2020-03-14", "\n# revised, later\ndate,Fälle,share\n2020-03-14"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Cases, by day, 2020\nExported:,2020-04-01\n\n" + CLEAN + "Total,13661,\n\nSource: ONS, 2021\n",
        "Weekly report,,\n" + CLEAN + "Counts are provisional, and may change\n",
        "Title\n" + "".join(f",,{line}\n" for line in CLEAN.splitlines()),
        "```csv\n" + CLEAN + "```\n",
        "date;Fälle;share\n02.03.2020;304;0,5\n13.03.2020;1.336;.\n14.03.2020;12.021;2,25\n",
        "date,Fälle,share\n3/2/20,304,.5\n3/13/20,1'336,X\n3/14/20,12021,225e-2\n",
        'date,Fälle,share\n2 March 2020,304,0.5\n"Mar 13, 2020",1336,\n14-Mar-20,12021,2.25\n',
        CLEAN.replace("2020-03-", "202003"),
    ],
)
def test_files_as_people_save_them_read_like_the_clean_one(read, content):
    assert_frame_equal(read(content), EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    ("content", "cause", "option", "values"),
    [
        ("t;x\n1;1.336\n2;984\n", "line 2.*1.336.*decimal=", {"decimal": ","}, [1336, 984]),
        ("t\tx\n1\t1,336\n2\t2,500\n", "decimal=", {"decimal": ","}, [1.336, 2.5]),
        ("x\n1,5\n2,5\n", "one number or two", {"decimal": ","}, [1.5, 2.5]),
        ("x\n01/02/2024\n", "dayfirst=", {"dayfirst": False}, [pd.Timestamp("2024-01-02")]),
        ("t,x\n1,7\n2,<5\n3,9\n", "line 3, column 'x': '<5'.*missing=", {"missing": "<5"}, [7, np.nan, 9]),
        ("t,x\n1,7\n2,9\n3,b\n", "line 4.*labels=", {"labels": ["X"]}, ["7", "9", "b"]),
        ("a,b\nt,x\n1,7\n2,9\n", "header_row=2", {"header_row": 2}, [7, 9]),
        ("x\nМосква\n".encode("cp1251"), "line 2.*encoding=", {"encoding": "cp1251"}, ["Москва"]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, cause, option, values):
    with pytest.raises(StochepiError, match=cause):
        read(content)
    np.testing.assert_equal(read(content, **option)["x"].tolist(), values)


@pytest.mark.parametrize("first", ["town", "day"])
@pytest.mark.parametrize("row", range(4))
@pytest.mark.parametrize("stray", ["about 5", "12a", "#DIV/0!", "5*", "1.2.3"])
def test_a_stray_among_numbers_never_vanishes(read, first, row, stray):
    lines = [f"{'t' * (first == 'town')}{k},{stray if k == row else k + 10}\n" for k in range(4)]
    with pytest.raises(StochepiError, match=f"line {row + 2}"):
        read(f"{first},cases\n" + "".join(lines))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("t,x\n1,984\n2,1,336\n3,5\n", "line 3.*3 cells"),
        ("t,x\n1,2,5\n2,3,5\n", "line 2.*3 cells"),
        ('t,x\n1,"2\n2,3\n', "line 2.*never closed"),
        ("t,x,x\n1,2,3\n", "2 columns are called 'x'"),
        ("t;x\n1;2.5\n2;3,5\n", "line 3.*decimal mark"),
        ("date,x\n2021-02-28,1\n2021-02-30,2\n", "line 3.*not a date"),
        ("date,x\n13/02/2021,1\n02/14/2021,2\n", "line 3.*day first"),
        ("year,iso_week,x\n2021,52,1\n2021,53,2\n", "line 3.*no week 53"),
        ("<!DOCTYPE html>\n<html>", "web page"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls"),
    ],
)
def test_a_faulty_file_is_refused_by_place(read, content, message):
    with pytest.raises(StochepiError, match=message):
        read(content)


@pytest.mark.parametrize(
    "option",
    [
        {"labels": -1},
        {"labels": "a"},
        {"separator": ";;"},
        {"decimal": ";"},
        {"weeks": "cdc"},
        {"sheet": "a"},
    ],
)
def test_bad_options_are_refused(read, option):
    with pytest.raises(StochepiError, match=next(iter(option))):
        read(CLEAN, **option)


@given(
    st.lists(
        st.from_regex(r"-?(0|[1-9][0-9]{0,19})\.[0-9]{0,19}(e-?[0-9]{1,2})?", fullmatch=True), min_size=1
    )
)
def test_decimals_are_rounded_as_python_rounds_them(read, written):
    found = read("\n".join(["x", *written * (FEW + 1)]), decimal=".")["x"][: len(written)]
    assert list(map(repr, found.tolist())) == [repr(float(text)) for text in written]


def test_whole_numbers_keep_every_digit_and_have_no_minus_zero(read):
    frame = read("a;b;c\n" + "999999999999999999;-0;0,9007199254740993\n−1 234 567;;-0,0\n" * (FEW + 1))[:2]
    assert frame["a"].tolist() == [999_999_999_999_999_999, -1_234_567]
    assert repr([frame["b"].tolist(), frame["c"].tolist()]) == "[[0.0, nan], [0.9007199254740993, -0.0]]"


@given(st.lists(st.text('aé ,"\n', max_size=4) | st.just("long " * 20), min_size=1), st.booleans())
def test_labels_and_lines_survive_the_ends_of_blocks(read, labels, quote_all):
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL if quote_all else csv.QUOTE_MINIMAL)
    labels = [f"<{label}>" for label in labels]
    writer.writerows([("n", "label"), *enumerate(labels)])
    options = {"separator": ",", "header_row": 1, "totals": []}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(splitting, "_BLOCK_CHARACTERS", 12)
        patch.setattr(splitting, "_BLOCK_CELLS", 4)
        found = read(text.getvalue(), **options)["label"].tolist()
        assert [label.replace(" ", "") for label in found] == [label.replace(" ", "") for label in labels]
        with pytest.raises(StochepiError, match=f"line {len(text.getvalue().splitlines()) + 1}, .*'oops'"):
            read(text.getvalue() + "oops,a\n1,b\n", **options)


def test_a_long_file_is_read_to_its_last_line(read):
    days = np.arange(30_000)
    dates = (np.datetime64("1950-01-01") + days).astype("datetime64[us]")
    frame = pd.DataFrame({"date": dates, "town": [f"Köln {k % 300}" for k in days], "x": days / 7})
    text = frame.to_csv(index=False)
    assert_frame_equal(read(text), frame, check_exact=True)
    assert np.flatnonzero(read(text, missing=1000)["x"].isna()).tolist() == [7000]
    with pytest.raises(StochepiError, match="line 30002, column 'date': '2033-02-30' is not a date"):
        read(text + "2033-02-30,Bonn,1\n")


def test_size_is_limited(read, monkeypatch):
    monkeypatch.setattr(cells, "MOST_CELLS", 11)
    with pytest.raises(StochepiError, match="too large"):
        read(CLEAN)


@pytest.mark.parametrize(
    "labels",
    [
        ["0-4", "5-9", "75+"],
        ["0", "1", "2", "3+"],
        ["NA", "ZA", "X"],
        ["01", "02", "10"],
        ["Leeds", "York", "*Other"],
        ["Leeds", "York", "London: inner"],
        ["Leeds", "York", "Total"],
    ],
)
def test_labels_survive(read, labels):
    table = read("group,n\n" + "".join(f"{label},5\n" for label in labels))
    assert table.to_dict("list") == {"group": labels, "n": [5] * len(labels)}


def test_a_true_total_is_dropped_and_a_last_missing_value_is_not(read):
    assert read("age,n\nchild,5\nadult,6\nTotal,11\n")["n"].tolist() == [5, 6]
    assert read("age,n\nchild,5\nadult,6\nelder,\n")["age"].tolist() == ["child", "adult", "elder"]


@pytest.mark.parametrize("corner", [",", "age,", '"",', ""])
@pytest.mark.parametrize("title", ["", "Contacts a day\n", "Contacts, UK, a day\n\n"])
@pytest.mark.parametrize("names", [["0", "5"], ["1.50", "02"], ["0", "5+"], ["a", "b"]])
def test_a_labelled_matrix(read, corner, title, names):
    table = read(f"{title}{corner}{names[0]},{names[1]}\n{names[0]},1.5,2\n{names[1]},3,4\n", labels=1)
    assert list(table.columns[1:]) == table.iloc[:, 0].tolist() == names
    assert table.iloc[:, 1:].to_numpy().tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "labels", "rows"),
    [
        ("3\n8\n26\n", 0, [[3], [8], [26]]),
        ("0,1\n1,0\n", 0, [[0, 1], [1, 0]]),
        ("1.5 2\n3 4\n", 0, [[1.5, 2], [3, 4]]),
        ("child,2000\nadult,1990\n", 1, [["child", 2000], ["adult", 1990]]),
        ("1,2,0.5\n2,1,0.25\n", 2, [["1", "2", 0.5], ["2", "1", 0.25]]),
        ("a,b,5\nb,a,6\n", 2, [["a", "b", 5], ["b", "a", 6]]),
    ],
)
def test_a_table_with_no_header_says_so(read, content, labels, rows):
    table = read(content, labels=labels)
    assert table.attrs["header_row"] == 0
    assert list(table.columns) == list(range(len(rows[0])))
    assert table.to_numpy().tolist() == rows


def test_one_column_and_a_column_a_year(read):
    np.testing.assert_equal(
        read('new cases\n1 200\n""\nNA\n5\n')["new cases"].tolist(), [1200, np.nan, np.nan, 5]
    )
    assert read("town\nNew York\nLeeds\nSan Jose\n")["town"].tolist() == ["New York", "Leeds", "San Jose"]
    assert list(read("town,2019,2020\nLeeds,5,6\nYork,7,8\n").columns) == ["town", "2019", "2020"]
    assert read("Leeds\nYork\n", header_row=0)[0].tolist() == ["Leeds", "York"]


@given(
    st.lists(st.tuples(st.integers(-(10**11), 10**11), st.sampled_from([1, 2, 4])), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]),
    st.sampled_from(",;\t"),
)
def test_numbers_in_any_style(read, numbers, marks, separator):
    values = [whole / 10**places for whole, places in numbers]
    style = str.maketrans({",": marks[0], ".": marks[1]})
    texts = [f"{whole / 10**places:,.{places}f}".translate(style) for whole, places in numbers]
    lines = [f't{separator}"x"', *(f'{k}{separator}"{text}"' for k, text in enumerate(texts))]
    assert read("\n".join(lines))["x"].tolist() == values


@given(st.text('ab1230.,;"\n\n -/:#\t', max_size=40), st.integers(0, 2), st.sampled_from([None, 0, 1]))
def test_any_text_gives_a_table_or_a_message(read, text, labels, header_row):
    try:
        table = read(text, labels=labels, header_row=header_row)
    except StochepiError as error:
        assert "table.csv" in str(error)
    else:
        assert isinstance(table.index, pd.RangeIndex)


@given(st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)))
def test_weeks_agree_with_the_calendar(day):
    year, week, weekday = day.isocalendar()
    assert week_start(year, week, "iso") == day - datetime.timedelta(weekday - 1)
    sunday = day - datetime.timedelta(weekday % 7)
    wednesday = sunday + datetime.timedelta(3)  # an MMWR week belongs to the year with four of its days
    assert week_start(wednesday.year, (wednesday.timetuple().tm_yday + 6) // 7, "mmwr") == sunday


@pytest.mark.parametrize(
    ("content", "options", "start"),
    [
        ("Year,Week,x\n2021,01,5\n", {"weeks": "iso"}, "2021-01-04"),
        ("Year,Week,x\n2015,1,5\n", {"weeks": "mmwr"}, "2015-01-04"),
        ("MMWR year,MMWR week,x\n2021,1,5\n", {}, "2021-01-03"),
        ("Meldejahr;Meldewoche;x\n2015;1;5\n", {}, "2014-12-29"),
        ("year,week,x\n2014,53,5\n", {}, "2014-12-28"),
        ("week,x\n2020-W10,5\n", {}, "2020-03-02"),
    ],
)
def test_year_and_week_give_a_date(read, content, options, start):
    assert read(content, **options)["date"].tolist() == [pd.Timestamp(start)]


def test_doubtful_dates_are_warned_of(read):
    with pytest.warns(StochepiWarning, match="Monday 2014-12-29.*Sunday 2015-01-04.*weeks="):
        assert read("year,week,x\n2015,1,5\n")["date"][0] == pd.Timestamp("2014-12-29")
    with pytest.warns(StochepiWarning, match="serial number"):
        assert read("date,x\n43892,5\n")["date"][0] == 43892
    assert "date" not in read("week,x\n1,5\n2,6\n")


def test_a_workbook(read):
    rows = [
        [day, n, None if np.isnan(share) else share] for day, n, share in EXPECTED.itertuples(index=False)
    ]
    cases = [["Report"], [], list(EXPECTED.columns), *rows, [], ["Source: us"]]
    assert_frame_equal(read(workbook(notes=[["About"]], cases=cases)), EXPECTED)
    two = workbook(cases=cases, other=[["t", "x"], [1, 1.336], [2, 984]])
    with pytest.raises(StochepiError, match="sheet='cases'"):
        read(two)
    assert read(two, sheet="Other", decimal=",")["x"].tolist() == [1.336, 984]
    with pytest.raises(StochepiError, match="did you mean 'other'"):
        read(two, sheet="othr")
    with pytest.raises(StochepiError, match=r"B3.*no saved result"):
        read(workbook(cases=[["t", "x"], [1, 2], [2, "=B2+1"]]))
    with pytest.raises(StochepiError, match="not a readable Excel workbook"):
        read(two[:500])


def test_a_data_frame_is_cleaned_and_left_alone():
    messy = pd.DataFrame(
        {" Fälle ": ["304", None, "1.336", " 12.021"], "share": ["0,5", None, "-", 2.25]},
        index=pd.Index(["2.3.2020", None, "13.3.2020", "14.3.2020"], name="date"),
    )
    before = messy.copy(deep=True)
    assert_frame_equal(read_table(messy, decimal=","), EXPECTED)
    assert_frame_equal(messy, before)
    assert_frame_equal(read_table(EXPECTED.rename_axis(None).set_index("date")), EXPECTED)
    gaps = pd.DataFrame({"x": [1.336, np.nan, 984.0]})
    assert_frame_equal(read_table(gaps), gaps)
    matrix = read_table(pd.DataFrame([[1.0, 2], [3, 4]], index=["a", "b"], columns=["a", "b"]), labels=1)
    assert matrix.to_dict("list") == {"": ["a", "b"], "a": [1, 3], "b": [2, 4]}


def test_find_column():
    frame = pd.DataFrame(columns=[" In Bed ", "Rt", "RT", 0])
    assert [find_column(frame, name) for name in ("in_bed", "RT", "day")] == [" In Bed ", "RT", None]
    with pytest.raises(StochepiError, match="'Rt' or 'RT'"):
        find_column(frame, "rt")


def test_the_rki_export(data):
    path = data / "surveillance" / "rki_Nowcasting_Zahlen_csv.csv"
    table = read_table(path)
    told = pd.read_csv(path, sep=";", decimal=",", thousands=".", na_values=["."], nrows=360, index_col=0)
    assert table["Datum"].tolist() == pd.date_range("2020-03-02", "2021-02-24").tolist()
    assert_frame_equal(table.iloc[:, 1:], told.reset_index(drop=True))
    assert table["Schätzer_Neuerkrankungen"][6] == 1336


def test_the_cdc_export(data):
    path = data / "surveillance" / "cdc_ILINet.csv"
    table = read_table(path)
    assert_frame_equal(table.drop(columns="date"), pd.read_csv(path, skiprows=1, na_values=["X"]))
    assert table["date"].tolist() == pd.date_range("2024-09-29", periods=26, freq="7D").tolist()


def test_spaces_part_columns_but_not_labels(read):
    assert read("# t cases\n0 1\n1 5\n").to_dict("list") == {"t": [0, 1], "cases": [1, 5]}
    assert read("group name\nRegion 1\nRegion 2\n")["group name"].tolist() == ["Region 1", "Region 2"]


def test_typed_columns_of_a_data_frame_keep_their_values():
    frame = pd.DataFrame(
        {"time": pd.to_timedelta([1, 2], unit="D"), "open": [True, False], "x": [0.1, 1.336]}
    )
    assert_frame_equal(read_table(frame), frame, check_exact=True)
