import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dsmc

from ..helpers import ModelA

RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 2)) * [1.0, 0.5]
LOGITS = RNG.normal(size=12)
KEY = jr.key(0)


def dense(x, logits, cost):
    """The textbook iteration on the whole plan."""
    weights, plan = np.exp(logits) / np.exp(logits).sum(), np.exp(-cost)
    for _ in range(3000):
        plan *= weights / (plan.sum(axis=0) + 1e-300)
        plan /= plan.sum(axis=1, keepdims=True)
    return plan @ x


def absolute(x, logits, epsilon=0.5):
    return dense(x, logits, np.sum((x[:, None] - x) ** 2, axis=-1) / epsilon)


def moved(resampler, x, logits):
    return resampler(dsmc.Particles(x, jax.nn.log_softmax(logits)), key=KEY).values


@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_values_and_gradients_match_the_dense_plan(gradient, x64):
    resampler = dsmc.OptimalTransportResampler(0.5, False, gradient, tolerance=1e-11)
    # Weights over ten orders of magnitude, and one particle that only receives.
    logits = np.append(6 * LOGITS[:-1], -np.inf)
    dx, dlogits, probe = RNG.normal(size=X.shape), RNG.normal(size=12), RNG.normal(size=X.shape)

    def total(t):
        values = moved(resampler, X + t * dx, logits + t * dlogits)
        return jnp.sum(probe * values), values

    slope, values = jax.jit(jax.grad(total, has_aux=True))(0.0)
    np.testing.assert_allclose(values, absolute(X, logits), atol=1e-8)
    ahead, behind = (absolute(X + t * dx, logits + t * dlogits) for t in (1e-5, -1e-5))
    assert slope == pytest.approx(np.sum(probe * (ahead - behind)) / 2e-5, rel=1e-5)


@pytest.mark.slow
def test_implicit_second_derivatives_match_the_dense_plan(x64):
    resampler = dsmc.OptimalTransportResampler(0.5, relative=False, tolerance=1e-11)
    ours = jax.jit(jax.hessian(lambda t: jnp.sum(moved(resampler, X, t * LOGITS) ** 2)))(1.0)
    ahead, here, behind = (np.sum(absolute(X, t * LOGITS) ** 2) for t in (1.001, 1, 0.999))
    assert ours == pytest.approx((ahead - 2 * here + behind) / 1e-6, rel=1e-4)


@pytest.mark.parametrize("sharpness", [0.0, 1.0, 30.0])
def test_the_default_loses_little_variance_however_sharp_the_weights(sharpness):
    x = np.random.default_rng(1).normal(size=1000).astype("float32")
    logits = -sharpness * (x - 0.5) ** 2
    values = moved(dsmc.OptimalTransportResampler(), x, logits)
    assert 0.92 < np.var(values) / np.cov(x, aweights=np.exp(logits), ddof=0) < 1


def test_the_implicit_gradient_moves_mass_between_distant_modes_in_float32():
    x = (0.01 * RNG.normal(size=40) + np.repeat([-1, 1], 20)).astype("float32")
    mean = lambda tilt: moved(dsmc.OptimalTransportResampler(), x, tilt * x).mean()
    variance = np.cov(x, aweights=np.exp(0.1 * x), ddof=0)
    assert jax.jit(jax.grad(mean))(0.1) == pytest.approx(variance, rel=0.02)


def test_non_convergence_is_raised_by_a_call_and_coded_by_an_attempt():
    resampler = dsmc.OptimalTransportResampler(epsilon=1e-4, max_steps=5)
    cloud = dsmc.Particles(X, jax.nn.log_softmax(LOGITS))
    with pytest.raises(dsmc.FilterError, match="`epsilon`, `tolerance` or `max_steps`"):
        resampler(cloud, key=KEY)

    def total(x):
        new, result = resampler.attempt(dsmc.Particles(x, cloud.log_weights), key=KEY)
        return new.values.sum(), result

    gradient, result = jax.jit(jax.grad(total, has_aux=True))(X)
    assert result == dsmc.RESULTS.resampler_not_converged
    assert np.isfinite(gradient).all()
    solution = dsmc.smc(
        ModelA(), [1.0, 2.0], num_particles=12, key=KEY, resampler=resampler, throw=False
    )
    assert solution.result == dsmc.RESULTS.resampler_not_converged
    assert solution.failed_step == 1
    assert np.isnan(solution.log_likelihood)


@pytest.mark.slow
def test_both_gradients_agree_in_a_batch_of_adaptive_filters():
    def slopes(gradient):
        resampler = dsmc.OptimalTransportResampler(gradient=gradient, tolerance=1e-4)
        options = {"num_particles": 32, "resampler": resampler, "ess_threshold": 0.6}
        run = lambda a, ys: dsmc.smc(ModelA(a), ys, key=KEY, throw=False, **options).log_likelihood
        series = jnp.array([[0.0, 0.0, 0.0], [2.0, 3.0, 1.0]])
        return jax.jit(jax.vmap(jax.grad(run), (None, 0)))(1.0, series)

    np.testing.assert_allclose(slopes("implicit"), slopes("unrolled"), rtol=0.01)
