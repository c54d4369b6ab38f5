"""Each reference leads to the cloud's law."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import special, stats

import dsmc
from dsmc import DiffusionResampler

from ...helpers import ModelA, assert_likelihood_is, kalman, over_keys

KEY = jr.key(0)
RNG = np.random.default_rng(0)
COVARIANCE = np.array([[1.0, 1.8], [1.8, 4.0]])
TILTED = dsmc.Particles(
    RNG.multivariate_normal([5, -5], COVARIANCE, 600), special.log_softmax(RNG.normal(size=600) / 3)
)


def covariance(particles):
    return np.cov(np.asarray(particles.values).T, aweights=particles.weights, ddof=0)


@pytest.mark.parametrize(
    "reference",
    [
        "diagonal",
        "full",
        "shrinkage",
        dsmc.SuppliedReference(lambda ctx: dsmc.Normal(jnp.array([4.0, -4.0]), 2.0)),
        dsmc.SuppliedReference(lambda ctx: dsmc.MultivariateNormal([5.0, -4.5], COVARIANCE)),
    ],
    ids=["diagonal", "full", "shrinkage", "supplied diagonal", "supplied full"],
)
def test_the_moments_are_kept(reference):
    new = DiffusionResampler(reference=reference, num_steps=16)(TILTED, key=KEY)
    # Four standard errors of multinomial resampling.
    variances = np.diag(COVARIANCE)
    assert np.all(abs(new.mean - TILTED.mean) < 4 * np.sqrt(variances / 600))
    spread = np.sqrt((COVARIANCE**2 + np.outer(variances, variances)) / 600)
    assert np.all(abs(covariance(new) - covariance(TILTED)) < 4 * spread)


@pytest.mark.parametrize(
    ("n", "d", "correlation", "least", "most"),
    [(15, 2, 0.99, 0, 0), (16, 2, 0.99, 0.99, 1), (128, 16, 0, 0, 0.3), (4000, 4, 0.5, 0.999, 1)],
)
def test_auto_keeps_the_correlations_that_are_not_noise(n, d, correlation, least, most, x64):
    """Below eight particles a dimension it keeps none."""
    truth = correlation + (1 - correlation) * np.eye(d)
    x = jnp.asarray(np.random.default_rng(0).multivariate_normal(np.zeros(d), truth, n))
    z, restore = dsmc.GaussianReference().whiten(x, jnp.full(n, -np.log(n)), None)
    root = restore(jnp.eye(d)) - restore(jnp.zeros((1, d)))
    kept = np.asarray(root.T @ root) / np.cov(x.T, ddof=0)
    np.testing.assert_allclose(np.diag(kept), 1)
    assert all(least <= share <= most for share in kept[np.triu_indices(d, 1)])
    np.testing.assert_allclose(restore(z), x)


def test_a_constant_coordinate_does_not_make_noise_pass_for_correlation():
    x = np.c_[np.random.default_rng(0).normal(size=(128, 15)), np.ones(128)].astype("float32")
    z, _ = dsmc.GaussianReference().whiten(jnp.asarray(x), jnp.full(128, -np.log(128)), None)
    between = lambda x: np.linalg.norm(np.triu(np.corrcoef(x[:, :15].T), 1))
    assert between(z) > 0.7 * between(x)


def test_shrinkage_beats_both_extremes_with_fewer_particles_than_dimensions():
    truth = 0.9 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))

    def error(reference, seed):
        x = jnp.asarray(np.random.default_rng(seed).multivariate_normal(np.zeros(30), truth, 12))
        _, restore = reference.whiten(x, jnp.full(12, -np.log(12)), None)
        root = restore(jnp.eye(30)) - restore(jnp.zeros((1, 30)))
        return np.linalg.norm(root.T @ root - truth)

    mean_error = lambda reference: np.mean([error(reference, seed) for seed in range(20)])
    extremes = [mean_error(dsmc.GaussianReference(kind)) for kind in ("diagonal", "full")]
    assert mean_error(dsmc.ShrinkageReference()) < min(extremes)


def test_a_kalman_filter_can_supply_each_steps_reference():
    ys = np.array([1.0, 6.0 / 2, -1.0])
    exact, means, variances = (jnp.asarray(part) for part in kalman(ys))
    law = lambda ctx: dsmc.Normal(means[ctx.index - 1], jnp.sqrt(variances[ctx.index - 1]))
    # So wide a bandwidth leaves little but the reference, which here is exact.
    resampler = DiffusionResampler(reference=dsmc.SuppliedReference(law), bandwidth=0.99)
    run = lambda key: dsmc.smc(ModelA(), ys, num_particles=200, key=key, resampler=resampler)
    assert_likelihood_is(over_keys(run, 200).log_likelihood, float(exact))


def test_a_bijection_keeps_states_in_their_support():
    laws = stats.gamma(0.7), stats.beta(0.6, 0.6), stats.norm()
    x = np.stack([law.rvs(500, random_state=seed) for seed, law in enumerate(laws)], axis=1)
    particles = dsmc.Particles(x, np.full(500, -np.log(500)))
    reference = dsmc.TransformedReference([dsmc.Positive(), dsmc.Interval(0, 1), None])
    new = np.asarray(DiffusionResampler(reference=reference)(particles, key=KEY).values)
    assert new[:, :2].min() > 0
    assert new[:, 1].max() < 1
    for before, after in zip(x.T, new.T, strict=True):
        assert stats.ks_2samp(before, after).pvalue > 1e-3


@pytest.mark.parametrize("stochastic", [False, True])
def test_algorithm_1_in_general_agrees_with_the_attention_form(stochastic, x64):
    """With b² = 4, time runs four times as fast."""
    particles = dsmc.Particles(
        jnp.asarray(TILTED.values[:150] / 5, float), jnp.full(150, -np.log(150))
    )
    general = dsmc.LangevinReference(
        score=lambda x: -x,
        sample=lambda key: jnp.array([0.3, -0.2]),
        transition=lambda x, t: dsmc.Normal(jnp.exp(-t) * x, jnp.sqrt(-jnp.expm1(-2 * t))),
        diffusion=2.0,
    )
    grid = np.array([0, 0.5, 0.8, 1])
    settings = {"num_steps": 3, "grid": grid, "stochastic": stochastic, "horizon": 0.5}
    found = DiffusionResampler.paper(reference=general, **settings)(particles, key=KEY).values

    x, u = np.asarray(particles.values), np.tile([0.3, -0.2], (150, 1))
    noise = stochastic * np.asarray(jr.normal(jr.split(KEY)[1], (3, 150, 2)))
    for t, h, xi in zip(2 - 2 * grid[:-1], 2 * np.diff(grid), noise, strict=True):
        alpha, variance = np.exp(-t), 1 - np.exp(-2 * t)
        shares = special.softmax((alpha * u @ x.T - alpha**2 * (x**2).sum(1) / 2) / variance, 1)
        u = (
            u
            + h * (u + (1 + stochastic) * (alpha * shares @ x - u) / variance)
            + np.sqrt(2 * h) * xi
        )
    np.testing.assert_allclose(found, u, atol=1e-9)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (dsmc.SuppliedReference(lambda ctx: dsmc.Normal(jnp.zeros(3), 1.0)), "over 3 elements"),
        (dsmc.SuppliedReference(lambda ctx: (0.0, 1.0)), "type tuple"),
        (dsmc.TransformedReference([dsmc.Positive()]), "1 bijections, but the state has 2"),
    ],
)
def test_a_reference_that_does_not_fit_the_state_is_refused(reference, message):
    with pytest.raises((TypeError, ValueError), match=message):
        DiffusionResampler(reference=reference)(TILTED, key=KEY)


def test_whitening_has_the_derivatives_of_finite_differences(x64):
    def whitened_and_restored(x, scores):
        z, restore = dsmc.GaussianReference("diagonal").whiten(x, jax.nn.log_softmax(scores), None)
        return z, restore(jnp.sin(z))

    rng = np.random.default_rng(0)
    args = jnp.asarray(rng.normal(3, [1, 10], (6, 2))), jnp.asarray(rng.normal(size=6))
    check_grads(jax.jit(whitened_and_restored), args, order=2)
