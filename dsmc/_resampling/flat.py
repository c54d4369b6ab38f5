"""A particle set as one matrix, for the resamplers that move particles."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.checks import leaf_name
from .._core.particles import (
    Particles,
    check_particles,
    evenly_weighted,
    is_negligible,
    replace_negligible,
)
from .._core.series import float_dtype


def flatten_particles(
    particles: Particles, resampler: object
) -> tuple[Float[Array, "n d"], Float[Array, " n"], Callable[[Float[Array, "n d"]], Particles]]:
    """Returns the matrix, its log-weights, and the map from a new matrix to even particles.

    A zero-weight particle gets a log-weight of `-inf` and the heaviest one's value, so that the
    matrix is safe for any arithmetic.
    """
    n = check_particles(particles)
    for path, leaf in jax.tree.leaves_with_path(particles.values):
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise TypeError(
                f"`{type(resampler).__name__}` blends particles, so it cannot take "
                f"{leaf_name('values', path)} of dtype {leaf.dtype}. Make that leaf a float, or "
                "use a resampler that copies particles, such as `dsmc.SystematicResampler()` or "
                "`dsmc.StopGradientResampler()`."
            )
    dtype = float_dtype(particles.values)
    log_weights = particles.log_weights.astype(dtype)
    negligible = is_negligible(log_weights)
    leaves, structure = jax.tree.flatten(replace_negligible(particles, negligible))
    sizes = [math.prod(leaf.shape[1:]) for leaf in leaves]
    columns = [x.reshape(n, size).astype(dtype) for x, size in zip(leaves, sizes, strict=True)]

    def unflatten(x: Float[Array, "n d"]) -> Particles:
        parts = zip(jnp.split(x, np.cumsum(sizes)[:-1], axis=1), leaves, strict=True)
        values = [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in parts]
        return evenly_weighted(structure.unflatten(values), particles.log_weights)

    log_weights = jax.nn.log_softmax(jnp.where(negligible, -jnp.inf, log_weights))
    return jnp.concatenate(columns, axis=1), log_weights, unflatten
