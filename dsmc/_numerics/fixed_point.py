"""Finds where a function leaves its argument unchanged, and differentiates that point."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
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


def follow(function: Callable[[PyTree], tuple[PyTree, PyTree]], point: PyTree) -> PyTree:
    """The second result of `function` at `point`, which is a fixed point of its first.

    It has its derivatives in all that `function` closes over, through the fixed point too.
    """
    flat, unravel = ravel_pytree(point)

    def flattened(x: Float[Array, " n"]) -> tuple[Float[Array, " n"], PyTree]:
        new, results = function(unravel(x))
        return ravel_pytree(new)[0], results

    program, shapes = jax.make_jaxpr(flattened, return_shape=True)(flat)
    found = _at_rest(functools.partial(eval_jaxpr, program.jaxpr), program.consts, flat)
    return jax.tree.structure(shapes).unflatten(found)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_rest(run: Callable, given: list, x: Float[Array, " n"]) -> list[Array]:
    return [x, *run(given, x)[1:]]


@functools.partial(_at_rest.defjvp, symbolic_zeros=True)
def _at_rest_jvp(run: Callable, primals: tuple, tangents: tuple) -> tuple[list, list]:
    """The tangents of the point, the inputs and the results are the unknowns of one linear system.

    So a gradient compiles `run` once in each direction. With `jax.lax.custom_root` and a last
    call for the results, it would do so three times.
    """
    given, x = primals[0], _at_rest(run, *primals)[0]
    pushes = {i: t for i, t in enumerate(tangents[0]) if eqx.is_inexact_array(t)}
    varied = lambda x, moved: run([moved.get(i, old) for i, old in enumerate(given)], x)
    inputs = loops.varying_with((x, {i: given[i] for i in pushes}), given)
    (_, *results), linear = jax.linearize(varied, *inputs)

    # As one vector, since JAX cannot transpose a solve in which some part is known to be 0.
    cast = lambda tree, like: jax.tree.map(lambda a, b: a.astype(b.dtype), tree, like)
    ravel = lambda tree: ravel_pytree(jax.tree.map(lambda a: a.astype(x.dtype), tree))
    flat, unravel = ravel((*inputs, results))

    def operator(unknowns: Array) -> Array:
        d_new, *d_results = linear(*cast(unravel(unknowns)[:2], inputs))
        return unknowns - ravel((d_new, jax.tree.map(jnp.zeros_like, inputs[1]), d_results))[0]

    known = ravel((jnp.zeros_like(x), pushes, [*map(jnp.zeros_like, results)]))[0]
    known += loops.varying_with(jnp.zeros_like(flat), inputs)
    solve = functools.partial(_solve, len(x))
    d_x, _, d_results = unravel(jax.lax.custom_linear_solve(operator, known, solve, solve))
    return [x, *results], [d_x, *cast(d_results, results)]


def _solve(n: int, operator: Callable[[Array], Array], b: Float[Array, " m"]) -> Float[Array, " m"]:
    """Only the first `n` unknowns feed back, in the system and in its transpose."""

    def round_(old: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        x = jnp.concatenate([old[0][:n], b[n:]])
        new = b + (x - operator(x))
        size = jnp.abs(new - x)[:n].max()
        # Changes are measured against the first.
        scale = jnp.where(old[1] > 0, old[1], jnp.maximum(size, jnp.finfo(b.dtype).tiny))
        return (new, scale), size / scale

    (found, _), size = iterate(round_, (b, jnp.zeros((), b.dtype)))
    return jnp.where(jnp.isfinite(size), found, jnp.nan)
