"""Smooth one-to-one maps from the real line onto a constrained set."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .checks import check_number


class AbstractBijection(eqx.Module):
    """A constraint on an array, written as a smooth, invertible map from unconstrained values.

    An optimiser works on the unconstrained ("free") values, and the model sees only allowed ones.
    Pass a bijection to [`dsmc.parameter`][] to constrain a parameter, or return it from a model's
    `state_support` to say where the state lies.

    A subclass implements `constrain` and `unconstrain`. Both must preserve the array's shape.
    """

    @abc.abstractmethod
    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Maps any real array `free` to a value that satisfies the constraint."""

    @abc.abstractmethod
    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The inverse of `constrain`. It returns NaN or ±inf where `value` is not allowed."""


class Positive(AbstractBijection):
    """Constrains values to be strictly positive. The unconstrained value is the logarithm.

    Use it for scales, variances and rates. For a state that can be exactly 0, use
    [`dsmc.NonNegative`][].
    """

    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.maximum(jnp.exp(free), jnp.finfo(free.dtype).tiny)

    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.log(value)


class Interval(AbstractBijection):
    """Constrains values to lie strictly between two bounds, such as `Interval(0, 1)`.

    The unconstrained value is the logit of `(value - lower) / (upper - lower)`.

    **Arguments:**

    - `lower`, `upper`: finite numbers, with `lower < upper`.
    """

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


class PositiveDefinite(AbstractBijection):
    """Constrains a square matrix to be symmetric and positive definite, as a covariance is.

    The unconstrained matrix encodes the Cholesky factor. Its diagonal holds the logarithm of the
    factor's diagonal. Below the diagonal it holds each row of the factor divided by that row's
    diagonal element, so that an optimiser's steps have the same effect in any units. Its upper
    triangle is unused.
    """

    def constrain(self, free: Float[Array, "d d"]) -> Float[Array, "d d"]:
        unit = jnp.tril(free, -1) + jnp.eye(len(free), dtype=free.dtype)
        root = Positive().constrain(jnp.diag(free))[:, None] * unit
        return jnp.matmul(root, root.T, precision="highest")

    def unconstrain(self, value: Float[Array, "d d"]) -> Float[Array, "d d"]:
        root = jnp.linalg.cholesky(value)
        scales = jnp.diag(root)
        free = jnp.tril(root / scales[:, None], -1) + jnp.diag(jnp.log(scales))
        # `cholesky` would take an asymmetric matrix for its symmetric part.
        tolerance = 1e-4 * jnp.sqrt(jnp.outer(jnp.diag(value), jnp.diag(value)))
        return jnp.where(jnp.abs(value - value.T) <= tolerance, free, jnp.nan)


class Shares(AbstractBijection):
    """Positive values that sum to 1 along the last axis, through their log-ratios to the last."""

    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.maximum(jax.nn.softmax(free.at[..., -1].set(0)), jnp.finfo(free.dtype).tiny)

    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        if not value.ndim:
            raise ValueError(
                "`Simplex` constrains an array of shares. For one, use `Interval(0, 1)`."
            )
        sums_to_one = jnp.abs(value.sum(-1, keepdims=True) - 1) < 1e-3
        return jnp.where(sums_to_one, jnp.log(value) - jnp.log(value[..., -1:]), jnp.nan)

    def __repr__(self) -> str:
        return "Simplex()"
