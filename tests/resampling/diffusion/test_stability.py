"""On one broad mode the gradient has no heavy tail, and what keeps it so costs little."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import special

import dsmc
from benchmarks.choosing import estimate
from benchmarks.coupled import rotation
from dsmc import DiffusionResampler

from ...helpers import ModelA, assert_mean_is, kalman, over_keys

long = lambda test: pytest.mark.slow(pytest.mark.heavy(pytest.mark.lenient(test)))


def smooth(n):
    """What `fixed_key=True` selects."""
    return DiffusionResampler() if n <= 512 else dsmc.BlockResampler(DiffusionResampler())


def errors(problem, n, resampler, keys):
    """Of the log-likelihood, and the length of the gradient's, for each key."""
    value, slopes, _ = problem.reference()
    run = lambda seed: estimate(problem.model, problem.ys, {}, jr.key(seed), n, resampler, None)
    values, gradients = zip(*map(run, range(keys)), strict=True)
    return np.array(values) - value, np.linalg.norm(np.array(gradients, float) - slopes, axis=1)


@long
@pytest.mark.parametrize(("n", "d"), [(4, 8), (16, 2), (128, 1), (128, 64), (1024, 4)])
def test_the_worst_gradient_is_no_worse_than_stop_gradients(n, d):
    """Half the coordinates have no noise, and at least half are not observed."""
    problem = rotation(d, -(-d // 8), -(-d // 2), 1.0, steps=300)
    keys = 4 if n > 512 else 16
    rivals = smooth(n), dsmc.StopGradientResampler()
    ours, theirs = (errors(problem, n, resampler, keys)[1] for resampler in rivals)
    assert ours.max() < theirs.max()


@long
def test_a_filter_that_has_lost_the_state_has_a_gradient_of_stop_gradients_size():
    """Here the ESS is near 1, and any smooth resampler's gradient spikes when two weights tie.

    So only `weight_discount=0` bounds the worst key. A fixed bandwidth, or correlations taken at
    their word, would spoil the typical key too.
    """
    problem = rotation(4, 2, 2, 0.2, steps=200)
    rivals = (
        DiffusionResampler(),
        DiffusionResampler(weight_discount=0),
        dsmc.StopGradientResampler(),
    )
    plain, discounted, theirs = (errors(problem, 32, x, 16)[1] for x in rivals)
    assert np.median(plain) < 3 * np.median(theirs)
    assert discounted.max() < theirs.max()


@long
def test_blocks_keep_the_gradient_where_the_dynamics_expand():
    """A line search tries such points, and a gradient of 10³⁰ there ends it."""
    ys = np.random.default_rng(0).normal(size=129) * 0.7
    options = {"num_particles": 1024, "resampler": smooth(1024)}
    run = lambda a, key: dsmc.smc(Sharp(a), ys, key=key, **options).log_likelihood
    exact = (kalman(ys, 2.7001, r=0.35**2)[0] - kalman(ys, 2.6999, r=0.35**2)[0]) / 2e-4
    slopes = over_keys(lambda key: jax.grad(run)(2.7, key), 8)
    assert np.all(np.abs(slopes - exact) < 2 * abs(exact))


class Sharp(ModelA):
    def observation(self, x, ctx):
        return dsmc.Normal(x, 0.35)


@long
def test_shrinkage_removes_most_of_the_full_references_bias_where_it_takes_over():
    problem = rotation(16, 4, 16, 2.0, steps=200)

    def mean_log_likelihood(reference):
        options = {"num_particles": 128, "resampler": DiffusionResampler(reference=reference)}
        run = lambda key: dsmc.smc(problem.model, problem.ys, key=key, **options).log_likelihood
        return over_keys(run, 24).mean()

    diagonal, auto, full = map(mean_log_likelihood, ("diagonal", "auto", "full"))
    assert diagonal - auto < (diagonal - full) / 2


@pytest.mark.slow
def test_the_mean_and_variance_are_kept_as_the_bandwidth_widens():
    x = np.random.default_rng(0).normal(size=(64, 2))
    old = dsmc.Particles(x, special.log_softmax(-4 * x[:, 0] ** 2 - 2 * (x[:, 1] - 1) ** 2))
    assert old.ess < 4 * 2 + 12
    new = over_keys(lambda key: DiffusionResampler()(old, key=key).values, 200)
    standard = (new - np.asarray(old.mean)) / np.sqrt(old.variance)
    # The solver's steps leave a bias, which must be small beside the error of 64 draws.
    assert_mean_is(standard.mean(axis=1), 0, bias=0.02)
    assert_mean_is((standard**2).mean(axis=1), 1, bias=0.03)


@pytest.mark.slow
def test_a_conserved_total_survives_many_resamplings():
    """Shrinking the correlations must not blur a combination that has no noise."""
    rng = np.random.default_rng(0)
    shares = rng.normal(size=(128, 3))
    x = np.c_[shares, 10 - shares[:, :2].sum(axis=1)].astype("float32")

    def step(x, key):
        particles = dsmc.Particles(x, jax.nn.log_softmax(0.3 * jr.normal(key, (128,))))
        return DiffusionResampler()(particles, key=jr.fold_in(key, 1)).values, None

    last = jax.lax.scan(step, jnp.asarray(x), jr.split(jr.key(0), 50))[0]
    assert np.std(last[:, 0] + last[:, 1] + last[:, 3]) < 0.05 * np.std(last[:, 3])


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d", "block_size"), [(40, 1, 8), (48, 3, None)])
def test_the_gradient_is_the_slope_at_a_fixed_key(n, d, block_size, x64):
    rng = np.random.default_rng(0)
    x = rng.choice([-1, 1], (n, 1)) + 0.3 * rng.normal(size=(n, d))
    resampler = dsmc.BlockResampler(DiffusionResampler(), block_size or n)

    @jax.jit
    def total(theta):
        moved = x + theta[0] * jnp.sin(3 * x)
        new = resampler(
            dsmc.Particles(moved, jax.nn.log_softmax(theta[1] * x[:, 0])), key=jr.key(0)
        )
        return jnp.sum(new.weights[:, None] * jnp.cos(new.values))

    theta = np.array([0.1, 0.6])
    slopes = [(total(theta + h) - total(theta - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(total)(theta), slopes, rtol=1e-5)
