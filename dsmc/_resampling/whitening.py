"""Changes of coordinates that give a weighted cloud mean 0 and unit spread.

Each returns the new coordinates, and the function that leads back from them. Neither depends on
the state's units. The matrix must come from `flatten_cloud`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from .._core.attention import matmul

Whitened = tuple[Float[Array, "n d"], Callable[[Float[Array, "n d"]], Float[Array, "n d"]]]


def whiten_diagonal(x: Float[Array, "n d"], log_weights: Float[Array, " n"]) -> Whitened:
    """Gives each coordinate variance 1. A coordinate with no spread is restored with none."""
    weights = jnp.exp(log_weights)[:, None]
    # Working in [-1, 1] keeps squares and their derivatives in range whatever the units. The
    # result does not depend on this origin and unit, so they need no derivative.
    fixed = jax.lax.stop_gradient(x)
    origin = fixed[jnp.argmax(log_weights)][None]
    unit = jnp.max(jnp.abs(fixed - origin), axis=0, keepdims=True)
    flat = unit < jnp.finfo(x.dtype).tiny
    safe_unit = jnp.where(flat, 1, unit)
    x = (x - origin) / safe_unit
    mean = jnp.sum(weights * x, axis=0, keepdims=True)
    variance = jnp.sum(weights * (x - mean) ** 2, axis=0, keepdims=True)
    scale = jnp.sqrt(jnp.where(flat, 1, variance))
    z, restore = whiten_by(lx.DiagonalLinearOperator(scale[0]), x - mean)
    return jnp.where(flat, 0, z), lambda u: origin + safe_unit * mean + unit * restore(u)


def whiten_full(
    x: Float[Array, "n d"], log_weights: Float[Array, " n"], shrinkage: Array | float = 0.0
) -> Whitened:
    """Gives covariance I, once the correlations are moved by `shrinkage` of the way to 0."""
    z, rescale = whiten_diagonal(x, log_weights)
    d = x.shape[1]
    if d == 1:
        return z, rescale
    # The floor outweighs rounding, so a cloud confined to a plane still has a Cholesky factor.
    shrinkage = jnp.maximum(jnp.asarray(shrinkage, x.dtype), 16 * d * jnp.finfo(x.dtype).eps)
    correlation = matmul(z.T * jnp.exp(log_weights)[None], z)
    root = jnp.linalg.cholesky(
        (1 - shrinkage) * correlation + shrinkage * jnp.eye(d, dtype=x.dtype)
    )
    z, correlate = whiten_by(lx.MatrixLinearOperator(root, lx.lower_triangular_tag), z)
    return z, lambda u: rescale(correlate(u))


def whiten_auto(x: Float[Array, "n d"], log_weights: Float[Array, " n"]) -> Whitened:
    """Full where there are at least 8 particles for each coordinate, and diagonal otherwise."""
    n, d = x.shape
    return (whiten_full if n >= 8 * d else whiten_diagonal)(x, log_weights)


def whiten_by(root: lx.AbstractLinearOperator, centred: Float[Array, "n d"]) -> Whitened:
    """Divides by a diagonal or triangular square root of the covariance."""
    # `lx.linear_solve` would compile a callback into the gradient.
    solver = lx.Diagonal(well_posed=True) if lx.is_diagonal(root) else lx.Triangular()
    state = solver.init(root, {})
    solve = lambda row: solver.compute(state, row, {})[0]  # pyright: ignore[reportArgumentType]
    return jax.vmap(solve)(centred), jax.vmap(root.mv)
