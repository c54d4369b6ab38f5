"""The draws that the filter makes at every step."""

import jax.random as jr
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    return jr.split(key, count)


def fold_in(key: PRNGKeyArray, index: Int[Array, ""] | int) -> PRNGKeyArray:
    return jr.fold_in(key, index)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    return jr.uniform(key, shape, dtype)


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    return jr.normal(key, shape, dtype)
