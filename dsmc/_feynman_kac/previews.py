"""Gives a model, its wrappers and its proposal their one look at the whole series."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._core.checks import overrides, shapes
from .._core.context import Context
from .base import AbstractFeynmanKac, Model, layers, wrapped
from .state_space import AbstractProposal


def previewers(model: Model) -> dict[str, Callable]:
    """Each `preview_series` in the model, innermost first, by the name of its class."""
    found = []
    for layer in reversed(layers(model)):
        if not isinstance(layer, AbstractFeynmanKac):
            continue
        for part in vars(layer).values():
            if isinstance(part, AbstractProposal) and overrides(
                part, AbstractProposal, "preview_series"
            ):
                found.append((part, functools.partial(part.preview_series, wrapped(layer))))  # pyright: ignore[reportArgumentType]
        if overrides(layer, AbstractFeynmanKac, "preview_series"):
            found.append((layer, layer.preview_series))
    by_name = {type(owner).__qualname__: preview for owner, preview in found}
    if len(by_name) < len(found):
        raise TypeError(
            "Two parts of this model that preview the series are of one class, so `ctx.preview` "
            "cannot tell them apart. Give one of them a subclass of its own."
        )
    return by_name


def with_previews(
    model: Model, ys: PyTree, contexts: Context, length: Int[Array, ""] | None
) -> Context:
    steps = len(contexts.index)
    length = jnp.asarray(steps, "int32") if length is None else length
    real = jnp.minimum(contexts.index, length - 1)
    for name, preview in previewers(model).items():
        rows = jax.tree.map(jnp.asarray, preview(ys, contexts, length))
        if any(leaf.shape[:1] != (steps,) for leaf in jax.tree.leaves(rows)):
            raise ValueError(
                f"`{name}.preview_series` returned a value of shape {shapes(rows)}; expected "
                f"{steps} rows in every leaf, one for each step."
            )
        # Whatever it gave for the padding, the model sees only rows that it can differentiate.
        rows = jax.tree.map(lambda x: x[real], rows)
        contexts = dataclasses.replace(contexts, previews=(contexts.previews or {}) | {name: rows})
    return contexts
