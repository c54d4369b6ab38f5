"""Infers a file's frequency, and from that the model's times and the steps to come."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

Ticks = Float[np.ndarray, " _"]
DAY = 86400 * 10**6
_EPOCH = np.datetime64("1970-01-01")
_MONTH = 2629746 * 10**6  # the Gregorian calendar's mean
# In microseconds, longest first.
_CALENDAR = {"year": 12 * _MONTH, "quarter": 3 * _MONTH, "month": _MONTH}
_FIXED = {"week": 7 * DAY, "day": DAY, "hour": DAY // 24, "minute": 60 * 10**6, "second": 10**6}
_FIXED |= {"millisecond": 1000, "microsecond": 1}
_LENGTHS = _CALENDAR | _FIXED | {"business day": DAY}


class Clock(NamedTuple):
    """Counts time in ticks, in which a regular series is evenly spaced.

    A `tick` is a "number", a "microsecond", a "month" or a "business day". `spacing` is the usual
    step in ticks. The model's times are in `unit`s, and dates are timed from the `origin`. A new
    monthly stamp falls on this `day`, or on the last if the month has fewer.
    """

    tick: str
    origin: pd.Index
    spacing: float = 1
    unit: str | float = 1
    day: int = 1

    def ticks(self, stamps: pd.Index) -> Ticks:
        if self.tick == "number":
            return stamps.to_numpy(float)
        dates = stamps.to_numpy("M8[us]")
        if self.tick == "business day":
            return np.busday_count(_EPOCH, dates.astype("M8[D]")).astype(float)
        return (dates.astype("M8[M]") if self.tick == "month" else dates).astype(float)

    def stamps(self, ticks: Ticks) -> pd.Index:
        whole, first = np.rint(ticks).astype(np.int64), self.origin[0]
        if not isinstance(first, pd.Timestamp):
            is_whole = self.origin.dtype.kind == "i" and (ticks == whole).all()
            # Without the rounding, the step after 0.2 would be 0.30000000000000004.
            stamps = pd.Index(whole if is_whole else np.array([f"{x:.15g}" for x in ticks], float))
        elif self.tick == "microsecond":
            stamps = pd.to_datetime(whole, unit="us", utc=True).tz_convert(first.tz)
        elif self.tick == "month":
            months = pd.DatetimeIndex(whole.astype("M8[M]"))
            days = pd.to_timedelta(np.minimum(months.days_in_month, self.day) - 1, unit="D")
            stamps = months + days + (first - first.normalize())
        else:
            days = pd.DatetimeIndex(np.busday_offset(_EPOCH, whole))
            stamps = days + (first - first.normalize())
        return stamps.rename(self.origin.name)

    def times(self, stamps: pd.Index) -> Ticks:
        if not isinstance(self.unit, str):
            return self.ticks(stamps) / self.unit
        number, name = parse_unit(self.unit)
        is_fixed = self.tick == "month" and name not in _CALENDAR
        clock = self._replace(tick="microsecond") if is_fixed else self
        length = number * _LENGTHS[name] / _LENGTHS[clock.tick]
        return (clock.ticks(stamps) - clock.ticks(self.origin)) / length


def parse_unit(text: str) -> tuple[int, str]:
    match = re.fullmatch(rf"([1-9]\d{{0,8}})? *({'|'.join(_LENGTHS)})s?", text.strip().casefold())
    if match is None:
        raise KeyError(text)
    return int(match[1] or 1), match[2]


def count_steps(deltas: Ticks, spacing: float) -> Ticks:
    """How many spacings each time step is, or NaN where that is no whole number."""
    counts = np.rint(deltas / spacing)
    # Times are rounded when they are written, as months are in 2020.083 and 2020.167.
    is_whole = (abs(deltas / spacing - counts) <= 0.02) & ((counts > 0) | (deltas == 0))
    return np.where(is_whole, counts, np.nan)


def find_clock(stamps: pd.Index, rises: Bool[np.ndarray, " _"], unit: str | float | None) -> Clock:
    """`rises` is false where a time repeats, or a new series starts."""
    clock = Clock("number", stamps[[stamps.argmin()]])
    if unit is not None and isinstance(unit, str) != isinstance(stamps, pd.DatetimeIndex):
        kind, like = ("numbers", "a number") if isinstance(unit, str) else ("dates", 'like "day"')
        raise ValueError(f"The times are {kind}, so `data.time_unit` should be {like}.")
    if not isinstance(stamps, pd.DatetimeIndex):
        spacing = _spacing(np.diff(clock.ticks(stamps))[rises], float(unit or 1))
        return clock._replace(spacing=spacing, unit=unit or 1)
    tick, day = _calendar(stamps, rises, unit and parse_unit(str(unit))[1])
    deltas = np.diff(clock._replace(tick=tick).ticks(stamps))[rises]
    spacing = max(round(_spacing(deltas, DAY if tick == "microsecond" else 1)), 1)
    return Clock(tick, clock.origin, spacing, unit or _unit(tick, deltas, spacing), day)


def _spacing(deltas: Ticks, default: float) -> float:
    """The commonest or smallest time step, if all are multiples of it; else the median."""
    if not len(deltas):
        return default
    values, counts = np.unique(deltas, return_counts=True)
    usual = values[counts.argmax()]
    # One stray row just after another must not set the frequency.
    for candidate in usual, max(values[0], usual / 10):
        if len(alike := deltas[count_steps(deltas, candidate) == 1]):
            spacing = candidate if (alike == candidate).mean() > 0.9 else alike.mean()
            if not np.isnan(count_steps(deltas, spacing)).any():
                return float(spacing)
    return float(np.quantile(deltas, 0.5, method="lower"))


def _unit(tick: str, deltas: Ticks, spacing: int) -> str:
    """A regular series' own step, and otherwise the longest unit that fits into the usual one."""
    is_exact = 2 * np.count_nonzero(deltas % spacing) < max(len(deltas), 1)
    is_regular = is_exact and not np.isnan(count_steps(deltas, spacing)).any()
    if tick == "microsecond" and not is_regular:
        return next(x for x, length in _FIXED.items() if length <= min(1.1 * spacing, DAY))
    if tick == "business day" or not is_regular:
        return tick
    length, units = spacing * _LENGTHS[tick], _CALENDAR if tick == "month" else _FIXED
    name = next(name for name in units if length % units[name] == 0)
    return name if length == units[name] else f"{length // units[name]} {name}s"


def _calendar(stamps: pd.DatetimeIndex, rises: np.ndarray, unit: object) -> tuple[str, int]:
    """The tick, and for months the day on which the rows fall. 31 stands for the last."""
    is_daily = stamps.tz is None and (stamps - stamps.normalize()).nunique() == 1
    on_weekdays = is_daily and (stamps.day_of_week < 5).all()
    if unit == "business day":
        if not on_weekdays:
            raise ValueError(
                "Business days are Monday to Friday, each at the same time of day, but these times "
                'are not. Set `data.time_unit = "day"`.'
            )
        return "business day", 1
    if not is_daily or not rises.any():
        return "microsecond", 1
    deltas = np.diff(stamps.to_numpy("M8[D]")).astype(int)[rises]
    day, left = stamps.day.to_numpy(), (stamps.days_in_month - stamps.day).to_numpy()
    if np.diff(stamps.to_numpy("M8[M]")).astype(int)[rises].all():
        if ((day == day.max()) | (left == 0)).all():
            return "month", int(day.max()) if left.any() else 31
        # A month's first, middle or last working day wanders a little. Every fourth week drifts.
        if len(deltas) >= 3 and np.ptp(deltas) and min(left.max(), np.ptp(day)) <= 4:
            return "month", 31 if left.max() <= 4 else int(np.bincount(day).argmax())
    weekends = (deltas + stamps.day_of_week[:-1][rises] > 6).sum()
    is_working = unit is None and on_weekdays and (deltas == 1).mean() > 0.5 and weekends >= 2
    return "business day" if is_working else "microsecond", 1
