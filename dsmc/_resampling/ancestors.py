"""Draws ancestor indices in memory linear in N. None is out of range, or has no weight."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._core.series import float_dtype
from .._numerics import random
from .._numerics.attention import matmul

_ROW = 64


def take(values: PyTree, ancestors: Int[Array, " n"]) -> PyTree:
    return jax.tree.map(lambda x: x.at[ancestors].get(mode="promise_in_bounds"), values)


def multinomial(log_weights: Float[Array, " n"], key: PRNGKeyArray) -> Int[Array, " n"]:
    return _independent_draws(_weights(log_weights), key)


def systematic(log_weights: Float[Array, " n"], key: PRNGKeyArray) -> Int[Array, " n"]:
    weights = _weights(log_weights)
    strata, within = _strata(weights)
    return _from_counts(strata + (random.uniform(key, (), weights.dtype) < within).astype("int32"))


def stratified(log_weights: Float[Array, " n"], key: PRNGKeyArray) -> Int[Array, " n"]:
    weights = _weights(log_weights)
    strata, within = _strata(weights)
    offsets = random.uniform(key, weights.shape, weights.dtype).at[strata].get(mode="clip")
    return _from_counts(strata + (offsets < within).astype("int32"))


def residual(log_weights: Float[Array, " n"], key: PRNGKeyArray) -> Int[Array, " n"]:
    weights = _weights(log_weights)
    n = len(weights)
    expected = weights * (n / weights.sum())
    # Without the nudge, rounding turns an expected count of 1 into 0 sure copies.
    copies = jnp.floor(expected * (1 + 4 * jnp.finfo(weights.dtype).eps))
    remainder = jnp.maximum(expected - copies, 0)
    drawn = _independent_draws(jnp.where(remainder.sum() > 0, remainder, weights), key)
    ends = jnp.cumsum(copies.astype("int32"), dtype="int32")
    return jnp.where(jnp.arange(n, dtype="int32") < ends[-1], _from_counts(ends), drawn)


Scheme = Literal["systematic", "stratified", "residual", "multinomial"]
SCHEMES = {draw.__name__: draw for draw in (systematic, stratified, residual, multinomial)}


def _weights(log_weights: Float[Array, " n"]) -> Float[Array, " n"]:
    log_weights = jax.lax.stop_gradient(log_weights)
    return jnp.exp(log_weights - log_weights.max()).astype(float_dtype(log_weights))


def _cumulative_share(weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Non-decreasing, is flat across a weight of 0, and ends at exactly 1."""
    # Integers add exactly. XLA sums floats in a tree, so their running sum can even decrease.
    bits = 8 * weights.dtype.itemsize
    units = jnp.round(weights * (2.0 ** (bits - 2) / weights.sum())).astype(f"int{bits}")
    ends = jnp.cumsum(units, dtype=units.dtype).astype(weights.dtype)
    return jnp.where(ends == ends[-1], 1, ends / ends[-1])


def _independent_draws(weights: Float[Array, " n"], key: PRNGKeyArray) -> Int[Array, " n"]:
    points = random.uniform(key, weights.shape, weights.dtype)
    return jnp.searchsorted(_cumulative_share(weights), points, side="right").astype("int32")


def _strata(weights: Float[Array, " n"]) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """Which of N equal strata each particle's share ends in, and how far into it."""
    ends = len(weights) * _cumulative_share(weights)
    whole = jnp.floor(ends)
    return whole.astype("int32"), ends - whole


def _from_counts(ends: Int[Array, " n"]) -> Int[Array, " n"]:
    """Ancestors from the running total of offspring, by a scatter and a sum: no search."""
    n = len(ends)
    # XLA's own running sum is slow, so a product takes it within each row. Counts stay exact.
    dtype = "float32" if n <= 2**24 else "int32"
    passed = jnp.zeros(n + -n % _ROW, dtype).at[ends].add(1, mode="drop").reshape(-1, _ROW)
    within = matmul(passed, jnp.triu(jnp.ones((_ROW, _ROW), dtype)))
    before = jnp.cumsum(within[:, -1], dtype=dtype) - within[:, -1]
    return (before[:, None] + within).astype("int32").ravel()[:n]
