"""Log-probabilities of counts that keep their digits however large the counts are.

The textbook x log μ − μ − log x! is a small difference of huge terms: at x = 10⁷ in float32 its
error is 16. Loader's (2000) form, −deviance − remainder, has no such terms.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156
_SHIFT = 8  # from here up, those terms reach the precision of float64


def log_or_minus_inf(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm, with a derivative of 0 in place of NaN at 0."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def stirling_remainder(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log x! − x log x + x, for real x ≥ 0. It is about ½ log 2πx."""
    small = x < _SHIFT
    low = jnp.where(small & (x != 0), x, 1)
    z = jnp.where(small, low + _SHIFT, x)
    inverse, log_z = 1 / z, jnp.log(z)
    series = _polynomial(_STIRLING[: 2 if x.dtype.itemsize < 8 else None], inverse**2) * inverse
    value = (math.log(2 * math.pi) + log_z) / 2 + series
    # x! = z! / ((x + 1) ⋯ z)
    unit = jnp.where(small, inverse, 1)
    factors = math.prod(((low + i) * unit for i in range(1, _SHIFT)), start=jnp.ones_like(x))
    shifted = low * (log_z - jnp.log(low)) - _SHIFT - jnp.log(factors)
    return jnp.where(x == 0, 0, value + jnp.where(small, shifted, 0))


def deviance(x: Array, excess: Array, log_mean: Array) -> Float[Array, "..."]:
    """x log(x / μ) + μ − x. The caller gives the `excess` x − μ as exactly as it can."""
    total = 2 * x - excess
    near = jnp.abs(excess) < 0.2 * total
    close = jnp.where(near, excess, 0)
    v = close / jnp.where(near, total, 1)
    odd_reciprocals = tuple(1 / (2 * i + 3) for i in range(4 if x.dtype.itemsize < 8 else 11))
    series = close * v + 2 * x * v**3 * _polynomial(odd_reciprocals, v**2)
    log_ratio = jnp.log(jnp.where(x == 0, 1, x)) - jnp.where(x == 0, 0, log_mean)
    return jnp.where(near, series, x * log_ratio - excess)


def log_poisson(x: Array, mean: Array, log_mean: Array) -> Float[Array, "..."]:
    return -deviance(x, x - mean, log_mean) - stirling_remainder(x)


def log_binomial(
    successes: Array, failures: Array, excess: Array, log_p: Array, log_q: Array
) -> Float[Array, "..."]:
    """`excess` is the successes less their mean. The counts may be any non-negative reals."""
    total = successes + failures
    log_total = jnp.log(jnp.where(total == 0, 1, total))
    return (
        stirling_remainder(total)
        - stirling_remainder(successes)
        - stirling_remainder(failures)
        - deviance(successes, excess, log_total + log_p)
        - deviance(failures, -excess, log_total + log_q)
    )


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
