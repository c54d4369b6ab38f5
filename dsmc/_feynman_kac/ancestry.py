"""Follows each particle back through a resampling, for the models that ask."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.particles import Particles
from .._core.results import RESULTS


class Ancestors(Particles):
    """Copies of the last step's particles, with `filtering_log_weights` that undo any look-ahead.

    Those make them a sample of the last filtering distribution, and keep its weights' derivative.
    """

    filtering_log_weights: Float[Array, " n"] = eqx.field(kw_only=True)


def with_ancestry(
    resample: Callable[[Particles], tuple[Particles, RESULTS]],
    tilted: Particles,
    previous: Particles,
) -> tuple[Ancestors, RESULTS]:
    """Resamples `tilted`, which is `previous` with other weights."""
    numbered = tilted.values, jnp.arange(tilted.num_particles, dtype="int32")
    new, result = jax.lax.stop_gradient(resample(Particles(numbered, tilted.log_weights)))
    values, index = new.values
    untilt = previous.log_weights - jax.lax.stop_gradient(tilted.log_weights)
    log_weights = jnp.where(new.log_weights == -jnp.inf, -jnp.inf, new.log_weights + untilt[index])
    # The values' derivative, too, is that of the particles that they copy.
    values = jax.tree.map(lambda x: x[index], previous.values)
    return Ancestors(values, new.log_weights, filtering_log_weights=log_weights), result
