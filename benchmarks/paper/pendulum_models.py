"""A filmed pendulum, and the neural model that is fitted to the film."""

import itertools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr

import dsmc

STEPS, SIDE, START = 256, 32, (math.pi / 4, 0.0)
DT = 4 / STEPS


class Film(dsmc.AbstractStateSpaceModel):
    """`move` takes the angle and its velocity, and a draw of the process noise, one step on."""

    move: Callable
    render: Callable
    process_variance: tuple[float, float]
    pixel_noise: float

    def initial(self, ctx):
        return dsmc.Simulator(lambda key: jnp.array(START))

    def transition(self, x, ctx):
        scale = jnp.sqrt(DT * jnp.array(self.process_variance))
        return dsmc.Simulator(lambda key: self.move(x, scale * jr.normal(key, (2,))))

    def observation(self, x, ctx):
        return dsmc.Normal(self.render(x), self.pixel_noise)


def swing(x, noise):
    return x + DT * jnp.array([x[1], -9.81 / 0.4 * jnp.sin(x[0])]) + noise


def paint(x):
    """A white rod and bob on black, with edges one pixel soft."""
    length, centres = 0.4 * SIDE, jnp.arange(SIDE) - (SIDE - 1) / 2
    across, down = jnp.meshgrid(centres, centres)
    along = across * jnp.sin(x[0]) + down * jnp.cos(x[0])
    aside = across * jnp.cos(x[0]) - down * jnp.sin(x[0])
    outside_rod = jnp.hypot(aside, along - jnp.clip(along, 0, length)) - 0.75
    outside_bob = jnp.hypot(aside, along - length) - 2.5
    return jnp.clip(0.5 - jnp.minimum(outside_rod, outside_bob), 0, 1)


def features(x):
    return jnp.array([jnp.sin(x[0]), jnp.cos(x[0]), x[1] / 10])


class Dense(eqx.Module):
    """Acts on the last axis, so that a batch of particles or pixels is one plain product."""

    weight: jax.Array
    bias: jax.Array

    def __init__(self, inputs, outputs, bound, key):
        self.weight = jr.uniform(key, (inputs, outputs), minval=-bound, maxval=bound)
        self.bias = jnp.zeros(outputs)

    def __call__(self, x):
        return x @ self.weight + self.bias


class SirenMove(eqx.Module):
    """The noise is either added to the step, or is one more input of the network."""

    layers: list[Dense]
    additive: bool

    def __init__(self, additive, *, key):
        sizes = list(itertools.pairwise([3 if additive else 5, 256, 256, 256, 2]))
        bounds = [1 / sizes[0][0], *3 * [math.sqrt(6 / 256)]]
        parts = zip(sizes, bounds, jr.split(key, 4), strict=True)
        self.layers = [Dense(*size, bound, key) for size, bound, key in parts]
        self.additive = additive

    def __call__(self, x, noise):
        first, *middle, last = self.layers
        h = features(x) if self.additive else jnp.concatenate([features(x), noise])
        h = jnp.sin(8 * first(h))
        for layer in middle:
            h = jnp.sin(layer(h))
        return x + DT * last(h) + (noise if self.additive else 0)


class Upsample(eqx.Module):
    """A 3 × 3 transposed convolution of stride 2, as a product and an overlapping sum.

    On a CPU, XLA's own is many times slower inside a scan.
    """

    weight: jax.Array
    bias: jax.Array

    def __init__(self, inputs, outputs, key):
        self.weight = jr.normal(key, (3, 3, outputs, inputs)) / math.sqrt(9 * inputs)
        self.bias = jnp.zeros((outputs, 1, 1))

    def __call__(self, x):
        def overlap(taps, axis):
            """The third tap of each pixel falls on the first tap of the next."""
            padding = [(1, -1, 0) if i == axis else (0, 0, 0) for i in range(-taps[0].ndim, 0)]
            return taps[0] + jax.lax.pad(taps[2], 0.0, padding), taps[1]

        channels, n, _ = x.shape
        taps = self.weight.reshape(-1, channels) @ x.reshape(channels, n * n)
        rows = overlap(taps.reshape(3, 3, -1, n, n), -2)
        out = jnp.stack([jnp.stack(overlap(row, -1), axis=-1) for row in rows], axis=-3)
        return out.reshape(-1, 2 * n, 2 * n) + self.bias


class Decoder(eqx.Module):
    dense: list[Dense]
    upsample: list[Upsample]

    def __init__(self, *, key):
        keys = iter(jr.split(key, 5))
        self.dense = [Dense(a, b, math.sqrt(3 / a), next(keys)) for a, b in [(3, 16), (16, 256)]]
        self.upsample = [Upsample(*pair, next(keys)) for pair in [(16, 32), (32, 16), (16, 1)]]

    def __call__(self, x):
        h = self.dense[1](jax.nn.relu(self.dense[0](features(x)))).reshape(16, 4, 4)
        for layer in self.upsample:
            h = layer(jax.nn.relu(h))
        return h[0]
