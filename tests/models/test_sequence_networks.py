"""The VRNN and the deep Markov model."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from scipy import special, stats

import dsmc
from dsmc.models import VRNN, DeepMarkov

from ..helpers import assert_likelihood_is, assert_mean_is, over_keys

KEY, COPY = jr.key(0), dsmc.SystematicResampler()
SMALL = {"latent_size": 2, "width": 4, "key": KEY}

pytestmark = pytest.mark.lenient


@pytest.mark.parametrize("given", [{"probs": jnp.array([0.0, 0.3, 1.0])}, {"logits": -80.0}])
def test_bernoulli(given):
    distribution = dsmc.Bernoulli(**given)
    p = np.asarray(given["probs"]) if "probs" in given else special.expit(given["logits"])
    for x in 0, 1, 2, 0.5:
        np.testing.assert_allclose(
            distribution.log_prob(x), stats.bernoulli.logpmf(x, p), atol=1e-5
        )
    assert_mean_is(over_keys(distribution.sample, 1000), p, bias=1e-30)
    assert dsmc.Bernoulli(1.5).sample(KEY) == -1
    assert np.isnan(dsmc.Bernoulli(1.5).log_prob(1))


@pytest.mark.slow
@pytest.mark.parametrize("make", [VRNN, DeepMarkov])
def test_the_guided_likelihood_is_the_frequency_of_a_simulated_series(make):
    model = make(1, observations="binary", data_mean=0.3, **SMALL)
    model = jax.tree.map(lambda x: 3 * x if getattr(x, "ndim", 0) == 2 else x, model)
    drawn = dsmc.simulate(model, num_steps=3, num_paths=40_000, key=KEY).observations[..., 0]
    # The gap is summed over, and must leave the memory right.
    share = np.mean((drawn[:, 0] == 1) & (drawn[:, 2] == 0))
    guided, ys = model.guided(key=KEY), np.array([[1], [np.nan], [0]])
    found = over_keys(lambda key: dsmc.ParticleLikelihood(512, COPY)(guided, ys, key=key), 100)
    assert_likelihood_is(found, np.log(share), bias=4 * ((1 - share) / share / 40_000) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("make", "kind"), [(VRNN, "count"), (DeepMarkov, "real")])
def test_a_network_is_fitted_saved_and_forecast(make, kind, tmp_path):
    rng = np.random.default_rng(0)
    inputs = [rng.integers(0, 2, (length, 1)).astype(float) for length in (400, 200)]
    series = [dsmc.Series(rng.poisson(1 + 19 * u) * 1.0, inputs=u) for u in inputs]
    options = {"observations": kind, "input_size": 1, "data_mean": 10, "data_scale": 10}
    options |= {"memory_size": 4} if make is VRNN else {}
    start = make(1, dropout=0.1, **options, **SMALL).guided(key=KEY)
    settings = {"num_steps": 200, "num_particles": 4, "progress": False, "check_bias": False}
    settings |= {"window": 5, "batch_size": 8, "carry_state": True}
    fitted = dsmc.fit(
        start, series, optax.adam(optax.cosine_decay_schedule(0.03, 200)), key=KEY, **settings
    ).model
    dsmc.save_model(tmp_path / "model", fitted)
    model = dsmc.load_model(tmp_path / "model", like=start).model
    past = dsmc.smc(
        model, series[0].ys, inputs=inputs[0], num_particles=64, resampler=COPY, key=KEY
    )
    future = dsmc.forecast(model, past, inputs=np.array([[0.0], [1.0]]), num_paths=500, key=KEY)
    # Within one standard deviation of each count, where the start is off by several.
    error = future.observations.mean(axis=0)[:, 0] - np.array([1, 20])
    assert (np.abs(error) < np.sqrt([1, 20])).all()


def test_bad_settings_and_data_are_refused():
    with pytest.raises(ValueError, match="observations"):
        VRNN(2, observations="binry", **SMALL)
    with pytest.raises(ValueError, match=r"expected shape \(2,\)"):
        dsmc.smc(VRNN(2, **SMALL).guided(key=KEY), np.zeros((3, 4)), num_particles=2, key=KEY)
