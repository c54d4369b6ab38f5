"""Ways to count time. Each turns stamps into ticks, in which a regular series is evenly spaced."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

Ticks = Float[np.ndarray, " _"]
_EPOCH = np.datetime64("1970-01-01")


def last_days(months: np.ndarray) -> np.ndarray:
    return months + np.timedelta64(1, "M") - np.timedelta64(1, "D")


class Numbers(NamedTuple):
    dtype: np.dtype

    def ticks(self, stamps: pd.Index) -> Ticks:
        return stamps.to_numpy(float)

    def stamps(self, ticks: Ticks) -> pd.Index:
        if self.dtype.kind == "i" and (ticks == np.rint(ticks)).all():
            return pd.Index(ticks.astype(self.dtype))
        # Without this, the step after 0.2 would be 0.30000000000000004.
        return pd.Index([float(f"{tick:.15g}") for tick in ticks], dtype=float)


class Microseconds(NamedTuple):
    zone: object = None

    def ticks(self, stamps: pd.Index) -> Ticks:
        return stamps.to_numpy("datetime64[us]").astype(np.int64).astype(float)

    def stamps(self, ticks: Ticks) -> pd.Index:
        stamps = pd.DatetimeIndex(np.rint(ticks).astype("datetime64[us]"))
        return stamps.tz_localize("UTC").tz_convert(self.zone) if self.zone else stamps


class Months(NamedTuple):
    """New stamps fall on this `day` of the month, or on the last if it has fewer."""

    day: int
    time_of_day: np.timedelta64

    def ticks(self, stamps: pd.Index) -> Ticks:
        return stamps.to_numpy().astype("datetime64[M]").astype(float)

    def stamps(self, ticks: Ticks) -> pd.Index:
        months = np.rint(ticks).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + np.timedelta64(self.day - 1, "D")
        return pd.DatetimeIndex(np.minimum(days, last_days(months)) + self.time_of_day)


class BusinessDays(NamedTuple):
    time_of_day: np.timedelta64

    def ticks(self, stamps: pd.Index) -> Ticks:
        days = stamps.to_numpy().astype("datetime64[D]")
        return np.busday_count(_EPOCH, days).astype(float)

    def stamps(self, ticks: Ticks) -> pd.Index:
        days = np.busday_offset(_EPOCH, np.rint(ticks).astype(np.int64))
        return pd.DatetimeIndex(days + self.time_of_day)


Axis = Numbers | Microseconds | Months | BusinessDays
