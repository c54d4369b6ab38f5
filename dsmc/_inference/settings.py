"""A filter's settings, checked, and what runs when no resampler is named."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._core.checks import MOST, Count, check_count, check_number
from .._core.context import Context
from .._core.particles import one_particle
from .._core.supports import has_discrete
from .._feynman_kac.adapted import Adapted
from .._feynman_kac.base import AbstractFeynmanKac, Model
from .._feynman_kac.bootstrap import as_feynman_kac
from .._feynman_kac.state_space import AbstractStateSpaceModel
from .._feynman_kac.supports import state_supports
from .._numerics.blocks import with_automatic_axes
from .._resampling.base import AbstractResampler, check_resampler
from .._resampling.block import BlockResampler
from .._resampling.classical import SystematicResampler
from .._resampling.projected import ProjectedResampler

_MOST_DENSE = 512


class Filter(eqx.Module):
    """A model, and all that decides how it is filtered.

    With `values_only` it gives the same values, but does not trace what only a derivative needs.
    """

    model: AbstractFeynmanKac
    resampler: AbstractResampler
    num_particles: int = eqx.field(static=True)
    ess_threshold: float = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    follows_ancestors: bool = eqx.field(static=True)
    values_only: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        model: Model,
        num_particles: Count,
        resampler: AbstractResampler | None,
        ess_threshold: float,
        mesh: Mesh | None,
        save_history: bool = False,
        values_only: bool = False,
    ):
        check_count("num_particles", num_particles, maximum=MOST)
        check_number("ess_threshold", ess_threshold, 0, 1)
        if resampler is not None:
            check_resampler(resampler)
        if mesh is not None and num_particles % mesh.size:
            raise ValueError(
                f"{num_particles} particles cannot be shared evenly by {mesh.size} devices. "
                f"Make `num_particles` a multiple of {mesh.size}."
            )
        if isinstance(model, AbstractStateSpaceModel) and resampler is None:
            model = Adapted(model)
        self.model = model = as_feynman_kac(model)
        # A model that supplies its own gradient needs none from the resampler.
        reads_ancestors = model.needs_ancestry or model.supplies_gradient
        default = SystematicResampler() if reads_ancestors else ProjectedResampler()
        self.resampler, self.values_only = resampler or default, values_only
        if values_only and type(self.resampler) is ProjectedResampler:
            self.resampler = SystematicResampler()
        if model.needs_ancestry and not self.resampler.copies_particles:
            raise ValueError(
                f"`{type(model).__name__}` needs each particle's ancestor, and "
                f"`{type(resampler).__name__}` does not declare that it copies particles. Leave "
                "`resampler` out, or pass `dsmc.SystematicResampler()`."
            )
        self.num_particles = int(num_particles)
        self.ess_threshold = float(ess_threshold) if model.needs_resampling else 0.0
        self.mesh = None if mesh is None else with_automatic_axes(mesh)
        copies = bool(self.resampler.copies_particles) or self.ess_threshold == 0
        self.follows_ancestors = copies and (save_history or reads_ancestors)


def scalable(resampler: AbstractResampler, num_particles: int) -> AbstractResampler:
    """A resampler of quadratic cost, in blocks where there are many particles."""
    return resampler if num_particles <= _MOST_DENSE else BlockResampler(resampler)


def has_discrete_state(model: Model, ys: PyTree, contexts: Context) -> bool:
    """As the filter will find it on this series. Nothing is computed."""
    found, own = [], as_feynman_kac(model)

    def trace() -> None:
        previewed = own.add_previews(ys, contexts, jnp.asarray(len(contexts.index), "int32"))
        y, ctx = jax.tree.map(lambda x: x[0], (ys, previewed))
        x = one_particle(own.init_cloud(y, ctx, 1, key=jr.key(0))[0])
        found.append(has_discrete(state_supports(own, ctx, x)))

    jax.eval_shape(trace)
    return found[0]
