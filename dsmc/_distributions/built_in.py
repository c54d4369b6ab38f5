"""The built-in distributions. Anything else with `sample(key)` and `log_prob(x)` works as well."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import jax.scipy.linalg as jsl
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._core.series import float_dtype
from .._numerics import random

_HALF_LOG_TAU = math.log(2 * math.pi) / 2


def _floats(*numbers: ArrayLike) -> list[Array]:
    """Broadcasts to one shape and float type, also where implicit promotion is switched off."""
    dtype = float_dtype([x for x in numbers if not getattr(x, "weak_type", False)])
    return list(jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in numbers)))


class AbstractDistribution(eqx.Module):
    """A distribution that can leave missing elements out of its own density."""

    @abc.abstractmethod
    def log_prob(self, x: ArrayLike) -> Array: ...

    def log_prob_present(self, x: Array, missing: Bool[ArrayLike, "..."]) -> Array:
        # 1 lies in the support of every elementwise distribution here, so no gradient meets a NaN.
        return jnp.where(missing, 0, self.log_prob(jnp.where(missing, 1, x)))


class Normal(AbstractDistribution):
    """Independent Gaussians with mean `loc` and standard deviation `scale`, which broadcast."""

    loc: ArrayLike
    scale: ArrayLike

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        loc, scale = _floats(self.loc, self.scale)
        # A negative scale would otherwise pass for its absolute value.
        scale = jnp.where(scale < 0, jnp.nan, scale)
        return loc + scale * random.normal(key, loc.shape, loc.dtype)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x, loc, scale = _floats(x, self.loc, self.scale)
        log_scale = jnp.log(jnp.asarray(self.scale, x.dtype))
        constant = jnp.broadcast_to(log_scale + _HALF_LOG_TAU, x.shape)
        return -0.5 * ((x - loc) / scale) ** 2 - constant


class LogNormal(AbstractDistribution):
    """Independent positive values whose logarithms are `Normal(loc, scale)`."""

    loc: ArrayLike
    scale: ArrayLike

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        return jnp.exp(Normal(self.loc, self.scale).sample(key))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x, loc, scale = _floats(x, self.loc, self.scale)
        log_x = jnp.log(jnp.where(x <= 0, 1, x))
        return jnp.where(x <= 0, -jnp.inf, Normal(loc, scale).log_prob(log_x) - log_x)


class Poisson(AbstractDistribution):
    """Independent counts with mean `rate`. A negative or fractional count has probability 0.

    Where the rate is an exponential or a sigmoid, give its logarithm instead, as
    `Poisson(log_rate=x)`. A rate that underflows makes every count above 0 impossible, and
    leaves no gradient to recover by.
    """

    rate: ArrayLike | None = None
    log_rate: ArrayLike | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if (self.rate is None) == (self.log_rate is None):
            raise TypeError("Give `Poisson` either a `rate` or a `log_rate`, and not both.")

    def _rate_and_log(self, *others: ArrayLike) -> list[Array]:
        """The rate, its logarithm and `others`, in one shape and float type."""
        if self.log_rate is not None:
            log_rate, *rest = _floats(self.log_rate, *others)
            return [jnp.exp(log_rate), log_rate, *rest]
        assert self.rate is not None
        rate, *rest = _floats(self.rate, *others)
        # Both sides of the outer `where` must have a finite derivative at a rate of 0.
        return [rate, jnp.where(rate == 0, -jnp.inf, jnp.log(jnp.where(rate == 0, 1, rate))), *rest]

    def sample(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        return jr.poisson(key, self._rate_and_log()[0])

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        rate, log_rate, x = self._rate_and_log(x)
        never = jnp.isneginf(log_rate)
        impossible = (x < 0) | (x > jnp.floor(x)) | (never & (x > 0))
        log_mass = x * jnp.where(never, 0, log_rate) - rate - gammaln(x + 1)
        return jnp.where(impossible, -jnp.inf, log_mass)


class MultivariateNormal(AbstractDistribution):
    """A Gaussian vector. Missing elements of an observation are marginalised out exactly.

    **Arguments:**

    - `loc`: the mean, of shape `(d,)`.
    - `covariance`: positive definite, of shape `(d, d)`.
    """

    loc: Float[Array, " d"] = eqx.field(converter=jnp.asarray)
    covariance: Float[Array, "d d"] = eqx.field(converter=jnp.asarray)

    def __check_init__(self):
        if self.loc.ndim != 1 or self.covariance.shape != self.loc.shape * 2:
            raise ValueError(
                "`MultivariateNormal` takes a `loc` of shape (d,) and a `covariance` of shape "
                f"(d, d), not {self.loc.shape} and {self.covariance.shape}."
            )

    def sample(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        dtype = float_dtype(self)
        root = jnp.linalg.cholesky(self.covariance.astype(dtype))
        return self.loc.astype(dtype) + root @ random.normal(key, self.loc.shape, dtype)

    def log_prob(self, x: ArrayLike) -> Float[Array, ""]:
        return self.log_prob_present(jnp.asarray(x), jnp.zeros(self.loc.shape, bool))

    def log_prob_present(self, x: Array, missing: Bool[ArrayLike, "..."]) -> Float[Array, ""]:
        if x.size != self.loc.size:
            raise ValueError(f"Expected a value of shape {self.loc.shape}, not {x.shape}.")
        dtype = float_dtype(self, x)
        x, missing = x.reshape(-1).astype(dtype), jnp.ravel(missing)
        # A missing element becomes an independent unit Gaussian at its mean.
        residual = jnp.where(missing, 0, x - self.loc.astype(dtype))
        either = missing[:, None] | missing[None, :]
        eye = jnp.eye(len(x), dtype=dtype)
        root = jnp.linalg.cholesky(jnp.where(either, eye, self.covariance.astype(dtype)))
        white = jsl.solve_triangular(root, residual, lower=True)
        terms = white**2 / 2 + jnp.log(jnp.diag(root)) + _HALF_LOG_TAU
        return -jnp.sum(jnp.where(missing, 0, terms))
