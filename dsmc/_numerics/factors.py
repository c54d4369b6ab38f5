"""Covariances held as sums of squares, which keep their digits and may be singular."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import Array, Float

from .._core import loops
from .roots import safe_sqrt

# A difference within this many roundings of its terms is taken to be exactly 0.
_ROUNDINGS = 16
# Written out, a loop runs faster, but takes longer to compile with each row.
_MOST_UNROLLED = 6


class Factor(NamedTuple):
    """The covariance `matrix` @ diag(`weights`) @ `matrix`ᵀ."""

    matrix: Float[Array, "*batch n k"]
    weights: Float[Array, "*batch k"]

    @property
    def variances(self) -> Float[Array, "*batch n"]:
        return jnp.sum(self.matrix**2 * self.weights[..., None, :], axis=-1)

    @property
    def covariance(self) -> Float[Array, "*batch n n"]:
        return (self.matrix * self.weights[..., None, :]) @ self.matrix.mT

    @property
    def root(self) -> Float[Array, "*batch n k"]:
        return self.matrix * safe_sqrt(self.weights)[..., None, :]


def solve_unit(lower: Float[Array, "n n"], b: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    if len(lower) == 1:
        return b
    return jsl.solve_triangular(lower, b, lower=True, unit_diagonal=True)


def semidefinite_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The Cholesky factor, with a zero column for each element that those before it fix.

    It is NaN if the matrix is not positive semidefinite.
    """
    eps, index = float(jnp.finfo(covariance.dtype).eps), jnp.arange(len(covariance))
    variances = jnp.diag(covariance)

    def step(rest: Array, j: Array) -> tuple[Array, Array]:
        free = rest[j, j] > len(index) * eps * variances[j]
        column = jnp.where(free & (index >= j), rest[j], 0) / jnp.sqrt(
            jnp.where(free, rest[j, j], 1)
        )
        return rest - jnp.outer(column, column), column

    rest, columns = jax.lax.scan(step, (covariance + covariance.T) / 2, index)
    scales = jnp.sqrt(jax.lax.stop_gradient(variances))
    explained = jnp.abs(rest) <= _ROUNDINGS * eps**0.5 * jnp.outer(scales, scales)
    return jnp.where(explained.all(), columns.T, jnp.nan)


def lower_root(rows: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """The Cholesky factor of `rows` @ `rows`ᵀ, with a zero column where that is singular.

    It is modified Gram–Schmidt, which under `vmap` is far quicker on small matrices than
    `triangularise`.
    """
    n = len(rows)
    rounding = (4 * float(jnp.finfo(rows.dtype).eps)) ** 2 * jnp.sum(rows**2, axis=1)

    def step(rows: Array, i: Array | int) -> tuple[Array, Array]:
        products = jnp.where(jnp.arange(n) >= i, jnp.sum(rows * rows[i][None], axis=1), 0)
        fixed = products[i] <= rounding[i]
        scale = jnp.where(fixed, 0, jax.lax.rsqrt(jnp.where(fixed, 1, products[i])))
        return rows - (products * scale**2)[:, None] * rows[i][None], products * scale

    if n > _MOST_UNROLLED:
        return jax.lax.scan(step, rows, jnp.arange(n))[1].T
    columns = []
    for i in range(n):
        rows, column = step(rows, i)
        columns.append(column)
    return jnp.stack(columns, axis=1)


def triangularise(factor: Factor) -> Factor:
    """The same covariance with a unit lower triangular matrix (Thornton and Bierman, 1975).

    Each weight is then one element's variance given those before it. No variance is ever
    subtracted from another, so one of 1 survives beside one of 10²⁰ in float32.
    """
    return Factor(*_orthogonalise(*factor)[:2])


@jax.custom_jvp
@jax.default_matmul_precision("highest")
def _orthogonalise(rows: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Weighted Gram–Schmidt: L, the squared norms, and orthogonal V, with `rows` = L @ V."""
    n, tolerance = len(rows), _ROUNDINGS * float(jnp.finfo(rows.dtype).eps)

    def step(done: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        (basis, norms), (index, v) = done, row
        project = lambda v: (basis @ (weights * v)) * _reciprocal(norms)
        first = project(v)
        rounding = tolerance * (jnp.abs(v) + jnp.abs(first) @ jnp.abs(basis))
        # Under a huge weight, what rounding leaves of an element would swamp the rest. The second
        # pass puts the true, tiny value in its place.
        v = v - first @ basis
        v = jnp.where(jnp.abs(v) <= rounding, 0, v)
        second = project(v)
        v = v - second @ basis
        v = jnp.where(jnp.all((jnp.abs(v) <= rounding) | (weights == 0)), 0, v)
        return (basis.at[index].set(v), norms.at[index].set(v @ (weights * v))), first + second

    empty = loops.varying_with((jnp.zeros_like(rows), jnp.zeros(n, rows.dtype)), weights)
    (basis, norms), below = loops.scan(step, empty, (jnp.arange(n), rows))
    return below + jnp.eye(n, dtype=rows.dtype), norms, basis


# JAX calls this rule later, outside the precision that its caller had asked for.
@_orthogonalise.defjvp
@jax.default_matmul_precision("highest")
def _orthogonalise_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # In closed form: differentiating the loop would take longer to compile, and O(n³) memory.
    (rows, weights), (d_rows, d_weights) = primals, tangents
    lower, norms, basis = _orthogonalise(rows, weights)
    moved = solve_unit(lower, d_rows)
    half = (moved * weights[None] + basis * d_weights[None] / 2) @ basis.T
    shear = jnp.tril(half + half.T, -1) * _reciprocal(norms)[None]
    return (lower, norms, basis), (lower @ shear, 2 * jnp.diag(half), moved - shear @ basis)


def _reciprocal(x: Array) -> Array:
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))
