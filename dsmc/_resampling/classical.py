"""The classical schemes. They copy particles, so any dtype of state will do.

Each gives an unbiased likelihood, and a biased gradient: the choice of ancestors has no
derivative.
"""

import abc

from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core.checks import typechecked
from .._core.context import Context
from .._core.particles import Particles, check_particles, evenly_weighted
from . import ancestors
from .base import AbstractResampler


class AbstractDiscreteResampler(AbstractResampler):
    has_unbiased_likelihood = True
    has_consistent_gradient = False
    is_smooth = False
    copies_particles = True

    @abc.abstractmethod
    def ancestors(self, log_weights: Float[Array, " n"], *, key: PRNGKeyArray) -> Int[Array, " n"]:
        """The index of the particle that each new one copies."""

    @typechecked
    def __call__(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> Particles:
        check_particles(particles)
        chosen = self.ancestors(particles.log_weights, key=key)
        return evenly_weighted(ancestors.take(particles.values, chosen), particles.log_weights)


class MultinomialResampler(AbstractDiscreteResampler):
    """Draws every ancestor independently. The noisiest scheme, in O(N log N) time."""

    def ancestors(self, log_weights: Float[Array, " n"], *, key: PRNGKeyArray) -> Int[Array, " n"]:
        return ancestors.multinomial(log_weights, key)


class StratifiedResampler(AbstractDiscreteResampler):
    """Draws one ancestor from each of N equal strata of the weights, in O(N) time."""

    def ancestors(self, log_weights: Float[Array, " n"], *, key: PRNGKeyArray) -> Int[Array, " n"]:
        return ancestors.stratified(log_weights, key)


class SystematicResampler(AbstractDiscreteResampler):
    """Stratified resampling with one offset for all strata. The choice if no gradient is needed."""

    def ancestors(self, log_weights: Float[Array, " n"], *, key: PRNGKeyArray) -> Int[Array, " n"]:
        return ancestors.systematic(log_weights, key)


class ResidualResampler(AbstractDiscreteResampler):
    """Keeps ⌊Nw⌋ copies of each particle, and draws the rest independently."""

    def ancestors(self, log_weights: Float[Array, " n"], *, key: PRNGKeyArray) -> Int[Array, " n"]:
        return ancestors.residual(log_weights, key)
