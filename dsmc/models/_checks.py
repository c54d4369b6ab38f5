"""Checks that the ready-made models share."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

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
