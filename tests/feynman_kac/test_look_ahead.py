"""A look-ahead changes the noise of what is reported, and never what that estimates."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dsmc

from ..helpers import ModelA, assert_likelihood_is, assert_mean_is, kalman, over_keys

YS, KEY = np.array([3.0, -2.0, np.nan, 1.0, 2.0], "float32"), jr.key(0)
OPTIONS = {"num_particles": 512, "resampler": dsmc.SystematicResampler(), "throw": False}


def guess(x, y):
    return jnp.where(jnp.isnan(y), 0.0, dsmc.Normal(x, 2.0).log_prob(jnp.nan_to_num(y)))


class Previewing(dsmc.AbstractWrapper):
    model: object
    keeps_likelihood = True

    def preview_series(self, ys, contexts, length):
        return jnp.where(contexts.index < length - 1, jnp.roll(ys, -1), jnp.nan)


class Tilting(dsmc.AbstractWrapper):
    model: object

    def log_tilt(self, x, y, ctx):
        return guess(x, y)


class InThePotentials(Previewing):
    def init(self, y, ctx, *, key):
        x, log_potential = super().init(y, ctx, key=key)
        return x, log_potential + guess(x, ctx.preview(self))

    def step(self, x, y, ctx, *, key):
        new, log_potential = super().step(x, y, ctx, key=key)
        return new, log_potential + guess(new, ctx.preview(self)) - guess(x, y)


def test_a_tilt_leaves_the_likelihood_the_means_and_the_paths():
    def run(key):
        model = Tilting(ModelA())
        found = dsmc.smc(model, YS, initial_time=-1.0, save_history=True, key=key, **OPTIONS)
        paths = dsmc.smooth_paths(model, found, num_paths=4, key=key)
        return found.log_likelihood, found.mean, paths.states.mean(axis=0)

    totals, means, smoothed = over_keys(run, 100)
    exact, filtered, _ = kalman(YS, variance=2.0)
    prior, seen = np.minimum.outer(*[np.arange(2, 7)] * 2), ~np.isnan(YS)
    gain = prior[:, seen] @ np.linalg.inv(prior[seen][:, seen] + np.eye(4))
    assert_likelihood_is(totals, exact)
    assert_mean_is(means, filtered, bias=0.01)  # a ratio of two sums is biased by about 1 / N
    assert_mean_is(smoothed, gain @ YS[seen], bias=0.01)


def test_a_tilt_adds_no_derivative_to_a_models_own():
    def slope(wrap, key):
        model = lambda a: wrap(dsmc.Marginal(ModelA(a), block_size=8))
        return jax.grad(lambda a: dsmc.smc(model(a), YS, key=key, **OPTIONS).log_likelihood)(0.5)

    class Favouring(Tilting):
        def log_tilt(self, x, y, ctx):
            return guess(self.state_space_model.a * x, y)

    class Reweighting(Tilting):
        def before_resampling(self, particles, y, ctx):
            tilted = particles.log_weights + self.state_space_model.a * particles.values
            return dsmc.Particles(particles.values, jax.nn.log_softmax(tilted))

    exact = (kalman(YS, 0.501)[0] - kalman(YS, 0.499)[0]) / 0.002
    assert_mean_is(over_keys(lambda key: slope(Favouring, key), 40), exact)
    with pytest.raises(TypeError, match="must add no derivative"):
        jax.eval_shape(lambda: slope(Reweighting, KEY))


def test_a_look_ahead_in_the_potentials_is_right_or_refused():
    model = InThePotentials(ModelA())
    found = over_keys(lambda key: dsmc.smc(model, YS, key=key, **OPTIONS), 100)
    assert_likelihood_is(found.log_likelihood, kalman(YS)[0])
    assert_mean_is(found.mean, kalman(YS)[1], bias=0.01)
    with pytest.raises(TypeError, match="log_tilt"):
        dsmc.smc(model, YS, save_history=True, key=KEY, **OPTIONS)
    with pytest.raises(ValueError, match="log_tilt"):
        dsmc.smc(model, YS, initial_time=-1.0, key=KEY, **OPTIONS)


class Peeking(dsmc.AbstractProposal):
    def preview_series(self, model, ys, contexts, length):
        return jnp.nan_to_num(jnp.roll(ys, -1))

    def propose(self, model, prior, x, y, ctx):
        return dsmc.Normal(ctx.preview(self), 0.1)


def test_a_prediction_does_not_depend_on_what_it_predicts():
    model = Tilting(dsmc.Guided(ModelA(), Peeking()))
    assert model.sees_future
    assert not model.for_filtering().sees_future
    ys = [jnp.array([0.5, 1.0, last]) for last in (-3.0, 3.0)]
    check = lambda ys: dsmc.predictive_check(model, ys, num_particles=4, key=KEY).residuals[:2]
    np.testing.assert_array_equal(*map(check, ys))


def test_a_preview_that_is_part_of_the_target_cannot_predict():
    class Bonus(Previewing):
        keeps_likelihood = False

    with pytest.raises(TypeError, match="for_filtering"):
        dsmc.predictive_check(Bonus(ModelA()), YS, num_particles=4, key=KEY)
