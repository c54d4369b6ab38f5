"""Functions of small symmetric matrices, for use on a whole series of them at once.

On a CPU, a large batch of LAPACK calls waits for XLA's thread pool from within it, and two such
batches can deadlock. So there these take one matrix at a time, and their derivatives call none.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, PyTree


def _in_turn(function: Callable[..., PyTree], *matrices: Array) -> PyTree:
    return jax.lax.platform_dependent(*matrices, cpu=sequential_vmap(function), default=function)


def root_and_inverse(matrix: Float[Array, "d d"]) -> tuple[Array, Array]:
    """The Cholesky factor, and that factor's inverse."""
    if len(matrix) == 1:  # A call to LAPACK would cost more than all the rest of a step.
        return jnp.sqrt(matrix), jax.lax.rsqrt(matrix)
    return _root_and_inverse(matrix)


@jax.custom_jvp
def _root_and_inverse(matrix: Array) -> tuple[Array, Array]:
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    # Rounding must not leave an ill-conditioned matrix indefinite.
    matrix *= 1 + 8 * float(jnp.finfo(matrix.dtype).eps) * eye
    root = _in_turn(jnp.linalg.cholesky, matrix)
    return root, _in_turn(functools.partial(jsl.solve_triangular, lower=True), root, eye)


@_root_and_inverse.defjvp
@jax.default_matmul_precision("highest")
def _root_and_inverse_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    root, inverse = _root_and_inverse(*primals)
    whitened = inverse @ (tangents[0] + tangents[0].T) @ inverse.T / 2
    half = whitened * (
        jnp.tri(len(root), dtype=root.dtype) - jnp.eye(len(root), dtype=root.dtype) / 2
    )
    return (root, inverse), (root @ half, -half @ inverse)


@jax.custom_jvp
@jax.default_matmul_precision("highest")
def positive_part(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """With its negative eigenvalues put to 0."""
    values, vectors = _eigh(matrix)
    return matrix - (vectors * jnp.minimum(values, 0)[None]) @ vectors.T


@positive_part.defjvp
@jax.default_matmul_precision("highest")
def _positive_part_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Divided differences (Daleckii and Krein), which stay finite where eigenvalues repeat.
    values, vectors = _eigh(*primals)
    negative, low = values < 0, jnp.minimum(values, 0)
    across = negative[:, None] != negative[None]
    gaps = jnp.where(across, values[:, None] - values[None], 1)
    shares = jnp.where(across, (low[:, None] - low[None]) / gaps, negative[None].astype(low.dtype))
    removed = vectors @ (shares * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return positive_part(*primals), tangents[0] - removed


@jax.custom_jvp
def _eigh(matrix: Float[Array, "d d"]) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    if len(matrix) == 1:
        return matrix[0], jnp.ones_like(matrix)
    return _in_turn(lambda x: tuple(jnp.linalg.eigh(x)), matrix)


@_eigh.defjvp
@jax.default_matmul_precision("highest")
def _eigh_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # JAX's own rule is NaN where eigenvalues repeat, and any basis of theirs serves here.
    values, vectors = _eigh(*primals)
    turned, gaps = vectors.T @ tangents[0] @ vectors, values[None] - values[:, None]
    apart = jnp.abs(gaps) > float(jnp.finfo(gaps.dtype).eps) ** 0.5 * jnp.abs(values).max()
    rotation = jnp.where(apart, turned / jnp.where(apart, gaps, 1), 0)
    return (values, vectors), (jnp.diag(turned), vectors @ rotation)
