"""The filter that a state-space model gets by default."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.context import Context, initial_context
from .._distributions.built_in import AbstractDistribution, PointMass
from .._distributions.trees import is_distribution
from .base import Move
from .bootstrap import AbstractStateSpaceFilter, Bootstrap
from .exact import exact_move
from .marginal import BLOCK_SIZE, Marginal
from .state_space import AbstractStateSpaceModel


class Adapted(AbstractStateSpaceFilter):
    """Draws each state given its observation if that can be done exactly, or as `Bootstrap`."""

    model: AbstractStateSpaceModel

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self.step(None, y, ctx, key=key)

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        exact = exact_move(self.model, x, y, ctx, key)
        return exact or Bootstrap(self.model).step(x, y, ctx, key=key)

    def for_jumps(self, x: PyTree, ctx: Context) -> Marginal | None:
        """A projection alone would blur the jump's effect. Every part needs a known density."""
        split = lambda distribution: jax.tree.leaves(distribution, is_leaf=is_distribution)
        first = split(self.model.initial(initial_context(ctx)))
        parts = [part for part in first if not isinstance(part, PointMass)]
        jax.eval_shape(lambda x: parts.extend(split(self.model.transition(x, ctx))), x)
        # NumPyro's have `arg_constraints`.
        known = lambda x: isinstance(x, AbstractDistribution) or hasattr(x, "arg_constraints")
        suits = all(known(part) and not isinstance(part, PointMass) for part in parts)
        return _AdaptedMarginal(self.model, block_size=BLOCK_SIZE) if suits else None


class _AdaptedMarginal(Marginal):
    """The values of `Adapted`, whatever they are, with the gradient of `Marginal`."""

    def _checked(self, log_potentials: Array, log_density: Array) -> Float[Array, " n"]:
        return log_potentials

    def _sampler(self, guard: Callable) -> AbstractStateSpaceFilter:
        return Adapted(guard(self.model))
