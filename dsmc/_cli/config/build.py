"""Builds the library's objects from the tables of a config."""

from typing import Literal

import optax

from ..._core.checks import split_kind
from ..._feynman_kac.base import Model
from ..._feynman_kac.guided import Guided
from ..._feynman_kac.marginal import Marginal
from ..._feynman_kac.proposals.laplace import LaplaceProposal
from ..._feynman_kac.proposals.optimal import OptimalGaussianProposal
from ..._feynman_kac.rao_blackwellised import RaoBlackwellised
from ..._feynman_kac.state_space import AbstractStateSpaceModel
from ..._feynman_kac.tempered import Tempered
from ..._feynman_kac.twisting.twisted import Twisted
from ..._resampling.base import AbstractResampler
from ..._resampling.config import RESAMPLERS, resampler_from_config
from ..._tables import Table
from ..._training.data import Series
from ..._training.likelihood import AbstractLikelihood, KalmanLikelihood, ParticleLikelihood
from ..._training.optimisers import optimiser_from_config
from ...models import Structural
from ..errors import within
from ..runs.times import initial_time
from .overrides import Keys
from .schema import Config


def build_sampler(config: Config, model: Model) -> Model:
    """The filter for all but training. It is never tempered."""
    settings = config.filter
    if linear := settings.rao_blackwellised:
        for key in "guided", "twisted", "marginal":
            if getattr(settings, key):
                raise ValueError(
                    f"`filter.rao_blackwellised` does not combine with `filter.{key}`. Remove one."
                )
        return RaoBlackwellised(_state_space(model, "rao_blackwellised"), linear)
    if settings.twisted:
        return Twisted(_state_space(model, "twisted"))
    return Guided(_state_space(model, "guided"), _proposal(model)) if settings.guided else model


def build_filter(config: Config, model: Model) -> Model:
    wrapped = build_sampler(config, model)
    if config.filter.marginal:
        proposal = _proposal(model) if config.filter.guided else None
        wrapped = Marginal(
            _state_space(model, "marginal"), proposal, block_size=config.filter.block_size
        )
    return wrapped if config.filter.power == 1 else Tempered(wrapped, config.filter.power)


def resampler_keys(config: Config) -> Keys:
    if config.filter.marginal:
        # No gradient passes through the resampler of a marginal filter, so the cheapest serves.
        return {"kind": "systematic"} | config.resampler
    # Keys without a kind are diffusion's.
    return {"kind": "diffusion" if config.resampler else "auto"} | config.resampler


def build_resampler(config: Config) -> AbstractResampler | Literal["auto"]:
    with within("resampler"):
        kind, arguments = split_kind("resampler", resampler_keys(config), [*RESAMPLERS, "auto"])
        if kind != "auto":
            return resampler_from_config(resampler_keys(config))
        if arguments:
            raise ValueError(
                f'`kind = "auto"` takes no other key. Remove `{next(iter(arguments))}`.'
            )
        return "auto"


def build_likelihood(config: Config) -> AbstractLikelihood:
    """What training maximises."""
    if (settings := config.filter).exact:
        return KalmanLikelihood()
    options = settings.ess_threshold, settings.checkpoint_steps
    return ParticleLikelihood(settings.num_particles, build_resampler(config), *options)


def optimiser_keys(config: Config) -> Keys:
    defaults = {"kind": "adam", "learning_rate": 0.05}
    if config.optimiser.get("schedule", "constant") != "constant":
        defaults["decay_steps"] = config.training.num_steps
    return defaults | config.optimiser


def build_optimiser(config: Config) -> optax.GradientTransformation:
    with within("optimiser"):
        return optimiser_from_config(optimiser_keys(config))


def build_series(config: Config, tables: list[Table]) -> list[Series]:
    return [
        Series(x.ys, inputs=x.inputs, times=x.times, initial_time=initial_time(config, x))
        for x in tables
    ]


def _proposal(model: Model) -> LaplaceProposal | OptimalGaussianProposal:
    gaussian = not isinstance(model, Structural) or model.noise == "gaussian"
    return OptimalGaussianProposal() if gaussian else LaplaceProposal()


def _state_space(model: Model, key: str) -> AbstractStateSpaceModel:
    if not isinstance(model, AbstractStateSpaceModel):
        raise ValueError(
            f"`filter.{key}` needs a state-space model, and `{type(model).__name__}` is a "
            "Feynman–Kac model, which is its own filter. Remove the key."
        )
    return model
