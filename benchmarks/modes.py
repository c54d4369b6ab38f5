"""Two models whose states have separate modes, with answers by quadrature in NumPy.

They were written after the default resampler's rules were fixed, and must not be used to tune it.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit
from scipy.stats import norm, poisson

import dsmc

from .problems import value_and_slopes

GRID, WIDTH = np.linspace(-6, 6, 481, retstep=True)
# The wells' first coordinate is spread over all five, by a matrix that is not a rotation.
SHEAR = np.eye(5) + np.tril(np.full((5, 5), 0.6), -1)


def _pulled(xp, theta, x):
    return x + xp.exp(theta[0]) * (xp.tanh(2 * x) - x / 2)


class Wells(dsmc.AbstractStateSpaceModel):
    """A particle in one of two wells, among four autoregressions that are never seen.

    One count measures its distance from the middle, and a weak one its side.
    """

    theta: jax.Array

    def initial(self, ctx):
        return dsmc.MultivariateNormal(jnp.zeros(5), jnp.asarray(1.5 * SHEAR @ SHEAR.T))

    def transition(self, x, ctx):
        own, shear = jnp.asarray(np.linalg.inv(SHEAR)) @ x, jnp.asarray(SHEAR)
        mean = (0.8 * own).at[0].set(_pulled(jnp, self.theta, own[0]))
        scales = jnp.full(5, 0.7).at[0].set(jnp.exp(self.theta[1]))
        return dsmc.MultivariateNormal(shear @ mean, (shear * scales**2) @ shear.T)

    def observation(self, x, ctx):
        return dsmc.Poisson(log_rate=jnp.stack(self.log_rates(jnp, self.theta, x[0])))

    @staticmethod
    def log_rates(xp, theta, x):
        return xp.log(1 + 8 * x**2) + theta[2], 0.04 * x

    @classmethod
    def simulate(cls, theta, rng):
        x = 2.0
        for _ in range(60):
            yield rng.poisson(np.exp(cls.log_rates(np, theta, x)))
            x = rng.normal(_pulled(np, theta, x), np.exp(theta[1]))

    @classmethod
    def exact(cls, theta, ys):
        move = WIDTH * norm.pdf(GRID[:, None], _pulled(np, theta, GRID), np.exp(theta[1]))
        rates = np.exp(cls.log_rates(np, theta, GRID))
        seen = [poisson.pmf(y[:, None], rates).prod(axis=0) for y in ys]
        return _forward(WIDTH * norm.pdf(GRID, 0, 1.5**0.5), move, seen)


class Regimes(dsmc.AbstractStateSpaceModel):
    """A position that drifts left or right, as a regime says. Only its phase is seen well."""

    theta: jax.Array

    def initial(self, ctx):
        return {"regime": dsmc.Bernoulli(logits=0.0), "place": dsmc.Normal(0.0, 1.0)}

    def transition(self, x, ctx):
        sign = 2.0 * x["regime"] - 1
        place = dsmc.Normal(0.97 * x["place"] + sign * self.theta[0], jnp.exp(self.theta[1]))
        return {"regime": dsmc.Bernoulli(logits=sign * self.theta[2]), "place": place}

    def observation(self, x, ctx):
        return dsmc.Normal(jnp.stack([jnp.sin(4 * x["place"]), x["place"]]), jnp.array([0.4, 6.0]))

    @staticmethod
    def simulate(theta, rng):
        x, sign = 0.5, 1
        for _ in range(60):
            yield rng.normal([np.sin(4 * x), x], [0.4, 6.0])
            x = rng.normal(0.97 * x + sign * theta[0], np.exp(theta[1]))
            sign *= 1 if rng.random() < expit(theta[2]) else -1

    @staticmethod
    def exact(theta, ys):
        means, stay = (0.97 * GRID - theta[0], 0.97 * GRID + theta[0]), expit(theta[2])
        left, right = (WIDTH * norm.pdf(GRID[:, None], mean, np.exp(theta[1])) for mean in means)
        move = np.block([[stay * left, (1 - stay) * right], [(1 - stay) * left, stay * right]])
        seen = [
            np.tile(norm.pdf(a, np.sin(4 * GRID), 0.4) * norm.pdf(b, GRID, 6), 2) for a, b in ys
        ]
        return _forward(np.tile(WIDTH * norm.pdf(GRID) / 2, 2), move, seen)


def _forward(mass, move, seen):
    total = 0.0
    for potential in seen:
        mass = mass * potential
        total, mass = total + np.log(mass.sum()), move @ mass / mass.sum()
    return total


@dataclasses.dataclass(frozen=True, eq=False)
class Gridded:
    """A problem like those of `problems`. The gradient is taken a little off `truth`."""

    kind: type
    truth: np.ndarray
    timing: dict = dataclasses.field(default_factory=dict)
    particles = 2048

    @property
    def model(self):
        return self.kind(jnp.asarray(1.15 * self.truth))

    @functools.cached_property
    def ys(self):
        return np.array(list(self.kind.simulate(self.truth, np.random.default_rng(0))))

    def reference(self):
        """The log-likelihood, its gradient, and that gradient's own mean squared error."""
        return *value_and_slopes(
            lambda theta: self.kind.exact(theta, self.ys), 1.15 * self.truth
        ), 0.0


MODES = {
    "two wells, d = 5": Gridded(Wells, np.array([-1.2, -2.0, 0.5])),
    "regimes and phase": Gridded(Regimes, np.array([0.08, -2.3, 2.2])),
}
