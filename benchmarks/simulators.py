"""Models with no exact likelihood. Finite differences of large copying filters stand in for it."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import dsmc

from . import dhaka

# Boys in bed on each day of an influenza outbreak, of 763 (British Medical Journal, 4 March 1978).
FLU = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])


class Lorenz(dsmc.AbstractStateSpaceModel):
    """Lorenz 63 over 0.1 units of time, then noise. θ holds the logs of σ, ρ, β and that noise."""

    theta: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(jnp.array([-6.0, -6.0, 24.0]), 2.0)

    def transition(self, x, ctx):
        sigma, rho, beta, noise = jnp.exp(self.theta)
        a, b, c = x
        for _ in range(5):
            slopes = sigma * (b - a), a * (rho - c) - b, a * b - beta * c
            a, b, c = (old + slope / 50 for old, slope in zip((a, b, c), slopes, strict=True))
        return dsmc.Normal(jnp.stack([a, b, c]), noise)

    def observation(self, x, ctx):
        return dsmc.Normal(x[0], 2.0)


class Neural(dsmc.AbstractStateSpaceModel):
    """A network of the state and of noise, so with no density. θ holds the logs of four gains."""

    theta: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(3), 1.0)

    def transition(self, x, ctx):
        state, noise, out = np.random.default_rng(0).normal(size=(3, 16, 3)).astype("float32")
        gains = jnp.exp(self.theta)

        def move(key):
            hidden = jnp.tanh(gains[0] * state @ x + gains[1] * noise @ jr.normal(key, (3,)))
            return gains[2] * x + gains[3] * hidden @ out

        return dsmc.Simulator(move)

    def observation(self, x, ctx):
        return dsmc.Normal(x[:2], 1.0)


class Spikes(dsmc.AbstractStateSpaceModel):
    """A recurrent network of 20 units, seen through five counts. θ has the logs of three gains."""

    theta: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(20), 0.7)

    def transition(self, x, ctx):
        weights = np.random.default_rng(0).normal(size=(20, 20)).astype("float32") / 20**0.5
        gains = jnp.exp(self.theta)
        return dsmc.Normal(0.5 * x + gains[0] * weights @ jnp.tanh(x), gains[1])

    def observation(self, x, ctx):
        return dsmc.Poisson(log_rate=self.theta[2] + x.reshape(5, 4).mean(axis=1))


class Scaled(dsmc.AbstractStateSpaceModel):
    """`base`, with the parameters in `names` multiplied by e^θ."""

    theta: jax.Array
    base: dsmc.AbstractStateSpaceModel
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def scaled(self):
        chosen = lambda model: [getattr(model, name) for name in self.names]
        values = [
            x * factor for x, factor in zip(chosen(self.base), jnp.exp(self.theta), strict=True)
        ]
        return eqx.tree_at(chosen, self.base, values)

    def initial(self, ctx):
        return self.scaled.initial(ctx)

    def transition(self, x, ctx):
        return self.scaled.transition(x, ctx)

    def observation(self, x, ctx):
        return self.scaled.observation(x, ctx)


@dataclasses.dataclass(frozen=True, eq=False)
class Simulated:
    """A problem like those of `problems`. The gradient is taken at `model.theta`."""

    model: dsmc.AbstractStateSpaceModel
    ys: np.ndarray
    timing: dict = dataclasses.field(default_factory=dict)
    particles: int = 2048
    reference_particles: int = 20_000

    def reference(self, keys=4):
        """The log-likelihood, its gradient, and that gradient's own mean squared error."""
        options = {"num_particles": self.reference_particles, **self.timing}

        @jax.jit
        def run(shift, key):
            model = dataclasses.replace(self.model, theta=self.model.theta + shift)
            resampler = dsmc.SystematicResampler()
            return dsmc.smc(model, self.ys, resampler=resampler, key=key, **options).log_likelihood

        at = lambda shift, count=keys: np.array(
            [run(shift, jr.key(k)) for k in range(count)], float
        )
        axes = np.eye(len(self.model.theta))
        value, slopes = at(0 * axes[0]).mean(), []
        for axis in axes:
            # A step over which the curvature takes off about one nat, and a fourth-order stencil.
            drop = abs(value - (at(0.1 * axis, 1) + at(-0.1 * axis, 1)).mean() / 2)
            step = 0.1 / np.sqrt(max(drop, 0.5))
            near, far = (at(h * axis) - at(-h * axis) for h in (step, 2 * step))
            slopes.append((8 * near - far) / (12 * step))
        return value, np.mean(slopes, 1).tolist(), np.var(slopes, 1, ddof=1).sum() / keys


def _drawn(model, truth, offset, steps):
    """A series from `truth`, and a model a little off it, as during training."""
    theta = jnp.log(jnp.array(truth))
    ys = dsmc.simulate(model(theta), num_steps=steps, key=jr.key(0)).observations
    return Simulated(model(theta + jnp.array(offset)), np.asarray(ys))


def _flu():
    sir = dsmc.models.SIR(population=763, infection_rate=2.0, recovery_rate=0.5, max_substeps=4)
    model = Scaled(jnp.array([0.1, 0.1]), sir, ("infection_rate", "recovery_rate"))
    return Simulated(model, FLU, {"times": np.arange(1.0, 15), "initial_time": 0.0})


def _dhaka(folder, theta):
    model, ys, timing = dhaka.load(folder)
    names = "recovery", "waning", "process_noise", "report_noise"
    return Simulated(Scaled(jnp.array(theta), model, names), ys, timing, 500, 5000)


def simulators(folder=None):
    """A function that builds each problem. Dhaka needs the folder of its data."""
    found = {
        "Lorenz 63": lambda: _drawn(Lorenz, [10, 28, 8 / 3, 0.5], [0.05, -0.02, 0.05, 0.1], 100),
        "neural simulator": lambda: _drawn(
            Neural, [0.5, 0.3, 0.7, 0.2], [0.1, 0.1, -0.1, 0.1], 100
        ),
        "chain-binomial SIR": _flu,
        "spiking network, d = 20": lambda: _drawn(Spikes, [0.5, 0.5, 2.0], [0.1, 0.1, -0.1], 60),
    }
    if folder is not None:
        found["Dhaka"] = functools.partial(_dhaka, folder, [0.0, 0.0, 0.0, 0.0])
        found["Dhaka, off the maximum"] = functools.partial(_dhaka, folder, [0.05, -0.3, 0.2, 0.2])
    return found
