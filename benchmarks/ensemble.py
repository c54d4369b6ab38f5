"""The ensemble Kalman filter on Lorenz 96, in the setting of Sakov and Oke (2008).

There are 40 variables with forcing 8 and no process noise. Each Runge–Kutta step of 0.05 is
followed by an observation of all of them, with unit noise. Name the parts to run, or none for all:

    python -m benchmarks.ensemble tracking forcing coefficients correction size
"""

import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax

import dsmc

SEEDS = range(5)


def advection(x):
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1)


def neighbours(x):
    return jnp.stack([jnp.roll(x, k) for k in (2, 1, 0, -1, -2)], axis=1)


class Forced(eqx.Module):
    forcing: jax.Array = dsmc.parameter(default=8.0)

    def __call__(self, x):
        return advection(x) - x + self.forcing


class Polynomial(eqx.Module):
    """A constant, five neighbours, their squares, and the products of those one or two apart."""

    coefficients: jax.Array = dsmc.parameter(default=(0.0,) * 18)

    def __call__(self, x):
        z = neighbours(x)
        terms = jnp.ones_like(z[:, :1]), z, z**2, z[:, 1:] * z[:, :-1], z[:, 2:] * z[:, :-2]
        return jnp.concatenate(terms, axis=1) @ self.coefficients


TRUE_COEFFICIENTS = np.zeros(18)
TRUE_COEFFICIENTS[[0, 3, 11, 16]] = 8, -1, -1, 1


class Corrected(eqx.Module):
    """A model with too little forcing and damping, and a network that may make up for it."""

    network: eqx.nn.MLP

    def __call__(self, x):
        return advection(x) - 0.7 * x + 6 + jax.vmap(self.network)(neighbours(x) / 4)[:, 0]


class Lorenz96(dsmc.AbstractStateSpaceModel):
    drift: eqx.Module
    start: jax.Array = dsmc.parameter(frozen=True)

    def initial(self, ctx):
        return dsmc.Normal(self.start, 1.0)

    def transition(self, x, ctx):
        a = self.drift(x)
        b = self.drift(x + 0.025 * a)
        c = self.drift(x + 0.025 * b)
        return dsmc.PointMass(x + (a + 2 * b + 2 * c + self.drift(x + 0.05 * c)) / 120)

    def observation(self, x, ctx):
        return dsmc.Normal(x, 1.0)


def simulate(steps, seed, size=40):
    """A model that starts near the truth, the states and the observations."""
    model = Lorenz96(Forced(), jnp.full(size, 8.0))
    run = dsmc.simulate(model, num_steps=steps + 400, key=jr.key(seed))
    start = run.states[400] + jr.normal(jr.key(seed + 1000), (size,))
    return Lorenz96(Forced(), start), run.states[400:], run.observations[400:]


def localised(model, radius=4.0):
    places = np.arange(len(model.start))
    return dsmc.EnsembleKalman(
        model, localisation=dsmc.Localisation(places, places, radius, len(places))
    )


def errors(wrap, members, drift=None, steps=2000, seed=100):
    """The root-mean-square error and the spread, each averaged over time after a burn-in."""
    model, states, ys = simulate(steps, seed)
    model = wrap(Lorenz96(drift or model.drift, model.start))
    found = dsmc.smc(model, ys, num_particles=members, key=jr.key(seed))
    squares = (found.mean - states) ** 2, found.variance
    return [float(jnp.sqrt(x.mean(axis=1))[steps // 5 :].mean()) for x in squares]


def learn(drift, seed, rows, num_steps, rate, wrap=dsmc.EnsembleKalman, **options):
    model, _, ys = simulate(rows, seed)
    optimiser = optax.chain(
        optax.clip_by_global_norm(100.0), optax.adam(optax.cosine_decay_schedule(rate, num_steps))
    )
    options |= {"num_steps": num_steps, "num_particles": 24, "progress": False, "key": jr.key(seed)}
    return dsmc.fit(wrap(Lorenz96(drift, model.start)), ys, optimiser, **options).model.model.drift


def tracking():
    for name, wrap, members in ("global", dsmc.EnsembleKalman, 24), ("localised", localised, 8):
        found = np.array([errors(wrap, members, seed=seed) for seed in SEEDS])
        print(
            f"{name}, {members} members: RMSE {found[:, 0].round(3)}, spread {found[:, 1].round(3)}"
        )


def forcing():
    for seed in SEEDS:
        began = time.process_time()
        found = learn(Forced(6.0), seed, 100, 60, 0.2).forcing
        print(f"forcing {found:.3f} in {time.process_time() - began:.1f} s of CPU")


def coefficients():
    for seed in SEEDS:
        found = learn(Polynomial(), seed, 300, 900, 0.1, localised, window=20)
        distance = np.linalg.norm(found.coefficients - TRUE_COEFFICIENTS)
        print(f"coefficients off by {distance:.3f}, RMSE {errors(localised, 24, found)[0]:.3f}")


def correction():
    print(f"true model: RMSE {errors(dsmc.EnsembleKalman, 24)[0]:.3f}")
    for seed in SEEDS:
        start = Corrected(eqx.nn.MLP(5, 1, 8, 1, jnp.tanh, key=jr.key(seed)))
        both = start, learn(start, seed, 300, 600, 0.03, window=20)
        before, after = (errors(dsmc.EnsembleKalman, 24, drift)[0] for drift in both)
        print(f"wrong model: RMSE {before:.3f}, and {after:.3f} with its correction")


def size():
    found = []
    for count in 400, 4000:
        model, _, ys = simulate(20, 0, count)
        options = {"num_particles": 8, "throw": False, "key": jr.key(0)}
        value = lambda model: dsmc.smc(model, ys, **options).log_likelihood  # noqa: B023
        for function in value, jax.grad(value, allow_int=True):
            run = jax.jit(function).lower(wrapped := localised(model)).compile()
            seconds = []
            for _ in range(5):
                began = time.perf_counter()
                jax.block_until_ready(run(wrapped))
                seconds.append(time.perf_counter() - began)
            found.append((min(seconds), run.memory_analysis().temp_size_in_bytes))
    ratios = np.divide(found[2:], found[:2]).round(1)
    print(f"time and memory at 4,000 variables over 400: value {ratios[0]}, gradient {ratios[1]}")


if __name__ == "__main__":
    for part in tracking, forcing, coefficients, correction, size:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
