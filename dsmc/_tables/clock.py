"""Infers a file's frequency, and from that the model's times and the steps to come."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from .axes import Axis, BusinessDays, Microseconds, Months, Numbers, Ticks, last_days
from .config import DataConfig
from .units import CALENDAR, DAY, FIXED, Unit, parse_unit, whole_unit

# Times are rounded when they are written, as months are in 2020.083 and 2020.167.
_ROUNDING = 0.02


class GuessedUnitWarning(UserWarning):
    """The unit of time was guessed, and setting `data.time_unit` would confirm it."""


class Clock(NamedTuple):
    """`spacing` is the usual time step in ticks. Dates are timed from `origin`, in `unit`s."""

    axis: Axis
    spacing: float
    unit: Unit | float = 1.0
    origin: pd.Index | None = None

    def times(self, stamps: pd.Index) -> Ticks:
        if not isinstance(self.unit, Unit) or self.origin is None:
            return self.axis.ticks(stamps) / self.unit
        if isinstance(self.axis, BusinessDays):
            axis, length = self.axis, self.unit.number
        elif isinstance(self.axis, Months) and self.unit.name in CALENDAR:
            axis, length = self.axis, self.unit.months
        else:
            axis, length = Microseconds(), self.unit.microseconds
        return (axis.ticks(stamps) - axis.ticks(self.origin)) / length

    def after(self, stamps: pd.Index, num_steps: int) -> pd.Index:
        ticks = self.axis.ticks(stamps[-1:]) + self.spacing * np.arange(1, num_steps + 1)
        return self.axis.stamps(ticks).rename(stamps.name)


def count_steps(deltas: Ticks, spacing: float) -> np.ndarray:
    """How many spacings each time step is, or 0 where that is no whole number."""
    counts = np.rint(deltas / spacing)
    return np.where(abs(deltas / spacing - counts) <= _ROUNDING, counts, 0)


def find_clock(stamps: pd.Index, follows: Bool[np.ndarray, " deltas"], config: DataConfig) -> Clock:
    """`stamps` increase within each series, and `follows` is false where a new one starts."""
    unit = config.time_unit
    if not isinstance(stamps, pd.DatetimeIndex):
        if isinstance(unit, str):
            raise ValueError(
                f"{config.path}: the times are numbers, so `data.time_unit` should be a number too."
            )
        axis = Numbers(stamps.to_numpy().dtype)
        return Clock(axis, _spacing(np.diff(axis.ticks(stamps))[follows], unit or 1), unit or 1)
    if isinstance(unit, int | float):
        raise ValueError(
            f'{config.path}: the times are dates, so `data.time_unit` should be such as "day".'
        )
    given = parse_unit(unit) if unit else None
    axis = _axis(stamps, follows, given, config)
    deltas = np.diff(axis.ticks(stamps))[follows]
    spacing = max(round(_spacing(deltas, DAY if isinstance(axis, Microseconds) else 1)), 1)
    return Clock(axis, spacing, given or _unit(axis, deltas, spacing), stamps[[stamps.argmin()]])


def _spacing(deltas: Ticks, default: float) -> float:
    """The commonest or smallest time step, if all are multiples of it; else the median."""
    if not len(deltas):
        return default
    values, counts = np.unique(deltas, return_counts=True)
    usual = values[counts.argmax()]
    # One stray row just after another must not set the frequency.
    for candidate in usual, max(values[0], usual / 10):
        alike = deltas[count_steps(deltas, candidate) == 1]
        if len(alike):
            spacing = candidate if (alike == candidate).mean() > 0.9 else alike.mean()
            if count_steps(deltas, spacing).all():
                return float(spacing)
    return float(np.sort(deltas)[(len(deltas) - 1) // 2])


def _unit(axis: Axis, deltas: Ticks, spacing: int) -> Unit:
    if isinstance(axis, BusinessDays):
        return Unit(1, "business day")
    is_regular = count_steps(deltas, spacing).all()
    if isinstance(axis, Months):
        return whole_unit(spacing if is_regular else 1, "month")
    if is_regular and (deltas % spacing == 0).mean() > 0.5 if len(deltas) else True:
        return whole_unit(spacing, "microsecond")
    units = (Unit(1, name) for name in FIXED[1:])
    return next(unit for unit in units if unit.microseconds <= 1.1 * spacing)


def _axis(
    stamps: pd.DatetimeIndex, follows: np.ndarray, unit: Unit | None, config: DataConfig
) -> Axis:
    days = stamps.tz_localize(None).to_numpy().astype("datetime64[D]")
    time_of_day = (stamps.tz_localize(None).to_numpy() - days).astype("timedelta64[us]")
    is_daily = stamps.tz is None and (time_of_day == time_of_day[0]).all()
    on_weekdays = is_daily and np.is_busday(days).all()
    if unit is not None and unit.name == "business day":
        if not on_weekdays:
            raise ValueError(
                f"{config.path}: business days are Monday to Friday, each at the same time of day, "
                'but these times are not. Set `data.time_unit = "day"`.'
            )
        return BusinessDays(time_of_day[0])
    if not is_daily:
        return Microseconds(stamps.tz)
    deltas = np.diff(days).astype(int)[follows]
    if day := _day_of_month(days, deltas, follows):
        return Months(day, time_of_day[0])
    if unit is None and on_weekdays and (deltas == 1).sum() > len(deltas) / 2:
        weeks = (days.astype(int) + 3) // 7
        if np.diff(weeks)[follows].astype(bool).sum() >= 2:
            warnings.warn(
                f"{config.path} has no weekends, so Monday is taken as one step after Friday. Set "
                '`data.time_unit` to "business day" to confirm that, or to "day".',
                GuessedUnitWarning,
                stacklevel=2,
            )
            return BusinessDays(time_of_day[0])
    return Microseconds()


def _day_of_month(days: np.ndarray, deltas: np.ndarray, follows: np.ndarray) -> int | None:
    """The day on which the rows fall, if they keep to months. 31 stands for the last."""
    months = days.astype("datetime64[M]")
    day = (days - months).astype(int) + 1
    left = (last_days(months) - days).astype(int)
    if not len(deltas) or not np.diff(months)[follows].astype(bool).all():
        return None
    if not left.any():
        return 31
    if ((day == day.max()) | (left == 0)).all():
        return int(day.max())
    # A month's first, middle or last working day wanders a little. Every fourth week drifts.
    if len(deltas) < 3 or (deltas == deltas[0]).all():
        return None
    if left.max() <= 4:
        return 31
    return int(np.bincount(day).argmax()) if np.ptp(day) <= 4 else None
