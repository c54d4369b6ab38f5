"""A residual network (He and others, 2016) whose first layer's weights are given from outside.

Images are `(batch, height, width, channels)`. Batch norm keeps no running averages, which would be
stale for a first layer that drifts: its moments come from the first `known` images of the batch.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr


def convolve(x, kernel, stride=1):
    padding = [(len(kernel) // 2,) * 2] * 2
    layout = ("NHWC", "HWIO", "NHWC")
    return jax.lax.conv_general_dilated(x, kernel, (stride,) * 2, padding, dimension_numbers=layout)


def normalise(x, scale, shift, known):
    mean, variance = x[:known].mean((0, 1, 2)), x[:known].var((0, 1, 2))
    return (x - mean) * (scale * jax.lax.rsqrt(variance + 1e-5)) + shift


class Layer(eqx.Module):
    """A convolution and its batch norm."""

    kernel: jax.Array
    scale: jax.Array
    shift: jax.Array
    stride: int = eqx.field(static=True)

    def __init__(self, inputs, outputs, size, stride, *, key):
        self.kernel = jax.nn.initializers.he_normal()(key, (size, size, inputs, outputs))
        self.scale, self.shift, self.stride = jnp.ones(outputs), jnp.zeros(outputs), stride

    def __call__(self, x, known):
        return normalise(convolve(x, self.kernel, self.stride), self.scale, self.shift, known)


class Block(eqx.Module):
    first: Layer
    second: Layer
    shortcut: Layer | None

    def __init__(self, inputs, outputs, *, key):
        keys, stride = jr.split(key, 3), 1 if inputs == outputs else 2
        self.first = Layer(inputs, outputs, 3, stride, key=keys[0])
        self.second = Layer(outputs, outputs, 3, 1, key=keys[1])
        self.shortcut = None if stride == 1 else Layer(inputs, outputs, 1, stride, key=keys[2])

    def __call__(self, x, known):
        change = self.second(jax.nn.relu(self.first(x, known)), known)
        return jax.nn.relu(change + (x if self.shortcut is None else self.shortcut(x, known)))


class ResNet(eqx.Module):
    """`widths` has the first layer's channels, then each block's. A change halves the image."""

    blocks: list[Block]
    head: eqx.nn.Linear
    first_kernel_shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, channels, widths, classes, *, key):
        head_key, *keys = jr.split(key, len(widths))
        self.blocks = [Block(*widths[i : i + 2], key=key) for i, key in enumerate(keys)]
        self.head = eqx.nn.Linear(widths[-1], classes, key=head_key)
        self.first_kernel_shape = (3, 3, channels, widths[0])

    @property
    def num_random(self):
        """The first layer's weights: its kernel, and its batch norm's scales and shifts."""
        return math.prod(self.first_kernel_shape) + 2 * self.first_kernel_shape[-1]

    def __call__(self, weights, images, known=None):
        """Each image's logits, under the vector `weights` for the first layer."""
        width = self.first_kernel_shape[-1]
        kernel, (scale, shift) = weights[: -2 * width], weights[-2 * width :].reshape(2, width)
        x = convolve(images, kernel.reshape(self.first_kernel_shape))
        x = jax.nn.relu(normalise(x, scale, shift, known))
        for block in self.blocks:
            x = block(x, known)
        return jax.vmap(self.head)(x.mean((1, 2)))
