"""Builds a model from the user's own Python file."""

import contextlib
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType

import jax.numpy as jnp

from ..._core.checks import check_keys
from ..._feynman_kac.base import Model
from ...models._config import check_numbers, key_from_seed
from ..errors import USER_MODULE
from .toml import Keys


def build_model(make: Callable, keys: Keys) -> Model:
    """`make` is the user's class or function."""
    arguments = {key: value for key, value in keys.items() if key != "kind"}
    check_keys(f"the model {make.__name__!r}", arguments, make)
    fields = getattr(make, "__dataclass_fields__", {}).values()
    static = [field.name for field in fields if field.metadata.get("static")]
    for key, parameter in config_parameters(make).items():
        # As text, since that is what `from __future__ import annotations` leaves.
        value, kind = arguments.get(key, parameter.default), str(parameter.annotation)
        is_array = re.search("Array|ndarray", kind) and "Bool[" not in kind and key not in static
        # A Python number in an array's field would silently stay out of the training.
        if is_array and isinstance(value, int | float | list | str):
            check_numbers(key, value)
            arguments[key] = jnp.asarray(value, int if "Int[" in kind else float)
    if "key" in inspect.signature(make).parameters:
        arguments["key"] = key_from_seed(arguments.pop("seed", 0))
    if not isinstance(model := make(**arguments), Model):
        raise ValueError(
            f"`{make.__name__}` returned a {type(model).__name__}, not a model. Subclass "
            "`dsmc.AbstractStateSpaceModel` or `dsmc.AbstractFeynmanKac`."
        )
    return model


def config_parameters(make: Callable) -> dict[str, inspect.Parameter]:
    """A constructor's arguments, by their names in a config."""
    found = inspect.signature(make).parameters.values()
    named = [x for x in found if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    renamed = [x.replace(name="seed", default=0) if x.name == "key" else x for x in named]
    return {x.name: x for x in renamed}


@contextlib.contextmanager
def imported(file: Path, name: str) -> Iterator[tuple[Callable, Callable[[], list[Path]]]]:
    """The class or function, and a way to list its files. Its modules are forgotten after use."""
    file.open("rb").close()
    folder, before = file.parent.resolve(), set(sys.modules)
    spec = importlib.util.spec_from_file_location(USER_MODULE, file)
    assert spec is not None and spec.loader is not None  # noqa: PT018
    module = sys.modules[USER_MODULE] = importlib.util.module_from_spec(spec)
    # Last, so that a file beside the model cannot stand in for an installed package.
    sys.path.append(str(folder))
    wrote_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        spec.loader.exec_module(module)
        files = lambda: [folder / file.name, *_imported_from(folder, before).values()]
        yield _find(module, name, file), files
    finally:
        sys.dont_write_bytecode = wrote_bytecode
        sys.path.remove(str(folder))
        for loaded in (USER_MODULE, *_imported_from(folder, before)):
            del sys.modules[loaded]


def _find(module: ModuleType, name: str, file: Path) -> Callable:
    if callable(found := getattr(module, name, None)):
        return found
    own = [k for k, x in vars(module).items() if getattr(x, "__module__", None) == USER_MODULE]
    raise ValueError(
        f"{file} has no class or function {name!r}. It defines {', '.join(own) or 'none'}."
    )


def _imported_from(folder: Path, before: set[str]) -> dict[str, Path]:
    found = {}
    for name in sys.modules.keys() - before - {USER_MODULE}:
        file = Path(getattr(sys.modules[name], "__file__", None) or "")
        stem = folder.joinpath(*name.split("."))
        if file in (stem.with_suffix(".py"), stem / "__init__.py"):
            found[name] = file
    return found
