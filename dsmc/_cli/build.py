"""Builds the library's objects from the tables of a config."""

import optax

from .._config import optimiser_from_config, resampler_from_config
from .._feynman_kac.base import AbstractFeynmanKac
from .._feynman_kac.marginal import Marginal
from .._feynman_kac.state_space import AbstractStateSpaceModel
from .._feynman_kac.tempered import Tempered
from .._resampling.base import AbstractResampler
from .._training.data import Series
from ..models import model_from_config
from .config import Config
from .data import Table
from .errors import within


def build_model(config: Config) -> AbstractStateSpaceModel:
    with within("model"):
        return model_from_config(config.model)


def build_filter(
    config: Config, model: AbstractStateSpaceModel
) -> AbstractFeynmanKac | AbstractStateSpaceModel:
    wrapped = Marginal(model) if config.filter.kind == "marginal" else model
    return wrapped if config.filter.power == 1 else Tempered(wrapped, config.filter.power)


def build_resampler(config: Config) -> AbstractResampler:
    # No gradient passes through the resampler of a marginal filter, so the cheapest serves.
    kind = "systematic" if config.filter.kind == "marginal" else "diffusion"
    with within("resampler"):
        return resampler_from_config({"kind": kind} | config.resampler)


def build_optimiser(config: Config) -> optax.GradientTransformation:
    defaults = {"kind": "adam", "learning_rate": 0.05}
    if config.optimiser.get("schedule", "constant") != "constant":
        defaults["decay_steps"] = config.training.num_steps
    with within("optimiser"):
        return optimiser_from_config(defaults | config.optimiser)


def build_series(tables: list[Table]) -> list[Series]:
    return [Series(table.ys, inputs=table.inputs, times=table.times) for table in tables]
