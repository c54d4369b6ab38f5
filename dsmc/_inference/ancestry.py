"""Smoothing that follows particles back through their ancestors, and so needs no density."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._core import loops
from .._core.particles import Particles
from .simulate import draw_from

# Where the lines merge sooner than this, a shorter lag would hide that the particles are too few.
_LEAST_LAG = 8


class _Lines(NamedTuple):
    """Lines of descent from the particles `lag` steps on, and each particle's share of them all."""

    chosen: Int[Array, " paths"]
    shares: Float[Array, " n"]
    lag: Int[Array, ""]


@eqx.filter_jit
def trace_ancestors(
    history: Particles,
    ancestors: Int[Array, "time n"],
    length: Int[Array, ""],
    num_paths: int,
    lag: int | None,
    key: PRNGKeyArray,
) -> tuple[PyTree, Int[Array, "paths time"]]:
    """The states, and which particle each one is.

    Going back in time, younger lines are kept ready, and take over when those in use have merged
    too far, or are 2 × `lag` steps long. With more particles, they merge less and last longer.
    """
    steps, n = ancestors.shape
    numbers, limit = jnp.arange(n, dtype="int32"), 2 / n**0.5
    choose = lambda which, *pair: jax.tree.map(lambda a, b: jnp.where(which, a, b), *pair)

    def start(time: Int[Array, ""]) -> _Lines:
        now = Particles(numbers, history.log_weights[time])
        return _Lines(draw_from(now, num_paths, jr.fold_in(key, time)), now.weights, jnp.int32(0))

    def step(both: tuple[_Lines, _Lines], time: Array) -> tuple[tuple[_Lines, _Lines], Array]:
        parents = ancestors[time + 1]
        used, ready = (
            _Lines(parents[x.chosen], jax.ops.segment_sum(x.shares, parents, n), x.lag + 1)
            for x in both
        )
        if lag is None:
            # The probability that two of the lines have merged.
            merged = jnp.sum(used.shares**2)
            is_over, is_early = (merged > limit) & (ready.lag >= _LEAST_LAG), merged <= limit / 2
        else:
            is_over, is_early = used.lag >= 2 * lag, used.lag <= lag
        new = choose(is_over, ready, used), choose(is_over | is_early, start(time), ready)
        new = choose(time < length - 1, new, both)
        return new, new[0].chosen

    last = start(length - 1)
    times = jnp.arange(steps - 1, dtype="int32")
    chosen = loops.scan(step, (last, last), times, reverse=True)[1]
    chosen = jnp.concatenate([chosen, last.chosen[None]]).T
    return jax.tree.map(lambda x: x[jnp.arange(steps)[None], chosen], history.values), chosen
