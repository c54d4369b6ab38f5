"""Missing observations, and covariates that are missing only where the observation is."""

import dataclasses

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._core.context import Context
from .._distributions import trees
from .state_space import AbstractStateSpaceModel, method_name

# Logarithms, roots and logits all have a derivative here.
_FILLER = 0.5


def observation_context(
    model: AbstractStateSpaceModel, x: PyTree, y: PyTree, ctx: Context
) -> Context:
    """`ctx`, with a number in place of each NaN input, if only missing elements of `y` need them.

    The density would leave those elements out anyway, but its gradient would be 0 × NaN.
    """
    floats, others = eqx.partition(ctx.inputs, eqx.is_inexact_array)
    if not jax.tree.leaves(floats):
        return ctx

    def filled(where: Array | bool) -> Context:
        inputs = jax.tree.map(lambda u: jnp.where(jnp.isnan(u) & where, _FILLER, u), floats)
        return dataclasses.replace(ctx, inputs=eqx.combine(inputs, others))

    def makes_no_difference() -> Bool[Array, ""]:
        method = method_name(model, "observation")
        given, changed = (
            trees.log_density_present(model.observation(x, one), y, method)
            for one in (ctx, filled(True))
        )
        # One answer for all particles, so that the inputs are not copied for each.
        return eqxi.unvmap_all(jnp.isclose(given, changed, 1e-6, 1e-6, equal_nan=True))

    if sum(leaf.size for leaf in jax.tree.leaves(y)) == 1:
        return filled(any_nan(y))
    both_missing = eqxi.unvmap_any(any_nan(y) & any_nan(floats))
    return filled(jax.lax.cond(both_missing, makes_no_difference, lambda: jnp.array(False)))


def fill_missing(y: PyTree) -> tuple[Bool[Array, ""], PyTree]:
    """Whether any element is missing, and `y` with 1 in place of each that is."""
    return any_nan(y), jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 1, leaf), y)


def can_be_missing(y: PyTree) -> bool:
    """Integers and booleans cannot hold NaN, so their program needs no branch for it."""
    return any(map(eqx.is_inexact_array, jax.tree.leaves(y)))


def any_nan(tree: PyTree) -> Bool[Array, ""]:
    return jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(tree)], bool).any()
