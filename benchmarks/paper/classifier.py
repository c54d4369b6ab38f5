"""A partly Bayesian classifier: a state-space model whose observations are minibatches."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import dsmc

from .resnet import ResNet

MEMORY = 0.99


class Categorical(eqx.Module):
    logits: jax.Array

    def sample(self, key):
        return jax.random.categorical(key, self.logits)

    def log_prob(self, labels):
        return -optax.softmax_cross_entropy_with_integer_labels(self.logits, labels)


class Classifier(dsmc.AbstractStateSpaceModel):
    """The state is the first layer's weights, the inputs are images, and it observes labels."""

    network: ResNet

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(self.network.num_random), 1.0)

    def transition(self, weights, ctx):
        return dsmc.Normal(MEMORY * weights, math.sqrt(1 - MEMORY**2))

    def observation(self, weights, ctx):
        return Categorical(self.network(weights, ctx.inputs))


def predict(model, cloud, images, known, chunk=500):
    """Class probabilities, averaged over the cloud.

    Batch norm takes its moments from the images `known`, so no image's answer depends on another.
    """
    chunks = [images[start : start + chunk] for start in range(0, len(images), chunk)]
    return np.concatenate([_predict(model, cloud, part, known) for part in chunks])


@eqx.filter_jit
def _predict(model, cloud, images, known):
    both = jnp.concatenate([known, images])
    logits = jax.lax.map(lambda weights: model.network(weights, both, len(known)), cloud.values)
    return jnp.tensordot(cloud.weights, jax.nn.softmax(logits[:, len(known) :]), 1)
