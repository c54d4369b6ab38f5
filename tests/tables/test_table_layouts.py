"""The layouts of public data files, as `dsmc init` guesses and reads them."""

import contextlib

import numpy as np
import pandas as pd
import pytest

from dsmc._tables import describe

from .helpers import load, workbook, write

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = list(pd.date_range("2000", periods=12, freq="MS").strftime("%b"))


def read(folder, content):
    keys, _ = describe(write(folder, content))
    return keys, load(folder, content, **{"time": None} | keys)


def text(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    "comments",
    [
        "",
        "# Tide gauge north pier readings\n#\n#    decimal  mean\n#    date\n",
        "# Nothing is known of the days before the gauge was moved\n",
        "# Readings from the north pier\n",
    ],
)
def test_comments_are_no_header_and_unnamed_columns_give_the_date(tmp_path, comments):
    rows = [[1999, 11, 1999.875, 4.5, 7], [1999, 12, 1999.958, 4.1, 9], [2000, 1, 2000.042, 5, 8]]
    keys, (table,) = read(tmp_path, comments + text(rows, "  "))
    assert (keys["time"], keys["columns"]) == (["column 1", "column 2"], ["column 4", "column 5"])
    assert table.stamps.tolist() == pd.date_range("1999-11", periods=3, freq="MS").tolist()


@pytest.mark.parametrize("comments", ["# A gauge at sea\n# t depth\n", "# t depth\n# s m\n# ---\n"])
def test_a_comment_that_names_the_columns_is_the_header(tmp_path, comments):
    assert read(tmp_path, comments + "0 4.5\n1 3.5\n")[0] == {"columns": ["depth"], "time": "t"}


@pytest.mark.parametrize(
    ("name", "values", "observed"),
    [
        ("No", [1, 2, 3, 4], False),
        ("anything", [0, 1, 2, 3], False),
        ("index", [17, 18, 25, 26], False),
        ("NO", [17, 12, 25, 26], True),
        ("cases", [1, 2, 3, 5], True),
    ],
)
def test_a_row_counter_is_not_observed(tmp_path, name, values, observed):
    rows = [[n, f"2020-01-0{day}", 0.5 * day] for day, n in enumerate(values, 1)]
    keys, _ = read(tmp_path, text([[name, "date", "depth"], *rows]))
    assert keys["columns"] == [name] * observed + ["depth"]


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("units", [[], [["yyyy-mm-dd", "m3/s"]], [["day", "litres"]]])
@pytest.mark.parametrize(
    "title", [["Harbour", "Bulletin"], ["Flow", "at", "the", "pier"], ["Flow"], ["Time", "series"]]
)
def test_the_header_is_found_between_any_title_and_its_units(tmp_path, title, units, delimiter):
    rows = [title, ["Date", "Rate"], *units, *([f"2021-03-0{i}", i / 8] for i in range(1, 9))]
    with pytest.warns(match="row of units") if units else contextlib.nullcontext():
        keys, (table,) = read(tmp_path, text(rows, delimiter))
    assert (keys["time"], keys["columns"], len(table.ys)) == ("Date", ["Rate"], 8)


BOOKKEEPING = {
    "tag": lambda day, site: 5550123,
    "latitude": lambda day, site: 51.5 + site,
    "sample_id": lambda day, site: (37 * day.day + site) % 101,
    "wk": lambda day, site: day.week,
    "Month": lambda day, site: day.month,
    "elapsed": lambda day, site: (day - pd.Timestamp("2019")).days,
    "when": lambda day, site: round(day.year + day.day_of_year / 365, 3),
}


@pytest.mark.parametrize("name", BOOKKEEPING)
def test_identifiers_and_counters_are_left_out_of_several_series(tmp_path, name):
    days = pd.date_range("2019-10-06", periods=30, freq="W").delete([4, 20])
    rng = np.random.default_rng(0)
    rows = [
        [f"{day:%F}", BOOKKEEPING[name](day, site), "ab"[site], rng.poisson(0.2), total]
        for site in (0, 1)
        for day, total in zip(days[5 * site :], rng.poisson(9, 30).cumsum(), strict=False)
    ]
    keys, _ = read(tmp_path, text([["date", name, "region", "deaths", "total"], *rows]))
    assert (keys["columns"], keys["series"]) == (["deaths", "total"], "region")


@pytest.mark.parametrize(
    ("periods", "frequency"),
    [(MONTHS, "MS"), (range(1, 13), "MS"), (["Q1", "Q2", "Q3", "Q4"], "QS")],
)
@pytest.mark.parametrize("save", [text, lambda rows: workbook(Notes=[["Read me"]], Data=rows)])
def test_a_row_for_each_year_is_one_series(tmp_path, periods, frequency, save):
    values = np.arange(3 * len(periods)) / 4
    cells = np.array([*values[:-2], "", ""], object).reshape(3, -1)
    rows = [[1990 + i, *row, 99.5] for i, row in enumerate(cells)]
    _, (table,) = read(tmp_path, save([["Rainfall"], ["Year", *periods, "Annual"], *rows]))
    np.testing.assert_array_equal(table.ys, values[:-2])
    dates = pd.date_range("1990", periods=len(values) - 2, freq=frequency)
    assert table.stamps.tolist() == dates.tolist()


@pytest.mark.parametrize("year_last", [False, True])
@pytest.mark.parametrize("units", [[], [["", *["mm"] * 12]]])
def test_years_by_months_may_have_units_and_the_year_at_either_end(tmp_path, units, year_last):
    values = np.arange(24) / 4
    rows = [["Year", *MONTHS], *units, [1990, *values[:12]], [1991, *values[12:]]]
    with pytest.warns(match="row of units") if units else contextlib.nullcontext():
        _, (table,) = read(tmp_path, text(row[year_last:] + row[:year_last] for row in rows))
    np.testing.assert_array_equal(table.ys, values)
    assert table.stamps.tolist() == pd.date_range("1990", periods=24, freq="MS").tolist()


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([2010, 2011, 2012, 2013], [2010, 2011, 2012, 2013]),
        (["1/30/20", "1/31/20", "2/1/20", "2/2/20"], pd.date_range("2020-01-30", periods=4)),
    ],
)
def test_a_row_for_each_series(tmp_path, times, expected):
    rows = [["North", "N", 1.5, 2, "", ""], ["Void", "V", *[""] * 4], ["South", "S", 3, 4, 5, ""]]
    title = ["Updated", "2024-01-31"]
    keys, tables = read(tmp_path, text([title, [], ["Region", "Code", *times], *rows]))
    assert (keys["series"], [table.label for table in tables]) == ("Region", ["North", "South"])
    nan = np.nan
    np.testing.assert_array_equal([x.ys for x in tables], [[1.5, 2, nan, nan], [3, 4, 5, nan]])
    assert tables[1].stamps.tolist() == list(expected)


@pytest.mark.parametrize(
    "content",
    [
        "a,b,c\n1901,1950,2010\n1700,1600,2500\n",
        "1901,1950,2010\n1902,1955,2020\n",
        "Jan,May,June\n1,2,3\n4,5,6\n",
    ],
)
def test_what_only_looks_wide_is_not(tmp_path, content):
    keys, (table,) = read(tmp_path, content)
    assert ("layout" in keys, table.ys.shape) == (False, (2, 3))


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("Date;Time", "%d/%m/%Y;%H.%M.%S"),
        ("Date;Time", "%Y-%m-%d;%H.%M"),
        ("Pvm;Klo", "%d.%m.%Y;%H.%M.%S"),
        ("When", "%d.%m.%Y %H.%M.%S"),
    ],
)
@pytest.mark.parametrize("start", ["2022-05-17 08:00", "2022-05-17 23:00"])
def test_times_of_day_with_points(tmp_path, header, spelling, start):
    times = pd.date_range(start, periods=5, freq="30min")
    keys, (table,) = read(
        tmp_path, f"{header};y\n" + text([[x, "1,5"] for x in times.strftime(spelling)], ";")
    )
    assert (keys["columns"], table.stamps.tolist()) == (["y"], times.tolist())


def test_labels_that_are_no_dates_get_advice_that_works(tmp_path):
    path = write(tmp_path, "Month,Sold\n3-11,4.5\n3-12,5.5\n4-01,3.5\n")
    with pytest.raises(ValueError, match=r"'3-11' is not a date.*`data.time = false`") as caught:
        describe(path)
    assert "skip_lines" not in str(caught.value)
    assert describe(path, time=False)[0] == {"columns": ["Sold"], "time": False}


def test_an_input_may_be_missing_where_the_observation_is(tmp_path):
    (table,) = load(tmp_path, "t,y,u\n1,1,2\n2,,\n3,3,4\n", inputs="u")
    np.testing.assert_array_equal(table.inputs[:, 0], [2, np.nan, 4])


def test_no_digit_is_lost_in_silence(tmp_path):
    for values in [10**18 + 1, 10**18 + 7], ["1e-400", "3e-400"], ["1.00000000000000001", 1]:
        with pytest.raises(ValueError, match="float64"):
            load(tmp_path, text([["t", "y"], *enumerate(values)]))
    for values in [2**53 - 1, 2**53 - 2], [f"{0.1:.18e}"] * 2, [10**18 + 1, 2 * 10**18]:
        assert load(tmp_path, text([["t", "y"], *enumerate(values)]))[0].ys[1] == float(values[1])
    stamps = [f"1600000000.{250 * i:06}" for i in range(4)]
    (table,) = load(
        tmp_path, text([["timestamp", "y"], *([x, 1] for x in stamps)]), time="timestamp"
    )
    assert (table.time_unit, table.times.tolist()) == ("250 microseconds", [0, 1, 2, 3])
