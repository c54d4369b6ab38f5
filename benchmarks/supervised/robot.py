"""A robot in a two-by-two block of like rooms, which learns its sensor and its wheels' slip.

Its edges wrap round. Each method trains for the same CPU time, compiling aside.
"""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax

import dsmc

from .common import network, scores

SECONDS, STEPS = 12, 32


def wander(rng):
    """Four readings repeat from room to room. The fifth is a lamp, which hangs in only one."""
    headings = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.4, STEPS))
    orders = 0.15 * np.c_[np.cos(headings), np.sin(headings)]
    x = (rng.uniform(0, 2, 2) + np.cumsum(orders + rng.normal(0, 0.03, orders.shape), axis=0)) % 2
    lamp = 2 * (np.hypot(*(x - 0.5).T) < 0.35)
    seen = np.c_[np.cos(2 * np.pi * x), np.sin(2 * np.pi * x), lamp]
    return dsmc.Series(seen + rng.normal(0, 0.5, seen.shape), inputs=orders, states=x)


class Affinity(eqx.Module):
    key: jax.Array

    def log_prob(self, readings):
        return self.key @ jnp.append(readings, 1)


class Robot(dsmc.AbstractStateSpaceModel):
    sensor: eqx.nn.MLP
    slip: jax.Array = dsmc.parameter(dsmc.Positive(), default=0.1)

    def state_support(self):
        return dsmc.Circular(2.0)

    def initial(self, ctx):
        return dsmc.Simulator(lambda key: jr.uniform(key, 2, maxval=2))

    def transition(self, x, ctx):
        return dsmc.Normal(x + ctx.inputs, self.slip)

    def observation(self, x, ctx):
        phases = jnp.pi * jnp.concatenate([x, 2 * x])
        return Affinity(self.sensor(jnp.concatenate([jnp.cos(phases), jnp.sin(phases)])))


def run(resampler, seed, share):
    rng, clock = np.random.default_rng(seed), []
    sensor_key, fit_key, test_key = jr.split(jr.key(seed), 3)

    def is_over(step):
        clock.append(time.process_time())
        return len(clock) > 2 and clock[-1] - clock[1] > SECONDS * share

    result = dsmc.fit(
        Robot(network(8, 6, 32, 1, sensor_key)),
        [wander(rng) for _ in range(400)],
        optax.adam(0.01),
        likelihood=dsmc.SupervisedLoss(256, resampler=resampler),
        num_steps=10**5,
        batch_size=8,
        callbacks=[is_over],
        progress=False,
        key=fit_key,
    )
    found = scores(result.model, [wander(rng) for _ in range(200)], 1024, test_key)
    return {"negative log density": float(found.mean()), "training steps": result.num_steps}
