"""Dates, steps and gaps in data files. The calendars are checked against pandas's own."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from .helpers import load

pytestmark = pytest.mark.filterwarnings("error")


def csv(times, header="t") -> str:
    return f"{header};y\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times))


@pytest.mark.parametrize(
    ("spelling", "frequency"),
    [
        *(
            (x, "D")
            for x in ("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y年%m月%d日", "%Y-%m-%d 00:00:00")
        ),
        *((x, "D") for x in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y", "%d. %m. %Y")),
        *((x, "D") for x in ("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %B %Y", "%d%b%Y")),
        *((x, "MS") for x in ("%Y-%m", "%Y%m", "%YM%m", "%m/%Y", "%b %Y", "%b-%y", "%Y %B")),
        *((x, "7h") for x in ("%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M %p", "%d.%m.%Y, %H:%M")),
        *((x, "7h") for x in ("%Y%m%d%H", "%Y%m%dT%H%M%S")),
        ("%Y-%m-%d %H:%M:%S.%f", "250ms"),
        ("%G-W%V", "W-MON"),
    ],
)
def test_spellings_of_dates(tmp_path, spelling, frequency):
    dates = pd.date_range("1999-12-25", periods=30, freq=frequency)
    (table,) = load(tmp_path, csv(dates.strftime(spelling)))
    assert table.stamps.tolist() == dates.tolist()
    assert table.times.tolist() == list(range(30))


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("t", ["2019Q4", "2020-Q1", "Q2 2020"], ["2019-10-01", "2020-01-01", "2020-04-01"]),
        ("t", ["1st Sept 2020", "2nd of September 2020"], ["2020-09-01", "2020-09-02"]),
        ("t", ["2020-01-01 23:00", "2020-01-01 24:00"], ["2020-01-01 23:00", "2020-01-02"]),
        ("t", ["9:30", "10:00:00"], ["1970-01-01 09:30", "1970-01-01 10:00"]),
        ("Date", [43861.75, "43861.7916667"], ["2020-01-31 18:00", "2020-01-31 19:00"]),
        ("timestamp", [1580428800, 1580515200], ["2020-01-31", "2020-02-01"]),
        ("Year;Month", ["2019;12", "2020;1"], ["2019-12-01", "2020-01-01"]),
        ("Year;Month", ["2019;Dec", "2020;Jan"], ["2019-12-01", "2020-01-01"]),
        ("year;quarter", ["2019;4", "2020;1"], ["2019-10-01", "2020-01-01"]),
        ("year;month;day;hour", ["2019;1;2;23", "2019;1;3;0"], ["2019-01-02 23:00", "2019-01-03"]),
        ("on;at", ["13/1/2020;23:30", "14/1/2020;0:00"], ["2020-01-13 23:30", "2020-01-14"]),
    ],
)
@pytest.mark.parametrize("is_named", [True, False])
def test_periods_and_dates_in_parts(tmp_path, header, times, expected, is_named):
    (table,) = load(tmp_path, csv(times, header), time=header.split(";") if is_named else None)
    assert table.stamps.tolist() == list(map(pd.Timestamp, expected))


FREQUENCIES = {
    "YS": "year",
    "YE": "year",
    "5YS": "5 years",
    "QS": "quarter",
    "QE": "quarter",
    "MS": "month",
    "ME": "month",
    "28D": "4 weeks",
    "W": "week",
    "D": "day",
    "h": "hour",
    "15min": "15 minutes",
    "s": "second",
}


@pytest.mark.slow
@pytest.mark.parametrize("frequency", FREQUENCIES)
@settings(max_examples=10)
@given(start=st.dates(pd.Timestamp("1700").date(), pd.Timestamp("2100").date()), data=st.data())
def test_a_calendar_has_unit_steps_filled_gaps_and_a_future(
    tmp_path_factory, frequency, start, data
):
    dates = pd.date_range(start, periods=20, freq=frequency)
    skipped = data.draw(st.sets(st.integers(1, 14), max_size=3))
    kept = [row for row in range(16) if row not in skipped]
    (table,) = load(tmp_path_factory.mktemp("calendar"), csv(dates[kept]), gaps="fill")
    assert (table.time_unit, table.times.tolist()) == (FREQUENCIES[frequency], list(range(16)))
    assert table.stamps.tolist() == dates[:16].tolist()
    assert set(np.flatnonzero(np.isnan(table.ys))) == skipped
    assert table.ys[kept].tolist() == list(range(len(kept)))
    stamps, times = table.future(4)
    assert (stamps.tolist(), times.tolist()) == (dates[16:].tolist(), [16, 17, 18, 19])


@pytest.mark.parametrize("frequency", ["BME", "BMS"])
def test_a_working_day_of_each_month_is_monthly(tmp_path, frequency):
    (table,) = load(tmp_path, csv(pd.date_range("2020", periods=14, freq=frequency)))
    assert (table.time_unit, table.times.tolist()) == ("month", list(range(14)))


def test_business_days(tmp_path):
    days = pd.bdate_range("2020-01-06", periods=17)
    (table,) = load(tmp_path, csv(days[:15]))
    assert table.times.tolist() == list(range(15))
    assert table.future(2)[0].tolist() == days[15:].tolist()

    holiday = csv(days[:15].delete(5))
    (table,) = load(tmp_path, holiday, time_unit="business day", gaps="fill")
    assert (table.stamps.tolist(), np.isnan(table.ys).argmax()) == (days[:15].tolist(), 5)
    (table,) = load(tmp_path, holiday, time_unit="business day", gaps="ignore")
    assert (len(table.ys), table.times) == (14, None)
    (table,) = load(tmp_path, holiday, time_unit="day", gaps="keep")
    assert table.times[:6].tolist() == [0, 1, 2, 3, 4, 8]


@pytest.mark.parametrize(
    ("times", "unit", "expected"),
    [
        (["2020-01", "2020-02", "2020-03"], "year", [0, 1 / 12, 2 / 12, 3 / 12]),
        (["2020-01", "2020-02", "2020-03"], "day", [0, 31, 60, 91]),
        (["2020-01-01", "2020-01-08"], "Days", [0, 7, 14]),
        (["2020-01-01 00:00", "2020-01-01 00:30"], "2 hours", [0, 0.25, 0.5]),
        ([1900, 1905], None, [1900, 1905, 1910]),
        ([1900, 1905], 5, [380, 381, 382]),
        ([0.1, 0.2], 0.1, [1, 2, 3]),
    ],
)
def test_the_unit_of_time(tmp_path, times, unit, expected):
    (table,) = load(tmp_path, csv(times), time_unit=unit)
    np.testing.assert_allclose([*table.times, *table.future(1)[1]], expected)


@pytest.mark.parametrize("start", ["2021-03-27 20:00", "2021-10-30 20:00"])
def test_hours_are_even_when_the_clocks_change(tmp_path, start):
    hours = pd.date_range(start, periods=12, freq="h", tz="Europe/Berlin")
    for written, keys in [
        (hours, {}),
        (hours.tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ"), {}),
        (hours.tz_localize(None), {"timezone": "Europe/Berlin"}),
    ]:
        (table,) = load(tmp_path, csv(written[:10]), **keys)
        assert table.times.tolist() == list(range(10))
        assert [*table.stamps, *table.future(2)[0]] == hours.tolist()


def test_days_are_even_when_the_clocks_change(tmp_path):
    days = pd.date_range("2021-03-12", periods=5, tz="America/New_York")
    for written, keys in (days, {}), (days.tz_convert("UTC"), {"timezone": "America/New_York"}):
        (table,) = load(tmp_path, csv(written), **keys)
        assert (table.time_unit, table.times.tolist()) == ("day", [0, 1, 2, 3, 4])


def test_skipped_times_are_filled(tmp_path):
    (table,) = load(tmp_path, csv([1900, 1901, 1904]))
    np.testing.assert_array_equal(table.ys, [0, 1, np.nan, np.nan, 2])
    assert table.stamps.tolist() == table.times.tolist() == [1900, 1901, 1902, 1903, 1904]


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        (csv([0, 0.7, 1.7]), {}, [0, 0.7, 1.7]),
        (csv([0, 1, 1000]), {}, [0, 1, 1000]),
        (csv(["2020-01-01", "2020-01-08", "2020-01-18"]), {}, [0, 7, 17]),
        ("t,y,u\n1,1,1\n2,1,1\n4,1,1\n", {"inputs": "u"}, [1, 2, 4]),
    ],
)
def test_times_that_cannot_be_filled_stay_uneven(tmp_path, content, keys, expected):
    assert load(tmp_path, content, **keys)[0].times.tolist() == expected
    assert load(tmp_path, content, gaps="keep", **keys)[0].times.tolist() == expected


def test_repeated_times_are_kept_and_the_gaps_between_them_filled(tmp_path):
    (table,) = load(tmp_path, csv(["2020-01", "2020-01", "2020-02", "2020-04", "2020-04"]))
    assert (table.time_unit, table.times.tolist()) == ("month", [0, 0, 1, 2, 3, 3])
    np.testing.assert_array_equal(table.ys, [0, 1, 2, np.nan, 3, 4])
    assert table.future(1)[1].tolist() == [4]
    content = "id,t,y\n" + "".join(f"{x},{t // 2},{t}\n" for x in "ab" for t in range(6))
    assert [len(x.ys) for x in load(tmp_path, content, series="id")] == [6, 6]
    with pytest.raises(ValueError, match=r"`data\.series` to 'id'"):
        load(tmp_path, content, sort=True)


def test_rounded_times_are_even(tmp_path):
    (table,) = load(tmp_path, csv(f"{2000 + month / 12:.3f}" for month in range(25)), decimal=".")
    np.testing.assert_allclose(table.future(12)[0][-1], 2003)


def test_order(tmp_path):
    assert load(tmp_path, csv(["2020-03", "2020-02", "2020-01"]))[0].ys.tolist() == [2, 1, 0]
    assert load(tmp_path, csv([2, 3, 1]), sort=True)[0].ys.tolist() == [2, 0, 1]


def test_series_share_one_clock(tmp_path):
    content = "id,t,y\na,2020-03,1\nb,2020-01,2\na,2020-05,3\nb,2020-02,4\nc,2020-06,5\n"
    tables = load(tmp_path, content, series="id", gaps="fill")
    assert [table.times.tolist() for table in tables] == [[2, 3, 4], [0, 1], [5]]
    np.testing.assert_array_equal(tables[0].ys, [1, np.nan, 3])


@pytest.mark.parametrize(("order", "second"), [("dmy", "2020-02-01"), ("mdy", "2020-01-02")])
def test_the_date_order_settles_what_the_rows_do_not(tmp_path, order, second):
    (table,) = load(tmp_path, csv(["01/01/2020", "01/02/2020"]), date_order=order)
    assert table.stamps[1] == pd.Timestamp(second)


@pytest.mark.parametrize("header", ["Year", "t", "time (s)", "年"])
@pytest.mark.parametrize(
    ("last", "remedy"), [(1906, '`data.time = "'), (1904, '`data.time = "'), (1899, "data.sort")]
)
def test_a_time_column_is_checked_though_the_config_names_none(tmp_path, header, last, remedy):
    years = [1900, 1901, 1902, 1903, 1904]
    (table,) = load(tmp_path, csv(years, header), time=None)
    assert (table.times, table.stamps.tolist(), table.future(1)[0][0]) == (None, years, 1905)
    with pytest.raises(ValueError, match=f"line 7.*{remedy}.*`data.time = false`"):
        load(tmp_path, csv([*years, last], header), time=None)
    assert load(tmp_path, csv([*years, last], header), time=False)[0].ys.tolist() == [*range(6)]


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        (["01/02/2020", "01/03/2020"], {}, "2020-02-01 or 2020-01-02.*data.date_order"),
        (["20-01-13", "20-01-14"], {}, "data.date_order"),
        (["13/01/2020", "01/14/2020"], {}, "line 3.*not a date"),
        (["2021-02-28", "2021-02-29"], {}, "line 3.*not a date"),
        (["2021-02-28", "soon"], {}, "line 3.*'soon' is not a date"),
        (["2021-02-28 10:00", "2021-02-28 25:00"], {}, "line 3.*not a date"),
        (["2021-02-28", "NA"], {}, "line 3.*only an observation may be missing"),
        ([1, ""], {}, "line 3.*only an observation may be missing"),
        (["Dec-49", "Jan-50"], {}, "century"),
        ([1, 2, 1], {}, "line 4.*1 precedes 2.*data.sort"),
        ([2, 1], {}, "line 3.*1 precedes 2.*data.sort"),
        (["2020-01", "2020-03", "2020-02"], {}, "line 4.*data.sort"),
        (["2021-10-31 02:00", "2021-10-31 02:00"], {}, "data.timezone"),
        (["2021-03-28 02:30"], {"timezone": "Europe/Berlin"}, "do not fit the clocks"),
        (["2021-01-01 01:00Z", "2021-01-01 02:00"], {}, "line 3.*no offset"),
        ([0, 0.7, 1.7], {"gaps": "fill"}, "only if they are whole steps"),
        ([0, 1, 10**12], {"gaps": "fill"}, "under 10,000,000 in all"),
        ([1, 2], {"time_unit": "day"}, "should be a number"),
        (["2020-01"], {"time_unit": 1}, "times are dates"),
        (["2020-01-04"], {"time_unit": "business day"}, "Monday to Friday"),
        ([1], {"time_unit": "eon"}, "a unit such as"),
        ([1], {"timezone": "Mars"}, "a time zone such as"),
        ([1], {"time": False, "sort": True}, "need `data.time`"),
    ],
)
def test_times_that_are_wrong_or_ambiguous_are_refused(tmp_path, times, keys, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, csv(times), **keys)
