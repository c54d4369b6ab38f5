"""What a filter needs to keep its digits when it sees one observation at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core.checks import is_traced
from .._core.precision import refuse_rounding

_Scalar = Float[Array, ""]


def add_compensated(total: _Scalar, error: _Scalar, term: _Scalar) -> tuple[_Scalar, _Scalar]:
    """Kahan's sum: the new total, and what rounding has left out of it."""
    term = term + error
    new = total + term
    return new, jax.lax.stop_gradient(jnp.where(jnp.isfinite(new), term - (new - total), 0))


def clock_is_coarse(error: _Scalar, dt: _Scalar) -> Bool[Array, ""]:
    """From the rounding `error` that the time has gathered."""
    return (dt > 0) & (dt < 8 * jnp.abs(error))


def check_observation_digits(
    given: PyTree, y: PyTree, increment: Callable[[PyTree], Array]
) -> None:
    """Refuses an observation that was rounded, if the model can tell neighbouring floats apart.

    One observation does not show the size of its noise, so the likelihood's curvature must.
    """
    leaves, structure = jax.tree.flatten(y)
    for i, (exact, leaf) in enumerate(zip(structure.flatten_up_to(given), leaves, strict=True)):
        if isinstance(exact, jax.Array) or leaf.dtype != np.float32:
            continue
        if is_traced(leaf):
            return
        value = np.asarray(leaf)
        if np.array_equal(value, exact):
            continue
        steps = np.nan_to_num(np.spacing(np.abs(value)))
        shifted = [
            [*leaves[:i], jnp.asarray(value + k * steps), *leaves[i + 1 :]] for k in (-1, 0, 1)
        ]
        found = [jax.lax.stop_gradient(increment(structure.unflatten(one))) for one in shifted]
        if any(map(is_traced, found)) or not np.isfinite(found).all():
            return
        if abs(np.diff(found, 2)[0]) > 1 / 64 + 1e-5 * abs(float(found[1])):
            refuse_rounding("`y`", np.nanmax(np.abs(value)), "which is coarse beside its noise")
