"""Reads each row's time as the user knows it: a number or a date."""

import re

import numpy as np
import pandas as pd

from .cells import Cells
from .config import DataConfig
from .dates import Parts, are_dotted_times, date_parts, read_date, read_time, split_time
from .numbers import read_numbers
from .spelling import is_missing, is_number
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
    columns, config = [cells.column(name) for name in names], cells.config
    for name, column in zip(names, columns, strict=True):
        missing = set(filter(is_missing, set(column)))
        cells.require(name, [text in missing for text in column])
    texts = columns[0] if len(names) == 1 else _joined(names, columns)
    if all(map(_COMPACT.fullmatch, texts)):
        texts = [_expanded(text) for text in texts]
    elif is_number(texts[0]):
        numbers = read_numbers(cells, names[0])
        cells.require(names[0], np.isnan(numbers))
        if (dates := _serial_dates(names[0], numbers, config)) is not None:
            return _localised(dates, series, config) if config.timezone and not dates.tz else dates
        is_whole = (numbers == np.rint(numbers)).all() and abs(numbers).max() < 2**63
        return pd.Index(numbers.astype(np.int64) if is_whole else numbers, name=names[0])
    stamps = _read_dates(cells, names[0], texts, series)
    return stamps.rename(names[0] if len(names) == 1 else "date")


def _serial_dates(name: str, numbers: np.ndarray, config: DataConfig) -> pd.DatetimeIndex | None:
    """A spreadsheet's or Unix's count, if the column's name says that it holds dates."""
    if isinstance(config.time_unit, int | float) or not re.search(_DATE_NAME, plain(name)):
        return None
    for least, most, epoch, seconds in _SERIALS:
        if least < numbers.min() and numbers.max() < most:
            since = np.rint((numbers - epoch) * seconds * 1e6).astype("datetime64[us]")
            dates = pd.DatetimeIndex(since, name=name)
            if seconds > 1:
                return dates.round("s")
            return dates.tz_localize("UTC").tz_convert(config.timezone or "UTC")
    return None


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


def _expanded(text: str) -> str:
    match = _COMPACT.fullmatch(text)
    return "{} {}:{}:{}{}".format(*match.groups("00")[:4], match[5] or "") if match else text


def _read_dates(cells: Cells, name: str, texts: list[str], series: np.ndarray) -> pd.DatetimeIndex:
    # A long series has few distinct days and times of day, and each is read once.
    halves = np.array([split_time(text) for text in texts], dtype=object)
    (day_codes, days), (time_codes, times) = pd.factorize(halves[:, 0]), pd.factorize(halves[:, 1])
    # Times of day alone are put on the first day of 1970.
    parts = [date_parts(day or "1970-01-01" * (len(days) == 1)) for day in days]
    clock = [read_time(time) for time in times]
    _refuse_unread(cells, name, texts, _is_none(parts)[day_codes] | _is_none(clock)[time_codes])
    dates = _in_one_order(cells, name, texts, day_codes, list(filter(None, parts)))
    (since, ahead), config = np.array(clock)[time_codes].T, cells.config
    local = pd.DatetimeIndex(dates[day_codes] + since.astype("timedelta64[us]"))
    if np.isnan(ahead).all():
        return _localised(local, series, config) if config.timezone else local
    if np.isnan(ahead).any():
        raise ValueError(
            f"{cells.place(name, int(np.isnan(ahead).argmax()))}: this time has no offset from "
            "UTC, and others have. Give one to all of them, or to none."
        )
    if config.timezone is None and (since == since[0]).all():
        return local
    instants = (local - ahead.astype("timedelta64[us]")).tz_localize("UTC")
    return instants.tz_convert(config.timezone or int(ahead[instants.argmax()]) // 10**6)


def _in_one_order(
    cells: Cells, name: str, texts: list[str], codes: np.ndarray, parts: list[Parts]
) -> np.ndarray:
    """The dates, in the one order of day, month and year that all of them allow."""
    rows, given = np.unique(codes, return_index=True)[1].tolist(), cells.config.date_order
    orders = [given] if given else _likely_orders(texts[0], parts[0])
    readings = {order: [read_date(each, order) for each in parts] for order in orders}
    whole = {order: dates for order, dates in readings.items() if None not in dates}
    if not whole:
        best = max(readings.values(), key=lambda dates: dates.index(None))
        _refuse_unread(cells, name, texts, _is_none(best)[codes])
    first, *others = whole.values()
    for other in others:
        for row, one, another in zip(rows, first, other, strict=True):
            if one != another:
                choices = " or ".join(f'"{order}"' for order in whole)
                raise ValueError(
                    f"{cells.place(name, row)}: {texts[row]!r} may be {one} or {another}, and no "
                    f"other row tells. Set `data.date_order` to {choices}."
                )
    dates = np.array(first, "datetime64[D]")
    if "Y" not in parts[0].shape and np.ptp(dates) > np.timedelta64(90 * 365, "D"):
        raise ValueError(
            f"{cells.place(name, rows[dates.argmax()])}: the century of these years is not clear. "
            "Write them with four digits."
        )
    return dates


def _likely_orders(text: str, parts: Parts) -> list[str]:
    day, _ = split_time(text)
    if "." in day and parts.shape in ("nnY", "nnn"):
        return ["dmy"]
    return ["dmy", "mdy", "ymd"] if "-" in day and parts.shape == "nnn" else ["dmy", "mdy"]


def _localised(local: pd.DatetimeIndex, series: np.ndarray, config: DataConfig) -> pd.DatetimeIndex:
    if (local == local.normalize()).all():
        return local
    try:
        # An hour that comes twice is told apart by the order of its series' rows.
        by_series = pd.Series(local).groupby(series, group_keys=False)
        zoned = by_series.apply(lambda x: x.dt.tz_localize(config.timezone, ambiguous="infer"))
    except ValueError as error:
        raise ValueError(
            f"{config.path}: the times do not fit the clocks of {config.timezone} "
            f"({str(error).split('. ')[0].split(', try')[0]}). Leave out `data.timezone` if the "
            "file's clock ignores daylight saving, or give each time its offset from UTC."
        ) from None
    return pd.DatetimeIndex(zoned.sort_index(), name=local.name)


def _is_none(readings: list) -> np.ndarray:
    return np.array([reading is None for reading in readings])


def _refuse_unread(cells: Cells, name: str, texts: list[str], wrong: np.ndarray) -> None:
    if rows := np.flatnonzero(wrong).tolist():
        untimed = " To take each row as one step, set `data.time = false`."
        remedy = cells.skipping(rows) * (2 * len(rows) <= len(texts))
        raise ValueError(
            f"{cells.place(name, rows[0])}: {texts[rows[0]][:40]!r} is not a date, or its day and "
            "month are not in the order of the other rows or of `data.date_order`. Write dates as "
            f"2020-01-31 14:30.{remedy or untimed * bool(cells.config.time)}"
        )
