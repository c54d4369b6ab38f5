"""Argument checks shared by the public entry points."""

import math
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import jax
import numpy as np
from beartype import BeartypeConf, beartype
from jaxtyping import PyTree, jaxtyped

Count = int | np.integer

_Function = TypeVar("_Function", bound=Callable[..., Any])
_beartype = beartype(conf=BeartypeConf(is_pep484_tower=True))


def typechecked(function: _Function) -> _Function:
    """Checks the types and shapes in `function`'s annotations whenever it is traced."""
    return cast(_Function, jaxtyped(typechecker=_beartype)(function))


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"Set `{name}` to a whole number of at least {minimum}, not {value!r}.")


def check_number(name: str, value: Any, low: float, high: float = math.inf, ends: str = "[]"):
    """Refuses all but a number from `low` to `high`. `ends` are the interval's two brackets."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        above = number >= low if ends[0] == "[" else number > low
        below = number <= high if ends[1] == "]" else number < high
        if above and below:
            return
    interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
    raise ValueError(f"Set `{name}` to a number in {interval}, not {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[str], otherwise: str = "") -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices)) + (f", or {otherwise}" if otherwise else "")
        raise ValueError(f"Unknown `{name}` {value!r}. Choose one of {listed}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"Set `{name}` to true or false, not {value!r}.")


def shapes(tree: PyTree, skip_axes: int = 0) -> PyTree:
    """The tree with each leaf replaced by its shape, to compare or to put in a message."""
    return jax.tree.map(lambda leaf: np.shape(leaf)[skip_axes:], tree)


def leaf_name(root: str, path: jax.tree_util.KeyPath) -> str:
    return f"`{root}{jax.tree_util.keystr(path)}`"
