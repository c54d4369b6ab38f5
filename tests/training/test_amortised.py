"""Schedules, dropout, the three bounds, and advice that fits the settings."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from scipy import stats

import dsmc

from ..helpers import ModelA, assert_mean_is, over_keys
from ..training_helpers import YS, Fixed, exact_loss, quick_fit

KEY, STILL = jr.key(0), optax.sgd(0.0)


class Narrow(dsmc.AbstractModelProposal):
    def propose(self, model, prior, x, y, ctx):
        return dsmc.Normal(y / 2, 0.5)


@pytest.mark.parametrize("weight", [None, 0.25])
def test_one_particle_gives_the_elbo_and_kl_weight_scales_its_divergence(weight):
    model = dsmc.Guided(ModelA(), Narrow(), kl_weight=weight)
    found = over_keys(lambda key: dsmc.ParticleLikelihood(1)(model, [2.0], key=key), 2000)
    divergence = np.log(2) + (0.25 + 1) / 2 - 0.5
    assert_mean_is(found, stats.norm.logpdf(1) - 0.25 / 2 - (weight or 1) * divergence)


def test_a_schedule_changes_training_but_not_validation_or_the_result():
    schedule = lambda model, step: dsmc.Tempered(model, (1 + step.astype(float)) / 4)
    result = quick_fit(Fixed(), YS, STILL, num_steps=3, schedule=schedule, validation=YS)
    np.testing.assert_allclose(result.losses, exact_loss(YS) * np.array([1, 2, 3]) / 4, rtol=1e-5)
    np.testing.assert_allclose(result.validation_losses, exact_loss(YS), rtol=1e-5)
    assert isinstance(result.model, Fixed)


class Dropped(Fixed):
    def init(self, y, ctx, *, key):
        ones = jnp.full(10, self.scale + self.mean)
        one, other = (dsmc.dropout(ones, 0.2, ctx, name) for name in "ab")
        return jnp.zeros(()), -jnp.mean(one * other)


def test_dropout_is_on_only_in_training():
    result = quick_fit(Dropped(), YS, STILL, num_steps=100, validation=YS, validate_every=100)
    np.testing.assert_allclose(result.validation_losses, len(YS), rtol=1e-5)
    # Masks that are independent between names, rows and steps have this mean and variance.
    assert_mean_is(result.losses, len(YS))
    assert_mean_is((result.losses - len(YS)) ** 2, len(YS) * (1 / 0.64 - 1) / 10)


def test_tempering_leaves_a_score_term_whole():
    class Coin(ModelA):
        def initial(self, ctx):
            return dsmc.Bernoulli(self.a)

        def transition(self, x, ctx):
            return dsmc.PointMass(x)

    run = lambda a, key: dsmc.smc(dsmc.Tempered(Coin(a), 0.5), [2.0], num_particles=256, key=key)
    slopes = over_keys(lambda key: jax.grad(lambda a: run(a, key).log_likelihood)(0.3), 100)
    tails, heads = stats.norm.pdf([2, 1]) ** 0.5
    assert_mean_is(slopes, (heads - tails) / (0.3 * heads + 0.7 * tails), bias=0.01)


def test_a_fit_whose_last_steps_failed_says_so():
    failing = lambda model, step: Fixed(jnp.where(step < 3, model.mean, jnp.nan), model.scale)
    with pytest.warns(dsmc.FitWarning, match="2 of 5 steps failed.*the last 2"):
        quick_fit(Fixed(), YS, STILL, num_steps=5, schedule=failing)
