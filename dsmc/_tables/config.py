"""The keys of a config's `[data]` table."""

import math
import zoneinfo
from collections.abc import Callable
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from .schema import Count, Name, Names, RelativePath, Section
from .units import parse_unit


def _listed(value: object) -> list:
    return value if isinstance(value, list) else [value]


def _time(value: object) -> object:
    if value is False or (value != [] and all(isinstance(x, str) and x for x in _listed(value))):
        return value
    raise ValueError("Input should be a column's name, a list of names, or false")


def _time_unit(value: object) -> object:
    if isinstance(value, str):
        parse_unit(value)
    elif isinstance(value, bool) or not (isinstance(value, int | float) and 0 < value < math.inf):
        raise ValueError('Input should be a positive number, or a unit such as "day"')
    return value


def _timezone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, OSError, ValueError):
        raise ValueError('Input should be a time zone such as "Europe/London"') from None
    return name


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError('Input should be an encoding such as "cp1250"') from None
    return name


def _as_texts(value: object) -> list:
    return [str(x) if type(x) in (int, float) else x for x in _listed(value)]


def _or_none(check: Callable[[object], object]) -> BeforeValidator:
    """Checks a union as a whole, so that a mistake gets one message and not one for each type."""
    return BeforeValidator(lambda value: None if value is None else check(value))


class DataConfig(Section, frozen=True):
    path: RelativePath
    columns: Annotated[Names, Field(min_length=1)]
    time: Annotated[str | list[str] | Literal[False] | None, _or_none(_time)] = None
    inputs: Names = Field(default_factory=list)
    series: Name | None = None

    time_unit: Annotated[str | float | None, _or_none(_time_unit)] = None
    gaps: Literal["fill", "keep", "ignore"] | None = None
    sort: bool = False
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: Annotated[str, AfterValidator(_timezone)] | None = None

    layout: Literal["long", "wide"] = "long"
    sheet: Name | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    missing: Annotated[list[str], BeforeValidator(_as_texts)] = Field(default_factory=list)
    blank_rows: Literal["skip", "missing"] | None = None
    skip_lines: Annotated[list[Count], BeforeValidator(_listed)] = Field(default_factory=list)

    def skipping(self, lines: list[int]) -> str:
        """The advice to leave out these lines too, unless they are too many to be slips."""
        listed = sorted({*self.skip_lines, *lines})
        return f" To leave out such rows, set `data.skip_lines = {listed}`." * (
            len(set(lines)) <= 20
        )

    @property
    def time_columns(self) -> list[str]:
        return _listed(self.time) if self.time else []

    @property
    def names(self) -> list[str]:
        """Every column that the keys name."""
        series = [self.series] if self.series else []
        return [*self.columns, *self.inputs, *self.time_columns, *series]
