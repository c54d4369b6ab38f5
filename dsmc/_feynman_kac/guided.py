import abc
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._core.checks import defined_after
from .._core.context import Context
from .._core.particles import Particles
from .._distributions import trees
from .._distributions.base import Distribution
from .._distributions.built_in import PointMass
from .._distributions.score import add_score
from .._numerics import random
from .._numerics.attention import matmul
from .._numerics.score import derivative_only
from .base import CloudMove, Model, Move
from .bootstrap import AbstractStateSpaceFilter, Bootstrap
from .exact import exact_move
from .held import hold
from .missing import can_be_missing, fill_missing
from .proposals.base import AbstractProposal
from .state_space import AbstractStateSpaceModel, method_name, prior_of

# A state, its log-potential or a term of that, and the score term of the proposal's draw.
_Scored = tuple[PyTree, Array, Float[Array, ""]]


class AbstractReweighted(eqx.Module):
    """A proposal's distribution that knows its own weight, so that the model's needs no density."""

    @abc.abstractmethod
    def sample_with_log_ratio(self, key: PRNGKeyArray) -> Move:
        """A draw, and the log of the model's density there over this one's."""


class Guided(AbstractStateSpaceFilter):
    """A filter that draws particles from a proposal, which can take the observation into account.

    Choose it when the observations are precise compared with the process noise, so that most of a
    bootstrap filter's particles would get a negligible weight. Each particle's weight is multiplied
    by observation density × transition density / proposal density, so the filter still estimates
    the model's own likelihood.

    The model must have a density for each part of the state that the proposal draws. The model
    itself draws any part that the proposal leaves out, and any part that is a [`dsmc.PointMass`][].

    **Arguments:**

    - `model`: a state-space model.
    - `proposal`: a [`dsmc.AbstractProposal`][], such as `dsmc.OptimalGaussianProposal()`.
    - `kl_weight`: a factor on log(transition density / proposal density), for KL annealing with the
        `schedule` of [`dsmc.fit`][]. It is not trained. With any value but 1 or `None`, the filter
        no longer estimates the model's likelihood.
    """

    model: AbstractStateSpaceModel
    proposal: AbstractProposal
    kl_weight: ArrayLike | None = eqx.field(default=None, kw_only=True, metadata={"frozen": True})
    keeps_likelihood = property(lambda self: self.kl_weight is None)
    sees_future = property(lambda self: self.proposal.sees_future)
    interacts = False

    def __check_init__(self):
        check_proposal(self.proposal)

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self._move(None, y, ctx, key)[:2]

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self._move(x, y, ctx, key)[:2]

    def init_cloud(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        if not self._trains_proposal():
            return super().init_cloud(y, ctx, num_particles, key=key)
        return self._move_all(
            Particles(None, jnp.zeros(num_particles, ctx.time.dtype)), y, ctx, key
        )

    def step_cloud(
        self,
        ancestors: Particles,
        previous: Particles,
        y: PyTree,
        ctx: Context,
        *,
        key: PRNGKeyArray,
    ) -> CloudMove:
        if not self._trains_proposal():
            return super().step_cloud(ancestors, previous, y, ctx, key=key)
        return self._move_all(ancestors, y, ctx, key)

    def for_filtering(self) -> AbstractStateSpaceFilter:
        return Bootstrap(self.model) if self.sees_future else self

    def _trains_proposal(self) -> bool:
        has_parameters = any(map(eqx.is_inexact_array, jax.tree.leaves(self.proposal)))
        own_moves = (defined_after(type(self), x, f"{x}_cloud") for x in ("init", "step"))
        return has_parameters and not any(own_moves)

    def _move_all(self, old: Particles, y: PyTree, ctx: Context, key: PRNGKeyArray) -> CloudMove:
        """Adds the gradient of a proposal's discrete draws, which no one weight can carry.

        The likelihood's estimate has the same mean for every proposal, but its logarithm does not.
        Each draw's score is multiplied by what that particle adds to the logarithm of this step's
        estimate, less its weight. That is the gradient of the mean of that logarithm.
        """
        move = lambda x, key: self._move(x, y, ctx, key)
        x, log_potentials, scores = jax.vmap(move)(old.values, random.split(key, old.num_particles))
        log_weights = old.log_weights + log_potentials.astype(old.log_weights.dtype)
        weights = jax.lax.stop_gradient(jnp.nan_to_num(jax.nn.softmax(log_weights)))
        # A particle that has all the weight would get infinite credit.
        others = jnp.maximum(1 - weights, jnp.finfo(weights.dtype).eps)
        credit = -jnp.log(others) - weights
        return x, add_score(
            log_potentials, derivative_only(matmul(credit, scores.astype(credit.dtype)))
        )

    def _move(self, last_x: PyTree, y: PyTree, ctx: Context, key: PRNGKeyArray) -> _Scored:
        zero = jnp.zeros_like(ctx.time)
        may_be_exact = self.proposal.is_optimal and self.kl_weight is None
        if may_be_exact and (exact := exact_move(self.model, last_x, y, ctx, key)):
            return exact[0], jnp.asarray(exact[1]), zero
        prior, ours = prior_of(self.model, last_x, ctx)
        theirs = method_name(self.proposal, "initial" if last_x is None else "transition")
        unguided, unguided_score = trees.sample_scored(prior, key, ours, last_x, ctx.by_density)
        parts = jax.tree.leaves(prior, is_leaf=trees.is_distribution)
        if all(isinstance(part, PointMass) for part in parts):
            return unguided, self.log_observation(unguided, y, ctx), zero

        def guided(y: PyTree) -> _Scored:
            proposal = self.proposal.propose(self.model, prior, last_x, y, ctx)
            if isinstance(proposal, AbstractReweighted):
                x, log_ratio = proposal.sample_with_log_ratio(key)
                if ctx.by_density:
                    x, log_ratio = hold(prior, x, jnp.asarray(log_ratio), ours)
                return x, self._weighted(log_ratio), zero
            proposal = _completed(prior, proposal)
            x, score = trees.sample_scored(proposal, key, theirs, unguided, ctx.by_density)
            log_ratio = trees.log_density(_without_shared(prior, proposal), x, ours)
            log_ratio -= trees.log_density(_without_shared(proposal, prior), x, theirs)
            # A discrete proposal's score cancels its derivative in the ratio, as it must.
            return x, add_score(self._weighted(log_ratio), score), score.astype(zero.dtype)

        if self.proposal.handles_missing or not can_be_missing(y):
            x, log_ratio, score = guided(y)
        else:
            is_missing, filled = fill_missing(y)
            no_ratio = add_score(jnp.zeros_like(jax.eval_shape(guided, filled)[1]), unguided_score)
            x, log_ratio, score = jax.lax.cond(
                is_missing, lambda: (unguided, no_ratio, zero), lambda: guided(filled)
            )
        return x, log_ratio + self.log_observation(x, y, ctx), score

    def _weighted(self, log_ratio: ArrayLike) -> Array:
        ratio = jnp.asarray(log_ratio)
        return ratio if self.kl_weight is None else jnp.asarray(self.kl_weight, ratio.dtype) * ratio

    def replace_filter(self, build: Callable) -> Model | None:
        return super().replace_filter(build) if self.kl_weight is None else None


class _Cancels(eqx.Module):
    """Stands in a ratio of densities for a part that the model draws itself."""

    def log_prob(self, x: PyTree) -> Array:
        return jnp.asarray(0.0)


def _completed(prior: Distribution, proposal: Distribution | None) -> Distribution:
    """The proposal, with the model's own distribution for each part that is left to the model."""
    if proposal is None or (isinstance(prior, PointMass) and isinstance(proposal, PointMass)):
        return prior
    if isinstance(prior, Mapping) and isinstance(proposal, Mapping):
        proposal = dict.fromkeys(prior) | dict(proposal)
    if trees.is_distribution(prior) or trees.is_distribution(proposal):
        return proposal
    children = lambda tree: jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)
    (ours, structure), (theirs, other) = children(prior), children(proposal)
    # A draw from a proposal of another structure gives the better message.
    return structure.unflatten(map(_completed, ours, theirs)) if structure == other else proposal


def _without_shared(distribution: Distribution, other: Distribution) -> Distribution:
    """Parts that the two have in common at one place cancel, and so need no density."""
    places = lambda tree: jax.tree.leaves_with_path(tree, is_leaf=trees.is_distribution)
    shared = dict(places(other))
    cancel = lambda path, part: _Cancels() if shared.get(path) is part else part
    return jax.tree.map_with_path(cancel, distribution, is_leaf=trees.is_distribution)


def check_proposal(proposal: AbstractProposal) -> None:
    if not isinstance(proposal, AbstractProposal):
        raise TypeError(
            "`proposal` must be an instance of `dsmc.AbstractProposal`, "
            f"not {type(proposal).__name__}."
        )
