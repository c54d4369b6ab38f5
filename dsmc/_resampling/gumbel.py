import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.checks import check_number, typechecked
from .._core.context import Context
from .._core.particles import Particles
from .._numerics import random
from .._numerics.attention import matmul
from .._numerics.blocks import map_rows
from .base import AbstractResampler, discount_gradient
from .flat import flatten_cloud


class GumbelResampler(AbstractResampler):
    """Multinomial resampling with each hard choice relaxed to a softmax over the particles.

    The relaxation is from Jang, Gu and Poole (2017). Blending takes about `temperature` of the
    cloud's variance away, whatever N, so the likelihood is biased. It takes O(N²d) time and O(Nd)
    memory.

    **Arguments:**

    - `temperature`: above 0. Lower has less bias, and a noisier gradient.
    - `gradient_discount`: in [0, 1]. Scales the derivative through each resampling.
    """

    temperature: float = 0.1
    gradient_discount: float = 1.0

    has_unbiased_likelihood = False
    has_consistent_gradient = False
    is_smooth = True
    copies_particles = False

    def __check_init__(self):
        check_number("temperature", self.temperature, 0, ends="()")
        check_number("gradient_discount", self.gradient_discount, 0, 1)

    @typechecked
    def __call__(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> Particles:
        return self._resample(particles, ctx, key)

    @eqx.filter_jit
    def _resample(self, particles: Particles, ctx: Context | None, key: PRNGKeyArray) -> Particles:
        x, log_weights, unflatten = flatten_cloud(particles, self)
        # Blending offsets keeps the digits of a cloud that is far from 0.
        origin = jax.lax.stop_gradient(x[jnp.argmax(log_weights)])[None]
        mesh = None if ctx is None else ctx.mesh
        offsets = map_rows(
            self._blend, random.split(key, len(x)), (x - origin, log_weights), mesh=mesh
        )
        return unflatten(discount_gradient(origin + offsets, self.gradient_discount))

    def _blend(self, key: PRNGKeyArray, cloud: tuple[Array, Array]) -> Float[Array, " d"]:
        x, log_weights = cloud
        uniform = random.uniform(key, log_weights.shape, x.dtype)
        gumbel = -jnp.log(-jnp.log(jnp.maximum(uniform, jnp.finfo(x.dtype).tiny)))
        return matmul(jax.nn.softmax((log_weights + gumbel) / float(self.temperature)), x)
