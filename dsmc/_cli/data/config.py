"""The keys of a config's `[data]` table."""

from typing import Annotated, Literal

from pydantic import Field

from ..schema import Name, Names, RelativePath, Section


class DataConfig(Section, frozen=True):
    path: RelativePath
    columns: Annotated[Names, Field(min_length=1)]
    time: Name | None = None
    inputs: Names = Field(default_factory=list)
    series: Name | None = None
    decimal: Literal[".", ","] | None = None
