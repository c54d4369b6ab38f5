"""Models for the tests of training, each chosen so that the right answer is known."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import dsmc

YS = np.array([1.0, 2.5, 0.5, 3.0, 2.0, 3.5])


class Fixed(dsmc.AbstractFeynmanKac):
    """Independent y ~ N(mean, scale²). Every particle agrees, so the filter is exact."""

    mean: jax.Array = dsmc.parameter(default=0.0)
    scale: jax.Array = dsmc.parameter(dsmc.Positive(), default=1.0)

    def init(self, y, ctx, *, key):
        return jnp.zeros(()), dsmc.Normal(self.mean, self.scale).log_prob(y).sum()

    def step(self, x, y, ctx, *, key):
        return self.init(y, ctx, key=key)


def exact_loss(ys, mean=0.0, scale=1.0):
    return np.sum(np.log(2 * np.pi * scale**2) + (np.asarray(ys) - mean) ** 2 / scale**2) / 2


class Growth(dsmc.AbstractStateSpaceModel):
    """Kitagawa's growth model, whose dynamics are chaotic."""

    a: jax.Array = dsmc.parameter(default=0.5)
    state_scale: jax.Array = dsmc.parameter(dsmc.Positive(), default=10**0.5)
    observation_scale: jax.Array = dsmc.parameter(dsmc.Positive(), default=1.0)

    def initial(self, ctx):
        return dsmc.Normal(0.0, 5**0.5)

    def transition(self, x, ctx):
        pushed = self.a * x + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * ctx.time)
        return dsmc.Normal(pushed, self.state_scale)

    def observation(self, x, ctx):
        return dsmc.Normal(x**2 / 20, self.observation_scale)


def growth_data(seed):
    rng = np.random.default_rng(seed)
    xs = [rng.normal(0, 5**0.5)]
    for j in range(1, 60):
        x = xs[-1]
        xs.append(x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * j) + rng.normal(0, 10**0.5))
    return np.square(xs) / 20 + rng.normal(size=60)


def quick_fit(model, ys, optimiser, **options):
    """`fit` with small settings that are the same in every test, so that little is compiled."""
    usual = {"num_steps": 1, "num_particles": 8, "key": jr.key(0), "progress": False}
    usual["resampler"] = dsmc.SystematicResampler()
    return dsmc.fit(model, ys, optimiser, **usual | options)


def assert_same_fit(one, other):
    np.testing.assert_array_equal(one.losses, other.losses)
    np.testing.assert_array_equal(one.validation_losses, other.validation_losses)
    np.testing.assert_array_equal(jax.tree.leaves(one.model), jax.tree.leaves(other.model))
    assert one.stop_reason == other.stop_reason
