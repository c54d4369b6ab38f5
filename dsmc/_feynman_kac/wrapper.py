import equinox as eqx
from jaxtyping import PRNGKeyArray, PyTree

from .._core.context import Context
from .._core.particles import Particles
from .._core.results import RESULTS
from .base import AbstractFeynmanKac, CloudMove, Move
from .bootstrap import as_feynman_kac
from .state_space import AbstractStateSpaceModel


class AbstractWrapper(AbstractFeynmanKac):
    """A Feynman–Kac model that does as `model` does, except where a subclass overrides it."""

    model: eqx.AbstractVar[AbstractFeynmanKac | AbstractStateSpaceModel]

    def __check_init__(self):
        self._inner()

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self._inner().init(y, ctx, key=key)

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self._inner().step(x, y, ctx, key=key)

    def init_cloud(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        return self._inner().init_cloud(y, ctx, num_particles, key=key)

    def before_resampling(self, particles: Particles, y: PyTree, ctx: Context) -> Particles:
        return self._inner().before_resampling(particles, y, ctx)

    def step_cloud(
        self,
        ancestors: Particles,
        previous: Particles,
        y: PyTree,
        ctx: Context,
        *,
        key: PRNGKeyArray,
    ) -> CloudMove:
        return self._inner().step_cloud(ancestors, previous, y, ctx, key=key)

    def check_observation(self, x: PyTree, y: PyTree, ctx: Context) -> RESULTS:
        return self._inner().check_observation(x, y, ctx)

    def _inner(self) -> AbstractFeynmanKac:
        return as_feynman_kac(self.model)
