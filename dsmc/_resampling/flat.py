"""A particle set in unconstrained coordinates, for the resamplers that move particles."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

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
from .._distributions.gaussians import flatten, unflatten


def flatten_particles(
    particles: Particles,
    resampler: object,
    ctx: Context | None = None,
    *,
    keep_negligible: bool = False,
    keep_scale: bool = False,
) -> tuple[Float[Array, "n d"], Float[Array, " n"], Callable[[Float[Array, "n d"]], Particles]]:
    """A matrix in which any move keeps the support, its log-weights, and the way back.

    A zero-weight particle has a log-weight of `-inf` and the heaviest one's value. With
    `keep_negligible` it keeps its place, which may not be finite. With `keep_scale`, only angles
    are changed, and a particle that leaves its support is put back.
    """
    check_particles(particles)
    supports = particles.support if ctx is None or ctx.support is None else ctx.support
    leaves = jax.tree.leaves_with_path(particles.values)
    for (path, leaf), own in zip(leaves, leaf_supports(supports, particles.values), strict=True):
        if has_discrete(own):
            raise TypeError(
                f"`{type(resampler).__name__}` moves particles, so it cannot take the discrete "
                f"{leaf_name('values', path)}, of dtype {leaf.dtype}. Use a resampler that copies: "
                "`dsmc.ProjectedResampler()`, or without a gradient `dsmc.SystematicResampler()`."
            )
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

    def restore(x: Float[Array, "n d"]) -> Particles:
        values = map_supports(back, supports, jax.vmap(unflatten)(x, free), safe)
        return evenly_weighted(values, particles.log_weights)

    return jax.vmap(flatten)(free), log_weights, restore
