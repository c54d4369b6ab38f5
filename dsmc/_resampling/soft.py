import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from .._core.checks import check_choice, check_number
from .._core.context import Context
from .._core.particles import Particles, is_negligible
from .ancestors import SCHEMES, Scheme, take
from .base import AbstractCopyingResampler, TrialMove


class SoftResampler(AbstractCopyingResampler):
    """Draws ancestors from a mixture of the weights and a uniform distribution.

    Importance weights correct for the mixture. The new weights are therefore uneven, and carry part
    of the old weights' derivative. The rest is lost, so the gradient is biased. The likelihood is
    consistent, but not unbiased. It takes O(N) time, and works with any dtype of state.

    From Karkus, Hsu and Lee (2018).

    **Arguments:**

    - `alpha`: α, in [0, 1]. A particle of weight w is drawn with probability αw + (1 − α) / N,
        except that particles of negligible weight are left out. At 1 this is classical resampling.
        A lower value passes on more of the gradient, but leaves the weights less even.
    - `scheme`: how to choose the ancestors: `"systematic"`, `"stratified"`, `"residual"` or
        `"multinomial"`.
    """

    alpha: float = 0.5
    scheme: Scheme = "systematic"

    has_unbiased_likelihood = False
    has_consistent_gradient = False

    def __check_init__(self):
        check_number("alpha", self.alpha, 0, 1)
        check_choice("scheme", self.scheme, SCHEMES)

    def _copy(
        self, move: TrialMove | None, particles: Particles, ctx: Context | None, key: PRNGKeyArray
    ) -> tuple[Particles, Int[Array, " n"]]:
        # A copy of a zero-weight particle would be wasted, and may hold `inf`.
        live = jnp.where(
            is_negligible(particles.log_weights), 0, jnp.ones_like(particles.log_weights)
        )
        alpha = float(self.alpha)
        blend = alpha * particles.weights + (1 - alpha) / live.sum()
        chosen = SCHEMES[self.scheme](jnp.log(live * blend), key)
        copies, blend = take((particles, blend), chosen)
        log_weights = jax.nn.log_softmax(copies.log_weights - jnp.log(blend))
        return Particles(copies.values, log_weights), chosen
