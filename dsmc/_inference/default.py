"""The resampler that runs when none is given."""

import equinox as eqx
import jax
import jax.random as jr
from jaxtyping import PyTree

from .._core.context import Context
from .._core.supports import has_discrete
from .._feynman_kac.base import Model, needs_ancestry
from .._feynman_kac.bootstrap import as_feynman_kac
from .._feynman_kac.supports import state_supports
from .._resampling.base import AbstractResampler
from .._resampling.block import BlockResampler
from .._resampling.classical import SystematicResampler
from .._resampling.diffusion.resampler import DiffusionResampler
from .._resampling.projected import ProjectedResampler

_MOST_DENSE = 512


def default_resampler(
    model: Model, num_particles: int, y: PyTree, ctx: Context
) -> AbstractResampler:
    """What the filter will choose, given the first row of the series and its context."""
    draw = lambda: as_feynman_kac(model).init_cloud(y, ctx, 1, key=jr.key(0))[0]
    x = eqx.filter_eval_shape(lambda: jax.tree.map(lambda x: x[0], draw()))
    return resampler_for(model, num_particles, has_discrete(state_supports(model, ctx, x)))


def resampler_for(model: Model, num_particles: int, discrete: bool) -> AbstractResampler:
    if needs_ancestry(model):
        return SystematicResampler()
    return ProjectedResampler() if discrete else scalable(DiffusionResampler(), num_particles)


def scalable(resampler: AbstractResampler, num_particles: int) -> AbstractResampler:
    """A resampler of quadratic cost, in blocks where there are many particles."""
    return resampler if num_particles <= _MOST_DENSE else BlockResampler(resampler)
