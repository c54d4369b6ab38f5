"""The built-in distributions of whole numbers.

Each draws integers, and −1 where a parameter is NaN or out of range. Its `log_prob` is then NaN.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._core.supports import Discrete
from .._numerics import random
from .._numerics.score import derivative_only
from . import samplers
from .built_in import AbstractDistribution, floats
from .jumps import unscored
from .normal_mass import log_normal_mass
from .saddle_point import log_binomial, log_or_minus_inf, log_poisson

_MANY_FAILURES = 5


class AbstractDiscreteDistribution(AbstractDistribution):
    support: ClassVar[Discrete] = Discrete()

    def sample(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        return unscored(self._draw(key), self)

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray) -> Int[Array, "..."]: ...


class Poisson(AbstractDiscreteDistribution):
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
            log_rate, *rest = floats(self.log_rate, *others)
            return [jnp.exp(log_rate), log_rate, *rest]
        assert self.rate is not None
        rate, *rest = floats(self.rate, *others)
        return [rate, log_or_minus_inf(rate), *rest]

    def _draw(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        return samplers.poisson(key, self._rate_and_log()[0])

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        rate, log_rate, x = self._rate_and_log(x)
        impossible = _is_no_count(x)
        log_mass = log_poisson(_count(x, impossible), rate, log_rate)
        return _masked(log_mass, impossible, valid=rate >= 0)


class Bernoulli(AbstractDiscreteDistribution):
    """Independent 0s and 1s. Give the chance of 1 as `probs`, or its log-odds as `logits`."""

    probs: ArrayLike | None = None
    logits: ArrayLike | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        _check_probs_or_logits(self)

    def _draw(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        (given,) = floats(*jax.tree.leaves(self))
        p = given if self.logits is None else jax.nn.sigmoid(given)
        drawn = (random.uniform(key, p.shape, p.dtype) < p).astype(int)
        return jnp.where((p >= 0) & (p <= 1), drawn, samplers.INVALID)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        given, x = floats(*jax.tree.leaves(self), x)
        if self.logits is None:
            log_mass = log_or_minus_inf(jnp.where(x == 1, given, 1 - given))
            valid = (given >= 0) & (given <= 1)
        else:
            log_mass, valid = (
                jax.nn.log_sigmoid(jnp.where(x == 1, given, -given)),
                ~jnp.isnan(given),
            )
        return _masked(log_mass, (x != 0) & (x != 1), valid=valid & ~jnp.isnan(x))


class Binomial(AbstractDiscreteDistribution):
    """Independent counts of the successes in `total_count` trials.

    Give the chance of success as `probs`, or its log-odds as `logits`, which keep their digits
    near 0 and 1. `total_count` is a whole number, held as an integer or a float. The gradient
    reaches a float, such as a count from [`dsmc.CompartmentStep`][].
    """

    total_count: ArrayLike
    probs: ArrayLike | None = None
    logits: ArrayLike | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        _check_probs_or_logits(self)

    def _chances(self, *others: ArrayLike) -> list[Array]:
        """Of success and of failure, their logarithms, and `others`, in one shape and type."""
        if self.logits is not None:
            z, *rest = floats(self.logits, *others)
            logs = jax.nn.log_sigmoid(z), jax.nn.log_sigmoid(-z)
            return [jax.nn.sigmoid(z), jax.nn.sigmoid(-z), *logs, *rest]
        assert self.probs is not None
        p, *rest = floats(self.probs, *others)
        log_q = jnp.where(p == 1, -jnp.inf, jnp.log1p(-jnp.where(p == 1, 0, p)))
        return [p, 1 - p, log_or_minus_inf(p), log_q, *rest]

    def _draw(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        p, q, *_ = self._chances(self.total_count)
        return samplers.binomial(key, jnp.broadcast_to(as_count(self.total_count), p.shape), p, q)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        p, q, log_p, log_q, k, n = self._chances(x, self.total_count)
        failures = n - k
        if jnp.result_type(x).kind == jnp.result_type(self.total_count).kind == "i":
            # The difference may be small where the counts are too large for floats to hold.
            whole = lambda count: jnp.broadcast_to(jnp.asarray(count, int), k.shape)
            failures = (whole(self.total_count) - whole(x)).astype(k.dtype)
        impossible = _is_no_count(k) | (failures < 0)
        k, failures = _count(k, impossible), _count(failures, impossible)
        log_mass = log_binomial(k, failures, k * q - failures * p, log_p, log_q)
        slope = _slope_in_total(*jax.lax.stop_gradient((k, failures, p, q)))
        log_mass += derivative_only(n) * slope
        if isinstance(self.probs, int | float) and self.probs == 1:
            log_mass = unscored(log_mass, n)  # An exact report has no slope, and only jumps.
        return _masked(log_mass, impossible, valid=(p >= 0) & (q >= 0) & ~_is_no_count(n))


class NegativeBinomial(AbstractDiscreteDistribution):
    """Independent overdispersed counts, with variance `mean + mean² / concentration`.

    The concentration is R's `size`: positive and finite. As it grows, the distribution tends to
    `Poisson(mean)`.
    """

    mean: ArrayLike
    concentration: ArrayLike

    def _draw(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        mean, r = jax.lax.stop_gradient(floats(self.mean, self.concentration))
        gamma_key, poisson_key = random.split(key)
        # XLA divides through the reciprocal, which would underflow. The draws are the same.
        r = jnp.where(jnp.isfinite(r), jnp.minimum(r, 1e36), r)
        rate = mean * (samplers.gamma(gamma_key, r) / r)
        return samplers.poisson(poisson_key, jnp.where(mean >= 0, rate, jnp.nan))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x, mean, r = floats(x, self.mean, self.concentration)
        impossible = _is_no_count(x)
        x = _count(x, impossible)
        log_p, log_q = log_or_minus_inf(mean) - jnp.log(r + mean), -jnp.log1p(mean / r)
        log_mass = log_binomial(x, r, (x - mean) / (1 + mean / r), log_p, log_q) - jnp.log1p(x / r)
        return _masked(log_mass, impossible, valid=(mean >= 0) & (r > 0))


class RoundedNormal(AbstractDiscreteDistribution):
    """Independent counts: `Normal(loc, scale)` rounded to a whole number, or to 0 if below it.

    It is the usual model of overdispersed case reports in a large population (He, Ionides and
    King, 2010). Its log-probability stays finite far into both tails. `scale` must be positive.
    """

    loc: ArrayLike
    scale: ArrayLike

    def _draw(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        loc, scale = jax.lax.stop_gradient(floats(self.loc, self.scale))
        # The offset is kept apart, since above 2²⁴ float32 cannot hold every whole number.
        base = jnp.floor(loc)
        offset = jnp.round(loc - base + scale * random.normal(key, loc.shape, loc.dtype))
        count = jnp.where(base + offset > 0, base.astype(int) + offset.astype(int), 0)
        valid = (scale > 0) & (base + offset < 0.999 * jnp.iinfo(count.dtype).max)
        return jnp.where(valid, count, samplers.INVALID)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x, loc, scale = floats(x, self.loc, self.scale)
        impossible = _is_no_count(x)
        x = _count(x, impossible)
        centre, half = (x - loc) / scale, 0.5 / scale
        log_mass = log_normal_mass(centre, half, from_minus_inf=x == 0)
        return _masked(log_mass, impossible, valid=scale > 0)


class Categorical(AbstractDiscreteDistribution):
    """Independent choices among 0, …, K − 1, such as a regime.

    Give `probs` or `logits`, with the K categories on the last axis. Either is normalised here.
    """

    probs: ArrayLike | None = eqx.field(default=None, converter=lambda x: _as_array(x))
    logits: ArrayLike | None = eqx.field(
        default=None, kw_only=True, converter=lambda x: _as_array(x)
    )

    def __check_init__(self) -> None:
        _check_probs_or_logits(self)
        shape = jnp.shape(*jax.tree.leaves(self))
        if not shape or not shape[-1]:
            raise ValueError(
                f"`Categorical` needs a last axis of categories, but got shape {shape}. For yes "
                "or no, use `dsmc.Bernoulli(probs)`."
            )

    def _log_probs(self) -> Float[Array, "... categories"]:
        (given,) = floats(*jax.tree.leaves(self))
        return jax.nn.log_softmax(given if self.probs is None else log_or_minus_inf(given))

    def _draw(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        log_probs = self._log_probs()
        invalid = jnp.isnan(log_probs).any(axis=-1)
        return jnp.where(invalid, samplers.INVALID, jr.categorical(key, log_probs))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        log_probs = self._log_probs()
        x, first = jnp.broadcast_arrays(jnp.asarray(x, log_probs.dtype), log_probs[..., 0])
        size = log_probs.shape[-1]
        impossible = _is_no_count(x) | (x >= size)
        index = _count(x, impossible).astype(int)[..., None]
        chosen = jnp.take_along_axis(jnp.broadcast_to(log_probs, (*x.shape, size)), index, -1)
        return _masked(chosen[..., 0], impossible, valid=~jnp.isnan(first + x))


def as_count(x: ArrayLike) -> Int[Array, "..."]:
    """As integers, with −1 for whatever is not a whole number that an integer can hold."""
    x = jnp.asarray(x)
    whole = x.astype(int)
    return jnp.where(whole.astype(x.dtype) == x, whole, samplers.INVALID)


def _slope_in_total(successes: Array, failures: Array, p: Array, q: Array) -> Float[Array, "..."]:
    """Of a binomial's log-probability, such that a total that moves gets the right gradient.

    With few failures the probability is no smooth curve, so this is its central difference. A total
    below the successes has no weight, so the two totals above it share its term, by extrapolation.
    """
    n, excess = successes + failures, successes * q - failures * p
    # The ratios of the probabilities with one more and one fewer to this one, less 1.
    above = (excess - p) / (failures + 1)
    below = jnp.where(failures > 0, -excess / jnp.where(n * q > 0, n * q, 1), -1)
    edge = jnp.where(failures == 0, 2, jnp.where(failures == 1, -below - 1, 0))
    smooth = jnp.log1p((excess - p / 2) / (failures + 0.5))
    slope = jnp.where(successes * q < _MANY_FAILURES * p, (above - below + edge) / 2, smooth)
    return jnp.where(successes == 0, above, slope)  # Then every total is possible.


def _as_array(x: ArrayLike | list | tuple | None) -> Array | None:
    return None if x is None else jnp.asarray(x)


def _check_probs_or_logits(distribution: Bernoulli | Binomial | Categorical) -> None:
    if (distribution.probs is None) == (distribution.logits is None):
        name = type(distribution).__name__
        raise TypeError(f"Give `{name}` either `probs` or `logits`, and not both.")


def _is_no_count(x: Float[Array, "..."]) -> Bool[Array, "..."]:
    return (x < 0) | (x > jnp.floor(x)) | (x == jnp.inf)


def _count(x: Float[Array, "..."], impossible: Bool[Array, "..."]) -> Float[Array, "..."]:
    return jax.lax.stop_gradient(jnp.where(impossible, 0, x))


def _masked(log_mass: Array, impossible: Array, *, valid: Array) -> Float[Array, "..."]:
    return jnp.where(valid, jnp.where(impossible, -jnp.inf, log_mass), jnp.nan)
