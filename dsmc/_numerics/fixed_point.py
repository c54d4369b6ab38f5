"""Finds where a function leaves its argument unchanged, and differentiates that point."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._core import loops

_MOST_ROUNDS, _TOLERANCE = 80, 2e-5
# A change below this that damping cannot shrink is taken for rounding.
NEARLY = 0.05

# From a point: the next one, and the size of the change, which is not finite at a bad point.
Round = Callable[[PyTree], tuple[PyTree, Float[Array, ""]]]


def iterate(round_: Round, start: PyTree) -> tuple[PyTree, Float[Array, ""]]:
    """The last point, and the size of the change there. Steps shorten while that does not fall."""
    dtype = jax.tree.leaves(start)[0].dtype
    tolerance = max(3 * float(jnp.finfo(dtype).eps) ** 0.5, _TOLERANCE)

    def goes_on(state: tuple) -> Array:
        count, _, _, size, share = state
        stalled = (size < NEARLY) & (share < 0.1)
        return (count < _MOST_ROUNDS) & (size > tolerance) & ~stalled & (share > 1e-12)

    def attempt(state: tuple) -> tuple:
        count, here, ahead, size, share = state
        trial = jax.tree.map(lambda a, b: a + share * (b - a), here, ahead)
        beyond, new_size = round_(trial)
        taken = jnp.isfinite(new_size)
        factor = jnp.where(taken, jnp.where(new_size < size, 1.5, 0.6), 0.2).astype(dtype)
        choose = lambda new, old: jnp.where(taken, new, old)
        kept = jax.tree.map(choose, (trial, beyond, new_size), (here, ahead, size))
        return count + 1, *kept, jnp.minimum(share * factor, 1)

    first = jnp.int32(0), start, start, jnp.asarray(jnp.inf, dtype), jnp.ones((), dtype)
    _, here, ahead, size, _ = loops.while_loop(goes_on, attempt, first)
    return jax.tree.map(lambda a, b: jnp.where(size < NEARLY, b, a), here, ahead), size


def follow(function: Callable[[PyTree], PyTree], point: PyTree) -> PyTree:
    """`point`, a fixed point of `function`, with its derivatives in all that that closes over."""
    flat, unravel = ravel_pytree(point)
    residual = lambda x: x - ravel_pytree(function(unravel(x)))[0]
    solve = lambda operator, b: jax.lax.custom_linear_solve(operator, b, _solve, _solve)
    return unravel(jax.lax.custom_root(residual, flat, lambda _, x: x, solve))


def _solve(operator: Callable[[Array], Array], b: Float[Array, " n"]) -> Float[Array, " n"]:
    scale = jnp.maximum(jnp.abs(b).max(), jnp.finfo(b.dtype).tiny)

    def round_(x: Array) -> tuple[Array, Array]:
        change = b - operator(x)
        return x + change, jnp.abs(change).max() / scale

    return iterate(round_, b)[0]
