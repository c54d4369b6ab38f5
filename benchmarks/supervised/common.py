import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr

import dsmc


def scores(model, series, num_particles, key, **loss):
    """Each series' mean loss over its labelled steps, from a filter that copies particles."""
    objective = dsmc.SupervisedLoss(num_particles, resampler=dsmc.SystematicResampler(), **loss)
    labelled = lambda one: jnp.isfinite(jax.tree.leaves(one.states)[0][:, 0]).sum()
    keys = jr.split(key, len(series))
    pairs = zip(series, keys, strict=True)
    return jnp.stack([-objective(model, one, key=key) / labelled(one) for one, key in pairs])


def network(inputs, outputs, width, depth, key):
    return eqx.nn.MLP(inputs, outputs, width, depth, jax.nn.swish, key=key)
