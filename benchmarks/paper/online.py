"""Learns a model's parameters while one filter runs on through the data.

`dsmc.fit` starts a new filter at every update. Here the cloud is carried from each to the next.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import dsmc


class Learner(NamedTuple):
    model: dsmc.AbstractStateSpaceModel
    moments: optax.OptState
    state: dsmc.FilterState
    updates: jax.Array
    resamplings: jax.Array


@eqx.filter_jit
def begin(model, optimiser, y, inputs, *, key, **settings):
    state = dsmc.ParticleFilter(model, throw=False, **settings).init(y, inputs=inputs, key=key)
    zero = jnp.zeros((), "int32")
    return Learner(model, optimiser.init(model), state, zero, zero)


@eqx.filter_jit
def update(learner, optimiser, ys, inputs, **settings):
    """Filters a few more rows, and follows their gradient, through any resampling between them."""

    def loss(model):
        online = dsmc.ParticleFilter(model, throw=False, **settings)
        state, total, resamplings = learner.state, 0, learner.resamplings
        # Not a scan: inside one, XLA's CPU gradient of a convolution is tens of times slower.
        for y, row in zip(ys, inputs, strict=True):
            resamplings += state.particles.ess < online.ess_threshold * online.num_particles
            state = online.step(state, y, inputs=row)
            total -= state.increment
        return total / ys.size, (state, resamplings)

    slope, (state, resamplings) = jax.grad(loss, has_aux=True)(learner.model)
    change, moments = optimiser.update(slope, learner.moments, learner.model)
    model = optax.apply_updates(learner.model, change)
    return Learner(model, moments, state, learner.updates + 1, resamplings)
