"""Faults that would let a fit finish with a wrong answer."""

import re

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.special import ndtr

import dsmc
from dsmc._training.checks import bias_warning, check_runaway
from dsmc._training.data import Dataset

from ..helpers import ModelA, assert_likelihood_is, kalman
from ..training_helpers import YS, Fixed, quick_fit

STILL = optax.sgd(0.0)
pytestmark = pytest.mark.filterwarnings("error::dsmc.FitWarning")


class Awkward(Fixed):
    idle: jax.Array = dsmc.parameter(default=1.0)
    rounded: jax.Array = dsmc.parameter(default=(100.0, 1.0))
    squared: jax.Array = dsmc.parameter(default=0.0)

    def init(self, y, ctx, *, key):
        mean = self.mean + jnp.floor(self.rounded[0]) / 100 + self.rounded[1] + self.squared**2
        return jnp.zeros(()), dsmc.Normal(mean, self.scale).log_prob(y)


@pytest.mark.parametrize("num_steps", [2, 30])
def test_parameters_without_a_gradient_are_named_with_the_cause(num_steps):
    fit = lambda ys, **x: quick_fit(
        Awkward(), ys, STILL, num_steps=num_steps, check_bias=False, **x
    )
    with pytest.raises(ValueError, match=r"Part of 'rounded' acts only through.*`frozen`"):
        fit(YS - 1)
    with pytest.raises(ValueError, match=r"'squared' starts.*not at a maximum"):
        fit(YS + 1, frozen=["rounded"])
    with pytest.warns(dsmc.ZeroGradientWarning) as caught:
        fit(YS - 1, frozen=["rounded"])
    (warning,) = caught
    assert warning.message.names == ("idle", "squared")
    for cause in "'idle'[^']*does not depend", "'squared'[^']*flat":
        assert re.search(cause, warning.message.cause)


def test_a_gradient_that_is_zero_only_at_first_is_no_fault():
    class Product(Fixed):
        def init(self, y, ctx, *, key):
            return jnp.zeros(()), dsmc.Normal(self.mean * self.scale, 1.0).log_prob(y)

    assert quick_fit(Product(), YS, optax.sgd(0.01), num_steps=3).model.scale != 1


class Shifting(dsmc.AbstractResampler):
    """Moves every particle, as the model would if its transition had a drift."""

    shift: jax.Array = dsmc.parameter()

    def __call__(self, particles, ctx=None, *, key):
        copies = dsmc.SystematicResampler()(particles, key=key)
        return dsmc.Particles(copies.values + self.shift, copies.log_weights)


SHIFT_BIAS = kalman(YS, push=-1.0)[0] - kalman(YS)[0]


def test_fit_measures_a_resamplers_bias_against_one_that_copies():
    options = {"num_particles": 2000, "penalty": lambda model: 100 * model.a, "fixed_key": True}
    with pytest.warns(dsmc.BiasedLikelihoodWarning, match="state_support") as caught:
        quick_fit(ModelA(), YS, STILL, resampler=Shifting(-1.0), **options)
    warning = caught[0].message
    assert abs(warning.bias - SHIFT_BIAS) < 4 * warning.standard_error < 0.5
    quick_fit(ModelA(), YS, STILL, resampler=Shifting(-1.0), check_bias=False, **options)
    quick_fit(ModelA(), YS, STILL, resampler=Shifting(0.0), **options)


@pytest.mark.slow
def test_likelihood_error_reports_the_bias():
    measure = lambda resampler: dsmc.likelihood_error(
        ModelA(), YS, num_particles=2000, num_keys=16, resampler=resampler, key=jr.key(0)
    )
    with pytest.warns(dsmc.BiasedLikelihoodWarning):
        found = measure(Shifting(-1.0))
    assert abs(found.bias - SHIFT_BIAS) < 4 * found.bias_error < 0.5
    assert len(found.runs) == 16
    assert measure(dsmc.SystematicResampler()).bias == 0


def test_monte_carlo_error_is_not_taken_for_bias():
    rng = np.random.default_rng(0)
    # The log of an unbiased, log-normal estimate.
    draw = lambda std: rng.normal(-(std**2) / 2, std, 20)
    for own, copying in (3, 3), (1, 4), (0.01, 0.01):
        assert sum(bool(bias_warning(draw(own), draw(copying))) for _ in range(500)) <= 3
    assert all(bias_warning(draw(1) - 3, draw(1)) for _ in range(500))


def test_validation_data_need_the_times_that_training_has():
    times = np.arange(6) / 100
    with pytest.raises(ValueError, match=r"has no times.*from 0\.01 to 0\.01"):
        quick_fit(Fixed(), YS, STILL, times=times, validation=YS)
    with pytest.raises(ValueError, match="`validation` has none"):
        quick_fit(Fixed(), YS, STILL, initial_time=-1, validation=YS)
    quick_fit(Fixed(), YS, STILL, times=times, validation=dsmc.Series(YS, times=times))
    quick_fit(Fixed(), YS, STILL, times=1871 + np.arange(6), validation=YS)


def test_a_series_whose_index_is_uneven_is_refused():
    uneven = dsmc.Series(pd.Series(YS, [0, 1, 2, 30, 31, 32]))
    with pytest.raises(ValueError, match=r"In series 1: The index of `ys`.*`times`"):
        quick_fit(Fixed(), [dsmc.Series(YS), uneven], STILL)


class Walk(ModelA):
    def transition(self, x, ctx):
        return dsmc.Normal(self.a * x, jnp.sqrt(ctx.dt))


def test_each_series_starts_from_its_initial_time():
    series = [dsmc.Series(YS[:3] + 4, initial_time=-9), dsmc.Series([3.0], initial_time=-2)]
    exact = kalman(YS[:3] + 4, variance=10)[0] + kalman([3.0], variance=3)[0]
    losses = quick_fit(Walk(), series, STILL, num_particles=200, num_steps=200).losses
    assert_likelihood_is(-losses, exact)
    with pytest.raises(ValueError, match="Only some series"):
        quick_fit(Walk(), [series[0], dsmc.Series(YS)], STILL)


@pytest.mark.slow
def test_the_diagnostics_start_from_the_initial_time():
    options = {"initial_time": -9, "num_particles": 2000, "key": jr.key(0)}
    stop = dsmc.StopGradientResampler()
    row = dsmc.diagnose_gradients(Walk(), [5.0], estimators={"": stop}, **options).rows[""]
    # The observation is N(0, a² + 9 + 1).
    assert abs(row.mean["a"] - (25 / 11**2 - 1 / 11)) < 4 * row.std / 8
    found = dsmc.predictive_check(Walk(), [5.0], resampler=stop, **options)
    assert abs(found.pit[0] - ndtr(5 / 11**0.5)) < 4 * 0.25 / 2000**0.5


def test_integers_that_float32_would_round_are_refused_when_series_are_joined():
    series = [dsmc.Series(YS, inputs=x) for x in (2**30 + np.arange(6), np.full(6, 2.0**30))]
    with pytest.raises(ValueError, match="jax_enable_x64"):
        Dataset(series, Fixed())


def test_a_fit_that_ends_far_worse_than_it_was_says_so():
    wreck = optax.sgd(lambda step: jnp.where(step == 30, 3.0, 0.0))
    with pytest.warns(dsmc.FitWarning, match=r"near step \d+, but the fit ends at"):
        quick_fit(Fixed(), YS + 1, wreck, num_steps=60, check_bias=False, frozen=["scale"])


class Saturating(Fixed):
    def init(self, y, ctx, *, key):
        return jnp.zeros(()), dsmc.Normal(jnp.clip(self.mean, -9, 9), self.scale).log_prob(y)


def test_an_update_onto_a_plateau_is_undone():
    rate = lambda step: jnp.where(step == 2, 1e3, 0.2 / len(YS))
    options = {"num_steps": 60, "frozen": ["scale"], "check_bias": False}
    result = quick_fit(Saturating(), YS + 1, optax.sgd(rate), **options)
    assert result.num_skipped == 1
    assert float(result.model.mean) == pytest.approx(float(YS.mean()) + 1, abs=1e-3)


def test_noise_and_spikes_that_pass_are_not_a_runaway():
    rng = np.random.default_rng(0)
    for losses in 100 * rng.standard_t(1.5, (200, 500)):
        assert check_runaway(losses) is None
