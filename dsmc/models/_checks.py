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


def check_parameters(model: eqx.Module, **shapes: tuple[int, ...]) -> None:
    """Refuses a parameter outside its constraint, or not of its shape, which defaults to `()`."""
    for field in dataclasses.fields(model):
        if "constraint" not in field.metadata:
            continue
        value, constraint = getattr(model, field.name), field.metadata["constraint"]
        expected = shapes.get(field.name, ())
        if value.shape != expected:
            wanted = f"an array of shape {expected}" if expected else "one number"
            raise ValueError(f"Set `{field.name}` to {wanted}, not one of shape {value.shape}.")
        finite = jnp.isfinite(value if constraint is None else constraint.unconstrain(value))
        if not is_traced(finite) and not np.all(finite):
            shown = np.array2string(np.asarray(value), separator=", ")
            raise ValueError(f"`{field.name}` must be {_describe(constraint)}, not {shown}.")


def _describe(constraint: AbstractBijection | None) -> str:
    if isinstance(constraint, Interval):
        return f"strictly between {constraint.lower:g} and {constraint.upper:g}"
    if isinstance(constraint, Positive):
        return "positive and finite"
    return "finite" if constraint is None else "symmetric and positive definite"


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
