"""Notices a filter that has lost the state.

The effective sample size cannot show it: particles that are all wrong alike have even weights. So
the heaviest particle simulates an observation, and the real one's density is compared with that.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._core import loops
from .._core.context import Context
from .._core.warnings import ConvergenceWarning
from .._distributions import trees
from .._feynman_kac.base import AbstractFeynmanKac
from .._feynman_kac.bootstrap import Bootstrap
from .._feynman_kac.observing import observe
from .._numerics import random
from .._numerics.score import held_fixed
from .scan import Rows
from .state import FilterState

# In nats. A Gaussian observation is then over 3 standard deviations off, or many are over 2 each.
_SHORTFALL, _FOR_EACH_ELEMENT = 3, 2
# A running share of unexplained observations. Seven in a row take it over the limit.
_MEMORY, _LIMIT = 0.8, 0.75


def heaviest(state: FilterState) -> PyTree:
    """That particle, as it was when it was weighed."""
    log_weights = state.particles.log_weights
    values = state.particles.values if state._drawn is None else state._drawn
    # On a CPU, `argmax` takes several times as long.
    numbers = jnp.arange(len(log_weights), dtype="int32")
    index = jnp.max(jnp.where(log_weights == log_weights.max(), numbers, 0), keepdims=True)
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x)[index][0], values)


def find_lost_steps(
    model: AbstractFeynmanKac, best: PyTree, rows: Rows, length: Int[Array, ""], key: PRNGKeyArray
) -> Bool[Array, " time"] | None:
    """From each step's `heaviest` particle. `None` for a model that cannot be checked."""
    model, rows = held_fixed((model, rows))
    if (inner := model.sampled_model) is None or not model.estimates_likelihood:
        return None
    density = Bootstrap(inner).log_observation

    def is_unexplained(x: PyTree, y: PyTree, ctx: Context) -> tuple[Array, Array] | None:
        if not trees.can_sample(inner.observation(x, ctx)):
            return None
        draw = observe(inner, x, ctx, y, random.fold_in(key, ctx.index))[0]
        draw = jax.tree.map(lambda y, new: jnp.where(jnp.isnan(y), y, new.astype(y.dtype)), y, draw)
        shortfall = density(x, draw, ctx) - density(x, y, ctx)
        count = sum(jnp.sum(~jnp.isnan(leaf), dtype="float32") for leaf in jax.tree.leaves(y))
        limit = _SHORTFALL + _FOR_EACH_ELEMENT * count
        return (count > 0) & (ctx.index < length), shortfall.astype("float32") > limit

    def step(share: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        is_seen, unexplained = row
        new = _MEMORY * share + (1 - _MEMORY) * unexplained.astype(share.dtype)
        return jnp.where(is_seen, new, share), is_seen & (new > _LIMIT)

    found = jax.vmap(is_unexplained)(best, *rows)
    return None if found is None else loops.scan(step, jnp.zeros((), "float32"), found)[1]


def describe_loss(lost: Bool[np.ndarray, " time"]) -> ConvergenceWarning:
    return ConvergenceWarning(
        f"The filter had lost the state by step {lost.argmax()}: observation after observation is "
        "far from what even the heaviest particle predicts. Its means may be much further off than "
        "its variances say, and its log-likelihood too low. Either the particles are too few for "
        "this model, or the model or its parameters do not suit the data. Try more particles, more "
        "noise in `initial` and `transition`, or a filter that looks ahead, such as "
        "`dsmc.Twisted(model)`. For a large state, try `dsmc.EnsembleKalman(model)`."
    )
