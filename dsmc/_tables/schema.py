"""The base class and the field types that the tables of a config share."""

import re
import typing
from pathlib import Path
from typing import Annotated

import pydantic
from pydantic import BeforeValidator, Field


def _beside_config(value: object, info: pydantic.ValidationInfo) -> Path:
    if not isinstance(value, str) or not value:
        raise ValueError("Input should be a path in quotes")
    if re.search(r"[\b\f\n\r\t]", value):
        raise ValueError("has a backslash that TOML read as an escape. Use / in a path")
    return typing.cast(Path, info.context) / Path(value).expanduser()


Count = Annotated[int, Field(ge=1, lt=2**31)]
Name = Annotated[str, Field(min_length=1)]
Names = Annotated[list[Name], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]
RelativePath = Annotated[Path, BeforeValidator(_beside_config)]


class Section(pydantic.BaseModel, extra="forbid", strict=True, frozen=True, allow_inf_nan=False):
    """A table of a config. Validate it with the config's folder as the context."""
