"""The gradient estimators that `fit` chooses from, and that `diagnose_gradients` tries."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax

from .._feynman_kac.base import Model
from .._feynman_kac.bootstrap import AbstractStateSpaceFilter, as_feynman_kac
from .._feynman_kac.guided import Guided
from .._feynman_kac.marginal import Marginal
from .._feynman_kac.twisting.twisted import Twisted
from .._inference.settings import scalable
from .._resampling.base import AbstractResampler
from .._resampling.classical import SystematicResampler
from .._resampling.diffusion.resampler import DiffusionResampler
from .._resampling.projected import ProjectedResampler
from .._resampling.stop_gradient import StopGradientResampler

_BLOCK_SIZE = 8
# A twist has a d × d matrix for each row. With more numbers than this, it must be asked for.
_MOST_TWISTED = 10**6

# What stands round the state-space model: its own filter, `Marginal` or `Twisted`.
Sampler = Literal["own", "marginal", "twisted"]


class Choice(NamedTuple):
    """A resampler (`None` is the default), and whether `Marginal` or `Twisted` wraps the model."""

    name: str
    resampler: AbstractResampler | None
    marginal: bool = False
    reason: str = ""

    @property
    def sampler(self) -> Sampler | None:
        if self.name == DEFAULT.name:
            return None
        if self.name == "Twisted":
            return "twisted"
        return "marginal" if self.marginal else "own"

    def wrap(self, model: Model) -> Model:
        """The model to filter with `resampler`."""
        return with_sampler(model, self.sampler)


DEFAULT = Choice("default", None, reason="Use the default filter.")


def twisted(plain: Choice) -> Choice:
    """Its weights are nearly equal, so stop-gradient resampling adds little noise and no bias."""
    return Choice("Twisted", plain.resampler or StopGradientResampler())


def candidates(num_particles: int) -> dict[str, Choice]:
    """The first runs on any model, so its errors are the model's."""
    diffusion = lambda x: scalable(DiffusionResampler(gradient_discount=x), num_particles)
    choices = [
        Choice("stop_gradient", StopGradientResampler()),
        Choice("stop_gradient 0.9", StopGradientResampler(gradient_discount=0.9)),
        Choice("projected", ProjectedResampler()),
        Choice("diffusion", diffusion(1.0)),
        Choice("diffusion 0.1", diffusion(0.1)),
        Choice("Marginal", SystematicResampler(), marginal=True),
        Choice("Twisted", StopGradientResampler()),
    ]
    return {choice.name: choice for choice in choices}


def with_sampler(model: Model, sampler: Sampler | None) -> Model:
    """The same filter, with `Marginal`'s gradient, with a twist, or with neither added."""
    if sampler is None:
        return model

    def build(old: AbstractStateSpaceFilter) -> Model:
        inner, proposal = old.model, getattr(old, "proposal", None)
        if sampler == "marginal":
            return Marginal(inner, proposal, block_size=_BLOCK_SIZE)
        if sampler == "twisted":
            if isinstance(old, Twisted):
                raise TypeError("The model is twisted already.")
            if any(map(eqx.is_inexact_array, jax.tree.leaves(proposal))):
                raise TypeError("It would leave the proposal untrained.")
            return Twisted(inner, _most_numbers=_MOST_TWISTED)
        if isinstance(old, Twisted):
            return old
        return inner if proposal is None else Guided(inner, proposal)

    rebuilt = as_feynman_kac(model)._with_sampler(build)
    if rebuilt is None and sampler != "own":
        given = type(model).__name__
        raise TypeError(f"`{sampler.title()}` takes a state-space model, not `{given}`.")
    return model if rebuilt is None else rebuilt
