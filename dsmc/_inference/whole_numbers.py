"""Notices counts that are held as floats, which a resampler would move off the whole numbers."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._core.checks import leaf_name
from .._core.errors import DiscreteStateWarning, warn
from .._core.particles import Particles

# With fewer particles or larger values, real numbers can all be whole by chance.
_FEWEST, _LARGEST = 8, 2**20


def find_whole_numbers(particles: Particles) -> Bool[Array, " leaf"]:
    """For each leaf, whether some element is whole in every particle, and not the same in all."""

    def find(x: Array) -> Bool[Array, ""]:
        if len(x) < _FEWEST or not jnp.issubdtype(x.dtype, jnp.floating):
            return jnp.array(False)
        top = jnp.where((x == jnp.floor(x)) & (jnp.abs(x) < _LARGEST), x, jnp.inf).max(axis=0)
        return jnp.any((x.min(axis=0) < top) & (top < jnp.inf))

    return jnp.stack([find(x) for x in jax.tree.leaves(jax.lax.stop_gradient(particles.values))])


def leaf_names(values: PyTree) -> list[str]:
    return [leaf_name("state", path) for path, _ in jax.tree.leaves_with_path(values)]


def warn_of_whole_numbers(names: list[str], found: Bool[np.ndarray, "*batch leaf"]) -> None:
    if listed := ", ".join(name for i, name in enumerate(names) if found[..., i].any()):
        message = (
            f"{listed} holds whole numbers as floats. The resampler moves particles off them, "
            "which biases the result. Return integers, or declare `dsmc.Discrete()` in "
            "`state_support`, and leave `resampler` out: the default then copies particles."
        )
        warn(DiscreteStateWarning(message))
