"""A filter's settings, checked, and what runs when no resampler is named."""

import equinox as eqx
import jax
import jax.random as jr
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._core.checks import Count, check_count, check_number
from .._core.context import Context
from .._core.supports import has_discrete
from .._feynman_kac.adapted import Adapted
from .._feynman_kac.base import (
    AbstractFeynmanKac,
    Model,
    layers,
    needs_ancestry,
    supplies_gradient,
    unwrap,
)
from .._feynman_kac.bootstrap import Bootstrap, as_feynman_kac
from .._feynman_kac.observing import observers
from .._feynman_kac.previews import previewers, with_previews
from .._feynman_kac.state_space import AbstractStateSpaceModel
from .._feynman_kac.supports import state_supports
from .._numerics.blocks import with_automatic_axes
from .._resampling.base import AbstractResampler, check_resampler
from .._resampling.block import BlockResampler
from .._resampling.classical import SystematicResampler
from .._resampling.projected import ProjectedResampler

_MOST_DENSE = 512


class Filter(eqx.Module):
    """A model, and all that decides how it is filtered."""

    model: AbstractFeynmanKac
    resampler: AbstractResampler
    num_particles: int = eqx.field(static=True)
    ess_threshold: float = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    _wants_ancestors: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        num_particles: Count,
        resampler: AbstractResampler | None,
        ess_threshold: float,
        mesh: Mesh | None,
        save_history: bool = False,
    ):
        check_count("num_particles", num_particles)
        check_number("ess_threshold", ess_threshold, 0, 1)
        if resampler is not None:
            check_resampler(resampler)
        if mesh is not None and num_particles % mesh.size:
            raise ValueError(
                f"{num_particles} particles cannot be shared evenly by {mesh.size} devices. "
                f"Make `num_particles` a multiple of {mesh.size}."
            )
        self.model = as_feynman_kac(model) if resampler is not None else default_filter(model)
        _check_hooks_are_reached(model)
        self.resampler = resampler or default_resampler(model)
        if needs_ancestry(model) and not self.resampler.copies_particles:
            raise ValueError(
                "`Marginal` with a `block_size` needs each particle's ancestor, and "
                f"`{type(resampler).__name__}` does not declare that it copies particles. Leave "
                "`resampler` out, or pass `dsmc.SystematicResampler()`."
            )
        self.num_particles = int(num_particles)
        self.ess_threshold = float(ess_threshold)
        self.mesh = None if mesh is None else with_automatic_axes(mesh)
        self._wants_ancestors = save_history or needs_ancestry(model) or supplies_gradient(model)


def with_float_counts(pf: Filter) -> Filter:
    """The same draws with a less noisy gradient, for a model of integers that offers floats.

    Only the projected resampler gets them, since the others promise a gradient with no bias.
    """
    plain = type(pf.model) in (Adapted, Bootstrap)
    if not plain or not (offer := getattr(unwrap(pf.model), "_in_floats", None)):
        return pf
    if not isinstance(pf.resampler, ProjectedResampler) or pf.ess_threshold == 0:
        return pf
    return eqx.tree_at(lambda pf: unwrap(pf.model), pf, offer())


def default_filter(model: Model) -> AbstractFeynmanKac:
    """What runs when no resampler is named. A filter that is named runs as it is."""
    return Adapted(model) if isinstance(model, AbstractStateSpaceModel) else as_feynman_kac(model)


def default_resampler(model: Model) -> AbstractResampler:
    """A model that supplies its own gradient needs none from the resampler."""
    if needs_ancestry(model) or supplies_gradient(model):
        return SystematicResampler()
    return ProjectedResampler()


def scalable(resampler: AbstractResampler, num_particles: int) -> AbstractResampler:
    """A resampler of quadratic cost, in blocks where there are many particles."""
    return resampler if num_particles <= _MOST_DENSE else BlockResampler(resampler)


def has_discrete_state(model: Model, ys: PyTree, contexts: Context) -> bool:
    """As the filter will find it on this series. Nothing is computed."""
    found = []

    def trace() -> None:
        y, ctx = jax.tree.map(lambda x: x[0], (ys, with_previews(model, ys, contexts, None)))
        cloud, _ = as_feynman_kac(model).init_cloud(y, ctx, 1, key=jr.key(0))
        x = jax.tree.map(lambda x: x[0], cloud)
        found.append(has_discrete(state_supports(model, ctx, x, y=y)))

    jax.eval_shape(trace)
    return found[0]


def _check_hooks_are_reached(model: Model) -> None:
    """The filter finds a model within a model only in the field `model`."""
    for layer in layers(model):
        fields = vars(layer) if isinstance(layer, AbstractFeynmanKac) else {}
        for name, part in fields.items():
            if name == "model" or not isinstance(part, Model):
                continue
            if previewers(part) or (observers(part) and not observers(layer)):
                raise TypeError(
                    f"`{type(layer).__name__}.{name}` has an `after_observation` or a "
                    "`preview_series`, which the filter would never call. Name that field `model`."
                )
