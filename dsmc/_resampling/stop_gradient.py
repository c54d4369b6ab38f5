from jaxtyping import Array, Int, PRNGKeyArray

from .._core.checks import check_choice, check_number
from .._core.context import Context
from .._core.particles import Particles, evenly_weighted
from .._numerics.score import derivative_only
from .ancestors import SCHEMES, Scheme, take
from .base import AbstractCopyingResampler, TrialMove, derived


class StopGradientResampler(AbstractCopyingResampler):
    """Classical resampling whose gradient accounts for the choice of ancestors.

    Each copy's log-weight inherits the derivative of its ancestor's log-weight, with no change in
    value. The likelihood is that of the classical filter, so it is unbiased. The gradient is
    consistent, but its noise grows quickly with the length of the series. It takes O(N) time, and
    works with any dtype of state.

    From Ścibior and Wood (2021).

    **Arguments:**

    - `gradient_discount`: a factor in [0, 1] that multiplies the inherited derivative at each
        resampling. A value below 1 makes the gradient less noisy, but biased. This is the α of the
        MOP-α estimator (Tan, Hooker and Ionides, 2024).
    - `scheme`: how to choose the ancestors: `"systematic"`, `"stratified"`, `"residual"` or
        `"multinomial"`.
    """

    gradient_discount: float = 1.0
    scheme: Scheme = "systematic"

    has_unbiased_likelihood = True
    has_consistent_gradient = derived(lambda self: self.gradient_discount == 1)

    def __check_init__(self):
        check_number("gradient_discount", self.gradient_discount, 0, 1)
        check_choice("scheme", self.scheme, SCHEMES)

    def _copy(
        self, move: TrialMove | None, particles: Particles, ctx: Context | None, key: PRNGKeyArray
    ) -> tuple[Particles, Int[Array, " n"]]:
        chosen = SCHEMES[self.scheme](particles.log_weights, key)
        copies = take(particles, chosen)
        even = evenly_weighted(copies.values, particles.log_weights)
        inherited = float(self.gradient_discount) * derivative_only(copies.log_weights)
        return Particles(even.values, even.log_weights + inherited), chosen
