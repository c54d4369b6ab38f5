"""Runs a resampler on each block of a deal, and writes the blocks back one after another."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._core.particles import Particles, is_negligible, replace_negligible
from .._core.results import RESULTS
from .._numerics import random
from .._numerics.blocks import deal, shard
from .ancestors import take

Attempt = Callable[[Particles, PRNGKeyArray], tuple[Particles, RESULTS]]


def in_blocks(
    attempt: Attempt, particles: Particles, most: int, mesh: Mesh | None, key: PRNGKeyArray
) -> tuple[Particles, RESULTS]:
    negligible = is_negligible(particles.log_weights)
    live = replace_negligible(particles, negligible)
    dealt, is_real = deal((live, jnp.where(negligible, -jnp.inf, particles.log_weights)), most)
    values, log_weights = shard(jax.tree.map(lambda x: x.swapaxes(0, 1), dealt), mesh)
    size, count = is_real.shape

    def one(block: Particles, is_real: Array, key: PRNGKeyArray) -> tuple[Particles, RESULTS]:
        log_weights = jnp.where(is_real, block.log_weights, -jnp.inf)
        empty = jnp.all(log_weights == -jnp.inf)
        log_weights = jnp.where(empty, 0, log_weights)
        total = logsumexp(log_weights)
        key, turn_key = random.split(key)
        new, result = attempt(Particles(block.values, log_weights - total, particles.support), key)
        # A resampler may return its particles in order. Without a random turn, the next deal would
        # put those of one rank in one block, and a short block would always lose its last.
        turn = (size * random.uniform(turn_key, (), "float32")).astype("int32")
        new = take(new, (jnp.arange(size, dtype="int32") + turn) % size)
        kept = jax.lax.stop_gradient(logsumexp(jnp.where(is_real, new.log_weights, -jnp.inf)))
        log_weights = jnp.where(empty, -jnp.inf, new.log_weights + total - kept)
        return Particles(new.values, log_weights), result

    blocks = Particles(values, log_weights)
    new, results = jax.vmap(one)(blocks, jnp.asarray(is_real.T), random.split(key, count))
    new = jax.tree.map(lambda x: x.reshape(size * count, *x.shape[2:]), shard(new, mesh))
    if not is_real.all():
        new = take(new, jnp.asarray(np.flatnonzero(is_real.T), "int32"))
    # The largest code is a failure, if there is one.
    result = jax.tree.map(jnp.max, results)
    return dataclasses.replace(particles, values=new.values, log_weights=new.log_weights), result
