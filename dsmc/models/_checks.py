"""Checks that the ready-made models share."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core.bijections import AbstractBijection, Interval, Positive
from .._core.checks import is_traced
from .._core.context import Context

Numbers = ArrayLike | Sequence


def check_parameters(
    model: eqx.Module, may_be_zero: Sequence[str] = (), **shapes: tuple[int, ...]
) -> None:
    """Refuses a parameter outside its constraint, or not of its shape, which defaults to `()`."""
    for field in dataclasses.fields(model):
        if "constraint" not in field.metadata or (value := getattr(model, field.name)) is None:
            continue
        expected = shapes.get(field.name, ())
        if value.shape != expected:
            wanted = f"an array of shape {expected}" if expected else "one number"
            raise ValueError(f"Set `{field.name}` to {wanted}, not one of shape {value.shape}.")
        if not is_traced(value):
            value, closed = np.asarray(value), field.name in may_be_zero
            holds, rule = _test(value.astype(float), field.metadata["constraint"], closed)
            if not (np.isfinite(value).all() and np.all(holds)):
                shown = np.array2string(value, separator=", ")
                raise ValueError(f"`{field.name}` must be {rule}, not {shown}.")


def _test(
    x: np.ndarray, constraint: AbstractBijection | None, closed: bool
) -> tuple[ArrayLike, str]:
    """In NumPy, since the bijections would each be compiled."""
    if isinstance(constraint, Interval):
        lower, upper = constraint.lower, constraint.upper
        return (lower < x) & (x < upper), f"strictly between {lower:g} and {upper:g}"
    if isinstance(constraint, Positive):
        return (x >= 0, "non-negative and finite") if closed else (x > 0, "positive and finite")
    if constraint is None or not np.isfinite(x).all():
        return True, "finite"
    scales = np.sqrt(np.where(np.diag(x) == 0, 1, np.abs(np.diag(x))))
    x = x / np.outer(scales, scales)
    holds = np.allclose(x, x.T, atol=1e-4) and np.linalg.eigvalsh(x).min() > -1e-6 * closed
    return holds, f"symmetric and positive definite{', or singular' * closed}"


def check_start(ys: PyTree, centre: ArrayLike, variance: ArrayLike, remedy: str) -> None:
    """Refuses a first state that the first rows rule out, since a fit cannot move it."""
    rows = columns(ys)
    if rows.shape[1] != np.size(centre):
        return  # The filter says what is wrong with the shape.
    noise = (np.ma.diff(rows, axis=0).var(axis=0) / 2).filled(0)
    # The nearest of three rows, since one may be an outlier.
    distances = np.abs(rows[:3] - np.asarray(centre)).min(axis=0).filled(0)
    if np.any(distances > 5 * np.sqrt(np.maximum(np.asarray(variance), noise))):
        raise ValueError(
            f"The model starts near {_shown(centre)}, and the data near {_shown(rows[:3].mean(0))}"
            f". The first state is not trained, so a fit would take the gap for noise. {remedy}"
        )


def check_scale(ys: PyTree, data_mean: Array, data_scale: Array) -> None:
    """Refuses data that would reach a network as numbers far from the order of 1."""
    if (rows := columns(ys)).shape[1] != len(data_mean):
        return
    sizes = np.sqrt((((rows - np.asarray(data_mean)) / np.asarray(data_scale)) ** 2).mean(axis=0))
    if np.any(((sizes > 20) | ((sizes > 0) & (sizes < 0.01))).filled(False)):
        raise ValueError(
            "The networks cannot learn data this far from `data_mean` and `data_scale`, which are "
            f"not trained. Set `data_mean={_shown(rows.mean(axis=0))}` and "
            f"`data_scale={_shown(rows.std(axis=0))}`."
        )


def columns(ys: PyTree) -> np.ma.MaskedArray:
    leaves = [np.asarray(x, float).reshape(len(x), -1) for x in jax.tree.leaves(ys)]
    return np.ma.masked_invalid(np.hstack(leaves))


def _shown(x: ArrayLike) -> str:
    return np.array2string(np.squeeze(x), separator=", ", formatter={"all": "{:.4g}".format})


def input_vector(ctx: Context, size: int, setting: str) -> Float[Array, " size"]:
    """The step's inputs, concatenated. `setting` is the argument that declared their size."""
    leaves = [jnp.ravel(leaf).astype(ctx.dt.dtype) for leaf in jax.tree.leaves(ctx.inputs)]
    vector = jnp.concatenate([jnp.zeros(0, ctx.dt.dtype), *leaves])
    if len(vector) != size:
        raise ValueError(
            f"The model takes {size} inputs at each step, but got {len(vector)}. "
            f"Make `inputs` and `{setting}` agree."
        )
    return vector


def as_vector(value: Numbers, size: int) -> Array:
    array = jnp.asarray(value)
    return array if array.ndim else jnp.full(size, array)
