"""The keys of a config file. A model's, a resampler's and an optimiser's are checked later."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic import Field
from pydantic_core import ErrorDetails

from .data import DataConfig, read_text
from .schema import Count, Names, RelativePath, Section


class FilterConfig(Section, frozen=True):
    kind: Literal["bootstrap", "marginal"] = "bootstrap"
    num_particles: Count = 128
    ess_threshold: Annotated[float, Field(ge=0, le=1)] = 1.0
    power: Annotated[float, Field(gt=0)] = 1.0
    checkpoint_steps: bool = False


class TrainingConfig(Section, frozen=True):
    """Each key is the argument of `fit` of the same name."""

    num_steps: Count = 200
    frozen: Names = Field(default_factory=list)
    unfrozen: Names = Field(default_factory=list)
    num_keys: Count = 1
    batch_size: Count | None = None
    window: Count | None = None
    burn_in: Annotated[int, Field(ge=0)] = 0
    validation: RelativePath | None = None
    validate_every: Count = 10
    patience: Count | None = None
    save_every: Count = 25
    max_skipped: Count = 10


class EvaluationConfig(Section, frozen=True):
    num_particles: Count = 4096
    num_repeats: Annotated[Count, Field(ge=2)] = 16


class Config(Section, frozen=True):
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    precision: Literal["float32", "float64"] = "float64"
    data: DataConfig
    model: dict[str, Any]
    filter: FilterConfig = FilterConfig()
    resampler: dict[str, Any] = Field(default_factory=dict)
    optimiser: dict[str, Any] = Field(default_factory=dict)
    training: TrainingConfig = TrainingConfig()
    evaluation: EvaluationConfig = EvaluationConfig()


def read_config(path: Path) -> Config:
    try:
        return Config.model_validate(tomllib.loads(read_text(path)), context=path.parent)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    except pydantic.ValidationError as error:
        problems = "\n  ".join(map(_explain, error.errors()))
        raise ValueError(f"In {path}:\n  {problems}") from None


def _explain(error: ErrorDetails) -> str:
    key = ".".join(map(str, error["loc"]))
    if error["type"] == "extra_forbidden":
        table: Any = Config
        for part in error["loc"][:-1]:
            table = table.model_fields[part].annotation
        return f"Unknown key `{key}`. The keys there are {', '.join(table.model_fields)}."
    if error["type"] == "missing":
        return f"`{key}` is missing. Add it."
    if error["type"] in ("model_type", "dict_type"):
        return f"`{key}` should be a table, headed [{key}], not {error['input']!r}."
    rule = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if error["type"] == "too_short":
        rule = "should have at least one name"
    return f"`{key}` {rule}, not {error['input']!r}."
