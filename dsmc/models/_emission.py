"""How a network's outputs become an observation's distribution, and an observation its inputs."""

from typing import Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._core.bijections import Positive
from .._core.checks import check_choice, check_count
from .._core.parameters import parameter
from .._distributions.built_in import Normal
from .._distributions.discrete import Bernoulli, Poisson
from ._checks import Numbers, as_vector, check_parameters, check_scale

Kind = Literal["binary", "count", "real"]
# Keeps every density finite, however far training pushes a network's output.
_LEAST_SCALE = 1e-3


def gaussian(outputs: Float[Array, " twice"]) -> Normal:
    """From a mean in the first half of `outputs`, and an unconstrained scale in the second."""
    loc, raw = jnp.split(outputs, 2)
    return Normal(loc, jax.nn.softplus(raw) + _LEAST_SCALE)


class Emission(eqx.Module):
    """Outputs of 0 give about the data's own mean, so that training starts from there."""

    kind: Kind = eqx.field(static=True)
    data_mean: Float[Array, " e"] = parameter(frozen=True)
    data_scale: Float[Array, " e"] = parameter(Positive(), frozen=True)

    def __init__(self, kind: Kind, size: int, data_mean: Numbers | None, data_scale: Numbers):
        check_choice("observations", kind, get_args(Kind))
        check_count("observation_size", size)
        usual = {"binary": 0.5, "count": 1.0, "real": 0.0}[kind]
        self.kind, self.data_scale = kind, as_vector(data_scale, size)
        self.data_mean = as_vector(usual if data_mean is None else data_mean, size)
        check_parameters(self, data_mean=(size,), data_scale=(size,))

    @property
    def num_outputs(self) -> int:
        return len(self.data_mean) * (2 if self.kind == "real" else 1)

    def check_data(self, ys: PyTree) -> None:
        if self.kind == "real":
            check_scale(ys, self.data_mean, self.data_scale)

    def features(self, y: Array) -> Float[Array, " e"]:
        """`y` near 0, and 0 where it is missing."""
        if y.shape != self.data_mean.shape and y.size * self.data_mean.size != 1:
            raise ValueError(
                f"An observation has shape {y.shape}; expected shape {self.data_mean.shape}. Make "
                "the data and `observation_size` agree."
            )
        mean, y = self.data_mean, y.astype(self.data_mean.dtype).ravel()
        y = jnp.where(jnp.isnan(y), mean, y)
        if self.kind == "count":
            return jnp.log1p(y) - jnp.log1p(mean)
        return (y - mean) / self.data_scale

    def __call__(self, outputs: Float[Array, " outputs"]) -> Bernoulli | Poisson | Normal:
        mean, scale = self.data_mean, self.data_scale
        if self.kind == "binary":
            return Bernoulli(logits=outputs + jax.scipy.special.logit(jnp.clip(mean, 1e-4, 0.9999)))
        if self.kind == "count":
            return Poisson(log_rate=outputs + jnp.log(jnp.maximum(mean, 1e-4)))
        standard = gaussian(outputs)
        return Normal(mean + scale * standard.loc, scale * standard.scale)
