import jax.numpy as jnp
from jaxtyping import Array, Float

from .bijections import AbstractBijection, Positive


class PositiveDefinite(AbstractBijection):
    """Covariance matrices, through their Cholesky factor. The free upper triangle is unused.

    Each row of the factor is held relative to its diagonal element, so that an optimiser's steps
    mean the same in any units.
    """

    def constrain(self, free: Float[Array, "d d"]) -> Float[Array, "d d"]:
        unit = jnp.tril(free, -1) + jnp.eye(len(free), dtype=free.dtype)
        root = Positive().constrain(jnp.diag(free))[:, None] * unit
        return root @ root.T

    def unconstrain(self, value: Float[Array, "d d"]) -> Float[Array, "d d"]:
        root = jnp.linalg.cholesky(value)
        scales = jnp.diag(root)
        free = jnp.tril(root / scales[:, None], -1) + jnp.diag(jnp.log(scales))
        # `cholesky` would take a lopsided matrix for its symmetric part.
        tolerance = 1e-4 * jnp.sqrt(jnp.outer(jnp.diag(value), jnp.diag(value)))
        return jnp.where(jnp.abs(value - value.T) <= tolerance, free, jnp.nan)
