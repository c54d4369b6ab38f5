"""A whole temperature field as the state, moved by a U-Net and seen through a noisy mask."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

import dsmc

from .unet import UNet

OBSERVED_SHARE = 0.8
OBSERVATION_SCALE = 0.01
PROCESS_SCALE = math.sqrt(0.1)


class Atmosphere(dsmc.AbstractStateSpaceModel):
    """Fields lie in [0, 1]. With `hints`, the network also sees the hour and a learnt map."""

    network: UNet
    surface: jax.Array | None

    def __init__(self, shape, widths, hints, *, key):
        self.network = UNet(6 if hints else 2, widths, key=key)
        self.surface = jnp.zeros((*shape, 2)) if hints else None

    def initial(self, ctx):
        return dsmc.Normal(ctx.inputs["filled"], OBSERVATION_SCALE)

    def transition(self, field, ctx):
        # A resampler can move a pixel out of (0, 1).
        logit = jax.scipy.special.logit(jnp.clip(field, 1e-3, 1 - 1e-3))

        def move(key):
            noise = dsmc.Normal(jnp.zeros_like(field), PROCESS_SCALE).sample(key)
            x = jnp.stack([logit, noise], -1)
            if self.surface is not None:
                angle = jnp.full_like(field, 2 * jnp.pi * ctx.inputs["hour"] / 24)
                x = jnp.dstack([x, jnp.sin(angle), jnp.cos(angle), 10 * self.surface])
            return jax.nn.sigmoid(logit + self.network(x))

        return dsmc.Simulator(move)

    def observation(self, field, ctx):
        return dsmc.Normal(field, OBSERVATION_SCALE)


def num_observed(shape):
    return round(OBSERVED_SHARE * math.prod(shape))


def observe(fields, hours, rng):
    """The noisy fields, with NaN at the hidden pixels, and the model's inputs."""
    shape = fields.shape[1:]
    ranks = np.tile(np.arange(math.prod(shape), dtype="int32"), (len(fields), 1))
    seen = rng.permuted(ranks, axis=1).reshape(fields.shape) < num_observed(shape)
    noisy = fields + OBSERVATION_SCALE * rng.standard_normal(fields.shape, "float32")
    ys = np.where(seen, noisy, np.nan)
    return dsmc.Series(ys, inputs={"filled": fill(ys), "hour": hours.astype("float32")})


def fill(ys):
    """Gives each hidden pixel a Gaussian-weighted mean of the observed ones around it."""
    seen = ~np.isnan(ys)
    blur = lambda x: ndimage.gaussian_filter(x, 0.6, radius=4, axes=(1, 2))
    total, weight = blur(np.where(seen, ys, 0)), blur(seen.astype(ys.dtype))
    return np.where(seen, ys, total / weight)


def roll_out(model, inputs, num_paths, key):
    """Forecasts from the first row's observation alone: `(paths, later rows, height, width)`."""
    return np.asarray(dsmc.simulate(model, inputs=inputs, num_paths=num_paths, key=key).states)[
        :, 1:
    ]
