"""The default bandwidth keeps narrow modes and thin curves, and leaves one broad mode alone."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import special, stats

import dsmc
from dsmc import BlockResampler, DiffusionResampler
from dsmc._resampling.diffusion.narrowing import find_narrowing

from ...helpers import assert_mean_is, kalman, over_keys

# No coordinate of the state is the one with the modes.
TURN = np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0]


def even(x):
    return dsmc.Particles(x, np.full(len(x), -np.log(len(x))))


def narrowing(z, log_weights):
    return find_narrowing(z, log_weights, len(z), None)


@pytest.mark.parametrize(
    "resampler",
    [
        DiffusionResampler(),
        pytest.param(BlockResampler(DiffusionResampler()), marks=pytest.mark.slow),
    ],
    ids=["dense", "blocks"],
)
def test_turned_modes_keep_their_width_and_their_shares(resampler):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(512, 3))
    x[:, 0] = np.where(rng.random(512) < 0.3, -2, 2) + 0.15 * x[:, 0]
    new = over_keys(lambda key: resampler(even(x @ TURN), key=key).values, 16) @ TURN.T
    width = lambda x: stats.iqr(np.abs(x[..., 0]), scale="normal")
    # The bandwidth of one broad mode would make them five times as wide.
    assert width(new) == pytest.approx(width(x), rel=0.15)
    assert_mean_is(np.mean(new[..., 0] < 0, axis=1), np.mean(x[:, 0] < 0))


@pytest.mark.slow
def test_a_ring_stays_thin():
    rng = np.random.default_rng(0)
    radii, angles = 5 + 0.1 * rng.normal(size=400), rng.uniform(0, 2 * np.pi, 400)
    ring = even(radii[:, None] * np.c_[np.cos(angles), np.sin(angles)])
    new = over_keys(lambda key: DiffusionResampler()(ring, key=key).values, 16)
    assert np.std(np.linalg.norm(new, axis=2)) == pytest.approx(radii.std(), rel=0.15)


@pytest.mark.slow
def test_only_the_direction_across_the_modes_is_narrowed():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(256, 3))
    z[:, 0] = rng.choice([-1, 1], 256) + 0.1 * z[:, 0]
    (precision,), axes = jax.jit(narrowing)(z @ TURN, np.full(256, -np.log(256)))
    assert abs(axes[:, -1] @ TURN[0]) > 0.99
    assert precision[-1] ** -0.5 < 0.1 / 3
    assert precision[:-1].max() < 1


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d"), [(32, 1), (256, 4)])
def test_chance_seldom_narrows_a_weighted_gaussian_sample(n, d):
    z = 1.3 * np.random.default_rng(0).normal(size=(300, n, d))
    log_weights = special.log_softmax(np.sum(z**2, axis=2) * (1.3**-2 - 1) / 2, axis=1)
    precision = jax.jit(jax.vmap(narrowing))(z, log_weights).precision
    # One broad mode has a 1 / bandwidth² of about 5 in both cases.
    assert np.mean(np.reshape(precision, (300, d)).max(axis=1) > 5) < 0.03


@pytest.mark.slow
def test_a_constant_coordinate_or_two_leave_the_gradient_finite():
    x = np.c_[np.random.default_rng(0).normal(size=(64, 2)), np.ones((64, 2))]
    total = lambda x: jnp.sum(jnp.sin(DiffusionResampler()(even(x), key=jr.key(0)).values))
    assert np.isfinite(jax.jit(jax.grad(total))(x)).all()


class Mirrored(dsmc.AbstractStateSpaceModel):
    """Three turned random walks. The sensor of the first gives its size, and not its sign."""

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(3), 2.0)

    def transition(self, x, ctx):
        return dsmc.Normal(x, 0.1)

    def observation(self, x, ctx):
        walks = jnp.asarray(TURN, x.dtype) @ x
        return dsmc.Normal(walks.at[0].set(jnp.abs(walks[0])), jnp.array([0.3, 5.0, 5.0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "resampler", "bias"),
    [(256, DiffusionResampler(), 0.5), (2048, BlockResampler(DiffusionResampler()), 0.25)],
    ids=["dense", "blocks"],
)
def test_the_likelihood_of_two_mirrored_modes_is_twice_kalmans(n, resampler, bias):
    """The first walk stays many standard deviations from 0, so the two signs never meet."""
    rng, noises = np.random.default_rng(0), np.array([0.3, 5.0, 5.0])
    ys = rng.normal(np.cumsum(rng.normal(0, 0.1, (40, 3)), axis=0) + 2.5, noises)
    each = (kalman(y, q=0.01, r=r, variance=4.0)[0] for y, r in zip(ys.T, noises**2, strict=True))
    options = {"num_particles": n, "resampler": resampler}
    found = over_keys(lambda key: dsmc.smc(Mirrored(), ys, key=key, **options).log_likelihood, 16)
    assert_mean_is(found, np.log(2) + sum(each), bias)
