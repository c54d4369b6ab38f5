"""The classical schemes. They copy particles, so any dtype of state will do.

Each gives an unbiased likelihood, and a biased gradient: the choice of ancestors has no
derivative.
"""

from typing import ClassVar

from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core.context import Context
from .._core.particles import Particles, evenly_weighted
from .ancestors import SCHEMES, Scheme, take
from .base import AbstractCopyingResampler, TrialMove


class AbstractDiscreteResampler(AbstractCopyingResampler):
    has_unbiased_likelihood = True
    has_consistent_gradient = False
    scheme: ClassVar[Scheme]

    def ancestors(self, log_weights: Float[Array, " n"], *, key: PRNGKeyArray) -> Int[Array, " n"]:
        """The index of the particle that each new one copies."""
        return SCHEMES[self.scheme](log_weights, key)

    def _copy(
        self, move: TrialMove | None, particles: Particles, ctx: Context | None, key: PRNGKeyArray
    ) -> tuple[Particles, Int[Array, " n"]]:
        chosen = self.ancestors(particles.log_weights, key=key)
        return evenly_weighted(take(particles.values, chosen), particles.log_weights), chosen


class MultinomialResampler(AbstractDiscreteResampler):
    """Classical resampling that draws every ancestor independently, in O(N log N) time.

    It is the simplest classical scheme and the noisiest, so prefer [`dsmc.SystematicResampler`][].
    The likelihood is unbiased. The gradient is biased, because the choice of ancestors has no
    derivative.
    """

    scheme = "multinomial"


class StratifiedResampler(AbstractDiscreteResampler):
    """Classical resampling with one independent draw from each of N strata, in O(N) time.

    The strata are equal slices of the cumulative weights. The likelihood is unbiased. The gradient
    is biased, because the choice of ancestors has no derivative.
    """

    scheme = "stratified"


class SystematicResampler(AbstractDiscreteResampler):
    """Classical resampling from a single uniform draw.

    It reads the ancestors from N evenly spaced points on the cumulative weights, with one random
    offset. A particle of weight w gets Nw copies, rounded up or down. It takes O(N) time, and works
    with any dtype of state.

    The likelihood is unbiased. The gradient is biased, because the choice of ancestors has no
    derivative, unless the model is wrapped in [`dsmc.Marginal`][].
    """

    scheme = "systematic"


class ResidualResampler(AbstractDiscreteResampler):
    """Classical resampling that first keeps ⌊Nw⌋ copies of each particle of weight w.

    The remaining ancestors are drawn independently, in proportion to the weight left over. The
    likelihood is unbiased. The gradient is biased, because the choice of ancestors has no
    derivative.
    """

    scheme = "residual"
