import dataclasses
import inspect
from collections.abc import Mapping
from numbers import Real

import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.checks import check_count, check_keys, check_number, split_kind
from .._feynman_kac.state_space import AbstractStateSpaceModel
from ._epidemics import SEIR, SIR
from ._linear_gaussian import LinearGaussian
from ._local_level import LocalLevel
from ._lotka_volterra import LotkaVolterra
from ._neural import NeuralStateSpace
from ._structural import Structural
from ._volatility import StochasticVolatility

KINDS: dict[str, type[AbstractStateSpaceModel]] = {
    "local_level": LocalLevel,
    "linear_gaussian": LinearGaussian,
    "structural": Structural,
    "stochastic_volatility": StochasticVolatility,
    "lotka_volterra": LotkaVolterra,
    "sir": SIR,
    "seir": SEIR,
    "neural_state_space": NeuralStateSpace,
}


def model_from_config(config: Mapping[str, object]) -> AbstractStateSpaceModel:
    """Builds a ready-made model from a dict, such as a table of a TOML file.

    `config["kind"]` names the model, and the other keys are its constructor's arguments. The kinds
    are `local_level`, `linear_gaussian`, `structural`, `stochastic_volatility`, `lotka_volterra`,
    `sir`, `seir` and `neural_state_space`.

    For `neural_state_space`, give an integer `seed` instead of `key`. It defaults to 0. An unknown
    key or an invalid value raises a `ValueError`.
    """
    kind, arguments = split_kind("model", config, KINDS)
    check_keys(f"a {kind!r} model", arguments, KINDS[kind])
    numeric = [f.name for f in dataclasses.fields(KINDS[kind]) if "constraint" in f.metadata]
    # The other arguments are settings, such as sizes and choices, which the class checks.
    for name in inspect.signature(KINDS[kind]).parameters:
        if name == "key":
            arguments["key"] = key_from_seed(arguments.pop("seed", 0))
        elif name in arguments and name in numeric:
            check_numbers(name, arguments[name])
            # An integer as large as a variance can be would overflow JAX's int32.
            arguments[name] = np.asarray(arguments[name], float)
    return KINDS[kind](**arguments)


def key_from_seed(seed: object) -> PRNGKeyArray:
    check_count("seed", seed, minimum=0)
    check_number("seed", seed, 0, 2**32, "[)")
    return jr.key(np.asarray(seed, np.uint32))


def check_numbers(name: str, value: object) -> None:
    # A ragged list has lists among its elements.
    elements = np.asarray(value, dtype=object).ravel()
    if not all(isinstance(x, Real) and not isinstance(x, bool) for x in elements):
        raise ValueError(
            f"Set `{name}` to a number, or to a list of numbers with rows of one length, "
            f"not {value!r}."
        )
