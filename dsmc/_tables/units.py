"""Units of time, such as "15 minutes"."""

import re
from typing import NamedTuple

SECOND = 10**6
DAY = 86400 * SECOND
_MONTH = 2629746 * SECOND  # the Gregorian calendar's mean
_MICROSECONDS = {
    "year": 12 * _MONTH,
    "quarter": 3 * _MONTH,
    "month": _MONTH,
    "week": 7 * DAY,
    "day": DAY,
    "hour": 3600 * SECOND,
    "minute": 60 * SECOND,
    "second": SECOND,
    "millisecond": 1000,
    "microsecond": 1,
    "business day": DAY,
}
CALENDAR = ("year", "quarter", "month")
FIXED = ("week", "day", "hour", "minute", "second", "millisecond", "microsecond")


class Unit(NamedTuple):
    number: int
    name: str

    @property
    def microseconds(self) -> int:
        return self.number * _MICROSECONDS[self.name]

    @property
    def months(self) -> float:
        return self.microseconds / _MONTH

    def __str__(self) -> str:
        return self.name if self.number == 1 else f"{self.number} {self.name}s"


def parse_unit(text: str) -> Unit:
    match = re.fullmatch(r"([1-9]\d{0,8})? *([a-z ]+?)s?", text.strip().casefold())
    if not match or match[2] not in _MICROSECONDS:
        raise ValueError(
            f'Input should be one of {", ".join(_MICROSECONDS)}, or a multiple such as "15 minutes"'
        )
    return Unit(int(match[1] or 1), match[2])


def whole_unit(number: int, name: str) -> Unit:
    """The same length in the largest unit that it is a whole number of."""
    length = Unit(number, name).microseconds
    names = CALENDAR if name in CALENDAR else FIXED
    largest = next(name for name in names if length % _MICROSECONDS[name] == 0)
    return Unit(length // _MICROSECONDS[largest], largest)
