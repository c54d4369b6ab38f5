"""The keys of a config file. A model's, a resampler's and an optimiser's are checked later."""

import difflib
import os
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Literal, Self, TypeVar

import pydantic
from pydantic import Field
from pydantic_core import ErrorDetails

from ..._tables.config import Count, DataConfig, Names, RelativePath, Section
from .overrides import Overrides, apply_overrides
from .toml import Keys, read_toml

_Section = TypeVar("_Section", bound=Section)
Repeats = Annotated[int, Field(le=10_000)]


class FilterConfig(Section, frozen=True):
    exact: bool = False
    num_particles: Count = 128
    guided: bool = False
    twisted: bool = False
    ensemble: bool = False
    rao_blackwellised: Names = Field(default_factory=list)
    marginal: bool = False
    block_size: Count | None = None
    power: Annotated[float, Field(gt=0)] = 1.0
    ess_threshold: Annotated[float, Field(ge=0, le=1)] = 1.0
    checkpoint_steps: bool = False

    @pydantic.model_validator(mode="after")
    def _check_blocks(self) -> Self:
        if self.block_size is not None and not self.marginal:
            raise ValueError("`block_size` needs `marginal = true`. A resampler has its own.")
        return self


class TrainingConfig(Section, frozen=True):
    """Each key is the argument of `fit` of the same name."""

    num_steps: Count = 200
    frozen: Names = Field(default_factory=list)
    unfrozen: Names = Field(default_factory=list)
    num_keys: Count = 1
    batch_size: Count | None = None
    window: Count | None = None
    burn_in: Annotated[int, Field(ge=0)] = 0
    carry_state: bool | None = None
    validation: RelativePath | None = None
    validate_every: Count = 10
    patience: Count | None = None
    save_every: Count = 25
    max_skipped: Count = 10


class EvaluationConfig(Section, frozen=True):
    exact: bool | None = None
    num_particles: Count = 4096
    num_repeats: Annotated[Repeats, Field(ge=2)] = 16


class SmoothConfig(Section, frozen=True):
    num_particles: Count = 1024
    num_paths: Annotated[Count, Field(ge=2)] = 512
    lag: Count | None = None


class ForecastConfig(Section, frozen=True):
    num_steps: Count | None = None
    num_paths: Annotated[Count, Field(ge=2)] = 4096
    inputs: RelativePath | None = None
    minimum: float | None = None


class CompareConfig(Section, frozen=True):
    num_keys: Annotated[Repeats, Field(ge=8)] = 32


class Config(Section, frozen=True):
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    precision: Literal["float32", "float64"] = "float64"
    max_memory_gb: Annotated[float, Field(gt=0)] | None = None
    data: DataConfig
    model: Keys
    filter: FilterConfig = FilterConfig()
    resampler: Keys = Field(default_factory=dict)
    optimiser: Keys = Field(default_factory=dict)
    training: TrainingConfig = TrainingConfig()
    evaluation: EvaluationConfig = EvaluationConfig()
    smooth: SmoothConfig = SmoothConfig()
    forecast: ForecastConfig = ForecastConfig()
    compare: CompareConfig = CompareConfig()

    @pydantic.field_validator("model")
    @classmethod
    def _find_code(cls, model: Keys, info: pydantic.ValidationInfo) -> Keys:
        code, folder = split_kind(model.get("kind")), Path(info.context or "")
        return model | {"kind": f"{folder / code[0].expanduser()}:{code[1]}"} if code else model

    @property
    def code(self) -> tuple[Path, str] | None:
        """The file and the name of the user's own model, if the config names one."""
        return split_kind(self.model.get("kind"))

    @property
    def evaluates_exactly(self) -> bool:
        return self.filter.exact if self.evaluation.exact is None else self.evaluation.exact

    def other_data(self, path: Path) -> DataConfig:
        """For another file with the same columns. Its lines are not the first one's."""
        return self.data.model_copy(update={"path": path, "skip_lines": []})

    def changed(self, table: str, **keys: object) -> "Config":
        """A copy with other values for some keys of one table. They are not checked."""
        old = getattr(self, table)
        new = old | keys if isinstance(old, dict) else old.model_copy(update=keys)
        return self.model_copy(update={table: new})


def split_kind(kind: object) -> tuple[Path, str] | None:
    """The two parts of "model.py:Name", or `None` for a ready-made kind."""
    if not isinstance(kind, str) or not (":" in kind or kind.endswith(".py")):
        return None
    file, _, name = kind.rpartition(":")
    if not (file.endswith(".py") and name.isidentifier()):
        raise ValueError('should name your own model as `kind = "file.py:ClassName"`')
    return Path(file), name


def ready_made_kind(kind: object, kinds: Collection[str], inputs: object) -> str:
    if not isinstance(kind, str) or kind not in kinds:
        raise ValueError(
            f'Set `kind` to one of {", ".join(kinds)}, or to "file.py:ClassName", not {kind!r}.'
        )
    driven = "structural", "linear_gaussian", "neural_state_space"
    if inputs and kind not in driven:
        raise ValueError(f"A {kind!r} model would ignore `data.inputs`. Choose one of {driven}.")
    return kind


def read_config(path: Path, overrides: Overrides | None = None, *, stored: bool = False) -> Config:
    document = read_toml(path)
    if stored:
        from ..._training.storage.migrations import migrate_config  # It imports JAX.

        document = migrate_config(document)
    place = f"{path}, with the command's changes" if overrides else str(path)
    return validate(Config, apply_overrides(document, overrides or {}), path.parent, place)


def validate(section: type[_Section], document: Keys, folder: Path, place: str) -> _Section:
    try:
        return section.model_validate(document, context=folder)
    except pydantic.ValidationError as error:
        # A key that may have several types gets the complaint of the first alone.
        firsts = {x["loc"][:2]: x for x in error.errors()[::-1]}
        problems = "\n  ".join(map(_explain, reversed(firsts.values())))
        raise ValueError(f"In {place}:\n  {problems}") from None


def as_document(config: Config, folder: Path, *, defaults: bool = True) -> Keys:
    """The config as it would be written in a file in `folder`."""
    document = config.model_dump(exclude_defaults=not defaults)
    for table in filter(lambda x: isinstance(x, dict), document.values()):
        table |= {key: relative(x, folder) for key, x in table.items() if isinstance(x, Path)}
    if config.code is not None:
        document["model"]["kind"] = f"{relative(config.code[0], folder)}:{config.code[1]}"
    return document


def relative(path: Path, folder: Path) -> str:
    whole = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(whole, folder.resolve())).as_posix()
    except ValueError:  # Windows has no path from one drive to another
        return whole.as_posix()


def _explain(error: ErrorDetails) -> str:
    key = ".".join(map(str, error["loc"][:2])).removesuffix(".0")
    if error["type"] == "extra_forbidden":
        return f"Unknown key `{key}`. {_suggest(*map(str, error['loc']))}"
    if error["type"] == "missing":
        return f"`{key}` is missing. Add it."
    if error["type"] in ("model_type", "dict_type"):
        return f"`{key}` should be a table, headed [{key}], not {error['input']!r}."
    rule = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if isinstance(error["input"], dict) and error["type"] == "value_error":
        return f"[{key}] {rule.rstrip('.')}." if rule.startswith("should") else f"[{key}]: {rule}"
    if error["type"] == "too_short":
        rule = "should have at least one name"
    return f"`{key}` {rule}, not {error['input']!r}."


def _suggest(*location: str) -> str:
    tables: Keys = {"": Config}
    tables |= {f"{name}.": field.annotation for name, field in Config.model_fields.items()}
    keys = {prefix: list(getattr(table, "model_fields", ())) for prefix, table in tables.items()}
    here, name = keys["".join(f"{part}." for part in location[:-1])], location[-1].lower()
    likely = [f"{prefix}{name}" for prefix in keys if name in keys[prefix]]
    likely = likely or difflib.get_close_matches(name, here, 1)
    guess = f"Did you mean {' or '.join(f'`{key}`' for key in likely)}? " if likely else ""
    return f"{guess}The keys there are {', '.join(here)}."
