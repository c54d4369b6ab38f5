"""Puts the user's dates and the calendar's cycles on the model's scale of time."""

import numpy as np
import pandas as pd

from ..._tables import Table
from ..._tables.clock import DAY
from ..config.schema import Config

_CYCLES = {"month": (12,), "business day": (5, 260.89), "microsecond": (DAY, 7 * DAY, 365.25 * DAY)}


def initial_time(config: Config, table: Table) -> float | None:
    if (given := config.data.initial_time) is None:
        return None
    stamps, clock = table.stamps, table.clock
    wrong = f"Write `data.initial_time` as the data's times are, such as {stamps[0]}, not {given}."
    if isinstance(stamps, pd.DatetimeIndex) == isinstance(given, int | float):
        raise ValueError(wrong)
    start = pd.Index([given])
    if isinstance(stamps, pd.DatetimeIndex):
        try:
            start = pd.to_datetime([str(given)], format="ISO8601")
        except ValueError:
            raise ValueError(wrong) from None
        start = (
            start.tz_convert(stamps.tz) if start.tz and stamps.tz else start.tz_localize(stamps.tz)
        )
    if (start > stamps[0]).all():
        raise ValueError(
            f"`data.initial_time` is after the first row, {stamps[0]}. Set it earlier."
        )
    if table.times is not None:
        return float(clock.times(start)[0])
    return float((clock.ticks(start) - clock.ticks(stamps[:1]))[0] / clock.spacing)


def calendar_periods(table: Table) -> list[float]:
    """Those of the day, the week and the year that the series is fine and long enough to show."""
    clock, span = table.clock, np.ptp(table.clock.ticks(table.stamps))
    cycles = [x for x in _CYCLES.get(clock.tick, ()) if 2 * clock.spacing <= x <= span / 2]
    unit = lambda: clock.spacing if table.times is None else span / np.ptp(table.times)
    return [float(f"{cycle / unit():.6g}") for cycle in cycles]
