"""Refuses work that would need too much memory, before any of it is compiled."""

import math
import os
from collections.abc import Callable

import equinox as eqx
import jax
from jax.extend import core
from jax.interpreters import partial_eval
from jaxtyping import PyTree

from ..config.schema import Config

DEFAULT_LIMIT_GB = 16
_LOOPS = ("scan", "while")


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


def peak_bytes(function: Callable, *arguments: PyTree) -> int:
    """The most that the call's arrays take at one time. It is traced, and never compiled or run.

    So the estimate follows any model, resampler and adjoint. JAX keeps the trace for the real call.
    """
    traced = eqx.filter_make_jaxpr(function)(*arguments)[0].jaxpr
    # A gradient's trace saves much that nothing reads, and that the compiler drops.
    needed, _ = partial_eval.dce_jaxpr(traced, [True] * len(traced.outvars))
    return _peak(needed, {})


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


def _bytes(variables: set[core.Var]) -> int:
    return tree_bytes([x.aval for x in variables])


def _machine_gb() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9
    except (AttributeError, ValueError, OSError):  # Windows does not say
        return DEFAULT_LIMIT_GB
