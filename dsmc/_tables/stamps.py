"""Reads each row's time as the user knows it: a number or a date."""

import re

import numpy as np
import pandas as pd

from .cells import Cells
from .numbers import read_numbers
from .spelling import FORMATS, TIME, are_dotted_times, date_parts, is_missing, is_number, split_time
from .text import plain

_COMPACT = re.compile(
    r"((?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])?)"
    r"(?:(?<=\d{8})T?([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?(Z?))?"
)
_DATE_NAME = r"(?<![a-z])(date|datetime|timestamp|unix)(?![a-z])"
# The least and most that are likely, the count at the start of 1970, and the seconds in a unit.
_SERIALS = [(1e4, 8e4, 25569, 86400), (1e8, 1e10, 0, 1), (1e11, 1e13, 0, 1e-3)]


def read_stamps(cells: Cells, names: list[str], series: np.ndarray) -> pd.Index:
    """Several columns are the parts of one date. `series` numbers each row's series."""
    columns, zone = [cells.column(name) for name in names], cells.config.timezone
    for name, column in zip(names, columns, strict=True):
        cells.require(name, list(map(set(filter(is_missing, set(column))).__contains__, column)))
    texts = columns[0] if len(names) == 1 else _joined(names, columns)
    if all(map(_COMPACT.fullmatch, texts)):
        expanded = lambda match: "{} {}:{}:{}".format(*match.groups("00")) + (match[5] or "")
        texts = [_COMPACT.sub(expanded, text) for text in texts]
    is_dated = not is_number(texts[0])
    stamps = _read_dates(cells, names[0], texts) if is_dated else _read_counts(cells, names[0])
    if isinstance(stamps, pd.DatetimeIndex) and zone:
        stamps = stamps.tz_convert(zone) if stamps.tz else _localised(cells, stamps, series)
    # A day is one step, even if the clocks change in it.
    if isinstance(stamps, pd.DatetimeIndex) and stamps.tz and len(set(stamps.time)) == 1:
        stamps = stamps.tz_localize(None)
    return stamps.rename(names[0] if len(names) == 1 else "date")


def _read_counts(cells: Cells, name: str) -> pd.Index:
    """Numbers, or a spreadsheet's or Unix's dates if the column's name says so."""
    cells.require(name, np.isnan(numbers := read_numbers(cells, name)))
    if re.search(_DATE_NAME, plain(name)) and not isinstance(cells.config.time_unit, float):
        for least, most, epoch, seconds in _SERIALS:
            if least < numbers.min() and numbers.max() < most:
                dates = pd.DatetimeIndex(
                    np.rint((numbers - epoch) * seconds * 1e6).astype("M8[us]")
                )
                return dates.round("s") if seconds > 1 else dates.tz_localize("UTC")
    is_whole = (numbers == np.rint(numbers)).all() and abs(numbers).max() < 2**63
    return pd.Index(numbers.astype(np.int64) if is_whole else numbers)


def _joined(names: list[str], columns: list[list[str]]) -> list[str]:
    """A year, a month and so on down to seconds, or a date and the parts of its time."""
    columns = [[text.removesuffix(".0") for text in column] for column in columns]
    period = {"quarter": "Q", "qtr": "Q", "week": "W"}.get(plain(names[1]), "")
    columns[1] = [period + text if text.isdigit() else text for text in columns[1]]
    size = 3 if re.fullmatch(r"\d{4}", columns[0][0]) else 1
    days = ["-".join(parts) for parts in zip(*columns[:size], strict=True)]
    if len(columns) <= size:
        return days
    if len(columns) == size + 1 and are_dotted_times(columns[size]):
        columns[size] = [text.replace(".", ":") for text in columns[size]]
    times = [":".join(x.zfill(2) for x in parts) for parts in zip(*columns[size:], strict=True)]
    return [f"{d} {t}" if ":" in t else f"{d} {t}:00" for d, t in zip(days, times, strict=True)]


def _read_dates(cells: Cells, name: str, texts: list[str]) -> pd.DatetimeIndex:
    """In the one order of day, month and year that all of them allow."""
    # A long series has few distinct days and times of day, and each is read once.
    halves = np.array([split_time(text) for text in texts], dtype=object)
    (day_of, days), (time_of, times) = pd.factorize(halves[:, 0]), pd.factorize(halves[:, 1])
    parts = np.array([date_parts(day or "1970-01-01" * (len(days) == 1)) for day in days])
    since, ahead = np.array([_read_time(time) for time in times])[time_of].T
    orders = ["dmy", "mdy", "ymd"][: 3 if "-" in days[0] and parts[0, 0] == "nnn" else 2]
    orders = ["dmy"] if "." in days[0] else orders
    readings = {x: _parse(parts, x)[day_of] for x in filter(None, [cells.config.date_order])}
    readings = readings or {order: _parse(parts, order)[day_of] for order in orders}
    dates = min(readings.values(), key=lambda x: np.isnat(x).sum())
    wrong = np.isnat(dates) | np.isnan(since)
    untimed = " To take each row as one step, set `data.time = false`."
    problem = (
        f"{texts[wrong.argmax()][:40]!r} is not a date, or its day and month are not in the order "
        "of the other rows or of `data.date_order`. Write dates as 2020-01-31 14:30."
    )
    cells.refuse(name, wrong, problem + untimed * bool(cells.config.time and wrong.all()))
    whole = {order: x for order, x in readings.items() if not np.isnat(x).any()}
    for other in whole.values():
        if (other != dates)[row := int((other != dates).argmax())]:
            raise ValueError(
                f"{cells.place(name, row)}: {texts[row]!r} may be {dates[row]} or {other[row]}, "
                f"and no other row tells. Set `data.date_order` to {' or '.join(map(repr, whole))}."
            )
    if "Y" not in parts[0, 0] and np.ptp(dates) > np.timedelta64(90 * 365, "D"):
        raise ValueError(f"{cells.place(name, 0)}: the century is unclear. Write four digits.")
    local = pd.DatetimeIndex(dates + np.rint(since * 1e6).astype("m8[us]"))
    if np.isnan(ahead).all():
        return local
    problem = "this time has no offset from UTC, and others have. Give one to all, or to none."
    cells.refuse(name, np.isnan(ahead), problem)
    if cells.config.timezone is None and (since == since[0]).all():
        return local
    instants = (local - ahead.astype("m8[s]")).tz_localize("UTC")
    return instants.tz_convert(int(ahead[instants.argmax()]))


def _parse(parts: np.ndarray, order: str) -> np.ndarray:
    """One format for each shape. Left to infer one for each cell, pandas would mix the orders."""
    dates = np.full(len(parts), "NaT", "M8[D]")
    for shape in set(parts[:, 0]) - {""}:
        form = FORMATS[shape].format("%m %d" if order == "mdy" else "%d %m")
        form = "%y %m %d" if order == "ymd" and shape in ("nnn", "nbn") else form
        read = pd.to_datetime(parts[parts[:, 0] == shape, 1], format=form, errors="coerce")
        if "%y" in form:  # from 1950 to 2049
            read = read.where(read.year < 2050, read - pd.DateOffset(years=100))
        dates[parts[:, 0] == shape] = read.to_numpy("M8[D]")
    return dates


def _read_time(text: str) -> tuple[float, float]:
    """Seconds since midnight, and ahead of UTC. Either is NaN where it cannot be read."""
    match = TIME.fullmatch(plain(text or "0:00"))
    if match is None or int(match[1]) > (12 if match[4] else 24):
        return np.nan, np.nan
    hours, minutes, seconds, half, utc, sign, hours_ahead, minutes_ahead = match.groups("")
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    since = 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", ".") or 0)
    ahead = int(f"{sign}1") * (3600 * int(hours_ahead or 0) + 60 * int(minutes_ahead or 0))
    return since, ahead if utc or sign else np.nan


def _localised(cells: Cells, local: pd.DatetimeIndex, series: np.ndarray) -> pd.DatetimeIndex:
    if local.is_normalized:
        return local
    zone = cells.config.timezone
    try:
        # An hour that comes twice is told apart by the order of its series' rows.
        by_series = pd.Series(local).groupby(series, group_keys=False)
        zoned = by_series.apply(lambda x: x.dt.tz_localize(zone, ambiguous="infer"))
    except ValueError as error:
        raise ValueError(
            f"{cells.config.path}: the times do not fit the clocks of {zone} "
            f"({re.split(r'[.,] ', str(error))[0]}). Leave out `data.timezone` if the file's clock "
            "ignores daylight saving, or give each time its offset from UTC."
        ) from None
    return pd.DatetimeIndex(zoned.sort_index())
