"""The built-in distributions of real values. Those of counts are in `discrete`."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._core.bijections import Positive
from .._core.series import float_dtype
from .._numerics import random
from .._numerics.attention import matmul
from . import samplers
from .saddle_point import log_poisson, stirling_remainder

HALF_LOG_TAU = math.log(2 * math.pi) / 2


def floats(*numbers: ArrayLike) -> list[Array]:
    """Broadcasts to one shape and float type, also where implicit promotion is switched off."""
    dtype = float_dtype([x for x in numbers if not getattr(x, "weak_type", False)])
    return list(jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in numbers)))


class AbstractDistribution(eqx.Module):
    """A distribution that can leave missing elements out of its own density."""

    @abc.abstractmethod
    def log_prob(self, x: ArrayLike) -> Array: ...

    def log_prob_present(self, x: Array, missing: Bool[ArrayLike, "..."]) -> Array:
        # Every elementwise density here has a finite gradient at 1.
        return jnp.where(missing, 0, self.log_prob(jnp.where(missing, 1, x)))


class Normal(AbstractDistribution):
    """Independent Gaussian values, one for each element of the broadcast arguments.

    **Arguments:**

    - `loc`: the mean.
    - `scale`: the standard deviation, not the variance.
    """

    loc: ArrayLike
    scale: ArrayLike

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        loc, scale = floats(self.loc, self.scale)
        # A negative scale would otherwise pass for its absolute value.
        scale = jnp.where(scale < 0, jnp.nan, scale)
        return loc + scale * random.normal(key, loc.shape, loc.dtype)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x, loc, scale = floats(x, self.loc, self.scale)
        log_scale = jnp.log(jnp.asarray(self.scale, x.dtype))
        constant = jnp.broadcast_to(log_scale + HALF_LOG_TAU, x.shape)
        return -0.5 * ((x - loc) / scale) ** 2 - constant


class LogNormal(AbstractDistribution):
    """Independent positive values whose logarithms are Gaussian.

    **Arguments:**

    - `loc`: the mean of the logarithm. The median of the value is `exp(loc)`.
    - `scale`: the standard deviation of the logarithm.
    """

    loc: ArrayLike
    scale: ArrayLike
    support: ClassVar[Positive] = Positive()

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        return jnp.exp(Normal(self.loc, self.scale).sample(key))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x, loc, scale = floats(x, self.loc, self.scale)
        log_x = jnp.log(jnp.where(x <= 0, 1, x))
        return jnp.where(x <= 0, -jnp.inf, Normal(loc, scale).log_prob(log_x) - log_x)


class StudentT(AbstractDistribution):
    """Independent Student's t values. Use it for observations that have outliers.

    **Arguments:**

    - `df`: the degrees of freedom, which must be positive and finite. A value near 4 gives heavy
        tails. As `df` grows, the distribution tends to `Normal(loc, scale)`.
    - `loc`: the centre.
    - `scale`: multiplies the standard t variate. It is smaller than the standard deviation.
    """

    df: ArrayLike
    loc: ArrayLike = 0.0
    scale: ArrayLike = 1.0

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        df, loc, scale = floats(self.df, self.loc, self.scale)
        normal_key, gamma_key = random.split(key)
        widening = jnp.sqrt(df / 2) * jax.lax.rsqrt(samplers.gamma(gamma_key, df / 2))
        return Normal(loc, scale * widening).sample(normal_key)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x, df, loc, scale = floats(x, self.df, self.loc, self.scale)
        half = df / 2
        # log Γ(half + ½) − log Γ(half) − ½ log(π df), without the terms that cancel.
        constant = stirling_remainder(half + 0.5) - stirling_remainder(half)
        constant += (half - 0.5) * jnp.log1p(1 / df) - 0.5 - HALF_LOG_TAU
        return constant - jnp.log(scale) - (half + 0.5) * jnp.log1p(((x - loc) / scale) ** 2 / df)


class Gamma(AbstractDistribution):
    """Independent gamma-distributed values, which are positive.

    The mean is `concentration / rate`, and the variance is `concentration / rate**2`.

    **Arguments:**

    - `concentration`: the shape parameter.
    - `rate`: the reciprocal of the scale parameter.
    """

    concentration: ArrayLike
    rate: ArrayLike = 1.0
    support: ClassVar[Positive] = Positive()

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        concentration, rate = floats(self.concentration, self.rate)
        draw = samplers.gamma(key, concentration) / jnp.where(rate > 0, rate, jnp.nan)
        return jnp.maximum(draw, jnp.finfo(draw.dtype).tiny)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x, a, rate = floats(x, self.concentration, self.rate)
        inside = jnp.where(x <= 0, 1, x)
        log_x, log_rate = jnp.log(inside), jnp.log(rate)
        density = log_poisson(a, rate * inside, log_rate + log_x) + jnp.log(a) - log_x
        at_zero = jnp.where(a == 1, log_rate, jnp.where(a < 1, jnp.inf, -jnp.inf))
        density = jnp.where(x < 0, -jnp.inf, jnp.where(x == 0, at_zero, density))
        return jnp.where((a > 0) & (rate > 0), density, jnp.nan)


class PointMass(AbstractDistribution):
    """A distribution that always gives the same value.

    Use it for a known initial state, or for a part of the state that changes deterministically.
    Gradients pass through the value. [`dsmc.Marginal`][] needs a transition density, so it
    restricts where a `PointMass` may appear.

    **Arguments:**

    - `value`: any PyTree of arrays.
    """

    value: PyTree

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return jax.tree.map(jnp.asarray, self.value)

    def log_prob(self, x: PyTree) -> PyTree:
        return self.log_prob_present(x, jax.tree.map(lambda _: False, x))

    def log_prob_present(self, x: PyTree, missing: PyTree) -> PyTree:
        def one(x: ArrayLike, value: ArrayLike, missing: ArrayLike) -> Array:
            given, expected = floats(x, value)
            # As floats, large integers that differ could be equal.
            whole = jnp.result_type(x).kind == jnp.result_type(value).kind == "i"
            equal = jnp.asarray(x, int) == jnp.asarray(value, int) if whole else given == expected
            log_mass = jnp.where(equal, jnp.zeros_like(given), -jnp.inf)
            return jnp.where(missing, 0, jnp.where(jnp.isnan(expected), jnp.nan, log_mass))

        return jax.tree.map(one, x, self.value, missing)


class MultivariateNormal(AbstractDistribution):
    """A Gaussian vector with a full covariance matrix.

    If some elements of an observation are missing, they are marginalised out exactly.

    **Arguments:**

    - `loc`: the mean, of shape `(d,)`.
    - `covariance`: the covariance matrix, of shape `(d, d)`. It may be singular, as when one noise
        drives both a position and its velocity. The distribution can then be sampled, but has no
        density.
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
        root = jittered_root(self.covariance.astype(dtype))
        return self.loc.astype(dtype) + matmul(root, random.normal(key, self.loc.shape, dtype))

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
        terms = white**2 / 2 + jnp.log(jnp.diag(root)) + HALF_LOG_TAU
        return -jnp.sum(jnp.where(missing, 0, terms))


def jittered_root(covariance: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The Cholesky factor, also of a singular matrix. NaN for an indefinite one."""
    fixed = jax.lax.stop_gradient(covariance)
    constant = jnp.all(fixed == 0, axis=1)
    filler = jnp.diag(constant.astype(fixed.dtype))
    singular = jnp.isnan(jnp.linalg.cholesky(fixed + filler)).any()
    # No more than the factorisation's own rounding, and relative, so that units do not matter.
    jitter = jnp.where(singular, 2 * len(fixed) * jnp.finfo(fixed.dtype).eps, 0)
    root = jnp.linalg.cholesky(covariance + jitter * jnp.diag(jnp.diag(covariance)) + filler)
    return jnp.where(constant[:, None], 0, root)
