"""The real packages, against quadrature over one parameter of model A."""

import equinox as eqx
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

YS = np.array([1.0, 2.0, np.nan, 3.0, 2.0])
GRID = np.linspace(-3, 3, 601)
POSTERIOR = stats.norm.pdf(GRID) * np.exp([kalman(YS, a)[0] for a in GRID])
MOMENTS = [np.average(GRID**power, weights=POSTERIOR) for power in (1, 2)]


def estimate(model, ys, key, num_particles=128, **options):
    return dsmc.smc(model, ys, num_particles=num_particles, key=key, **options).log_likelihood


def test_numpyro_laws_with_gaps():
    model = build(
        lambda ctx: dist.Normal(0.0, 1.0),
        lambda x, ctx: dist.Normal(x, 1.0),
        lambda x, ctx: dist.LogNormal(x, 1.0),
    )
    runs = over_keys(lambda key: estimate(model, np.exp(YS), key, resampler=SYSTEMATIC), 300)
    assert_likelihood_is(runs, kalman(YS)[0] - np.nansum(YS))
    solution = dsmc.smc(model, np.exp(YS), num_particles=4000, resampler=SYSTEMATIC, key=jr.key(0))
    ahead = dsmc.forecast(model, solution, num_steps=1, num_paths=4000, key=jr.key(1))
    assert_mean_is(np.log(ahead.observations), kalman(YS)[1][-1], bias=0.05)


def test_a_gap_under_a_numpyro_law_reaches_no_gradient():
    def score(scale):
        model = build(observation=lambda x, ctx: dist.LogNormal(0.0, scale))
        return estimate(model, np.exp(YS), jr.key(0), 2, ess_threshold=0)

    assert jax.grad(score)(2.0) == pytest.approx(np.nansum(YS**2 / 8 - 1 / 2), rel=1e-5)


def test_a_joint_density_drops_whole_observations_only():
    covariance = np.array([[1.0, 0.5], [0.5, 2.0]])
    model = build(observation=lambda x, ctx: dist.MultivariateNormal(jnp.zeros(2), covariance))
    score = lambda ys: estimate(model, np.array(ys), jr.key(0), 2, ess_threshold=0)
    exact = stats.multivariate_normal.logpdf([1, 2], cov=covariance)
    assert score([[1, 2], [np.nan, np.nan]]) == pytest.approx(exact, rel=1e-5)
    with pytest.raises(dsmc.FilterError, match=r"step 1.*joint density"):
        score([[1, 2], [np.nan, 1]])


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


@pytest.mark.heavy
def test_numpyro_nuts_at_a_fixed_key():
    def posterior():
        a = numpyro.sample("a", dist.Normal(0.0, 1.0))
        numpyro.factor("ys", estimate(ModelA(a), YS, jr.key(0), 128, throw=False))

    sampler = numpyro.infer.NUTS(
        posterior, init_strategy=numpyro.infer.init_to_value(values={"a": 1.0})
    )
    mcmc = numpyro.infer.MCMC(sampler, num_warmup=50, num_samples=200, progress_bar=False)
    mcmc.run(jr.key(1))
    draws, sd = mcmc.get_samples()["a"], np.sqrt(MOMENTS[1] - MOMENTS[0] ** 2)
    assert draws.mean() == pytest.approx(MOMENTS[0], abs=0.4 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.3)


def test_quasi_newton_fits_at_a_fixed_key(x64):
    @eqx.filter_jit
    def loss(a, _=None):
        return -estimate(ModelA(a[0]), YS, jr.key(0), 256, throw=False)

    by_scipy = optimize.minimize(jax.value_and_grad(loss), [0.2], jac=True, method="L-BFGS-B")
    by_optimistix = optx.minimise(loss, optx.BFGS(rtol=1e-6, atol=1e-6), jnp.array([0.2]))
    exact = optimize.minimize_scalar(lambda a: -kalman(YS, a)[0], bounds=(0, 2)).x
    assert by_scipy.success
    assert by_scipy.x[0] == pytest.approx(float(by_optimistix.value[0]), abs=1e-3)
    assert by_scipy.x[0] == pytest.approx(exact, abs=0.05)
