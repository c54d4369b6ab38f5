from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from .._core import laws
from .._core.context import Context
from .._core.distributions import Distribution
from .base import Move
from .bootstrap import AbstractStateSpaceFilter
from .state_space import AbstractProposal, AbstractStateSpaceModel, method_name


class Guided(AbstractStateSpaceFilter):
    """Moves particles by a proposal, and weighs by observation × transition / proposal.

    Choose it when observations are sharp beside the process noise. The model's initial law and
    transition need densities.
    """

    model: AbstractStateSpaceModel
    proposal: AbstractProposal

    def __check_init__(self):
        check_proposal(self.proposal)

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        propose = lambda y: self.proposal.initial(y, ctx)
        return self._move(self.model.initial(ctx), propose, "initial", None, y, ctx, key)

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        propose = lambda y: self.proposal.transition(x, y, ctx)
        return self._move(self.model.transition(x, ctx), propose, "transition", x, y, ctx, key)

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
        unguided = laws.sample(prior, key, ours, like=last_x)

        def guided(y: PyTree) -> Move:
            proposal = propose(y)
            x = laws.sample(proposal, key, theirs, like=unguided)
            return x, laws.log_density(prior, x, ours) - laws.log_density(proposal, x, theirs)

        if self.proposal.handles_missing:
            x, log_ratio = guided(y)
        else:
            gap = jnp.any(jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(y)]))
            filled = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 1, leaf), y)
            no_ratio = jnp.zeros_like(jax.eval_shape(guided, filled)[1])
            x, log_ratio = jax.lax.cond(gap, lambda: (unguided, no_ratio), lambda: guided(filled))
        return x, log_ratio + self.log_observation(x, y, ctx)


def check_proposal(proposal: AbstractProposal) -> None:
    if not isinstance(proposal, AbstractProposal):
        raise TypeError(
            "`proposal` must be an instance of `dsmc.AbstractProposal`, "
            f"not {type(proposal).__name__}."
        )
