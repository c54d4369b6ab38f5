"""A particle set in unconstrained coordinates, for the resamplers that move particles."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.checks import leaf_name
from .._core.context import Context
from .._core.particles import (
    Particles,
    check_particles,
    evenly_weighted,
    is_negligible,
    replace_negligible,
)
from .._core.series import float_dtype
from .._core.supports import (
    AbstractSupport,
    Circular,
    Real,
    has_discrete,
    leaf_supports,
    map_supports,
)


class Unconstrained(NamedTuple):
    """A zero-weight particle has a log-weight of `-inf` and the heaviest one's value.

    - `leaves`: the state's, each in its own shape. Discrete ones are as they were.
    - `discrete`: whether each leaf is.
    - `constrain`: from any number of new particles' leaves, back to a state's values.
    """

    leaves: list[Array]
    discrete: tuple[bool, ...]
    log_weights: Float[Array, " n"]
    constrain: Callable[[Sequence[Array]], PyTree]


def unconstrain(
    particles: Particles,
    ctx: Context | None,
    *,
    keep_negligible: bool = False,
    keep_scale: bool = False,
) -> Unconstrained:
    """The particles in coordinates where any move keeps them within their support.

    With `keep_negligible`, zero-weight particles keep their places, which may not be finite. With
    `keep_scale`, only angles are changed, and a particle that leaves its support is put back.
    """
    check_particles(particles)
    supports = particles.support if ctx is None or ctx.support is None else ctx.support
    log_weights = particles.log_weights.astype(float_dtype(particles.values))
    negligible = is_negligible(log_weights)
    safe = replace_negligible(particles, negligible)
    log_weights = jax.nn.log_softmax(jnp.where(negligible, -jnp.inf, log_weights))
    weights = jnp.exp(log_weights)

    def forward(support: AbstractSupport, x: Array, like: Array) -> Array:
        if keep_scale and not isinstance(support, Circular):
            return x
        return support.unconstrain(x, like, weights)

    def back(support: AbstractSupport, x: Array, like: Array) -> Array:
        if not keep_scale or isinstance(support, Circular | Real):
            return support.constrain(x, like, weights)
        inside = jnp.clip(x, like.min(axis=0, keepdims=True), like.max(axis=0, keepdims=True))
        inside = support.constrain(support.unconstrain(inside, like, weights), like, weights)
        return jnp.where(support.contains(x), x, inside)

    free = map_supports(forward, supports, particles.values if keep_negligible else safe, safe)
    leaves, structure = jax.tree.flatten(free)
    return Unconstrained(
        leaves,
        tuple(map(has_discrete, leaf_supports(supports, safe))),
        log_weights,
        lambda leaves: map_supports(back, supports, structure.unflatten(leaves), safe),
    )


def flatten_particles(
    particles: Particles, resampler: object, ctx: Context | None = None, **options: bool
) -> tuple[Float[Array, "n d"], Float[Array, " n"], Callable[[Float[Array, "n d"]], Particles]]:
    """As `unconstrain`, but as one matrix, and with a map from a new matrix to even particles."""
    leaves, discrete, log_weights, constrain = unconstrain(particles, ctx, **options)
    if any(discrete):
        path, leaf = jax.tree.leaves_with_path(particles.values)[discrete.index(True)]
        raise TypeError(
            f"`{type(resampler).__name__}` moves particles, so it cannot take the discrete "
            f"{leaf_name('values', path)}, of dtype {leaf.dtype}. Use a resampler that copies "
            "them: `dsmc.ProjectedResampler()`, or without a gradient `dsmc.SystematicResampler()`."
        )
    sizes = [math.prod(leaf.shape[1:]) for leaf in leaves]
    n, dtype = len(log_weights), log_weights.dtype
    columns = [x.reshape(n, size).astype(dtype) for x, size in zip(leaves, sizes, strict=True)]

    def unflatten(x: Float[Array, "n d"]) -> Particles:
        parts = zip(jnp.split(x, np.cumsum(sizes)[:-1], axis=1), leaves, strict=True)
        values = constrain([part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in parts])
        return evenly_weighted(values, particles.log_weights)

    return jnp.concatenate(columns, axis=1), log_weights, unflatten
