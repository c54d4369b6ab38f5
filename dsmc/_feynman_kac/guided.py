import abc
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from .._core.context import Context
from .._distributions import trees
from .._distributions.base import Distribution
from .._distributions.built_in import PointMass
from .._distributions.score import add_score
from .base import Move
from .bootstrap import AbstractStateSpaceFilter
from .state_space import AbstractProposal, AbstractStateSpaceModel, method_name


class AbstractModelProposal(AbstractProposal):
    """A proposal built on the model's own distributions.

    It is stored without the model, and `Guided` binds its own at each use. So training sees one
    copy of each parameter.
    """

    model: eqx.AbstractVar[AbstractStateSpaceModel | None]

    def bind(self, model: AbstractStateSpaceModel) -> Self:
        """This proposal for `model`, to call outside a filter."""
        return eqx.tree_at(lambda p: p.model, self, model, is_leaf=lambda node: node is None)

    def _bound_model(self) -> AbstractStateSpaceModel:
        if self.model is None:
            raise ValueError(
                f"This `{type(self).__name__}` has no model. Use it in `dsmc.Guided(model, "
                "proposal)`, or call `proposal.bind(model)`."
            )
        return self.model


class AbstractReweighted(eqx.Module):
    """A proposal's distribution that knows its own weight, so that the model's needs no density."""

    @abc.abstractmethod
    def sample_with_log_ratio(self, key: PRNGKeyArray) -> Move:
        """A draw, and the log of the model's density there over this one's."""


class Guided(AbstractStateSpaceFilter):
    """Moves particles by a proposal, and weighs by observation × transition / proposal.

    Choose it when observations are sharp beside the process noise. The model's initial distribution
    and transition need densities, or to be a [`dsmc.PointMass`][], which needs no proposal.
    """

    model: AbstractStateSpaceModel
    proposal: AbstractProposal

    def __check_init__(self):
        check_proposal(self.proposal)

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        propose = lambda y: self._proposal().initial(y, ctx)
        return self._move(self.model.initial(ctx), propose, "initial", None, y, ctx, key)

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        propose = lambda y: self._proposal().transition(x, y, ctx)
        return self._move(self.model.transition(x, ctx), propose, "transition", x, y, ctx, key)

    def _proposal(self) -> AbstractProposal:
        if isinstance(self.proposal, AbstractModelProposal):
            return self.proposal.bind(self.model)
        return self.proposal

    def _move(
        self,
        prior: Distribution,
        propose: Callable[[PyTree], Distribution],
        method: str,
        last_x: PyTree,
        y: PyTree,
        ctx: Context,
        key: PRNGKeyArray,
    ) -> Move:
        ours, theirs = method_name(self.model, method), method_name(self.proposal, method)
        unguided, unguided_score = trees.sample_scored(prior, key, ours, like=last_x)
        parts = jax.tree.leaves(prior, is_leaf=trees.is_distribution)
        if all(isinstance(part, PointMass) for part in parts):
            return unguided, self.log_observation(unguided, y, ctx)

        def guided(y: PyTree) -> Move:
            proposal = propose(y)
            if isinstance(proposal, AbstractReweighted):
                return proposal.sample_with_log_ratio(key)
            x, score = trees.sample_scored(proposal, key, theirs, like=unguided)
            log_ratio = trees.log_density(prior, x, ours) - trees.log_density(proposal, x, theirs)
            # A discrete proposal's score cancels its derivative in the ratio, as it must.
            return x, add_score(log_ratio, score)

        if self.proposal.handles_missing:
            x, log_ratio = guided(y)
        else:
            is_missing, filled = fill_missing(y)
            no_ratio = add_score(jnp.zeros_like(jax.eval_shape(guided, filled)[1]), unguided_score)
            x, log_ratio = jax.lax.cond(
                is_missing, lambda: (unguided, no_ratio), lambda: guided(filled)
            )
        return x, log_ratio + self.log_observation(x, y, ctx)


def check_proposal(proposal: AbstractProposal) -> None:
    if not isinstance(proposal, AbstractProposal):
        raise TypeError(
            "`proposal` must be an instance of `dsmc.AbstractProposal`, "
            f"not {type(proposal).__name__}."
        )


def fill_missing(y: PyTree) -> tuple[Bool[Array, ""], PyTree]:
    """Whether any element is missing, and `y` with 1 in place of each that is."""
    is_missing = jnp.any(jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(y)]))
    return is_missing, jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 1, leaf), y)
