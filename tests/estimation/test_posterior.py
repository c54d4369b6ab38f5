import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import special

import dsmc
from dsmc._estimation.chains import Steps
from dsmc._estimation.posterior import _warn_of_trouble

from .helpers import Wave, exact, simulate
from .test_profile import DIRECT, SAMPLE
from .test_uncertainty import Direct, Independent

YS = simulate(10)
RUN = {"progress": False, "key": jr.key(0)}


def log_prior(model):
    """Gamma(3, 2) on each variance. Without its Jacobian it would be a Gamma(2, 2)."""
    return sum(2 * jnp.log(x) - 2 * x for x in (model.q, model.r))


def assert_mean(posterior, name, expected):
    draws = posterior.samples[name]
    error = draws.std(axis=(0, 1)) / np.sqrt(posterior.ess[name])
    assert np.all(np.abs(draws.mean(axis=(0, 1)) - expected) < 4 * error)


@pytest.mark.heavy
@pytest.mark.slow
def test_four_particles_and_their_noisy_gradient_give_the_exact_posterior():
    options = {"frozen": ["frequency"], "method": "langevin", "num_particles": 4} | RUN
    found = dsmc.sample_posterior(Wave(), YS, log_prior, num_samples=10_000, **options)
    assert list(found.samples) == ["q", "r"]
    assert found.samples["q"].shape == (4, 10_000)
    q, r = np.meshgrid(*[np.linspace(0.01, 10, 400)] * 2)
    weights = special.softmax(exact(YS, q=q, r=r) + log_prior(Wave(1, q, r)))
    assert_mean(found, "q", np.sum(weights * q))
    assert_mean(found, "r", np.sum(weights * r))
    assert found.samples["r"].var() == pytest.approx(
        np.cov(r.ravel(), aweights=weights.ravel()), 0.2
    )
    assert found.summary().ess.min() > 500
    assert found.summary().r_hat.max() < 1.02
    assert len(dsmc.plot.posterior(found, "q").patches) == 4


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.filterwarnings("error::dsmc.ConvergenceWarning")
def test_a_covariance_matrix_in_any_units_has_its_conjugate_posterior():
    # Under Jeffreys' prior, the covariance is inverse Wishart with n - 1 degrees of freedom.
    jeffreys = lambda model: -1.5 * jnp.linalg.slogdet(model.covariance)[1]
    options = {"method": "langevin", "likelihood": Independent()} | RUN
    found = dsmc.sample_posterior(DIRECT, SAMPLE, jeffreys, num_samples=3000, **options)
    assert_mean(found, "mean", SAMPLE.mean(axis=0))
    assert_mean(found, "covariance", np.cov(SAMPLE.T) * 49 / 46)
    assert found.summary().ess.min() > 1000


def toy(accepted, r_hat=1.0, ess=1000.0, undefined=0.0):
    accepted, named = np.array([accepted], bool), lambda x: {"a": np.array(x)}
    samples = named(accepted.cumsum(axis=1, dtype=float))
    posterior = dsmc.Posterior(samples, named(r_hat), named(ess), accepted.mean(1), "langevin")
    return posterior, Steps(None, None, accepted, np.array(undefined), None, None, None)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.filterwarnings("error::dsmc.ConvergenceWarning")
def test_parameters_mix_whatever_their_values_are_beside_their_spreads():
    means = np.array([1e-5, 1e4, 1e-4, 1.0, -1e-3, 0.3, 2e-5, -500.0])
    noise = np.random.default_rng(1).normal(size=(25, 8))
    model, ys = Direct(means, np.eye(8)), means + noise - noise.mean(axis=0)
    options = {"likelihood": Independent(), "frozen": ["covariance"]} | RUN
    found = dsmc.sample_posterior(
        model, ys, lambda _: 0.0, num_samples=1000, num_warmup=100, **options
    )
    assert_mean(found, "mean", means)
    spreads = found.samples["mean"].astype(float).std(axis=(0, 1))
    assert np.all(np.abs(spreads / 0.2 - 1) < 4 / np.sqrt(found.ess["mean"]))


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ({"accepted": [1] * 300 + [0] * 200}, "stuck for 200 of 500 steps.*num_particles"),
        ({"r_hat": 1.3}, "R-hat is 1.30 for 'a'"),
        ({"r_hat": np.nan}, "disagree"),
        ({"ess": 40.0}, "is 40. Raise `num_samples`"),
        ({"undefined": 0.2}, "NaN at 20%"),
    ],
)
def test_trouble_is_reported_with_its_remedy(trouble, message):
    with pytest.warns(dsmc.ConvergenceWarning, match=message):
        _warn_of_trouble(*toy(**{"accepted": [1, 0] * 250} | trouble))


@pytest.mark.slow
def test_chains_in_separate_modes_disagree():
    # The likelihood has the period 2π in the frequency.
    options = {"starts": {"frequency": [1, 1 + 2 * np.pi]}, "num_warmup": 20} | RUN
    run = lambda ys: dsmc.sample_posterior(
        Wave(), ys, log_prior, num_samples=200, exact=True, **options
    )
    with pytest.warns(dsmc.ConvergenceWarning, match="disagree"):
        assert run(YS).r_hat["frequency"] > 1.5
    with pytest.raises(ValueError, match=r"Chain 0 has no finite likelihood.*step 9"):
        run(np.append(YS[:9], np.inf))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_result_opens_in_arviz():
    arviz = pytest.importorskip("arviz")
    posterior, _ = toy([1, 0] * 10)
    assert arviz.extract(posterior.to_arviz(), var_names="a").mean() == 5.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"resampler": dsmc.DiffusionResampler()}, "is biased"),
        ({"log_prior": lambda model: jnp.zeros(2)}, "scalar"),
        ({"log_prior": lambda model: -jnp.inf}, "-inf at the start"),
        ({"num_chains": 10**9}, "`num_chains`"),
        ({"method": "nuts"}, "Unknown `method`"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    options = {"log_prior": log_prior, "num_samples": 10, "num_particles": 4} | RUN
    with pytest.raises(ValueError, match=message):
        dsmc.sample_posterior(Wave(), YS, **options | arguments)
