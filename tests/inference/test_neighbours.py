"""The real packages, against quadrature over one parameter of model A."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import optimize, stats

import dsmc

from ..analysis_helpers import SYSTEMATIC, build
from ..helpers import ModelA, assert_likelihood_is, assert_mean_is, kalman, over_keys

blackjax = pytest.importorskip("blackjax")
numpyro = pytest.importorskip("numpyro")
optx = pytest.importorskip("optimistix")
dist = numpyro.distributions
pytestmark = pytest.mark.lenient

YS = np.array([1.0, 2.0, np.nan, 3.0, 2.0])
SMOOTH = {"resampler": dsmc.DiffusionResampler(), "throw": False}
GRID = np.linspace(-3, 3, 601)
POSTERIOR = stats.norm.pdf(GRID) * np.exp([kalman(YS, a)[0] for a in GRID])
MOMENTS = [np.average(GRID**power, weights=POSTERIOR) for power in (1, 2)]


def estimate(model, ys, key, num_particles=128, **options):
    return dsmc.smc(model, ys, num_particles=num_particles, key=key, **options).log_likelihood


@pytest.mark.slow
def test_numpyro_distributions_with_missing_values():
    model = build(
        lambda ctx: dist.Normal(0.0, 1.0),
        lambda x, ctx: dist.Normal(x, 1.0),
        lambda x, ctx: dist.LogNormal(x, 1.0),
    )
    runs = over_keys(lambda key: estimate(model, np.exp(YS), key, resampler=SYSTEMATIC), 300)
    assert_likelihood_is(runs, kalman(YS)[0] - np.nansum(YS))

    def forecast_mean(key):
        filter_key, key = jr.split(key)
        solution = dsmc.smc(
            model, np.exp(YS), num_particles=4000, resampler=SYSTEMATIC, key=filter_key
        )
        ahead = dsmc.forecast(model, solution, num_steps=1, num_paths=4000, key=key)
        return jnp.log(ahead.observations).mean()

    assert_mean_is(over_keys(forecast_mean, 20), kalman(YS)[1][-1])


def test_a_missing_value_under_numpyro_reaches_no_gradient():
    def score(scale):
        model = build(observation=lambda x, ctx: dist.LogNormal(0.0, scale))
        return estimate(model, np.exp(YS), jr.key(0), 2, ess_threshold=0)

    assert jax.grad(score)(2.0) == pytest.approx(np.nansum(YS**2 / 8 - 1 / 2), rel=1e-5)


def test_a_joint_density_drops_whole_observations_only_unless_it_is_gaussian():
    covariance = np.array([[1.0, 0.5], [0.5, 2.0]])
    model = build(observation=lambda x, ctx: dist.MultivariateNormal(jnp.zeros(2), covariance))
    score = lambda ys: estimate(model, np.array(ys), jr.key(0), 2, ess_threshold=0)
    exact = stats.multivariate_normal.logpdf([1, 2], cov=covariance)
    assert score([[1, 2], [np.nan, np.nan]]) == pytest.approx(exact, rel=1e-5)
    partly = exact + stats.norm.logpdf(1, 0, 2**0.5)
    assert score([[1, 2], [np.nan, 1]]) == pytest.approx(partly, rel=1e-5)
    model = build(observation=lambda x, ctx: dist.Dirichlet(jnp.ones(2), validate_args=False))
    with pytest.raises(dsmc.FilterError, match=r"step 1.*joint density"):
        score([[0.5, 0.5], [np.nan, 0.5]])


@pytest.mark.slow
def test_pseudo_marginal_blackjax_is_exact_with_few_particles():
    def step(state, key):
        filter_key, move_key = jr.split(key)

        def log_density(a):
            return estimate(ModelA(a), YS, filter_key, 8, resampler=SYSTEMATIC) - a**2 / 2

        kernel = blackjax.additive_step_random_walk.normal_random_walk(log_density, jnp.array(0.6))
        return kernel.step(move_key, state)[0], None

    def chain(key):
        start = blackjax.additive_step_random_walk.init(jnp.ones(()), lambda a: jnp.array(-99.0))
        return jax.lax.scan(step, start, jr.split(key, 200))[0].position

    ends = over_keys(chain, 300)
    assert_mean_is(np.stack([ends, ends**2], axis=1), MOMENTS)


@pytest.mark.slow
@pytest.mark.heavy
def test_numpyro_nuts_at_a_fixed_key():
    def moments(key):
        filter_key, chain_key = jr.split(key)

        def posterior():
            a = numpyro.sample("a", dist.Normal(0.0, 1.0))
            numpyro.factor("ys", estimate(ModelA(a), YS, filter_key, 64, **SMOOTH))

        start = numpyro.infer.init_to_value(values={"a": 1.0})
        sampler = numpyro.infer.NUTS(posterior, init_strategy=start, max_tree_depth=4)
        mcmc = numpyro.infer.MCMC(sampler, num_warmup=30, num_samples=60, progress_bar=False)
        mcmc.run(chain_key)
        draws = mcmc.get_samples()["a"]
        return jnp.stack([draws.mean(), (draws**2).mean()])

    # Each chain has a filter's key of its own, so the standard error covers both kinds of noise.
    assert_mean_is(over_keys(moments, 16), MOMENTS)


@pytest.mark.slow
def test_quasi_newton_fits_at_a_fixed_key(x64):
    def loss(a, key):
        return -estimate(
            ModelA(a[0]), YS, key, 256, resampler=dsmc.DiffusionResampler(), throw=False
        )

    keys, with_slope = jr.split(jr.key(0), 12), jax.jit(jax.value_and_grad(loss))
    fits = [optimize.minimize(with_slope, [0.2], (k,), jac=True, method="L-BFGS-B") for k in keys]
    solver = optx.BFGS(rtol=1e-6, atol=1e-6)
    by_optimistix = optx.minimise(loss, solver, jnp.array([0.2]), keys[0])
    exact = optimize.minimize_scalar(lambda a: -kalman(YS, a)[0], bounds=(0, 2)).x
    assert all(fit.success for fit in fits)
    assert fits[0].x[0] == pytest.approx(float(by_optimistix.value[0]), abs=1e-3)
    assert_mean_is([fit.x[0] for fit in fits], exact)
