"""Linear Gaussian models whose coordinates interact. A NumPy Kalman filter gives the answers."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

import dsmc

from .problems import value_and_slopes


class Coupled(dsmc.AbstractStateSpaceModel):
    """x' = θ₀Ax + e^θ₁ s∘ε and y = Hx + e^θ₂ η. An element of s may be 0."""

    theta: jax.Array
    matrix: jax.Array = dsmc.parameter(frozen=True)
    scales: jax.Array = dsmc.parameter(frozen=True)
    sensors: jax.Array = dsmc.parameter(frozen=True)

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(len(self.scales)), 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(self.theta[0] * self.matrix @ x, jnp.exp(self.theta[1]) * self.scales)

    def observation(self, x, ctx):
        return dsmc.Normal(self.sensors @ x, jnp.exp(self.theta[2]))


@dataclasses.dataclass(frozen=True, eq=False)
class CoupledProblem:
    """A problem like those of `problems`. `truth` is (coefficient, process noise, sensor noise)."""

    matrix: np.ndarray
    scales: np.ndarray
    sensors: np.ndarray
    truth: tuple[float, float, float]
    steps: int
    timing: dict = dataclasses.field(default_factory=dict)
    particles = 2048

    @property
    def theta(self):
        """Where the gradient is taken: a little off the truth, as during training."""
        return np.array([self.truth[0] - 0.02, *(np.log(self.truth[1:]) + 0.1)])

    @property
    def model(self):
        parts = self.theta, self.matrix, self.scales, self.sensors
        return Coupled(*(jnp.asarray(part, float) for part in parts))

    @functools.cached_property
    def ys(self):
        rng, (coefficient, step, noise) = np.random.default_rng(0), self.truth
        x, ys = rng.normal(size=len(self.scales)), []
        for _ in range(self.steps):
            ys.append(rng.normal(self.sensors @ x, noise))
            x = rng.normal(coefficient * self.matrix @ x, step * self.scales)
        return np.array(ys)

    def reference(self):
        """The log-likelihood, its gradient, and that gradient's own mean squared error."""
        return *value_and_slopes(self._kalman, self.theta), 0.0

    def _kalman(self, theta):
        (k, d), move, h = self.sensors.shape, theta[0] * self.matrix, self.sensors
        total, mean, covariance = 0.0, np.zeros(d), np.eye(d)
        for y in self.ys:
            spread, error = h @ covariance @ h.T + np.exp(2 * theta[2]) * np.eye(k), y - h @ mean
            total -= error @ np.linalg.solve(spread, error) / 2
            total -= np.linalg.slogdet(2 * np.pi * spread)[1] / 2
            gain = np.linalg.solve(spread, h @ covariance).T
            mean = move @ (mean + gain @ error)
            covariance = move @ (covariance - gain @ h @ covariance) @ move.T
            covariance += np.diag(np.exp(2 * theta[1]) * self.scales**2)
        return total


def rotation(size, seen, noisy, noise, steps):
    """A damped random rotation. The first coordinates are `seen`, and the last are `noisy`."""
    matrix = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    scales = 1.0 * (np.arange(size) >= size - noisy)
    return CoupledProblem(matrix, scales, np.eye(seen, size), (0.95, 0.4, noise), steps)


def _plume(size=24):
    """Something drifts and spreads round a ring of cells, of which every sixth has a sensor."""
    eye = np.eye(size)
    matrix = 0.5 * eye + 0.4 * np.roll(eye, 1, axis=0) + 0.1 * np.roll(eye, -1, axis=0)
    return CoupledProblem(matrix, np.ones(size), eye[::6], (0.95, 0.5, 1.0), 100)


def _springs(masses=8):
    """A chain of masses. Noise drives only the velocities, and three positions are seen."""
    eye, step = np.eye(masses), 0.3
    force = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2.5 * eye
    matrix = np.block([[eye + step**2 * force, step * eye], [step * force, eye]])
    sensors = np.eye(2 * masses)[:masses:3]
    return CoupledProblem(matrix, np.repeat([0.0, 1.0], masses), sensors, (0.95, 0.3, 1.0), 100)


COUPLED = {"plume, d = 24": _plume(), "springs, d = 16": _springs()}
