"""Smooth one-to-one maps from the real line onto a constrained set."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .checks import check_number


class AbstractBijection(eqx.Module):
    """A constraint, as a map from free values to allowed ones. It keeps an array's shape."""

    @abc.abstractmethod
    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The allowed value for any real `free`."""

    @abc.abstractmethod
    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The inverse of `constrain`. Not finite where `value` is not allowed."""


class Positive(AbstractBijection):
    """Values above 0, through their logarithm."""

    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.maximum(jnp.exp(free), jnp.finfo(free.dtype).tiny)

    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.log(value)


class Interval(AbstractBijection):
    """Values strictly between `lower` and `upper`, through the logit of their position."""

    lower: float = eqx.field(static=True)
    upper: float = eqx.field(static=True)

    def __check_init__(self):
        check_number("lower", self.lower, -jnp.inf, jnp.inf, "()")
        check_number("upper", self.upper, self.lower, jnp.inf, "()")

    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        value = self.lower + (self.upper - self.lower) * jax.nn.sigmoid(free)
        # Rounding would otherwise reach an end, from which there is no way back.
        info = jnp.finfo(free.dtype)
        margin = lambda end: max(abs(end) * float(info.eps), float(info.tiny))
        return jnp.clip(value, self.lower + margin(self.lower), self.upper - margin(self.upper))

    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.log(value - self.lower) - jnp.log(self.upper - value)
