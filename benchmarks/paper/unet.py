"""A U-Net (Ronneberger and others, 2015) for one field of any size, channels last."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr


class Convolution(eqx.Module):
    """3 × 3, as patches and a matrix product.

    Inside the filter's scan, XLA's own convolution has a CPU gradient up to ten times slower.
    """

    kernel: jax.Array
    bias: jax.Array

    def __init__(self, inputs, outputs, *, key):
        self.kernel = jax.nn.initializers.he_normal()(key, (9 * inputs, outputs))
        self.bias = jnp.zeros(outputs)

    def __call__(self, x):
        return _patches_times(x, self.kernel) + self.bias


@jax.checkpoint  # The patches are nine times the size of the field.
def _patches_times(x, kernel):
    (height, width, _), padded = x.shape, jnp.pad(x, ((1, 1), (1, 1), (0, 0)))
    shifts = [padded[i : i + height, j : j + width] for i in range(3) for j in range(3)]
    return jnp.concatenate(shifts, -1) @ kernel


def fold(x):
    """Halves the height and width, by making each 2 × 2 square's pixels into channels."""
    x = jnp.pad(x, ((0, x.shape[0] % 2), (0, x.shape[1] % 2), (0, 0)))
    height, width = x.shape[0] // 2, x.shape[1] // 2
    return x.reshape(height, 2, width, 2, -1).swapaxes(1, 2).reshape(height, width, -1)


def unfold(x, shape):
    """Undoes the `fold` of a field with this height and width."""
    height, width, _ = x.shape
    x = x.reshape(height, width, 2, 2, -1).swapaxes(1, 2).reshape(2 * height, 2 * width, -1)
    return x[: shape[0], : shape[1]]


class Level(eqx.Module):
    """Works at half the resolution of its input, around any coarser levels."""

    down: eqx.nn.Linear
    before: Convolution
    after: Convolution
    up: eqx.nn.Linear

    def __init__(self, inputs, width, outputs, *, key):
        keys = jr.split(key, 4)
        self.down = eqx.nn.Linear(4 * inputs, width, key=keys[0])
        self.before = Convolution(width, width, key=keys[1])
        self.after = Convolution(width, width, key=keys[2])
        self.up = eqx.nn.Linear(width, 4 * outputs, use_bias=False, key=keys[3])

    def __call__(self, x, coarser):
        h = fold(x) @ self.down.weight.T + self.down.bias
        h += jax.nn.silu(self.before(h))
        if coarser:
            h += coarser[0](h, coarser[1:])
        h += jax.nn.silu(self.after(h))
        return unfold(h @ self.up.weight.T, x.shape)


class UNet(eqx.Module):
    """Maps `channels` to one, with a level for each of `widths`. It starts as the zero map."""

    levels: list[Level]

    def __init__(self, channels, widths, *, key):
        first_key, *keys = jr.split(key, len(widths))
        first = Level(channels, widths[0], 1, key=first_key)
        self.levels = [eqx.tree_at(lambda level: level.up.weight, first, replace_fn=jnp.zeros_like)]
        for (outer, inner), key in zip(itertools.pairwise(widths), keys, strict=True):
            self.levels.append(Level(outer, inner, outer, key=key))

    def __call__(self, x):
        return self.levels[0](x, self.levels[1:])[..., 0]
