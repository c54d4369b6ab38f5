"""`Twisted`, against Kalman filters and quadrature."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dsmc
from dsmc._training.estimators import candidates

from ..helpers import ModelA, assert_likelihood_is, assert_mean_is, kalman, over_keys

COPY = dsmc.SystematicResampler()
COUNTS = np.array([0, 3, 1, 9, 14, 6, 0, 0, 2, 5])
GRID = np.linspace(-6, 6, 601)


class Counts(dsmc.AbstractStateSpaceModel):
    """Poisson counts over a state whose mean is not linear."""

    a: jax.Array = dsmc.parameter(default=0.6)

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros_like(self.a), 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(self.a * x + 0.3 * jnp.sin(x), 0.6)

    def observation(self, x, ctx):
        return dsmc.Poisson(log_rate=x + 0.5)


def on_grid(a=0.6):
    """The log-likelihood of `Counts`, and its filtered, smoothed and predicted probabilities."""
    width = GRID[1] - GRID[0]
    kernel = stats.norm.pdf(GRID[:, None], a * GRID + 0.3 * np.sin(GRID), 0.6) * width
    total, ahead, filtered = 0.0, stats.norm.pdf(GRID) * width, []
    for y in COUNTS:
        joint = ahead * stats.poisson.pmf(y, np.exp(GRID + 0.5))
        total += np.log(joint.sum())
        filtered.append(joint / joint.sum())
        ahead = kernel @ filtered[-1]
    smoothed = filtered[-1:]
    for now in filtered[-2::-1]:
        smoothed.insert(0, now * ((smoothed[0] / (kernel @ now)) @ kernel))
    return total, np.array(filtered), np.array(smoothed), ahead


def log_likelihood(model, ys, n, key, resampler=COPY, **options):
    options |= {"num_particles": n, "resampler": resampler, "key": key}
    return dsmc.smc(dsmc.Twisted(model), ys, **options).log_likelihood


one_particle = eqx.filter_jit(lambda model, ys: log_likelihood(model, ys, 1, jr.key(0)))


@settings(max_examples=20)
@given(a=st.floats(-1.2, 1.2), seed=st.integers(0, 999))
def test_one_particle_is_exact_on_a_linear_model_with_missing_values(a, seed):
    rng = np.random.default_rng(seed)
    ys = np.where(rng.random(12) < 0.3, np.nan, rng.normal(size=12) * 3).astype("float32")
    np.testing.assert_allclose(one_particle(ModelA(a), ys), kalman(ys, a)[0], 1e-4, 1e-4)


class Cart(dsmc.AbstractStateSpaceModel):
    """The position has no noise of its own, and an input pushes the velocity."""

    drag: jax.Array = dsmc.parameter(default=0.8)

    def initial(self, ctx):
        return {"at": dsmc.Normal(jnp.zeros(2), 1.0), "velocity": dsmc.Normal(jnp.ones(2), 0.5)}

    def transition(self, x, ctx):
        velocity = self.drag * x["velocity"] + ctx.inputs
        return {
            "at": dsmc.PointMass(x["at"] + ctx.dt * x["velocity"][::-1]),
            "velocity": dsmc.Normal(velocity, 0.4 * jnp.sqrt(ctx.dt)),
        }

    def observation(self, x, ctx):
        return dsmc.Normal(x["at"], 0.3)


@pytest.mark.slow
def test_it_is_exact_with_a_tree_inputs_uneven_times_and_singular_noise():
    rng = np.random.default_rng(0)
    ys, inputs = rng.normal(size=(8, 2)).astype("float32"), rng.normal(size=8).astype("float32")
    ys[2, 0] = ys[5] = np.nan
    timing = {"times": rng.uniform(0.5, 2, 8).cumsum(), "initial_time": 0.0, "inputs": inputs}
    twisted = lambda drag: log_likelihood(Cart(drag), ys, 1, jr.key(1), **timing)
    exact = lambda drag: dsmc.kalman_filter(Cart(drag), ys, **timing).log_likelihood
    found, expected = (jax.jit(jax.value_and_grad(f))(jnp.array(0.8)) for f in (twisted, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.slow
def test_a_batch_of_unequal_series_is_exact():
    series = [np.array([0.5, 2.0, -1.0], "float32"), np.arange(7, dtype="float32")]
    options = {"num_particles": 2, "resampler": COPY, "key": jr.key(0), "progress": False}
    data = [dsmc.Series(ys) for ys in series]
    found = dsmc.fit(
        dsmc.Twisted(ModelA(0.7)), data, optimiser=optax.sgd(0.0), num_steps=1, **options
    )
    total = sum(kalman(ys, 0.7)[0] for ys in series)
    np.testing.assert_allclose(-found.losses[0], total, rtol=1e-4)


@pytest.mark.slow
def test_the_likelihood_and_its_gradient_agree_with_quadrature_and_vary_far_less():
    def both(wrap, key):
        options = {"num_particles": 64, "resampler": dsmc.StopGradientResampler(), "key": key}
        run = lambda a: dsmc.smc(wrap(Counts(a)), COUNTS, **options).log_likelihood
        return jax.value_and_grad(run)(jnp.array(0.6))

    values, slopes = over_keys(lambda key: both(dsmc.Twisted, key), 2000)
    exact, slope = on_grid()[0], (on_grid(0.6001)[0] - on_grid(0.5999)[0]) / 2e-4
    assert_likelihood_is(values, exact)
    assert_mean_is(np.exp(values - exact) * slopes, slope)
    assert values.var() < over_keys(lambda key: both(lambda x: x, key), 200)[0].var() / 20


@pytest.mark.slow
def test_means_smoothing_and_forecasts_are_the_models_own():
    model, options = dsmc.Twisted(Counts()), {"resampler": COPY, "save_history": True}

    def summaries(key):
        keys = jr.split(key, 3)
        found = dsmc.smc(model, COUNTS, num_particles=2048, key=keys[0], **options)
        paths = dsmc.smooth_paths(model, found, num_paths=64, key=keys[1]).states
        future = dsmc.forecast(model, found, num_steps=1, num_paths=512, key=keys[2])
        return found.mean, found.variance, paths.mean(axis=0), future.states.mean()

    mean, variance, smoothed_mean, next_mean = over_keys(summaries, 40)
    _, filtered, smoothed, ahead = on_grid()
    assert_mean_is(mean, filtered @ GRID)
    assert_mean_is(variance, filtered @ GRID**2 - (filtered @ GRID) ** 2)
    assert_mean_is(smoothed_mean, smoothed @ GRID)
    assert_mean_is(next_mean, ahead @ GRID)


@pytest.mark.slow
def test_with_diffusion_it_is_smooth_at_a_fixed_key():
    with jax.enable_x64():
        run = lambda a: log_likelihood(Counts(a), COUNTS, 8, jr.key(0), dsmc.DiffusionResampler())
        run = jax.jit(jax.value_and_grad(run))
        for a in 0.3, 0.6, 0.8:
            (below, _), (_, slope), (above, _) = (run(jnp.array(a + h)) for h in (-1e-4, 0, 1e-4))
            np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=2e-3)


class Mirrored(ModelA):
    def initial(self, ctx):
        return dsmc.Normal(jnp.full_like(self.a, 0.5), 3.0)

    def transition(self, x, ctx):
        return dsmc.Normal(self.a * x, 0.2)

    def observation(self, x, ctx):
        return dsmc.Normal(jnp.abs(x), 0.2)


@pytest.mark.slow
def test_on_two_modes_it_warns_and_keeps_both():
    ys = np.array([3.0, 3.1, 2.8, 3.0, 3.2])
    with pytest.warns(dsmc.ConvergenceWarning, match="more than one mode"):
        found = over_keys(lambda key: log_likelihood(Mirrored(), ys, 256, key), 200)
    halves = [kalman(ys, q=0.04, r=0.04, mean=mean, variance=9.0)[0] for mean in (0.5, -0.5)]
    assert_likelihood_is(found, np.logaddexp(*halves))


class Squared(ModelA):
    """No one observation parts the two signs, but a few together do."""

    def initial(self, ctx):
        return dsmc.Normal(0.3, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(x, 0.05)

    def observation(self, x, ctx):
        return dsmc.Normal(x**2, 1.0)


@pytest.mark.slow
def test_a_mode_that_parts_slowly_is_kept():
    ys, weights = 1.5 + np.random.default_rng(1).normal(size=40), stats.norm.pdf(GRID, 0.3)
    for t, y in enumerate(ys):
        weights = stats.norm.pdf(GRID[:, None], GRID, 0.05) @ weights if t else weights
        weights = weights * stats.norm.pdf(y, GRID**2) / weights.sum()

    def share(key):
        found = dsmc.smc(dsmc.Twisted(Squared()), ys, num_particles=512, resampler=COPY, key=key)
        return found.particles.weights.sum(where=found.particles.values < 0)

    with pytest.warns(dsmc.ConvergenceWarning, match="more than one mode"):
        assert_mean_is(over_keys(share, 40), weights[GRID < 0].sum() / weights.sum())


class Chaotic(dsmc.AbstractStateSpaceModel):
    def initial(self, ctx):
        return dsmc.Normal(jnp.full(24, 3.0), 1.0)

    def transition(self, x, ctx):
        for _ in range(5):
            x += 0.01 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8)
        return dsmc.Normal(x, 0.1)

    def observation(self, x, ctx):
        return dsmc.Normal(x, 1.0)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_means_follow_a_state_that_only_the_twist_can_follow():
    truth = dsmc.simulate(Chaotic(), num_steps=80, key=jr.key(0))
    options = {"num_particles": 24, "resampler": COPY, "key": jr.key(1)}
    found = dsmc.smc(dsmc.Twisted(Chaotic()), truth.observations, **options)
    # The observations alone have an error of 1.
    assert np.sqrt(np.mean((found.mean - truth.states)[40:] ** 2)) < 0.7
    np.testing.assert_allclose(found.mean[-1], found.particles.mean, atol=1e-5)


@pytest.mark.slow
def test_a_large_count_far_from_the_prior_is_found():
    ys = np.array([2, 4000, 3])
    found = over_keys(lambda key: log_likelihood(Counts(), ys, 64, key), 50)
    x, width = np.linspace(-6, 10, 3201, retstep=True)
    kernel = stats.norm.logpdf(x[:, None], 0.6 * x + 0.3 * np.sin(x), 0.6) + np.log(width)
    seen = stats.poisson.logpmf(ys[:, None], np.exp(x + 0.5))
    log_mass = stats.norm.logpdf(x) + np.log(width) + seen[0]
    for row in seen[1:]:
        log_mass = np.logaddexp.reduce(kernel + log_mass, axis=1) + row
    assert_likelihood_is(found, np.logaddexp.reduce(log_mass), bias=0.01)  # for float32's rounding


def test_a_transition_that_is_not_gaussian_is_refused():
    class Heavy(ModelA):
        def transition(self, x, ctx):
            return dsmc.StudentT(4.0, x, 1.0)

    with pytest.raises(TypeError, match=r"needs a Gaussian transition: `Heavy.transition`"):
        log_likelihood(Heavy(), np.zeros(3), 4, jr.key(0))


def test_the_online_filter_cannot_see_the_future():
    with pytest.raises(TypeError, match="Twisted"):
        dsmc.ParticleFilter(dsmc.Twisted(ModelA()), num_particles=4).init(0.0, key=jr.key(0))


def test_auto_leaves_it_out_on_a_large_problem():
    wrapped = candidates(4)["Twisted"].wrap(ModelA(jnp.ones(600)))
    with pytest.raises(TypeError, match="so large a state"):
        dsmc.smc(wrapped, np.zeros((3, 600)), num_particles=4, resampler=COPY, key=jr.key(0))
