"""Models whose exact log-likelihood and gradient are known, each with a simulated series.

The exact answers come from NumPy alone: a Kalman filter or quadrature, and finite differences.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import dsmc


def value_and_slopes(f, theta):
    return f(theta), [(f(theta + h) - f(theta - h)) / 2e-5 for h in 1e-5 * np.eye(len(theta))]


class Scalar(dsmc.AbstractStateSpaceModel):
    """x' = f(θ₀, x) + e^θ₁ ε and y = g(x) + e^θ₂ h(x) η, for each of `size` independent states."""

    theta: jax.Array
    initial_scale: jax.Array = dsmc.parameter(frozen=True)
    family: str
    size: int = 1

    def moved(self, xp, theta, x, index):
        if self.family == "growth":
            return theta[0] * x + 25 * x / (1 + x**2) + 8 * xp.cos(1.2 * index)
        return theta[0] * x

    def seen(self, xp, theta, x):
        """The observation's mean and standard deviation."""
        noise = xp.exp(theta[2])
        if self.family == "volatility":
            return 0 * x, noise * xp.exp(x / 2)
        return {"linear": x, "two modes": abs(x), "growth": x**2 / 20}[self.family], noise

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(self.size), self.initial_scale)

    def transition(self, x, ctx):
        return dsmc.Normal(self.moved(jnp, self.theta, x, ctx.time), jnp.exp(self.theta[1]))

    def observation(self, x, ctx):
        return dsmc.Normal(*self.seen(jnp, self.theta, x))


@dataclasses.dataclass(frozen=True)
class Problem:
    """`truth` is (coefficient, process noise, observation noise), and generates the series."""

    family: str
    truth: tuple[float, float, float]
    initial_scale: float
    steps: int
    size: int = 1
    seed: int = 0
    particles = 2048  # of stop-gradient resampling, whose time is the budget

    @property
    def timing(self):
        return {}

    @functools.cached_property
    def theta(self):
        """Where the gradient is taken: a little off the truth, as during training."""
        coefficient, step, noise = self.truth
        return np.array([coefficient - 0.03, np.log(step) + 0.1, np.log(noise) + 0.1])

    @property
    def model(self):
        theta, scale = jnp.asarray(self.theta), jnp.asarray(self.initial_scale)
        return Scalar(theta, scale, self.family, self.size)

    @functools.cached_property
    def ys(self):
        rng, model = np.random.default_rng(self.seed), self.model
        theta = np.array([self.truth[0], *np.log(self.truth[1:])])
        x, ys = self.initial_scale * rng.normal(size=self.size), []
        for index in range(self.steps):
            if index:
                x = rng.normal(model.moved(np, theta, x, index), self.truth[1])
            ys.append(rng.normal(*model.seen(np, theta, x)))
        return np.array(ys)

    def reference(self):
        """The log-likelihood, its gradient, and that gradient's own mean squared error."""
        f = self._kalman if self.family == "linear" else self._quadrature
        return *value_and_slopes(f, self.theta), 0.0

    def _kalman(self, theta):
        total, mean, variance = 0.0, np.zeros(self.size), self.initial_scale**2
        q, r = np.exp(2 * theta[1:])
        for y in self.ys:
            total += norm.logpdf(y, mean, np.sqrt(variance + r)).sum()
            gain = variance / (variance + r)
            mean, variance = theta[0] * (mean + gain * (y - mean)), theta[0] ** 2 * gain * r + q
        return total

    def _quadrature(self, theta):
        reach = 40 if self.family == "growth" else 5 * self.initial_scale
        x, width = np.linspace(-reach, reach, 700, retstep=True)
        model, scale = self.model, np.exp(theta[1])
        total, density, kernel = 0.0, norm.pdf(x, 0, self.initial_scale), None
        for index, (y,) in enumerate(self.ys):
            if index:
                if kernel is None or self.family == "growth":
                    offsets = (x[:, None] - model.moved(np, theta, x, index)) / scale
                    kernel = np.exp(-(offsets**2) / 2) * width / (scale * np.sqrt(2 * np.pi))
                density = kernel @ density
            density = density * norm.pdf(y, *model.seen(np, theta, x))
            total += np.log(density.sum() * width)
            density /= density.sum() * width
        return total


def _linear(size, step, noise, steps=50):
    return Problem("linear", (0.9, step, noise), step / (1 - 0.9**2) ** 0.5, steps, size)


# The observation noise grows with the dimension, or any bootstrap filter would collapse.
PROBLEMS = {
    "linear, d = 1, σ = 1": _linear(1, 1.0, 1.0),
    "linear, d = 1, σ = 0.1": _linear(1, 0.1, 1.0),
    "linear, d = 4, σ = 1": _linear(4, 1.0, 2.5),
    "linear, d = 4, σ = 0.1": _linear(4, 0.1, 1.0),
    "linear, d = 32, σ = 1": _linear(32, 1.0, 12.0),
    "linear, d = 32, σ = 0.1": _linear(32, 0.1, 2.0),
    "linear, 1000 steps": _linear(1, 1.0, 1.0, 1000),
    "volatility, σ = 0.3": Problem("volatility", (0.95, 0.3, 0.7), 1.0, 100),
    "volatility, σ = 0.05": Problem("volatility", (0.98, 0.05, 0.7), 0.5, 100),
    "two modes, σ = 0.3": Problem("two modes", (0.95, 0.3, 0.2), 3.0, 50),
    "two modes, σ = 0.1": Problem("two modes", (0.98, 0.1, 0.2), 3.0, 50),
    "growth, σ = 3.2": Problem("growth", (0.5, 10**0.5, 1.0), 10**0.5, 60),
    "growth, σ = 1": Problem("growth", (0.5, 1.0, 1.0), 10**0.5, 60),
}
