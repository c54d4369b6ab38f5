"""Exact samplers of Poisson, binomial and gamma variates.

JAX's own test their proposals with formulae that cancel in float32, and are slow on a CPU
(`benchmarks/samplers.py`). Every argument of a function here has the same shape and precision.
In float32 the kernels of native/samplers.h make the same draws.
"""

from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._core import loops
from .._native.kernel import Kernel, can_run
from .._numerics import random
from .saddle_point import deviance, log_binomial, log_poisson

# An integer cannot be NaN. This is the draw where a parameter is out of range, as in JAX.
INVALID = -1

# Transformed rejection holds from this mean up. Below it, inversion is short.
_LARGE_MEAN = 10
# Most proposals are accepted. This many fail only on an overflow, which must not hang the program.
_MOST_UNIFORMS = 400


def subkey(key: PRNGKeyArray, index: Int[Array, ""] | int) -> PRNGKeyArray:
    """An independent key for each `index`, at a small part of the cost of `fold_in`.

    Threefry's streams are independent even for consecutive keys (Salmon and others, 2011). The two
    constants keep these apart from the keys of nested loops, and from those of small seeds.
    """
    key = random.as_key(key)
    if str(key.dtype) != "key<fry>":
        return jr.fold_in(key, index)
    first, second = jr.key_data(key)
    mask, multiplier, index = (jnp.asarray(x, "uint32") for x in (0x85EBCA6B, 0x9E3779BB, index))
    second = (second ^ mask) * multiplier + index
    # XLA vectorises what follows a stack. After arithmetic on the pair, it is 4 to 9 times slower.
    return jr.wrap_key_data(jnp.stack([first, second]), impl="threefry2x32")


def is_native(key: PRNGKeyArray, *operands: Array) -> bool:
    """Whether a kernel can draw with these operands."""
    narrow = all(x.dtype in (jnp.float32, jnp.int32) for x in operands)
    return narrow and random.is_threefry(random.as_key(key)) and can_run(*operands)


def _draw(
    name: str, twin: Callable, dtype: DTypeLike, key: PRNGKeyArray, *operands: Array
) -> Array:
    operands = lax.stop_gradient(operands)
    result = jax.ShapeDtypeStruct(operands[0].shape, jax.dtypes.canonicalize_dtype(dtype))
    if not is_native(key, *operands) or result.dtype.itemsize != 4:
        return twin(key, *operands)
    from_words = lambda words, *rest: [twin(jr.wrap_key_data(words, impl="threefry2x32"), *rest)]
    shapes = [(2,), *[result.shape] * len(operands)]
    return Kernel(name, from_words, shapes, [result])(jr.key_data(key), *operands)[0]


def poisson(key: PRNGKeyArray, rate: Float[Array, "..."]) -> Int[Array, "..."]:
    """By inversion, or by Hörmann's (1993) PTRS."""
    return _draw("poisson", _poisson, int, key, rate)


def _poisson(key: PRNGKeyArray, rate: Array) -> Array:
    valid = (rate >= 0) & (rate < 0.999 * jnp.iinfo(jax.dtypes.canonicalize_dtype(int)).max)
    large = valid & (rate >= _LARGE_MEAN)
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    log_rate, log_height = jnp.log(rate), jnp.log(1.1239 + 1.1328 / (b - 3.4))
    log_ratio = lambda k: log_poisson(k, rate, log_rate) - log_height
    many = _transformed_rejection(key, large, rate, 0.43, 0.02483 * b - 0.059, b, log_ratio)
    few = _inversion(key, jnp.exp(-rate), lambda k: rate)
    return jnp.where(valid, jnp.where(large, many, few), INVALID)


def binomial(
    key: PRNGKeyArray, count: Int[Array, "..."], p: Float[Array, "..."], q: Float[Array, "..."]
) -> Int[Array, "..."]:
    """By inversion, or by Hörmann's (1993) BTRS. `q` is 1 − `p`, with its own digits."""
    return _draw("binomial", _binomial, count.dtype, key, count, p, q)


def _binomial(key: PRNGKeyArray, count: Array, p: Array, q: Array) -> Array:
    valid, flipped = (count >= 0) & (p >= 0) & (q >= 0), p > q
    n, p = count.astype(p.dtype), jnp.minimum(p, q)
    mean, log_p, log_q = n * p, jnp.log(p), jnp.log1p(-p)
    large = valid & (mean >= _LARGE_MEAN)

    std = jnp.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * std
    log_mass = lambda k: log_binomial(k, n - k, k - mean, log_p, log_q)
    log_height = jnp.log((2.83 + 5.1 / b) * std) + log_mass(jnp.floor(mean + p))
    log_ratio = lambda k: jnp.where(k <= n, log_mass(k) - log_height, -jnp.inf)
    a = 0.0248 * b + 0.01 * p - 0.0873
    many = _transformed_rejection(key, large, mean, 0.5, a, b, log_ratio)

    odds = p / (1 - p)
    few = _inversion(key, jnp.exp(n * log_q), lambda k: (n - k) * odds)
    draw = jnp.where(large, many, few).astype(count.dtype)
    return jnp.where(valid, jnp.where(flipped, count - draw, draw), INVALID)


def gamma(key: PRNGKeyArray, concentration: Float[Array, "..."]) -> Float[Array, "..."]:
    """With a rate of 1, by Marsaglia and Tsang (2000). It is differentiable, and never 0."""
    valid = (concentration > 0) & (concentration < jnp.inf)
    concentration = jnp.where(valid, concentration, 1)
    # Γ(a) is distributed as Γ(a + 1) U^(1/a), and the method needs a concentration of 1 or more.
    larger = _draw("gamma", _gamma, concentration.dtype, key, concentration + 2 / 3)
    larger = _with_gamma_derivative(concentration + 1, larger)
    u = 1 - random.uniform(key, larger.shape, larger.dtype)
    tiny = jnp.finfo(larger.dtype).tiny
    # The floor keeps the derivative of the quotient finite.
    draw = larger * jnp.exp(jnp.log(u) / jnp.maximum(concentration, tiny**0.25))
    return jnp.where(valid, jnp.maximum(draw, tiny), jnp.nan)


def _gamma(key: PRNGKeyArray, d: Array) -> Array:
    """With the concentration `d` + ⅓."""

    def propose(u: Array, v: Array) -> tuple[Array, Array]:
        z = ndtri(u)
        w = z / (3 * jnp.sqrt(d))
        growth = w * (3 + w * (3 + w))  # (1 + w)³ − 1
        log_ratio = z**2 / 2 - deviance(d, -d * growth, jnp.log(d) + 3 * jnp.log1p(w))
        # Where the spread is below rounding, the ratio may overflow, and any proposal will do.
        return d + d * growth, (jnp.log(v) < log_ratio) | (
            d * float(jnp.finfo(d.dtype).eps) ** 2 > 1
        )

    return _rejection(key, jnp.ones(d.shape, bool), d, propose)


@jax.custom_jvp
def _with_gamma_derivative(concentration: Array, draw: Array) -> Array:
    """`draw`, moving with the concentration as its quantile does."""
    return draw


@_with_gamma_derivative.defjvp
def _gamma_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    a, draw = primals
    # JAX's series grows long and cancels. Above 100, the cube of a Gaussian is within 10⁻⁴.
    small = a < 100
    exact = _gamma_slope(jnp.where(small, a, 1), jnp.where(small, draw, 1))
    root = jnp.cbrt(draw / (a - 1 / 3))
    return draw, jnp.where(small, exact, root**2 * (3 - root) / 2) * tangents[0]


def _gamma_slope(a: Array, draw: Array) -> Array:
    twin = lambda a, draw, *_: [lax.random_gamma_grad(a, draw)]  # pyright: ignore[reportCallIssue]
    if a.dtype != jnp.float32:
        return twin(a, draw)[0]
    kernel = Kernel("gamma_slope", twin, [a.shape] * 3, [jax.ShapeDtypeStruct(a.shape, a.dtype)])
    return kernel(a, draw, jnp.log(draw) - lax.digamma(a))[0]


def _inversion(key: PRNGKeyArray, mass: Array, growth: Callable[[int], Array]) -> Int[Array, "..."]:
    """`mass` is P(0), and P(k + 1) = P(k) `growth(k)` / (k + 1). The mean must be small."""
    u = random.uniform(key, mass.shape, mass.dtype)
    # Rounding can leave the total below `u`, so the walk also ends where the mass does.
    negligible = jnp.finfo(mass.dtype).eps / 16
    draw = jnp.zeros_like(mass)
    for k in range(32 if mass.dtype.itemsize < 8 else 48):
        u, mass = u - mass, mass * growth(k) * (1 / (k + 1))
        draw = jnp.where((u >= 0) & (mass > negligible), k + 1, draw)
    return draw.astype(int)


def _transformed_rejection(
    key: PRNGKeyArray,
    wanted: Bool[Array, "..."],
    mean: Array,
    shift: float,
    a: Array,
    b: Array,
    log_ratio: Callable[[Array], Array],
) -> Int[Array, "..."]:
    # The offset is kept apart, since above 2²⁴ float32 cannot hold every whole number.
    base = jnp.floor(mean)

    def propose(u: Array, v: Array) -> tuple[Array, Array]:
        edge = 0.5 - jnp.abs(u - 0.5)
        offset = jnp.floor((2 * a / edge + b) * (u - 0.5) + (mean - base + shift))
        k = base + offset
        return offset, (k >= 0) & (jnp.log(v / (a / edge**2 + b)) <= log_ratio(k))

    offset = _rejection(key, wanted, mean, propose)
    return jnp.where(jnp.isnan(offset), INVALID, base.astype(int) + offset.astype(int))


def _rejection(
    key: PRNGKeyArray,
    wanted: Bool[Array, "..."],
    like: Array,
    propose: Callable[[Array, Array], tuple[Array, Array]],
) -> Float[Array, "..."]:
    """Each wanted element's first accepted proposal from two uniforms. It uses only subkeys."""

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, draw = carry
        u, v = (random.uniform(subkey(key, count + i), *layout) for i in (0, 1))
        proposal, accepted = propose(u, 1 - v)
        return count + 2, jnp.where(jnp.isnan(draw) & accepted, proposal, draw)

    layout = like.shape, like.dtype
    # One test for a whole batch spares `vmap` a select over the carry.
    pending = lambda carry: eqxi.unvmap_any(jnp.isnan(carry[1]).any()) & (carry[0] < _MOST_UNIFORMS)
    start = jnp.where(wanted, jnp.nan, jnp.ones_like(like))
    return loops.while_loop(pending, attempt, (jnp.int32(0), loops.varying_with(start, key)))[1]
