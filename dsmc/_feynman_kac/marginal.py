import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._core.checks import check_count
from .._core.context import Context
from .._core.particles import Particles, is_negligible, replace_negligible
from .._distributions import trees
from .._distributions.base import Distribution
from .._distributions.built_in import PointMass
from .._numerics.score import derivative_only, held_fixed, refuse_derivative
from .base import CloudMove, Move
from .bootstrap import AbstractStateSpaceFilter, Bootstrap
from .guided import Guided, check_proposal
from .held import keep_fixed
from .predictive import Remembering, log_predictive, log_predictive_in_blocks
from .proposals.base import AbstractProposal
from .state_space import AbstractStateSpaceModel, method_name

# For the same computing time, this size is usually the most accurate.
BLOCK_SIZE = 8


class Marginal(AbstractStateSpaceFilter):
    """A filter whose gradient averages over every parent that each particle might have had.

    The gradient comes from the model's densities, and no derivative passes through a particle's
    value or through resampling. It is therefore stable on chaotic and multimodal models, and works
    with integer states. It is noisy if the process noise is very small.

    The initial distribution and the transition must have densities, and a gradient that moves
    the edge of a support is refused. The initial state may be a [`dsmc.PointMass`][]. A
    real-valued part of the transition may be one only in a model that has an `after_observation`,
    which needs it to carry its memory forward, and the resampler must then copy particles.

    The log-likelihood and the particles are those of `Bootstrap(model)` or
    `Guided(model, proposal)`, at the same cost. The gradient takes O(N²) time per step, or O(NB)
    with blocks of size B, and is consistent in both cases. The default resampler is
    [`dsmc.SystematicResampler`][], since a differentiable one would add only cost and bias.

    This is the estimator of Poyiadjis, Doucet and Singh (2011), in the form given by Ścibior and
    Wood (2021).

    **Arguments:**

    - `model`: a state-space model.
    - `proposal`: an optional proposal, as in [`dsmc.Guided`][]. Its own parameters get no gradient.
    - `block_size`: B. Each particle then averages over only B resampled particles, including its
        own parent, as in PaRIS (Olsson and Westerborn, 2017). The default is to average over all N,
        but for the same computing time `block_size=8` is usually more accurate. Blocks need a
        resampler that copies particles.
    """

    model: AbstractStateSpaceModel
    proposal: AbstractProposal | None = None
    block_size: int | None = eqx.field(default=None, static=True)
    supplies_gradient = True
    needs_ancestry = property(lambda self: self.block_size is not None)
    sees_future = property(lambda self: self.proposal is not None and self.proposal.sees_future)

    def __check_init__(self):
        if self.proposal is not None:
            check_proposal(self.proposal)
        if self.block_size is not None:
            check_count("block_size", self.block_size)

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self._sampler(_unreachable).init(y, ctx, key=key)

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self._sampler(_unreachable).step(x, y, ctx, key=key)

    def init_cloud(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        x, log_potentials = jax.lax.stop_gradient(
            self._sampler(held_fixed).init_cloud(y, held_fixed(ctx), num_particles, key=key)
        )
        log_prior = jax.vmap(lambda x: self._log_density(self.model.initial(ctx), x, "initial"))
        log_potentials = self._checked(log_potentials, log_prior(x))
        x = jax.vmap(lambda x: keep_fixed(self.model.initial(ctx), x))(x)
        return x, log_potentials + self._score(Particles(x, log_potentials), log_prior, y, ctx)

    def for_filtering(self) -> "Marginal":
        return dataclasses.replace(self, proposal=None) if self.sees_future else self

    def step_cloud(
        self,
        ancestors: Particles,
        previous: Particles,
        y: PyTree,
        ctx: Context,
        *,
        key: PRNGKeyArray,
    ) -> CloudMove:
        fixed = held_fixed((ancestors, previous, y, ctx))
        moves = self._sampler(held_fixed).step_cloud(*fixed, key=key)
        x, log_potentials = jax.lax.stop_gradient(moves)
        parents = None if ctx.ancestry is None else parents_of(ancestors, previous, *ctx.ancestry)
        model = self.model
        if parents is not None and model.has_after_observation:
            keep = lambda old, new: keep_fixed(self.model.transition(old, ctx), new)
            model, x = Remembering(model), jax.vmap(keep)(parents.values, x)
        # A state that stays put at a tied time has no density, and keeps its parent's derivative.
        is_still = (ctx.dt == 0) & (parents is not None) & _are_equal(ancestors.values, x)
        moving = dataclasses.replace(ctx, dt=jnp.where(is_still, 1, ctx.dt))
        own = lambda old, new: self._log_density(model.transition(old, moving), new, "transition")
        log_potentials = self._checked(log_potentials, jax.vmap(own)(ancestors.values, x))

        def log_prior(x: PyTree) -> Float[Array, " n"]:
            if self.block_size is None or parents is None:
                found = log_predictive(model, _finite(previous), x, moving)
            else:
                found = log_predictive_in_blocks(
                    model, _finite(parents), x, moving, self.block_size
                )
            return found if parents is None else jnp.where(is_still, parents.log_weights, found)

        log_weights = ancestors.log_weights + log_potentials.astype(ancestors.log_weights.dtype)
        return x, log_potentials + self._score(Particles(x, log_weights), log_prior, y, ctx)

    def _checked(self, log_potentials: Array, log_density: Array) -> Float[Array, " n"]:
        """A scale of 0 has no density. It must fail the filter, and not only spoil the gradient."""
        is_fine = (log_density < jnp.inf) | (log_potentials == -jnp.inf)
        return jnp.where(is_fine, log_potentials, jnp.nan)

    def _sampler(self, guard: Callable) -> AbstractStateSpaceFilter:
        model, proposal = guard((self.model, self.proposal))
        return Bootstrap(model) if proposal is None else Guided(model, proposal)

    def _score(
        self, particles: Particles, log_prior: Callable[[PyTree], Array], y: PyTree, ctx: Context
    ) -> Float[Array, " n"]:
        """Zero, with the derivative of the unnormalised filtering density at each particle."""
        # A zero-weight particle's derivative counts for nothing, but may be NaN.
        x = replace_negligible(particles, is_negligible(particles.log_weights))
        observed = jax.vmap(lambda x: self.log_observation(x, y, ctx))(x)
        return derivative_only(observed + log_prior(x).astype(observed.dtype))

    def _log_density(self, distribution: Distribution, x: PyTree, method: str) -> Float[Array, ""]:
        try:
            parts = jax.tree.leaves(distribution, is_leaf=trees.is_distribution)
            fixed = jax.tree.leaves([part for part in parts if isinstance(part, PointMass)])
            if method == "transition" and any(map(eqx.is_inexact_array, fixed)):
                name = method_name(self.model, method)
                raise trees.NoDensityError(f"`{name}` returned a PointMass, which has no density.")
            return trees.log_density(distribution, x, method_name(self.model, method))
        except trees.NoDensityError as error:
            raise trees.NoDensityError(
                f"{error} `Marginal` needs one. Pass the model itself, without `Marginal`."
            ) from None


def _unreachable(parts: PyTree) -> PyTree:
    return refuse_derivative(
        parts,
        "`Marginal` finds its gradient from all the particles together, so it has none when its "
        "`init` or `step` is called for one. Make the model around it a `dsmc.AbstractWrapper`, "
        "and override `after_move` or `step_cloud` there.",
    )


def parents_of(
    ancestors: Particles, previous: Particles, index: Int[Array, " n"], chosen_by: Array
) -> Particles:
    """The ancestors as a sample of the last filtering distribution, and with its derivative."""
    copied = jax.tree.map(lambda x: x[index], previous)
    log_weights = jax.lax.stop_gradient(ancestors.log_weights - chosen_by) + copied.log_weights
    return Particles(
        copied.values, jnp.where(ancestors.log_weights == -jnp.inf, -jnp.inf, log_weights)
    )


def _are_equal(old: PyTree, new: PyTree) -> Bool[Array, ""]:
    return jnp.stack(jax.tree.leaves(jax.tree.map(jnp.array_equal, old, new))).all()


def _finite(particles: Particles) -> Particles:
    negligible = is_negligible(particles.log_weights)
    log_weights = jnp.where(negligible, -jnp.inf, particles.log_weights)
    return Particles(replace_negligible(particles, negligible), log_weights)
