import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PyTree

from .checks import leaf_name
from .supports import AbstractSupport, Circular, Supports, map_supports

# Outside `jit`, a summary is then one call and one compilation, not one for each operation.
_in_one_call = functools.partial(jax.jit, inline=True)


def _as_arrays(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, tree)


class Particles(eqx.Module):
    """A set of weighted particles, which approximates the distribution of a state.

    **Arguments:**

    - `values`: the particles' states, as any PyTree of arrays. The first axis of each leaf indexes
        the particles.
    - `log_weights`: one for each particle. They must be normalised, so that their exponentials sum
        to 1.
    - `support`: the support of each leaf, or `None` if all are real. The filter sets it from the
        model.
    """

    values: PyTree = eqx.field(converter=_as_arrays)
    log_weights: Float[Array, "*batch n"] = eqx.field(converter=_as_arrays)
    support: Supports = eqx.field(default=None, static=True)

    @property
    def num_particles(self) -> int:
        """The number of particles, N."""
        return self.log_weights.shape[-1]

    @property
    def weights(self) -> Float[Array, "*batch n"]:
        """The normalised weights, which sum to 1."""
        return jax.nn.softmax(self.log_weights, axis=-1)

    @property
    @_in_one_call
    def ess(self) -> Float[Array, "*batch"]:
        """The effective sample size (ESS), 1 / Σw².

        It is N when the weights are equal, and 1 when one particle has all the weight.
        """
        return 1 / jnp.sum(self.weights**2, axis=-1)

    @property
    @_in_one_call
    def mean(self) -> PyTree:
        """The weighted mean of each leaf. For an angle, it is the circular mean."""
        return map_supports(self._mean, self.support, self.values)

    @property
    @_in_one_call
    def variance(self) -> PyTree:
        """The weighted variance of each element of each leaf."""
        return map_supports(self._variance, self.support, self.values, self.mean)

    def _mean(self, support: AbstractSupport, x: Array) -> Array:
        if not isinstance(support, Circular):
            return self._average(self._without_negligible(x))

        def circular_mean(x: Array, log_weights: Array) -> Array:
            safe = replace_negligible(Particles(x, log_weights), is_negligible(log_weights))
            return support.mean(safe, jax.nn.softmax(log_weights))[0]

        for _ in self.log_weights.shape[:-1]:
            circular_mean = jax.vmap(circular_mean)
        return circular_mean(x, self.log_weights)

    def _variance(self, support: AbstractSupport, x: Array, mean: Array) -> Array:
        x, centre = self._without_negligible(x), jnp.expand_dims(mean, self.log_weights.ndim - 1)
        x = support.nearest(x, centre) if isinstance(support, Circular) else x
        return self._average(self._without_negligible(x - centre) ** 2)

    def _without_negligible(self, x: Array) -> Array:
        dtype = x.dtype if jnp.issubdtype(x.dtype, jnp.inexact) else self.log_weights.dtype
        return jnp.where(per_particle(is_negligible(self.log_weights), x), 0, x.astype(dtype))

    def _average(self, x: Array) -> Array:
        weights = per_particle(self.weights, x).astype(x.dtype)
        return jnp.sum(weights * x, axis=self.log_weights.ndim - 1)


def per_particle(numbers: Array, leaf: Array) -> Array:
    """Gives one number for each particle the trailing axes to broadcast against `leaf`."""
    return numbers.reshape(numbers.shape + (1,) * (leaf.ndim - numbers.ndim))


def one_particle(values: PyTree) -> PyTree:
    """The shapes and dtypes of one entry along the first axis."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), values)


def is_negligible(log_weights: Float[Array, "*batch n"]) -> Bool[Array, "*batch n"]:
    """Marks weights below eps² of the largest.

    Such a particle adds nothing to a mean, but may hold a value whose square overflows.
    """
    cutoff = 2 * math.log(jnp.finfo(log_weights.dtype).eps)
    return log_weights < jnp.max(log_weights, axis=-1, keepdims=True) + cutoff


def replace_negligible(particles: Particles, negligible: Bool[Array, " n"]) -> PyTree:
    """The values, with the heaviest in place of each negligible one, which may be `inf`."""
    # On a mesh, a scalar index would gather every particle to every device.
    heaviest = jnp.argmax(particles.log_weights, keepdims=True)
    filler = lambda x: jax.lax.stop_gradient(x[heaviest])
    replace = lambda x: jnp.where(per_particle(negligible, x), filler(x), x)
    return jax.tree.map(replace, particles.values)


def normalise(log_weights: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """Returns normalised log-weights, and the log of the sum that they had."""
    total = logsumexp(log_weights)
    return log_weights - total, total


def log_sum(terms: Float[Array, " n"]) -> Float[Array, ""]:
    """As `logsumexp`, but with a derivative of 0 in place of NaN when every term is `-inf`."""
    empty = jnp.all(terms == -jnp.inf)
    return jnp.where(empty, -jnp.inf, logsumexp(jnp.where(empty, 0, terms)))


def evenly_weighted(values: PyTree, like: Float[Array, " n"]) -> Particles:
    """Even weights, or NaN where `like` is no distribution, so that a failure stays visible."""
    even = jnp.full(like.shape, -math.log(len(like)), like.dtype)
    return Particles(values, jnp.where(jnp.isfinite(jnp.max(like)), even, jnp.nan))


def check_particles(particles: Particles) -> int:
    """Returns the number of particles, having checked that every leaf holds that many."""
    if not isinstance(particles, Particles):
        raise TypeError(
            f"Expected `dsmc.Particles(values, log_weights)`, not {type(particles).__name__}."
        )
    shape = np.shape(particles.log_weights)
    if len(shape) != 1 or shape[0] == 0:
        raise ValueError(
            f"`log_weights` has shape {shape}; expected (num_particles,), with at least one "
            "particle. For a batch, use `jax.vmap`."
        )
    for path, leaf in jax.tree.leaves_with_path(particles.values):
        if np.shape(leaf)[:1] != shape:
            raise ValueError(
                f"{leaf_name('values', path)} has shape {np.shape(leaf)}, but there are "
                f"{shape[0]} log-weights. Put the particle axis first in every leaf."
            )
    return shape[0]
