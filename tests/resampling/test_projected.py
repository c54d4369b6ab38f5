"""The projected resampler, against exact moments and exact gradients."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.sharding import Mesh
from scipy.stats import multivariate_normal, norm

import dsmc

from ..helpers import ModelA, assert_likelihood_is, assert_mean_is, kalman, over_keys

PROJECTED = dsmc.ProjectedResampler()


def differences(function, theta):
    steps = 1e-5 * np.eye(len(theta))
    return np.array([function(theta + step) - function(theta - step) for step in steps]) / 2e-5


def log_likelihood(model, ys, key, num_particles=500, **options):
    options |= {"num_particles": num_particles, "resampler": PROJECTED, "throw": False}
    return dsmc.smc(model, ys, key=key, **options).log_likelihood


@pytest.mark.parametrize(("floats", "integers"), [(1, 0), (2, 1), (0, 2), (6, 0), (5, 2)])
def test_the_copies_have_the_old_derivative_of_the_total_the_mean_and_the_covariance(
    floats, integers
):
    rng, n = np.random.default_rng(0), 400
    x = (rng.uniform(-1, 1, (n, floats)) @ rng.normal(size=(floats, floats))).astype("float32")
    counts = rng.integers(0, 4, (n, integers), "int32")
    tangent = rng.normal(size=x.shape).astype("float32") + x, rng.normal(size=n).astype("float32")

    def moments(x, log_weights, resample):
        particles = resample(dsmc.Particles({"x": x, "counts": counts}, log_weights))
        weights = jnp.exp(particles.log_weights)
        parts = [jnp.ones((n, 1)), particles.values["x"], particles.values["counts"]]
        u = jnp.concatenate([part.astype("float32") for part in parts], axis=1)
        return (weights[:, None] * u).T @ u

    def slope(resample):
        primals = x, jax.nn.log_softmax(rng.normal(size=n).astype("float32") / 2)
        return jax.jvp(lambda *both: moments(*both, resample), primals, tangent)[1]

    state = rng.bit_generator.state
    expected = np.array(slope(lambda particles: particles))
    rng.bit_generator.state = state
    found = np.array(jax.jit(lambda: slope(lambda old: PROJECTED(old, key=jr.key(0))))())
    if floats + integers > 4:  # products of a count and a float are then not kept
        for matrix in found, expected:
            matrix[1 : 1 + floats, 1 + floats :] = matrix[1 + floats :, 1 : 1 + floats] = 0
    np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max())


def test_values_are_those_of_systematic_resampling():
    old = dsmc.Particles(jr.normal(jr.key(0), (50, 2)), jax.nn.log_softmax(jnp.arange(50.0) / 9))
    ours, theirs = (jax.jit(r)(old, key=jr.key(1)) for r in (PROJECTED, dsmc.SystematicResampler()))
    np.testing.assert_array_equal(ours.values, theirs.values)
    np.testing.assert_array_equal(ours.log_weights, theirs.log_weights)


class Rotating(dsmc.AbstractStateSpaceModel):
    """A correlated state, seen in every other coordinate. Its last coordinate is a constant."""

    theta: jax.Array
    mixing: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(len(self.mixing)), 1.0), dsmc.Simulator(
            lambda _: self.theta[2]
        )

    def transition(self, x, ctx):
        moved = dsmc.Normal(self.theta[0] * self.mixing @ x[0] + x[1], self.theta[1])
        return moved, dsmc.Simulator(lambda _: x[1])

    def observation(self, x, ctx):
        return dsmc.Normal(x[0][::2], 1.5)


@pytest.mark.heavy
@pytest.mark.parametrize("d", [pytest.param(2, marks=pytest.mark.core), 6])
@pytest.mark.slow
def test_the_gradient_of_a_correlated_linear_model_is_the_kalman_filters(d):
    rng, theta = np.random.default_rng(0), np.array([0.9, 0.5, 0.2])
    mixing, ys = np.linalg.qr(rng.normal(size=(d, d)))[0], 2 * rng.normal(size=(12, d // 2))

    def exact(theta):
        mean, covariance, total, seen = np.zeros(d), np.eye(d), 0.0, np.eye(d)[::2]
        for y in ys:
            innovation = seen @ covariance @ seen.T + 1.5**2 * np.eye(d // 2)
            total += multivariate_normal.logpdf(y, seen @ mean, innovation)
            gain, move = covariance @ seen.T @ np.linalg.inv(innovation), theta[0] * mixing
            mean = move @ (mean + gain @ (y - seen @ mean)) + theta[2]
            covariance = move @ (covariance - gain @ seen @ covariance) @ move.T
            covariance += theta[1] ** 2 * np.eye(d)
        return total

    run = lambda theta, key: log_likelihood(Rotating(theta, jnp.asarray(mixing)), ys, key, 2000)
    values, slopes = over_keys(lambda key: jax.value_and_grad(run)(jnp.asarray(theta), key), 40)
    assert_likelihood_is(values, exact(theta))
    assert_mean_is(slopes, differences(exact, theta))


@pytest.mark.slow
def test_guided_auxiliary_and_a_threshold_keep_the_gradient_in_either_mode_and_on_a_mesh():
    ys = np.array([1.0, 2.0, np.nan, 0.5, -1.0, 0.0, 3.0, 1.0])

    def run(a, key, mesh=None):
        guided = dsmc.Guided(ModelA(a), dsmc.OptimalGaussianProposal())
        model = dsmc.Auxiliary(guided, lambda x, y, ctx: dsmc.Normal(a * x, 2.0).log_prob(y))
        return log_likelihood(model, ys, key, 400, ess_threshold=0.7, mesh=mesh)

    slopes = over_keys(lambda key: jax.grad(run)(0.8, key), 100)
    assert_mean_is(slopes, differences(lambda a: kalman(ys, a[0])[0], np.array([0.8]))[0])
    mesh, first = Mesh(np.array(jax.devices()), "particles"), jr.split(jr.key(0), 100)[0]
    forward = jax.jit(lambda a: jax.jacfwd(run)(a, first, mesh))(0.8)
    np.testing.assert_allclose(forward, slopes[0], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.heavy
def test_on_a_long_series_it_is_far_steadier_than_stop_gradient():
    rng = np.random.default_rng(0)
    ys = np.cumsum(rng.normal(size=300)) + rng.normal(size=300)
    exact = differences(lambda a: kalman(ys, a[0])[0], np.array([0.98]))[0]

    def squared_errors(resampler):
        options = {"num_particles": 256, "resampler": resampler, "throw": False}
        run = lambda a, key: dsmc.smc(ModelA(a), ys, key=key, **options).log_likelihood
        return (over_keys(lambda key: jax.grad(run)(0.98, key), 40) - exact) ** 2

    gains = squared_errors(dsmc.StopGradientResampler()) / 10 - squared_errors(PROJECTED)
    assert gains.mean() > 2 * gains.std() / np.sqrt(len(gains))


class TwoModes(dsmc.AbstractStateSpaceModel):
    """The state stays in one of two wells, and the observation does not tell which."""

    theta: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(self.theta[0] * jnp.tanh(x), self.theta[1])

    def observation(self, x, ctx):
        return dsmc.Normal(x**2, self.theta[2])


@pytest.mark.slow
@pytest.mark.heavy
def test_the_bias_on_two_modes_is_under_4_percent_of_the_gradient():
    rng, theta, ys = np.random.default_rng(0), np.array([1.3, 0.7, 1.2]), np.zeros(50)
    x = rng.normal()
    for j in range(len(ys)):
        ys[j], x = rng.normal(x**2, 1.0), rng.normal(1.5 * np.tanh(x), 0.5)

    def by_quadrature(theta):
        grid, width = np.linspace(-8, 8, 321, retstep=True)
        kernel = width * norm.pdf(grid[:, None], theta[0] * np.tanh(grid), theta[1])
        mass, total = width * norm.pdf(grid), 0.0
        for y in ys:
            mass = mass * norm.pdf(y, grid**2, theta[2])
            total, mass = total + np.log(mass.sum()), kernel @ mass / mass.sum()
        return total

    run = lambda theta, key: log_likelihood(TwoModes(theta), ys, key, 4000)
    values, slopes = over_keys(lambda key: jax.value_and_grad(run)(jnp.asarray(theta), key), 128)
    assert_likelihood_is(values, by_quadrature(theta))
    exact = differences(by_quadrature, theta)
    bias = np.linalg.norm(slopes.mean(axis=0) - exact)
    error = np.linalg.norm(slopes.std(axis=0, ddof=1)) / np.sqrt(len(slopes))
    # The standard error counts against the estimate, so that noise cannot make this pass.
    assert bias + 4 * error < 0.04 * np.linalg.norm(exact)


class Mirrored(dsmc.AbstractStateSpaceModel):
    """A walk whose size is seen well and whose side is seen faintly, among walks that are unseen.

    All have the same spread, and the state is a rotation of them, so that neither a coordinate nor
    a principal axis points from one mode to the other.
    """

    theta: jax.Array
    rotation: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(len(self.rotation)), 2.0)

    def transition(self, x, ctx):
        return dsmc.Normal(x + self.theta[0] * self.rotation[0], 0.1)

    def observation(self, x, ctx):
        along = self.rotation[0] @ x
        return dsmc.Normal(jnp.stack([jnp.abs(along), along + self.theta[1]]), jnp.array([0.2, 12]))


def errors_on_mirrored(d, num_particles, resampler, num_keys):
    rng, theta = np.random.default_rng(0), np.array([0.02, 1.0])
    walk = 2 + np.cumsum(rng.normal(0, 0.1, 40))
    ys = rng.normal(np.c_[np.abs(walk), walk], [0.2, 12])
    rotation = jnp.asarray(np.linalg.qr(rng.normal(size=(d, d)))[0])

    def by_quadrature(theta):
        grid, width = np.linspace(-6, 6, 401, retstep=True)
        kernel = width * norm.pdf(grid[:, None], grid + theta[0], 0.1)
        mass, total = width * norm.pdf(grid, 0, 2), 0.0
        for size, side in ys:
            mass = mass * norm.pdf(size, np.abs(grid), 0.2) * norm.pdf(side, grid + theta[1], 12)
            total, mass = total + np.log(mass.sum()), kernel @ mass / mass.sum()
        return total

    options = {"num_particles": num_particles, "resampler": resampler, "throw": False}
    run = lambda theta, key: dsmc.smc(Mirrored(theta, rotation), ys, key=key, **options)
    slope = jax.grad(lambda theta, key: run(theta, key).log_likelihood)
    slopes = over_keys(lambda key: slope(jnp.asarray(theta), key), num_keys)
    return np.sum((slopes - differences(by_quadrature, theta)) ** 2, axis=1)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("d", "num_particles"), [pytest.param(7, 512, marks=pytest.mark.slow), (12, 40)]
)
def test_narrow_modes_in_many_dimensions_do_not_make_it_explode(d, num_particles):
    ours, theirs = (
        errors_on_mirrored(d, num_particles, resampler, 48)
        for resampler in (PROJECTED, dsmc.StopGradientResampler())
    )
    gains = 2**2 * theirs - ours  # Stop-gradient amplifies nothing, so it gives the scale.
    assert gains.mean() > 2 * gains.std() / np.sqrt(len(gains))


@pytest.mark.slow
@pytest.mark.heavy
def test_the_error_on_narrow_modes_falls_as_the_particles_grow():
    few, many = (errors_on_mirrored(2, n, PROJECTED, 32) for n in (256, 4096))
    gains = 0.5**2 * few - many  # Monte Carlo error alone would fall to a quarter.
    assert gains.mean() > 2 * gains.std() / np.sqrt(len(gains))


def test_the_masses_of_five_modes_keep_their_own_derivatives():
    rng, n = np.random.default_rng(0), 1000
    mode = rng.integers(0, 5, n)
    x, tilts = (10 * mode + rng.normal(size=n) / 5).astype("float32"), np.array([3, -2, 4, -4, 1.0])
    log_weights = jax.nn.log_softmax(rng.normal(size=n).astype("float32") / 2)

    def masses(log_weights):
        new = PROJECTED(dsmc.Particles(x, log_weights), key=jr.key(0))
        return jnp.exp(new.log_weights) @ jax.nn.one_hot(jnp.round(new.values / 10).astype(int), 5)

    tangent = jnp.asarray(tilts[mode], "float32")
    found = jax.jit(lambda: jax.jvp(masses, (log_weights,), (tangent,))[1])()
    # No polynomial of degree two comes within 0.5 of these.
    np.testing.assert_allclose(found, tilts * np.bincount(mode, np.exp(log_weights)), atol=0.02)
