"""The keys of a config's `[data]` table, and the field types that the other tables share."""

import datetime
import re
import zoneinfo
from pathlib import Path
from typing import Annotated, Literal

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from .clock import parse_unit


def _beside_config(value: object, info: pydantic.ValidationInfo) -> Path:
    if not isinstance(value, str) or not value:
        raise ValueError("Input should be a path in quotes")
    if re.search(r"[\b\f\n\r\t]", value):
        raise ValueError("has a backslash that TOML read as an escape. Use / in a path")
    return Path(info.context or "") / Path(value).expanduser()


def listed(value: object) -> list:
    return value if isinstance(value, list) else [value]


def _known(look_up, example: str) -> AfterValidator:
    def check(name: str) -> str:
        try:
            look_up(name)
        except (LookupError, OSError, ValueError):
            raise ValueError(f"Input should be {example}") from None
        return name

    return AfterValidator(check)


Count = Annotated[int, Field(ge=1, lt=2**31)]
Name = Annotated[str, Field(min_length=1)]
Names = Annotated[list[Name], BeforeValidator(listed)]
RelativePath = Annotated[Path, BeforeValidator(_beside_config)]
_Unit = Annotated[str, _known(parse_unit, 'a unit such as "year", "business day" or "15 minutes"')]
_Zone = Annotated[str, _known(zoneinfo.ZoneInfo, 'a time zone such as "Europe/London"')]
_Encoding = Annotated[str, _known("a".encode, 'an encoding such as "cp1250"')]
_Texts = Annotated[list[str], BeforeValidator(lambda x: list(map(str, listed(x))))]


class Section(pydantic.BaseModel, extra="forbid", strict=True, frozen=True, allow_inf_nan=False):
    """A table of a config. Validate it with the config's folder as the context."""


class DataConfig(Section, frozen=True):
    path: RelativePath
    columns: Annotated[Names, Field(min_length=1)]
    time: Name | Annotated[list[Name], Field(min_length=1)] | Literal[False] | None = None
    inputs: Names = Field(default_factory=list)
    series: Name | None = None

    time_unit: _Unit | Annotated[float, Field(gt=0)] | None = None
    gaps: Literal["fill", "keep", "ignore"] | None = None
    sort: bool = False
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: _Zone | None = None
    initial_time: float | datetime.datetime | datetime.date | str | None = None

    layout: Literal["long", "wide"] = "long"
    sheet: Name | None = None
    encoding: _Encoding | None = None
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    missing: _Texts | None = None
    blank_rows: Literal["skip", "missing"] | None = None
    skip_lines: Annotated[list[Count], BeforeValidator(listed)] = Field(default_factory=list)

    def skipping(self, lines: list[int]) -> str:
        """The advice to leave out these lines too, unless they are too many to be slips."""
        advice = f"set `data.skip_lines = {sorted({*self.skip_lines, *lines})}`"
        return f" To leave out such rows, {advice}." if len(set(lines)) <= 20 else ""

    @property
    def time_columns(self) -> list[str]:
        return listed(self.time) if self.time else []

    @property
    def names(self) -> list[str]:
        """Every column that the keys name."""
        return [*self.columns, *self.inputs, *self.time_columns, *filter(None, [self.series])]
