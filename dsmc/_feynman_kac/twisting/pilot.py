"""Judges a twist by two small filters, one with it and one without.

Their key is fixed, so the verdict is independent of the real filter's noise and adds no bias.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ..._core import loops
from ..._distributions.gaussians import Gaussian
from ..._numerics import random
from .chain import Chain, Row
from .quadratic import Quadratic, twist

_PARTICLES = 24
# The first step has more, to find any second mode under a broad initial distribution.
_FIRST_PARTICLES = 256
# A second mode counts if a valley of this many nats cuts off this share of the weight.
_VALLEY, _SHARE = 3.0, 0.1


class _Summary(NamedTuple):
    """A step's part of the log-likelihood and of its variance, and the share cut off."""

    increment: Float[Array, "*time"]
    variance: Float[Array, "*time"]
    cut_off: Float[Array, "*time"]


def judge(chain: Chain, ahead: Quadratic) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the twist misses a mode, and whether it does worse than the bootstrap filter."""
    flat = ahead.flattened()._replace(centre=ahead.centre)
    both = jax.tree.map(lambda a, b: jnp.stack([a, b]), ahead, flat)
    steps = jax.vmap(lambda psi: _filter(chain, psi))(both)
    real = chain.is_real[None]
    (ours, plain), (our_variance, plain_variance) = (x.sum(1, where=real) for x in steps[:2])
    # The bootstrap filter may fail where the twisted one does not.
    plain, plain_variance = jnp.nan_to_num(plain, nan=-jnp.inf), jnp.nan_to_num(plain_variance)
    margin = 2 + 3 * jnp.sqrt(our_variance + plain_variance)
    noisier = our_variance > plain_variance + 0.01
    holds_up = ours > plain + jnp.where(noisier, margin, -margin)
    return jnp.any((steps.cut_off[1] > _SHARE) & real[0]), ~holds_up


def _filter(chain: Chain, ahead: Quadratic) -> _Summary:
    key, (count, d), dtype = jr.key(0), ahead.slope.shape, ahead.slope.dtype
    psis = lambda at: jax.tree.map(lambda x: x[at], ahead)

    def weigh(x: Array, log_ratios: Array, depths: Array, row: Row, centre: Array) -> PyTree:
        """A valley between a particle and the guess may take many observations to deepen."""
        points = jnp.concatenate([x, (x + centre[None]) / 2, centre[None]])
        heights = jax.vmap(lambda x: chain.log_observation(x, row))(points)
        own, between = heights[: len(x)], heights[len(x) : -1]
        depths = jnp.maximum(depths + jnp.nan_to_num(jnp.minimum(own, heights[-1]) - between), 0)
        return x, log_ratios + own, depths

    def step(last: PyTree, given: PyTree) -> tuple[PyTree, _Summary]:
        (x, log_weights, depths), (left, entered, psi, noise, offset) = last, given
        twisted = lambda x: twist(chain.transition(x, left, entered), psi)
        tilts = jax.vmap(lambda x: twisted(x).log_mean)(x)
        summary, weights = _summarise(log_weights + tilts, depths)
        points = (jnp.arange(_PARTICLES, dtype=dtype) + offset) / _PARTICLES
        chosen = jnp.sum(jnp.cumsum(weights)[None, :-1] < points[:, None], axis=1)
        x, log_ratios = jax.vmap(lambda x, z: twisted(x).draw(z))(x[chosen], noise)
        return weigh(x, log_ratios - tilts[chosen], depths[chosen], entered, psi.centre), summary

    first_key, noise_key, offset_key = random.split(key, 3)
    x, log_ratios = _draw_first(chain, chain.initial(), psis(0), first_key)
    state = x, log_ratios, jnp.zeros_like(log_ratios)
    if not chain.lead:
        state = weigh(*state, chain.rows(0), ahead.centre[0])
    noise = random.normal(noise_key, (count - 1, _PARTICLES, d), dtype)
    offsets = random.uniform(offset_key, (count - 1,), dtype)
    rows, found = (*chain.moves(), psis(slice(1, None)), noise, offsets), []
    if count > 1:
        state, head = step(state, jax.tree.map(lambda x: x[0], rows))
        state, middle = loops.scan(step, state, jax.tree.map(lambda x: x[1:], rows))
        found = [head, middle]
    return jax.tree.map(lambda *parts: jnp.hstack(parts), *found, _summarise(*state[1:])[0])


def _draw_first(
    chain: Chain, prior: Gaussian | None, psi: Quadratic, key: PRNGKeyArray
) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
    if prior is None:
        x = chain.draw_initial(_FIRST_PARTICLES, key)
        return x, jnp.zeros_like(x[:, 0])
    noise = random.normal(key, (_FIRST_PARTICLES, len(prior.loc)), prior.loc.dtype)
    return jax.vmap(twist(prior, psi).draw)(noise)


def _summarise(log_weights: Float[Array, " n"], depths: Array) -> tuple[_Summary, Array]:
    top = log_weights.max()
    weights = jnp.exp(log_weights - top)
    total = weights.sum()
    variance = jnp.sum(weights**2) / total**2 - 1 / len(weights)
    cut_off = jnp.sum(weights, where=depths > _VALLEY) / total
    return _Summary(top + jnp.log(total / len(weights)), variance, cut_off), weights / total
