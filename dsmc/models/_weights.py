"""A network's first weights, from one draw."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._core.checks import is_traced
from .._numerics import random

_Layers = TypeVar("_Layers")


def initialise(build: Callable[[PRNGKeyArray], _Layers], key: PRNGKeyArray) -> _Layers:
    """What `build` makes, with biases of 0 and matrices uniform within ±1/√(number of inputs).

    Equinox's layers compile a draw for each shape, which takes longer than many a fit.
    """
    is_array = lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct)
    blanks, rest = eqx.partition(eqx.filter_eval_shape(build, key), is_array)
    leaves, structure = jax.tree.flatten(blanks)
    ends = np.cumsum([leaf.size for leaf in leaves])
    draws = _uniform(random.as_key(key), int(ends[-1]))
    draws = draws if is_traced(draws) else np.asarray(draws)

    def fill(leaf: jax.ShapeDtypeStruct, end: np.integer) -> Array:
        bound = leaf.shape[-1] ** -0.5 if leaf.ndim == 2 else 0.0
        values = (bound * (2 * draws[end - leaf.size : end] - 1)).reshape(leaf.shape)
        return jax.device_put(values.astype(leaf.dtype))

    return eqx.combine(structure.unflatten(map(fill, leaves, ends)), rest)


@eqx.filter_jit
def _uniform(key: PRNGKeyArray, count: int) -> Array:
    return random.uniform(key, (count,), jnp.float32)
