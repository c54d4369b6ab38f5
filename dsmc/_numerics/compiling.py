"""Knows which platform a program is for, and compiles a small one sooner."""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._core.checks import is_traced


def on_cpu() -> bool:
    """For choices that change only speed. `platform_dependent` would trace both ways."""
    return jax.default_backend() == "cpu"


def _call(function: Callable, arguments: tuple) -> PyTree:
    return function(*arguments)


# XLA's older code generator compiles about twice as fast, and its small kernels run no slower.
_quickly = eqx.filter_jit(_call, compiler_options={"xla_cpu_use_fusion_emitters": False})  # pyright: ignore[reportCallIssue]


def call_small(function: Callable, *arguments: PyTree) -> PyTree:
    """Calls a jitted function. XLA takes options only for a whole program, and only known ones."""
    known = jax.__version__.startswith("0.10.") and on_cpu()
    if known and not any(map(is_traced, jax.tree.leaves(arguments))):
        return _quickly(function, arguments)
    return function(*arguments)
