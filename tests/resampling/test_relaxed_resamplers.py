"""Stop-gradient, soft, Gumbel and kernel resampling, against closed forms."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.sharding import Mesh

import dsmc

from ..helpers import assert_mean_is, over_keys

X = np.array([-2.0, -0.5, 0.0, 0.25, 1.0, 3.0])
TILT = 0.4
WEIGHTS = np.exp(TILT * X) / np.exp(TILT * X).sum()
PAIRWISE = [dsmc.GumbelResampler, dsmc.KernelResampler, dsmc.OptimalTransportResampler]


def tilted(tilt, x=X):
    return dsmc.Particles(jnp.asarray(x), jax.nn.log_softmax(tilt * x))


def moments_and_slopes(resampler, powers, copies=1):
    """Draws of Σ w xᵖ after resampling, and of its derivative in the weights' tilt."""

    def moments(tilt, key):
        new = resampler(tilted(tilt, np.repeat(X, copies)), key=key)
        sums = jnp.stack([jnp.exp(new.log_weights) @ new.values**p for p in powers])
        return sums, sums

    return over_keys(lambda key: jax.jacrev(moments, has_aux=True)(TILT, key), 20_000 // copies)[
        ::-1
    ]


@pytest.mark.parametrize(("discount", "scheme"), [(1, "systematic"), (0.3, "multinomial")])
def test_stop_gradient_gives_the_discounted_covariance(discount, scheme):
    resampler = dsmc.StopGradientResampler(discount, scheme)
    values, slopes = moments_and_slopes(resampler, [2])
    assert_mean_is(values, WEIGHTS @ X**2)
    assert_mean_is(slopes, discount * np.cov(X, X**2, aweights=WEIGHTS, ddof=0)[0, 1])


@pytest.mark.parametrize("alpha", [0, 0.7, 1])
def test_soft_draws_from_the_blend_and_weighs_by_the_ratio(alpha):
    new = over_keys(lambda key: dsmc.SoftResampler(alpha)(tilted(TILT), key=key), 2000)
    blend = alpha * WEIGHTS + (1 - alpha) / len(X)
    chosen = np.searchsorted(X, new.values)
    assert_mean_is((chosen[..., None] == np.arange(len(X))).mean(axis=1), blend, bias=1e-6)
    ratios = (WEIGHTS / blend)[chosen]
    np.testing.assert_allclose(np.exp(new.log_weights), ratios / ratios.sum(1)[:, None], rtol=1e-5)


def test_gumbel_matches_the_dense_form():
    noise = np.random.default_rng(0).gumbel(size=(200_000, len(X)))
    shares = np.exp((np.log(WEIGHTS) + noise) / 0.5)
    shares /= shares.sum(axis=1, keepdims=True)
    blends = shares @ X
    values, slopes = moments_and_slopes(dsmc.GumbelResampler(0.5), [1, 2])
    slope = (shares @ X**2 - blends**2) / 0.5
    for ours, dense in [(values[:, 0], blends), (values[:, 1], blends**2), (slopes[:, 0], slope)]:
        assert_mean_is(ours, dense.mean(), bias=4 * dense.std() / np.sqrt(len(dense)))


@pytest.mark.parametrize("gradient", ["pathwise", "score"])
@pytest.mark.slow
def test_kernel_keeps_two_moments_and_differentiates_a_third(gradient):
    def exact(tilt):
        weights = np.exp(tilt * X) / np.exp(tilt * X).sum()
        mean = weights @ X
        variance = weights @ (X - mean) ** 2
        centres = mean + 0.8 * (X - mean)
        return np.array(
            [mean, weights @ X**2, weights @ (centres**3 + 3 * centres * 0.36 * variance)]
        )

    values, slopes = moments_and_slopes(dsmc.KernelResampler(0.6, gradient), [1, 2, 3], copies=50)
    assert_mean_is(values, exact(TILT))
    assert_mean_is(slopes, (exact(TILT + 1e-5) - exact(TILT - 1e-5)) / 2e-5)


def outcome(resampler, mesh=None):
    def total(x):
        ctx = dsmc.Context(jnp.int32(1), jnp.ones(()), jnp.ones(()), mesh=mesh)
        new = resampler(tilted(TILT, x), ctx, key=jr.key(0))
        return jnp.exp(new.log_weights) @ jnp.sin(new.values)

    return jax.jit(jax.value_and_grad(total))


@pytest.mark.parametrize("kind", PAIRWISE)
@pytest.mark.slow
def test_a_discount_on_four_devices_scales_the_gradient_and_changes_nothing_else(kind):
    x = jr.normal(jr.key(1), (64,))
    mesh = Mesh(np.array(jax.devices()), "particles")
    value, gradient = outcome(kind())(x)
    shared_value, discounted = outcome(kind(gradient_discount=0.25), mesh)(x)
    np.testing.assert_allclose(shared_value, value, atol=1e-5)
    np.testing.assert_allclose(4 * discounted, gradient, atol=1e-3 * np.abs(gradient).max())


@pytest.mark.parametrize("kind", PAIRWISE)
@pytest.mark.slow
def test_a_gradient_holds_no_square_array(kind):
    n = 20_000
    program = outcome(kind()).lower(jnp.zeros(n)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * n**2 / 10


def test_gumbel_takes_a_traced_temperature():
    run = lambda temperature: dsmc.GumbelResampler(temperature)(tilted(TILT), key=jr.key(0)).values
    np.testing.assert_allclose(jax.jit(run)(0.5), run(0.5), rtol=1e-5)
