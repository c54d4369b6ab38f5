"""Gives a model or a proposal its one look at the whole series."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._core.checks import shapes
from .._core.context import Context


def with_preview(
    owner: object, preview: Callable, ys: PyTree, contexts: Context, length: Int[Array, ""]
) -> Context:
    rows = jax.tree.map(jnp.asarray, preview(ys, contexts, length))
    if rows is None:
        return contexts
    name, steps, others = type(owner).__qualname__, len(contexts.index), contexts.previews or {}
    if name in others:
        raise TypeError(
            "Two parts of this model that preview the series are of one class, so `ctx.preview` "
            "cannot tell them apart. Give one of them a subclass of its own."
        )
    if any(leaf.shape[:1] != (steps,) for leaf in jax.tree.leaves(rows)):
        raise ValueError(
            f"`{name}.preview_series` returned a value of shape {shapes(rows)}; expected "
            f"{steps} rows in every leaf, one for each step."
        )
    # Whatever it gave for the padding, the model sees only rows that it can differentiate.
    rows = jax.tree.map(lambda x: x[jnp.minimum(contexts.index, length - 1)], rows)
    return dataclasses.replace(contexts, previews=others | {name: rows})
