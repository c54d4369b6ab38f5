"""Argument checks shared by the public entry points."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Literal, TypeVar, cast

import jax
import numpy as np
from beartype import BeartypeConf, beartype
from jax import core
from jax.extend.core import find_top_trace
from jaxtyping import PyTree, jaxtyped

Count = int | np.integer
# The limit on particles, paths and time steps, which keeps their indices within int32.
MOST = 10**8

_Ends = Literal["[]", "[)", "(]", "()"]
_Function = TypeVar("_Function", bound=Callable)
_beartype = beartype(conf=BeartypeConf(is_pep484_tower=True))


def typechecked(function: _Function) -> _Function:
    """Checks the types and shapes in `function`'s annotations whenever it is traced."""
    return cast(_Function, jaxtyped(typechecker=_beartype)(function))


def is_traced(value: object) -> bool:
    return isinstance(value, core.Tracer)


def is_eager() -> bool:
    """Whether no transformation is under way, so that nothing can ask for a derivative.

    The arguments cannot show that, since a model may close over what is being differentiated.
    """
    return type(find_top_trace(())).__name__ == "EvalTrace"


def check_count(name: str, value: object, minimum: int = 1, maximum: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"Set `{name}` to an integer of at least {minimum}, not {value!r}.")
    if int(value) > maximum:
        raise ValueError(f"`{name}` is {value}, and the limit is {maximum:,}. Lower it.")


def check_number(
    name: str, value: object, low: float, high: float = math.inf, ends: _Ends = "[]"
) -> None:
    """Refuses all but a number from `low` to `high`. `ends` are the interval's two brackets."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        above = number >= low if ends[0] == "[" else number > low
        below = number <= high if ends[1] == "]" else number < high
        if above and below:
            return
    interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
    raise ValueError(f"Set `{name}` to a number in {interval}, not {value!r}.")


def check_choice(name: str, value: object, choices: Collection[str], otherwise: str = "") -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices)) + (f", or {otherwise}" if otherwise else "")
        raise ValueError(f"Unknown `{name}` {value!r}. Choose one of {listed}.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"Set `{name}` to true or false, not {value!r}.")


def split_kind(what: str, config: object, kinds: Collection[str]) -> tuple[str, dict]:
    """A config's `kind`, and a copy of its other keys."""
    if not isinstance(config, Mapping) or "kind" not in config:
        raise ValueError(
            f"The {what}'s config must be a table with a `kind`, not {config!r}. "
            f"Set `kind` to one of {', '.join(map(repr, kinds))}."
        )
    arguments = dict(config)
    kind = arguments.pop("kind")
    check_choice("kind", kind, kinds)
    return kind, arguments


def check_keys(
    what: str, given: Collection[str], build: Callable, extra: Collection[str] = ()
) -> None:
    """Checks a config's keys against the arguments of `build`. `seed` stands for its `key`."""
    parameters = inspect.signature(build).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    valid = ["kind", *("seed" if p.name == "key" else p.name for p in named), *extra]
    takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)
    for name in given:
        if name not in valid and not takes_any:
            raise ValueError(
                f"Unknown key {name!r} for {what}. Its keys are {', '.join(map(repr, valid))}."
            )
    for p in named:
        if p.default is p.empty and p.name != "key" and p.name not in given:
            raise ValueError(f"Set `{p.name}` for {what}: it has no default.")


def shapes(tree: PyTree, skip_axes: int = 0) -> PyTree:
    """The tree with each leaf replaced by its shape, to compare or to put in a message."""
    return jax.tree.map(lambda leaf: np.shape(leaf)[skip_axes:], tree)


def leaf_name(root: str, path: tuple) -> str:
    return f"`{root}{jax.tree_util.keystr(path)}`"


def defined_after(cls: type, name: str, other: str) -> bool:
    """Whether `cls` gets `name` from a class that is more derived than any that defines `other`."""
    first = next(vars(base) for base in cls.__mro__ if vars(base).keys() & {name, other})
    return other not in first
