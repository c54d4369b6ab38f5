"""Estimates memory and time from a trace, before anything is compiled."""

import math
import os
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jax.extend import core
from jax.interpreters import partial_eval
from jaxtyping import PyTree

from ..._native.kernel import hidden_seconds
from ..config.schema import Config
from ..output.terminal import count, say

DEFAULT_LIMIT_GB = 16
_LOOPS = ("scan", "while")
_FREE = ("broadcast_in_dim", "reshape", "squeeze", "stop_gradient", "dynamic_update_slice")
_BYTES_PER_SECOND = 1e10
_LONG_WAIT = 30


class MemoryLimitError(ValueError):
    pass


def check_memory(config: Config, task: str, size: float, remedy: str) -> None:
    """`size` is in bytes. `remedy` says what to lower."""
    limit = config.max_memory_gb or min(DEFAULT_LIMIT_GB, _machine_gb())
    if size > limit * 1e9:
        raise MemoryLimitError(
            f"{task} would need about {show_bytes(size)} of memory or more, and the limit is "
            f"{show_bytes(limit * 1e9)}. {remedy} If the machine has the memory, raise "
            "`max_memory_gb`."
        )


class Cost(NamedTuple):
    """The most that a call's arrays take at one time, and roughly how long it runs on a CPU."""

    bytes: int
    seconds: float


def trace_cost(function: Callable, *arguments: PyTree) -> Cost:
    """It follows any model, resampler and adjoint. JAX keeps the trace for the real call."""
    traced = eqx.filter_make_jaxpr(function)(*arguments)[0].jaxpr
    # A gradient's trace saves much that nothing reads, and that the compiler drops.
    needed, _ = partial_eval.dce_jaxpr(traced, [True] * len(traced.outvars))
    return Cost(_peak(needed, {}), _seconds(needed, {}))


def announce(task: str, seconds: float, quiet: bool) -> None:
    if seconds > _LONG_WAIT and not quiet and jax.default_backend() == "cpu":
        units = (3600, "hour"), (60, "minute"), (1, "second")
        size, unit = next((size, unit) for size, unit in units if seconds >= size)
        say(f"{task} will take roughly {count(int(float(f'{seconds / size:.1g}')), unit)}.")


def tree_bytes(tree: PyTree) -> int:
    """Of arrays, or of their shapes."""
    arrays = [x for x in jax.tree.leaves(tree) if hasattr(x, "shape") and hasattr(x, "dtype")]
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in arrays)


def show_bytes(size: float) -> str:
    for unit, name in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB")):
        if size >= unit:
            return f"{float(f'{size / unit:.3g}'):,g} {name}"
    return f"{size / 1e3:.0f} kB"


def _peak(jaxpr: core.Jaxpr, known: dict[core.Jaxpr, int]) -> int:
    """Goes backwards, so that an array is live from its last use until it is made."""
    if jaxpr not in known:
        given = {*jaxpr.invars, *jaxpr.constvars}
        own = lambda atoms: {x for x in atoms if isinstance(x, core.Var)} - given
        live = own(jaxpr.outvars)
        most = size = _bytes(live)
        for equation in reversed(jaxpr.eqns):
            made = live.intersection(equation.outvars)
            used = own(equation.invars) - live
            inner = [_peak(x, known) for x in core.jaxprs_in_params(equation.params)]
            # A call's peak counts its results already. A loop's body counts one step's.
            counted = 0 if equation.primitive.name in _LOOPS else _bytes(made)
            most = max(most, size + _bytes(used) + max(max(inner, default=0) - counted, 0))
            live -= made
            live |= used
            size += _bytes(used) - _bytes(made)
        known[jaxpr] = most
    return known[jaxpr]


def _seconds(jaxpr: core.Jaxpr, known: dict[core.Jaxpr, float]) -> float:
    """To write every operation's results, each time. A loop of unknown length counts once."""
    if jaxpr not in known:
        known[jaxpr] = 0.0
        for equation in jaxpr.eqns:
            inner = [_seconds(x, known) for x in core.jaxprs_in_params(equation.params)]
            if inner:
                known[jaxpr] += max(inner) * equation.params.get("length", 1)
            elif equation.primitive.name not in _FREE:
                known[jaxpr] += _bytes(set(equation.outvars)) / _BYTES_PER_SECOND
                known[jaxpr] += hidden_seconds(equation)
    return known[jaxpr]


def _bytes(variables: set[core.Var]) -> int:
    return tree_bytes([x.aval for x in variables])


def _machine_gb() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9
    except (AttributeError, ValueError, OSError):  # Windows does not say
        return DEFAULT_LIMIT_GB
