"""The gradient estimators that `fit` and `diagnose_gradients` try unless they are given others."""

from typing import NamedTuple

from jaxtyping import PyTree

from .._feynman_kac.base import Model
from .._feynman_kac.bootstrap import as_feynman_kac
from .._feynman_kac.guided import Guided
from .._feynman_kac.marginal import Marginal
from .._feynman_kac.state_space import AbstractStateSpaceModel
from .._inference.settings import scalable
from .._resampling.base import AbstractResampler
from .._resampling.classical import SystematicResampler
from .._resampling.diffusion.resampler import DiffusionResampler
from .._resampling.projected import ProjectedResampler
from .._resampling.stop_gradient import StopGradientResampler

_BLOCK_SIZE = 8


class Choice(NamedTuple):
    """A gradient estimator: a resampler, and whether the model is wrapped in `Marginal`."""

    name: str
    resampler: AbstractResampler
    marginal: bool = False
    reason: str = ""

    def wrap(self, model: Model) -> Model:
        """The model to filter with `resampler`."""
        return with_marginal(model, self.marginal)


def candidates(num_particles: int) -> dict[str, Choice]:
    """Checkpoints hold these names. The first runs on any model, so its errors are the model's."""
    diffusion = lambda x: scalable(DiffusionResampler(gradient_discount=x), num_particles)
    choices = [
        Choice("stop_gradient", StopGradientResampler()),
        Choice("stop_gradient 0.9", StopGradientResampler(gradient_discount=0.9)),
        Choice("projected", ProjectedResampler()),
        Choice("diffusion", diffusion(1.0)),
        Choice("diffusion 0.1", diffusion(0.1)),
        Choice("Marginal", SystematicResampler(), marginal=True),
    ]
    return {choice.name: choice for choice in choices}


def with_marginal(model: Model, marginal: bool) -> Model:
    """The same filter, with `Marginal`'s gradient or without it."""

    def build(inner: AbstractStateSpaceModel, proposal: PyTree) -> Model:
        if marginal:
            return Marginal(inner, proposal, block_size=_BLOCK_SIZE)
        return inner if proposal is None else Guided(inner, proposal)

    rebuilt = as_feynman_kac(model)._with_sampler(build)
    if rebuilt is None and marginal:
        raise TypeError(f"`Marginal` takes a state-space model, not `{type(model).__name__}`.")
    return model if rebuilt is None else rebuilt
