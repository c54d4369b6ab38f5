"""Ready-made state-space models.

Their parameters have descriptive names and are stored in natural units, so a fitted model's fields
can be read directly. The values passed to a constructor are the starting values for [`dsmc.fit`][].
"""

from ._config import model_from_config
from ._deep_markov import DeepMarkov, DeepMarkovProposal
from ._epidemics import SEIR, SIR
from ._linear_gaussian import LinearGaussian
from ._local_level import LocalLevel
from ._lotka_volterra import LotkaVolterra
from ._neural import NeuralStateSpace
from ._structural import Structural
from ._volatility import StochasticVolatility
from ._vrnn import VRNN, VRNNProposal

__all__ = [
    "SEIR",
    "SIR",
    "VRNN",
    "DeepMarkov",
    "DeepMarkovProposal",
    "LinearGaussian",
    "LocalLevel",
    "LotkaVolterra",
    "NeuralStateSpace",
    "StochasticVolatility",
    "Structural",
    "VRNNProposal",
    "model_from_config",
]
