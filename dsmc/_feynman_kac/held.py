"""Gives a state that has been drawn the derivative of its density, in place of its own."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._distributions import trees
from .._distributions.base import Distribution
from .._distributions.built_in import PointMass
from .._distributions.score import noisy_part, with_noiseless_motion
from .._numerics.score import derivative_only


def hold(prior: Distribution, x: PyTree, log_ratio: Array, method: str) -> tuple[PyTree, Array]:
    """For a proposed `x`, and the log of the `prior`'s density there over the proposal's."""
    x, log_ratio = jax.lax.stop_gradient((x, log_ratio))
    noisy = jax.tree.map(noisy_part, prior, is_leaf=trees.is_distribution)
    score = derivative_only(trees.log_density(noisy, x, method)).astype(log_ratio.dtype)
    return keep_fixed(prior, x), log_ratio + score


def keep_fixed(distribution: Distribution, x: PyTree) -> PyTree:
    """A `PointMass` or a scale of 0 has no score, so its derivative stays in the particle."""

    def one(x: Array, value: ArrayLike) -> Array:
        return x + derivative_only(jnp.asarray(value, x.dtype)) if eqx.is_inexact_array(x) else x

    def keep(part: PyTree, x: PyTree) -> PyTree:
        if isinstance(part, PointMass):
            return jax.tree.map(one, x, part.value)
        return with_noiseless_motion(part, x)

    return jax.tree.map(keep, distribution, x, is_leaf=trees.is_distribution)
