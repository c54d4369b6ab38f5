"""The one list of gradient estimators, from which fits choose and which diagnostics compare."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax

from .._feynman_kac.base import Model
from .._feynman_kac.bootstrap import AbstractStateSpaceFilter, as_feynman_kac
from .._feynman_kac.ensemble.filter import EnsembleKalman
from .._feynman_kac.guided import Guided
from .._feynman_kac.marginal import BLOCK_SIZE, Marginal
from .._feynman_kac.twisting.twisted import Twisted
from .._inference.settings import scalable
from .._resampling.base import AbstractResampler
from .._resampling.classical import SystematicResampler
from .._resampling.projected import ProjectedResampler
from .._resampling.stop_gradient import StopGradientResampler
from .panel import Panel

# A twist has a d × d matrix for each row. With more numbers than this, it must be asked for.
_MOST_TWISTED = 10**6
# On a smaller state, an approximation is no better a remedy than more particles.
_LEAST_FOR_ENSEMBLE = 10
# How dsmc and JAX refuse an estimator that needs a density or a derivative which the model lacks,
# how a wrapper fails around another filter, and a model at the further points that a twist tries.
DOES_NOT_APPLY = TypeError, ValueError, NotImplementedError, AttributeError, eqx.EquinoxRuntimeError

# What stands round the state-space model: its own proposal, another filter, or nothing.
Sampler = Literal["own", "marginal", "twisted", "ensemble", "bare"]


class Choice(NamedTuple):
    """A resampler and a sampler. `None` stands for the default, and for the model as given."""

    name: str
    resampler: AbstractResampler | None = None
    sampler: Sampler | None = None
    reason: str = ""
    # Whether a job must stay with it to the end.
    final: bool = False

    def wrap(self, model: Model | Panel) -> Any:
        """The model to filter with `resampler`."""
        if isinstance(model, Panel):
            return eqx.tree_at(lambda x: x.model, model, with_sampler(model.model, self.sampler))
        return with_sampler(model, self.sampler)


DEFAULT = Choice("default", reason="Use the default filter.")
# Its weights are nearly equal, so stop-gradient resampling adds little noise and no bias.
TWISTED = Choice("Twisted", StopGradientResampler(), "twisted")
ENSEMBLE = Choice("EnsembleKalman", None, "ensemble")
# The filters that a job may move to, by their samplers.
STRONGER = {choice.sampler: choice for choice in (TWISTED, ENSEMBLE)}


def candidates(num_particles: int) -> dict[str, Choice]:
    """The first runs on any model, so its errors are the model's."""
    from .._resampling.diffusion.resampler import DiffusionResampler  # slow to import

    diffusion = lambda x: scalable(DiffusionResampler(gradient_discount=x), num_particles)
    choices = [
        Choice("stop_gradient", StopGradientResampler(), "own"),
        Choice("stop_gradient 0.9", StopGradientResampler(gradient_discount=0.9), "own"),
        Choice("projected", ProjectedResampler(), "own"),
        Choice("diffusion", diffusion(1.0), "own"),
        Choice("diffusion 0.1", diffusion(0.1), "own"),
        Choice("Marginal", SystematicResampler(), "marginal"),
        TWISTED,
    ]
    return {choice.name: choice for choice in choices}


def with_sampler(model: Model, sampler: Sampler | None) -> Model:
    def build(old: AbstractStateSpaceFilter) -> Model:
        inner, proposal = old.model, getattr(old, "proposal", None)
        if sampler == "marginal":
            return Marginal(inner, proposal, block_size=BLOCK_SIZE)
        if sampler in STRONGER:
            if isinstance(old, Twisted):
                raise TypeError("The model is twisted already.")
            if any(map(eqx.is_inexact_array, jax.tree.leaves(proposal))):
                raise TypeError("It would leave the proposal untrained.")
            if sampler == "ensemble":
                return EnsembleKalman(inner, _least_size=_LEAST_FOR_ENSEMBLE)
            return Twisted(inner, _most_numbers=_MOST_TWISTED)
        if sampler == "own" and isinstance(old, Twisted):
            return old
        return inner if proposal is None or sampler == "bare" else Guided(inner, proposal)

    rebuilt = None if sampler is None else as_feynman_kac(model).replace_filter(build)
    if rebuilt is None and sampler in ("marginal", *STRONGER):
        given = type(model).__name__
        raise TypeError(f"`{str(sampler).title()}` takes a state-space model, not `{given}`.")
    return model if rebuilt is None else rebuilt
