import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._core.checks import check_choice, check_number, typechecked
from .._core.context import Context
from .._core.particles import Particles, check_particles, is_negligible
from .ancestors import SCHEMES, Scheme, take
from .base import AbstractResampler


class SoftResampler(AbstractResampler):
    """Draws ancestors from a blend of the weights and equal ones, and corrects by weighting.

    From Karkus, Hsu and Lee (2018). The new weights are uneven, and carry part of the old ones'
    derivative, so the gradient is biased. It takes O(N) time, and any dtype of state.

    **Arguments:**

    - `alpha`: in [0, 1]. Ancestors are drawn from αw + (1 − α) / N, never from a zero weight.
        At 1 this is classical resampling; lower passes more gradient, and evens the weights less.
    - `scheme`: `"systematic"`, `"stratified"`, `"residual"` or `"multinomial"`.
    """

    alpha: float = 0.5
    scheme: Scheme = "systematic"

    has_unbiased_likelihood = False
    has_consistent_gradient = False
    is_smooth = False
    copies_particles = True

    def __check_init__(self):
        check_number("alpha", self.alpha, 0, 1)
        check_choice("scheme", self.scheme, SCHEMES)

    @typechecked
    def __call__(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> Particles:
        check_particles(particles)
        # A copy of a zero-weight particle would be wasted, and may hold `inf`.
        live = jnp.where(
            is_negligible(particles.log_weights), 0, jnp.ones_like(particles.log_weights)
        )
        alpha = float(self.alpha)
        blend = alpha * particles.weights + (1 - alpha) / live.sum()
        chosen = SCHEMES[self.scheme](jnp.log(live * blend), key)
        copies, blend = take((particles, blend), chosen)
        return Particles(copies.values, jax.nn.log_softmax(copies.log_weights - jnp.log(blend)))
