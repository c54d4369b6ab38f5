"""The filter that a state-space model gets by default."""

import functools
from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.context import Context, initial_context
from .._core.particles import Particles
from .._distributions.built_in import AbstractDistribution, PointMass
from .._distributions.score import add_score, is_noiseless
from .._distributions.trees import is_distribution
from .._numerics.score import derivative_only
from .base import CloudMove, Move
from .bootstrap import AbstractStateSpaceFilter, Bootstrap
from .exact import exact_move
from .marginal import BLOCK_SIZE, Marginal, parents_of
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

    def init_cloud(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        return Adapted(self.model).init_cloud(y, ctx, num_particles, key=key)

    def step_cloud(
        self,
        ancestors: Particles,
        previous: Particles,
        y: PyTree,
        ctx: Context,
        *,
        key: PRNGKeyArray,
    ) -> CloudMove:
        """A noiseless element has no density, so at such a step a particle has just one parent."""
        averaged = functools.partial(super().step_cloud, ancestors, previous, y, ctx, key=key)

        def alone() -> CloudMove:
            assert ctx.ancestry is not None
            parents = parents_of(ancestors, previous, *ctx.ancestry)
            x, log_potentials = Adapted(self.model).step_cloud(parents, previous, y, ctx, key=key)
            return x, add_score(log_potentials, derivative_only(parents.log_weights))

        def lacks_noise(x: PyTree) -> Array:
            parts = jax.tree.leaves(self.model.transition(x, ctx), is_leaf=is_distribution)
            return jnp.stack([is_noiseless(part).any() for part in parts]).any()

        is_singular = eqxi.unvmap_any(jax.vmap(lacks_noise)(ancestors.values).any())
        return jax.lax.cond(is_singular, alone, averaged)

    def _checked(self, log_potentials: Array, log_density: Array) -> Float[Array, " n"]:
        return log_potentials

    def _sampler(self, guard: Callable) -> AbstractStateSpaceFilter:
        return Adapted(guard(self.model))
