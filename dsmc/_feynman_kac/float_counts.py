"""Runs a ready-made model of integers in floats, which can carry derivatives."""

import jax
from jaxtyping import PyTree

from .._core.context import Context
from .._distributions.base import Distribution
from .._distributions.built_in import PointMass
from .state_space import AbstractStateSpaceModel


class FloatCounts(AbstractStateSpaceModel):
    """`model` starts from a point mass, and its methods take counts of either type."""

    model: AbstractStateSpaceModel

    def initial(self, ctx: Context) -> PointMass:
        start = self.model.initial(ctx)
        assert isinstance(start, PointMass)
        return PointMass(jax.tree.map(lambda x: x.astype(ctx.time.dtype), start.value))

    def transition(self, x: PyTree, ctx: Context) -> Distribution:
        return self.model.transition(x, ctx)

    def observation(self, x: PyTree, ctx: Context) -> Distribution:
        return self.model.observation(x, ctx)
