"""The weighted particle set that the diffusion is steered towards, and its denoiser."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float

from ..._numerics.attention import attend, matmul

# One number, or a row with one for each coordinate.
Level = Float[Array, ""] | Float[Array, "1 d"] | float


class Ensemble(eqx.Module):
    z: Float[Array, "n d"]
    log_weights: Float[Array, " n"]
    mesh: Mesh | None = eqx.field(default=None, static=True)

    def denoise(self, u: Float[Array, "n d"], alpha: Level, variance: Level) -> Float[Array, "n d"]:
        """The mean particle z, given that αz + σξ came out as a row of `u`."""
        return self.attend(u, alpha / variance, alpha**2 / variance)

    def attend(
        self, u: Float[Array, "n d"], gain: ArrayLike, curvature: ArrayLike
    ) -> Float[Array, "n d"]:
        """The |u|² in the Gaussian's exponent cancels in the softmax, which leaves attention."""
        z = self.z
        bias = self.log_weights - jnp.sum(curvature * z**2, axis=1) / 2
        return attend(u * gain, z, bias, z, mesh=self.mesh)[0]


class SpanEnsemble(eqx.Module):
    """The same, when there are fewer particles than dimensions.

    The ODE keeps each point in the span of its own start and the particles. So a point is held as
    1 + N coefficients, and the dimension enters only three products, whatever the number of steps.
    """

    start_products: Float[Array, "n n"]
    products: Float[Array, "n n"]
    log_weights: Float[Array, " n"]

    def __init__(self, ensemble: Ensemble, start: Float[Array, "n d"]):
        # With `z.T`, the backward pass would keep a second, transposed copy of the particle set.
        dots = lambda x: jnp.einsum("id,jd->ij", x, ensemble.z, precision="highest")
        self.start_products, self.products = dots(start), dots(ensemble.z)
        self.log_weights = ensemble.log_weights

    def denoise(
        self, u: Float[Array, "n span"], alpha: Level, variance: Level
    ) -> Float[Array, "n span"]:
        dots = u[:, :1] * self.start_products + matmul(u[:, 1:], self.products)
        closeness = alpha / variance * (dots - alpha / 2 * jnp.diag(self.products)[None])
        return jnp.pad(jax.nn.softmax(self.log_weights[None] + closeness), ((0, 0), (1, 0)))

    def start(self) -> Float[Array, "n span"]:
        return jnp.pad(jnp.zeros_like(self.products), ((0, 0), (1, 0)), constant_values=1)
