"""Series as agencies export them: long, wide, cumulative, case by case, and with rows that have no date."""

import csv
import datetime
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import stochepi as se

CUMULATIVE = "date,cases " + " ".join(
    f"2021-03-{day:02},{total}" for day, total in enumerate([2, 6, 14, 25, 37, 45, 49, 50, 50, 50], start=1)
)
LONG = (
    "date,state,code,cases,deaths 2021-03-01,North,01,10,0 2021-03-01,South,02,3,0 2021-03-02,North,01,16,1 "
    "2021-03-02,South,02,5,0 2021-03-03,North,01,15,1 2021-03-03,South,02,9,0 2021-03-04,North,01,27,2 "
    "2021-03-04,South,02,17,1"
)
WIDE = (
    "Province,Country,Lat,Long,2021-01-30,2021-01-31,2021-02-01,2021-02-02 ,Ashland,10.5,20.25,1,3,7,15 "
    "East,Elmia,-3.5,8.75,0,2,2,5 West,Elmia,-4.5,6.25,1,1,4,9"
)
CASES = (
    "id,age,onset,district 1,34,2021-03-01,Ash 2,8,2021-03-03,Ash 3,51,2021-03-03,Elm 4,19,,Ash "
    "5,62,2021-03-04,Ash"
)
DAILY = "date,deaths 2021-03-01,1 2021-03-02,2 2021-03-03,4 2021-03-04,3"
SPANS = "start,end,cases 2024-01-01,2024-01-07,5 2024-01-08,2024-01-14,9 2024-01-15,2024-01-21,20"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Text has a space between rows, and ~ for a space."""
    path = tmp_path_factory.mktemp("series") / "table.csv"

    def read(content, **options):
        is_text = isinstance(content, str)
        path.write_bytes(content.replace(" ", "\n").replace("~", " ").encode() if is_text else content)
        return se.read_table(path, **options)

    return read


def days(table):
    return table["date"].dt.strftime("%Y-%m-%d").tolist()


def test_differences_are_taken_before_the_rows_are_cut(read):
    assert read(CUMULATIVE, cumulative="cases")["cases"].tolist() == [2, 4, 8, 11, 12, 8, 4, 1, 0, 0]
    table = read(CUMULATIVE, cumulative="Cases", first="2021-03-04", last=datetime.date(2021, 3, 6))
    assert table["cases"].to_dict() == {0: 11, 1: 12, 2: 8}
    assert table["cases"].dtype.kind == "i"


def test_a_total_that_falls_is_named_if_its_row_is_kept(read):
    with pytest.warns(se.StochepiWarning, match="'cases' falls from 16 to 15 at 2021-03-03"):
        table = read(LONG, where={"state": "North"}, cumulative=["cases"])
    assert table[["cases", "deaths"]].to_dict("list") == {"cases": [10, 6, -1, 12], "deaths": [0, 1, 1, 2]}
    assert read(LONG, where={"state": "North"}, cumulative="cases", first="2021-03-04")["cases"][0] == 12


def test_each_series_has_its_own_differences_in_any_order_of_rows():
    rng = np.random.default_rng(1)
    levels = {"date": pd.date_range("2021-03-01", periods=9), "town": ["Ash", "Elm"], "age": ["young", "old"]}
    table = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    table = table.assign(note=rng.choice(["final", "draft"], 36), new=rng.poisson(9, 36))
    table["total"] = table.groupby(["town", "age"])["new"].cumsum()
    found = se.read_table(table.sample(frac=1, random_state=1), cumulative="total", first="2021-03-03")
    assert len(found) == 28
    assert found["total"].equals(found["new"])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("day,n 1, 2,3 3, 4,9 5,11", [None, 3, None, None, 2]),
        ("iso_year,iso_week,n 2024,1,3 2024,3,9 2024,4,11", [3, None, 2]),
    ],
)
def test_the_growth_over_a_gap_is_not_given_to_one_row(read, content, expected):
    with pytest.warns(se.StochepiWarning, match="from 3 to 9.*after a gap"):
        np.testing.assert_array_equal(read(content, cumulative="n")["n"], np.array(expected, float))


def test_totals_follow_the_calendar_and_not_the_day_of_the_month(read):
    assert read("year,month,day,n 2021,3,31,5 2021,4,1,7", cumulative="n")["n"].tolist() == [5, 2]
    assert read("year,n 2001,5 2002,7 2003,8", cumulative="n", time="year", first=2002)["n"].tolist() == [
        2,
        1,
    ]


@pytest.mark.parametrize(
    "where",
    [{"State": "south"}, {"code": "02"}, {"code": 2}, {"cases": [3, "5", 9.0, 17]}, {"state": ["South"]}],
)
def test_where_matches_labels_codes_numbers_and_lists(read, where):
    assert read(LONG.replace("South", "SOUTH.", 1), where=where)["cases"].tolist() == [3, 5, 9, 17]


def test_where_may_ask_for_a_date_or_for_the_total(read):
    assert read(LONG, where={"date": datetime.date(2021, 3, 2)})["cases"].tolist() == [16, 5]
    assert read("town,n Ash,3 Elm,4 Total,7", where={"town": "Total"})["n"].tolist() == [7]


def test_a_model_takes_the_options_beside_its_file(tmp_path):
    (path := tmp_path / "people.csv").write_text("year,age,n\n2020,young,1\n2021,young,3\n2021,old,4\n")
    people = {"file": str(path), "where": {"year": 2021}}
    model = se.Model(
        groups={"age": people}, compartments={"S[age]": people}, transitions={"death": "S[a] -> @ S[a]"}
    )
    assert model.to_dict()["compartments"]["S[age]"] == [3, 4]


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"Country": "Elmia"}, {"East": [0, 2, 2, 5], "West": [1, 1, 4, 9]}),
        ({"Country": "Ashland"}, {"Ashland": [1, 3, 7, 15]}),
        ({"Province": ["", "West"]}, {"Ashland": [1, 3, 7, 15], "West": [1, 1, 4, 9]}),
    ],
)
def test_dates_across_the_header_become_rows(read, where, expected):
    table = read(WIDE, where=where)
    assert days(table) == ["2021-01-30", "2021-01-31", "2021-02-01", "2021-02-02"]
    assert table.drop(columns="date").to_dict("list") == expected
    assert read(WIDE).shape == (3, 8)


def test_weeks_and_months_across_the_header_become_rows(read):
    table = read("town,2024-W02,2024-W03 Ash,3,7 Elm,1,2", cumulative="Ash")
    assert (days(table), table["Ash"].tolist()) == (["2024-01-08", "2024-01-15"], [3, 4])
    assert days(read("town,Jan~2021,Feb~2021 Ash,3,7", where={})) == ["2021-01-01", "2021-02-01"]


@pytest.mark.parametrize("mark", ["", "NA", "asymptomatic"])
def test_a_list_of_cases_is_counted_by_day(read, mark):
    with pytest.warns(se.StochepiWarning, match="1 undated case"):
        table = read(CASES.replace("19,,", f"newborn,{mark},"), count="onset")
    assert list(table) == ["date", "count"]
    assert dict(zip(table["date"].dt.day, table["count"], strict=True)) == {1: 1, 2: 0, 3: 2, 4: 1}


def test_counts_reach_from_first_to_last_in_the_steps_that_the_cases_have(read):
    table = read(CASES, count="onset", where={"district": "Elm"}, first="2021-03-01", last="2021-03-04")
    assert table["count"].tolist() == [0, 0, 1, 0]
    assert read("id,week a,2024-W02 b,2024-W04 c,2024-W04", count="date")["count"].tolist() == [1, 0, 2]
    assert read("id,month a,2024-01 b,2024-03", count="date")["count"].tolist() == [1, 0, 1]
    assert read("id,onset a,3 b,5", count="onset").to_dict("list") == {"time": [3, 4, 5], "count": [1, 0, 1]}


@pytest.mark.parametrize("word", ["Totalt", "合計", "Итого"])
def test_a_total_among_dates_goes_wherever_it_stands(read, word):
    header, *rows = DAILY.split()
    for k in range(5):
        assert_frame_equal(read(" ".join([header, *rows[:k], f"{word},10", *rows[k:]])), read(DAILY))
    weeks = "iso_year,iso_week,n 2024,2,4 2024,3,5"
    assert_frame_equal(read(f"{weeks} 2024,{word},9"), read(weeks))
    assert_frame_equal(read(f"day,n 1,4 2,5 {word},9"), read("day,n 1,4 2,5"))
    assert_frame_equal(read(f"n,month 4,2021-01 5,2021-02 9,{word}"), read("n,month 4,2021-01 5,2021-02"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DAILY + " Unknown,5", "line 6: 'Unknown'.*undated.*5 deaths"),
        (DAILY.replace("deaths", "deaths Haijulikani,5"), "line 2.*5 deaths"),
        (DAILY.replace(",2 ", ",2 Uppgift~saknas,5 "), "line 4.*5 deaths"),
        (DAILY + " Jumla,10", "sum of the others"),
        (DAILY + " Totalt,11", "11 deaths"),
    ],
)
def test_any_other_undated_row_goes_with_a_warning(read, content, message):
    with pytest.warns(se.StochepiWarning, match=message):
        assert_frame_equal(read(content), read(DAILY))


@pytest.mark.parametrize(
    "content",
    [
        "month,n 2021-01,3 2021-02,4",
        "n,date 3,2021/01 4,2021/02",
        "TIME_PERIOD,n 2021M01,3 2021M02,4",
        "mes,n enero~de~2021,3 febrero~de~2021,4",
        "Month,n Jan-21,3 Feb-21,4",
        "年月,n 2021年1月,3 2021年2月,4",
        "Monat,n 202101,3 202102,4",
        "år,månad,n 2021,januari,3 2021,februari,4",
        "year,month,n 2021,1,3 2021,2,4",
    ],
)
def test_months_are_dated_by_their_first_day(read, content):
    assert days(read(content)) == ["2021-01-01", "2021-02-01"]


@pytest.mark.parametrize(
    "content", ["season,n 2009-10,3 2010-11,4", "year,month,day,n 2021,1,5,3", "n 202101"]
)
def test_what_only_looks_like_months_is_left(read, content):
    assert "date" not in read(content)


def test_swedish_weeks_are_iso_weeks(read):
    assert days(read("år,veckonummer,fall 2024,2,70 2024,3,90")) == ["2024-01-08", "2024-01-15"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (DAILY, {"weeks": "iso"}, "no years and weeks"),
        (DAILY.replace("2021-03-02", "oops"), {}, "line 3.*'oops'"),
        ("death,onset 2021-03-09,2021-03-01 alive,2021-03-03", {}, "line 3.*'alive'"),
        (LONG, {"where": {"state": "Nort"}}, "did you mean 'North'"),
        (LONG, {"where": {"stat": "North"}}, "did you mean 'state'"),
        (LONG, {"where": "state == 'North'"}, "where must be a mapping"),
        (LONG, {"where": {"state": []}}, "is empty"),
        (LONG, {"cumulative": "state"}, "does not hold numbers"),
        (LONG, {"cumulative": True}, "names of columns"),
        (LONG, {"first": "1/3/2021"}, "first must be a date"),
        (LONG, {"last": 60}, "last must be a date"),
        (LONG, {"first": "2022-01-01"}, "runs from 2021-03-01 to 2021-03-04"),
        ("day,zone,n 1,1,5 1,2,6 2,1,7", {"cumulative": "n"}, "several rows for 1.*where.*labels"),
        (CASES, {"count": "district"}, "holds no dates"),
        (CASES, {"count": "onset", "cumulative": "age"}, "give one"),
        ("a,b,n 2021-03-01,2021-03-09,1 2021-03-02,2021-03-05,2", {"cumulative": "n"}, "give time"),
        (WIDE.replace("West", "East"), {"where": {"Country": "Elmia"}}, "give where"),
    ],
)
def test_mistakes_name_the_option(read, content, options, message):
    with pytest.raises(se.StochepiError, match=message):
        read(content, **options)


SPELLINGS = {  # with the code pages that can write them
    "{0:%d.%m.%Y}": "cp1252",
    "{0.month}/{0.day}/{0:%y}": "cp1252",
    "{0:%d/%m/%Y}": "utf-8-sig",
    "{0:%b} {0.day}, {0.year}": "utf-16",
    "{0:%d-%b-%y}": "utf-8",
    "{0:%Y. %m. %d.}": "cp1250",
    "{0.year}年{0.month}月{0.day}日": "utf-8",
    "{0.year}년 {0.month}월 {0.day}일": "utf-16",
}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CUMULATIVE, {"cumulative": "cases", "first": "2021-03-03"}),
        (LONG, {"where": {"state": "North"}, "cumulative": "cases"}),
        (WIDE, {"where": {"Country": "Elmia"}}),
        (CASES, {"count": "onset"}),
        (DAILY + " Okänd,5", {}),
        (DAILY + " Totalt,10", {}),
        (SPANS, {}),
    ],
)
def test_a_table_reads_the_same_however_it_is_saved(read, content, options):
    def outcome(content, **more):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return read(content, **options, **more), len(caught)

    rng, (expected, notices) = np.random.default_rng(1), outcome(content)
    for spelling, encoding in SPELLINGS.items():
        text = io.StringIO()
        dialect = {
            "delimiter": str(rng.choice(list(",;\t|"))),
            "lineterminator": str(rng.choice(["\n", "\r\n"])),
        }
        csv.writer(text, **dialect).writerows(
            [
                spelling.format(pd.Timestamp(cell)) if re.match(r"\d{4}-", cell) else cell
                for cell in row.split(",")
            ]
            for row in content.split()
        )
        order = {"dayfirst": spelling.startswith("{0:%d")} if "/" in spelling else {}
        found, count = outcome(text.getvalue().encode(encoding), **order)
        assert_frame_equal(found, expected)
        assert count == notices
