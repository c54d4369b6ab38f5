"""Bearings-only tracking, after Younis and Sudderth (2023) and asyounis/mdpf_neurips_2023."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax

import dsmc

from .common import network, scores

SENSOR, PARTICLES = -5 + 0j, 25


def waypoint(rng, position):
    """Within 2 of the square's edge, and not towards the sensor. Places are complex numbers."""
    while True:
        target = complex(rng.uniform(-10, 10), rng.uniform(8, 10)) * 1j ** rng.integers(4)
        if abs(np.angle((target - position) / (SENSOR - position))) >= np.pi / 6:
            return target


def drive(rng, steps, labelled_every):
    position, heading = complex(*rng.uniform(-10, 10, 2)), rng.uniform(-np.pi, np.pi)
    target, states = position, []
    for _ in range(3 * steps):
        states.append((position.real, position.imag, heading))
        if abs(target - position) <= 0.5:
            target, speed = waypoint(rng, position), rng.integers(1, 3)
        turn = np.angle((target - position) * np.exp(-1j * heading))
        heading += min(max(turn, -np.pi / 6), np.pi / 6)
        position += 0.25 * speed * np.exp(1j * heading)
    states = np.array(states[::3])
    bearings = rng.vonmises(np.angle(states[:, :2] @ [1, 1j] - SENSOR), 50)
    bearings = np.where(rng.random(steps) < 0.85, bearings, rng.uniform(-np.pi, np.pi, steps))
    # The filter starts near the first state, so that step is not scored.
    start, index = np.tile(states[0], (steps, 1)), np.arange(steps)
    states[(index == 0) | (index % labelled_every > 0)] = np.nan
    return dsmc.Series(bearings, inputs=start, states={"pose": states})


def unit(angle):
    return jnp.array([jnp.cos(angle), jnp.sin(angle)])


class Score(eqx.Module):
    """A bump around a direction, over a floor. A network gives the direction and both heights."""

    outputs: jax.Array
    sharpness: jax.Array

    def log_prob(self, bearing):
        direction, (top, floor) = self.outputs[:2], self.outputs[2:]
        cosine = direction @ unit(bearing) / jnp.sqrt(direction @ direction + 1e-4)
        return jnp.logaddexp(top + self.sharpness * (cosine - 1), floor - 3)


class Car(dsmc.AbstractStateSpaceModel):
    """It is told neither where the sensor is, nor how the car is driven.

    Its state is the position, the heading, and a fourth number that the networks may use freely.
    """

    motion: eqx.nn.MLP
    sensor: eqx.nn.MLP
    sharpness: jax.Array = dsmc.parameter(dsmc.Positive(), default=3.0)
    bandwidth: jax.Array = dsmc.parameter(dsmc.Positive(), default=(1.0, 1.0, 0.5))

    def state_support(self):
        return {"pose": (dsmc.Real(), dsmc.Real(), dsmc.Circular()), "memory": dsmc.Real()}

    def initial(self, ctx):
        return {"pose": dsmc.Normal(ctx.inputs, 0.1), "memory": dsmc.Normal(0.0, 0.5)}

    def transition(self, x, ctx):
        def step(key):
            # The network sees the centre, and moves the car, in the car's own frame.
            place, (cos, sin) = x["pose"][:2] / 4, unit(x["pose"][2])
            frame = jnp.array([[cos, sin], [-sin, cos]])
            move = self.motion(jnp.r_[frame @ place, place, x["memory"], jr.normal(key, 3)])
            pose = x["pose"] + jnp.append(move[:2] @ frame, move[2])
            return {"pose": pose, "memory": jnp.tanh(x["memory"] + move[3])}

        return dsmc.Simulator(step)

    def observation(self, x, ctx):
        return Score(self.sensor(jnp.r_[x["pose"][:2] / 4, unit(x["pose"][2])]), self.sharpness)


def bandwidth(car):
    return {"pose": car.bandwidth, "memory": 1.0}


def run(resampler, seed, share):
    rng, num_steps = np.random.default_rng(seed), round(1200 * share)
    motion_key, sensor_key, fit_key, test_key = jr.split(jr.key(seed), 4)
    series = [drive(rng, 17, 4) for _ in range(5000)]
    rate = optax.cosine_decay_schedule(0.01, num_steps, 0.02)
    result = dsmc.fit(
        Car(network(8, 4, 32, 2, motion_key), network(4, 4, 32, 2, sensor_key)),
        series,
        # A norm of 1 for each of the 20,000 labels.
        optax.chain(optax.clip_by_global_norm(2e4), optax.adam(rate)),
        likelihood=dsmc.SupervisedLoss(PARTICLES, resampler=resampler, bandwidth=bandwidth),
        num_steps=num_steps,
        batch_size=32,
        progress=False,
        key=fit_key,
    )
    test = [drive(rng, 150, 1) for _ in range(200)]
    score = lambda **loss: float(scores(result.model, test, PARTICLES, test_key, **loss).mean())
    return {
        "negative log density": score(bandwidth=bandwidth),
        "RMSE": score(loss="squared_error") ** 0.5,
    }
