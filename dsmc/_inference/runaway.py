"""Notices a forecast that overflows, or leaves the range of its data by orders of magnitude."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.checks import leaf_name
from .._core.errors import warn_if
from .._core.warnings import ConvergenceWarning

# In widths of the data's range, and the rows that it takes to show a range.
_FARTHEST, _FEWEST_ROWS = 100, 8

_Tree = TypeVar("_Tree")


def warn_of_runaway(
    tree: _Tree, past: PyTree, length: Int[Array, ""] | int, future: PyTree, spreads: PyTree
) -> _Tree:
    """`future` holds paths of observations, and `spreads` the state's standard deviations."""
    names = [leaf_name("state", path) for path, _ in jax.tree.leaves_with_path(spreads)]
    far, overflows, ends = _measure(past, length, future, spreads)
    return warn_if(tree, far.any(), functools.partial(_describe, names), far, overflows, ends)


@jax.jit
def _measure(
    past: PyTree, length: Int[Array, ""], future: PyTree, spreads: PyTree
) -> tuple[Bool[Array, " time"], Bool[Array, ""], Float[Array, "leaf 2"]]:
    far, overflows = [], []
    for ys, draws in zip(*map(jax.tree.leaves, (past, future)), strict=True):
        ys, draws = ys.astype(float).reshape(len(ys), -1), draws.astype(float)
        draws = draws.reshape(*draws.shape[:2], -1)
        ys = jnp.where(jnp.arange(len(ys), dtype=length.dtype)[:, None] < length, ys, jnp.nan)
        low, high = (f(ys, axis=0)[None, None] for f in (jnp.nanmin, jnp.nanmax))
        reach = _FARTHEST * (high - low)
        known = (reach > 0) & (jnp.isfinite(ys).sum(axis=0) >= _FEWEST_ROWS)[None, None]
        outside = lambda x: known & ((x < low - reach) | (x > high + reach))  # noqa: B023
        infinite = jnp.isinf(draws).any(axis=0)
        many = outside(draws).mean(axis=0, dtype=float) > 0.05
        far.append((many | outside(draws.mean(axis=0)[None])[0] | infinite).any(axis=1))
        overflows.append(infinite.any())
    widest = lambda x: jnp.max(x.reshape(len(x), -1).astype(float), axis=1, initial=0)
    ends = [widest(x)[np.array([0, -1])] for x in jax.tree.leaves(spreads)]
    return jnp.stack(far).any(axis=0), jnp.stack(overflows).any(), jnp.stack(ends)


def _describe(
    names: list[str], far: np.ndarray, overflows: np.ndarray, ends: np.ndarray
) -> ConvergenceWarning:
    first, last = np.nan_to_num(ends, nan=np.inf, posinf=np.inf).T
    with np.errstate(all="ignore"):
        growth = np.nan_to_num(last / np.where(first > 0, first, last), nan=1)
    i = growth.argmax()
    cause = (
        f"The standard deviation of {names[i]} grows from {first[i]:.3g} to {last[i]:.3g}. Make "
        "that part stationary or less noisy, or forecast fewer steps."
        if growth[i] > 2
        else "The state's spread hardly grows, so look for a steep trend, inputs unlike the "
        "past's, or too much noise."
    )
    what = (
        "overflows" if overflows else f"leaves the data's range by over {_FARTHEST} times its width"
    )
    return ConvergenceWarning(f"From its step {far.argmax() + 1} on, the forecast {what}. {cause}")
