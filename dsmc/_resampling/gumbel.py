import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Real

from .._core.checks import check_number, is_traced, typechecked
from .._core.context import Context
from .._core.particles import Particles
from .._numerics import random
from .._numerics.attention import matmul
from .._numerics.blocks import map_rows
from .base import AbstractResampler, discount_gradient
from .flat import flatten_particles


class GumbelResampler(AbstractResampler):
    """Multinomial resampling, made differentiable by the Gumbel-softmax relaxation.

    Each new particle is a weighted average of all the old ones, instead of a copy of one. Averaging
    shrinks the particles' variance by a fraction of about `temperature`, however many particles
    there are, so the likelihood and the gradient are biased. It is smooth at a fixed key, and takes
    O(N²d) time and O(Nd) memory.

    The relaxation is from Jang, Gu and Poole (2017).

    **Arguments:**

    - `temperature`: a positive number. A lower value gives less bias, but a noisier gradient. It
        may be a traced array, so that it can be annealed.
    - `gradient_discount`: a factor in [0, 1] that multiplies the derivative at each resampling. A
        value below 1 trades noise for bias.
    """

    temperature: Real[ArrayLike, ""] = 0.1
    gradient_discount: float = 1.0

    has_unbiased_likelihood = False
    has_consistent_gradient = False
    is_smooth = True
    copies_particles = False

    def __check_init__(self):
        if not is_traced(self.temperature):
            check_number("temperature", np.asarray(self.temperature).tolist(), 0, ends="()")
        check_number("gradient_discount", self.gradient_discount, 0, 1)

    @eqx.filter_jit
    @typechecked
    def __call__(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> Particles:
        x, log_weights, unflatten = flatten_particles(particles, self, ctx)
        # Blending offsets keeps the digits of a particle set that is far from 0.
        origin = jax.lax.stop_gradient(x[jnp.argmax(log_weights)])[None]
        mesh = None if ctx is None else ctx.mesh
        shared = x - origin, log_weights, jnp.asarray(self.temperature, x.dtype)
        offsets = map_rows(_blend, random.split(key, len(x)), shared, mesh=mesh)
        return unflatten(discount_gradient(origin + offsets, self.gradient_discount))


def _blend(key: PRNGKeyArray, shared: tuple[Array, Array, Array]) -> Float[Array, " d"]:
    x, log_weights, temperature = shared
    uniform = random.uniform(key, log_weights.shape, x.dtype)
    gumbel = -jnp.log(-jnp.log(jnp.maximum(uniform, jnp.finfo(x.dtype).tiny)))
    return matmul(jax.nn.softmax((log_weights + gumbel) / temperature), x)
