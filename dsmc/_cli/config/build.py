"""Builds the library's objects from the tables of a config."""

from typing import Literal

import optax

import dsmc

from ..._feynman_kac.base import Model
from ..errors import within
from .schema import Config
from .toml import Keys


def build_filter(config: Config, model: Model, *, training: bool = False) -> Model:
    """Only in `training` is it ever marginal or tempered."""
    settings = config.filter
    wrappers = "rao_blackwellised", "ensemble", "marginal", "twisted", "guided"
    keys = [name for name in wrappers if vars(settings)[name]]
    if keys[1:] and keys[0] in wrappers[:2]:
        raise ValueError(f"`{keys[0]}` does not combine with `filter.{keys[1]}`. Remove one.")
    if isinstance(model, dsmc.AbstractStateSpaceModel):
        is_gaussian = not isinstance(model, dsmc.models.Structural) or model.noise == "gaussian"
        proposal = dsmc.OptimalGaussianProposal() if is_gaussian else dsmc.LaplaceProposal()
        if settings.rao_blackwellised:
            model = dsmc.RaoBlackwellised(model, settings.rao_blackwellised)
        elif settings.ensemble:
            model = dsmc.EnsembleKalman(model)
        elif settings.marginal and training:
            proposal = proposal if settings.guided else None
            model = dsmc.Marginal(model, proposal, block_size=settings.block_size)
        elif settings.twisted or settings.guided:
            model = dsmc.Twisted(model) if settings.twisted else dsmc.Guided(model, proposal)
    elif keys:
        raise ValueError(
            f"`filter.{keys[0]}` needs a state-space model, and `{type(model).__name__}` is a "
            "Feynman–Kac model, which is its own filter. Remove the key."
        )
    return dsmc.Tempered(model, settings.power) if training and settings.power != 1 else model


def resampler_keys(config: Config) -> Keys:
    # No gradient passes through the resampler of a marginal filter, so the cheapest serves.
    default = "diffusion" if config.resampler else "auto"
    return {"kind": "systematic" if config.filter.marginal else default} | config.resampler


def build_resampler(config: Config) -> dsmc.AbstractResampler | Literal["auto"]:
    with within("resampler"):
        if (keys := resampler_keys(config))["kind"] != "auto":
            return dsmc.resampler_from_config(keys)
        if others := list(keys)[1:]:
            raise ValueError(f'`kind = "auto"` takes no other key. Remove `{others[0]}`.')
        return "auto"


def build_likelihood(config: Config) -> dsmc.AbstractLikelihood:
    """What training maximises."""
    if (settings := config.filter).exact:
        return dsmc.KalmanLikelihood()
    options = settings.ess_threshold, settings.checkpoint_steps
    return dsmc.ParticleLikelihood(settings.num_particles, build_resampler(config), *options)


def optimiser_keys(config: Config) -> Keys:
    defaults = {"kind": "adam", "learning_rate": 0.05}
    if config.optimiser.get("schedule", "constant") != "constant":
        defaults["decay_steps"] = config.training.num_steps
    return defaults | config.optimiser


def build_optimiser(config: Config) -> optax.GradientTransformation:
    with within("optimiser"):
        return dsmc.optimiser_from_config(optimiser_keys(config))
