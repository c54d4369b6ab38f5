"""Diffusion resampling against the paper's algorithm, written out in NumPy, and closed forms."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import special, stats

import dsmc
from benchmarks.choosing import estimate
from benchmarks.problems import PROBLEMS
from dsmc import DiffusionResampler
from dsmc._resampling.diffusion.noise import latin_hypercube

from ...helpers import assert_mean_is, over_keys

KEY = jr.key(0)


def cloud(n, d, seed=0):
    rng = np.random.default_rng(seed)
    x = 3 + rng.normal(size=(n, d)) @ rng.normal(size=(d, d)) / np.sqrt(d)
    return dsmc.Particles(x, special.log_softmax(rng.normal(size=n) / 2))


def textbook(particles, step, horizon, num_steps, start, noise):
    """Algorithm 3 with b² = Σ. The score is a sum over N Gaussian densities."""
    x, log_w = np.asarray(particles.values), np.asarray(particles.log_weights)
    mean = np.exp(log_w) @ x
    scale = np.sqrt(np.exp(log_w) @ (x - mean) ** 2)
    z, u, h = (x - mean) / scale, np.asarray(start), horizon / num_steps
    for t, xi in zip(horizon - h * np.arange(num_steps), np.asarray(noise), strict=True):
        centres, variance = np.exp(-t) * z, 1 - np.exp(-2 * t)
        log_p = stats.norm.logpdf(u[:, None], centres, np.sqrt(variance)).sum(-1)
        shares = special.softmax(log_w + log_p, axis=1)
        u = step(u, (shares[..., None] * (centres - u[:, None])).sum(1) / variance, xi, h)
    return mean + scale * u


exp, sqrt = np.exp, np.sqrt
STEPS = {
    "euler": lambda u, s, xi, h: u + h * (u + s) + sqrt(2 * h) * xi,
    "jentzen_kloeden": lambda u, s, xi, h: (
        exp(h) * u + (exp(h) - 1) * s + sqrt(exp(2 * h) - 1) * xi
    ),
    "lord_rougemont": lambda u, s, xi, h: exp(h) * (u + h * s + sqrt(2 * h) * xi),
    "tweedie": lambda u, s, xi, h: (
        exp(h) * (u + (1 - exp(-2 * h)) * s / 2) + sqrt(1 - exp(-2 * h)) * xi
    ),
}


@pytest.mark.parametrize(
    ("solver", "stochastic", "d"),
    [(name, True, 3) for name in STEPS]
    + [("euler", False, 3), ("jentzen_kloeden", False, 30), ("lord_rougemont", False, 3)],
)
def test_the_papers_algorithm_exactly(solver, stochastic, d, x64):
    particles = cloud(20, d)
    start_key, noise_key = jr.split(KEY) if stochastic else (KEY, KEY)
    start, noise = (
        jr.normal(start_key, (20, d)),
        float(stochastic) * jr.normal(noise_key, (5, 20, d)),
    )
    step = lambda u, s, xi, h: STEPS[solver](u, (1 + stochastic) * s, xi, h)
    resampler = DiffusionResampler.paper(
        solver=solver, stochastic=stochastic, horizon=2.0, num_steps=5
    )
    expected = textbook(particles, step, 2.0, 5, start, noise)
    np.testing.assert_allclose(resampler(particles, key=KEY).values, expected, atol=1e-9)


@pytest.mark.core
def test_the_angle_flow_is_the_quantile_map_of_the_blurred_cloud(x64):
    particles, bandwidth = cloud(40, 1), 0.3
    mean, scale = particles.mean[0], np.sqrt(particles.variance[0])
    centres = np.sqrt(1 - bandwidth**2) * (particles.values[:, 0] - mean) / scale

    def error(num_steps):
        resampler = DiffusionResampler(num_steps=num_steps, bandwidth=bandwidth, quasi_random=False)
        u = (resampler(particles, key=KEY).values - mean) / scale
        reached = stats.norm.cdf(u, centres, bandwidth) @ particles.weights
        return np.abs(reached - stats.norm.cdf(jr.normal(KEY, (40,)))).max()

    coarse, fine = error(64), error(128)
    assert fine < 1e-3
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)


def test_working_in_the_span_changes_nothing(x64):
    """With each particle given twice there are more particles than dimensions, and the same law."""
    few = cloud(10, 12)
    twice = dsmc.Particles(jnp.tile(few.values, (2, 1)), jnp.tile(few.log_weights, 2) - np.log(2))
    resampler = DiffusionResampler(bandwidth=0.6, quasi_random=False)
    expected = resampler(twice, key=KEY).values[:10]
    np.testing.assert_allclose(resampler(few, key=KEY).values, expected, atol=1e-9)


@pytest.mark.parametrize("n", [50, 2100])
def test_a_latin_hypercube_fills_every_stratum_in_no_set_order(n):
    draws = over_keys(lambda key: latin_hypercube(key, (n, 2), "float32"), 200)
    # Rounding can put a draw a hair outside its stratum.
    offsets = np.sort(stats.norm.cdf(draws.astype(float)), axis=1) * n - np.arange(n)[:, None]
    assert np.all(np.abs(offsets - 0.5) < 0.501)
    assert_mean_is(draws.prod(axis=2).mean(axis=1), 0)


def test_each_particle_has_its_own_brownian_path():
    """From one start, only the noise can part the particles."""
    reference = dsmc.LangevinReference(
        lambda x: -x,
        lambda key: jnp.zeros(1),
        lambda x, t: dsmc.Normal(jnp.exp(-t) * x, jnp.sqrt(-jnp.expm1(-2 * t))),
    )
    resampler = DiffusionResampler.paper(reference=reference, stochastic=True, num_steps=1)
    new = resampler(cloud(2000, 1), key=KEY).values
    assert_mean_is((new - new.mean()) ** 2, 2.0)


def quantile_cloud(law, n):
    return dsmc.Particles(law.ppf((np.arange(n) + 0.5) / n), np.full(n, -np.log(n)))


@pytest.mark.slow
@pytest.mark.heavy
def test_the_error_falls_with_the_number_of_particles():
    """The paper's Corollary 1, for importance samples of a skewed law."""
    target, sizes = stats.gamma(3), np.array([64, 256, 1024])
    exact = quantile_cloud(target, 20_000).values

    def error(n, seed):
        x = np.random.default_rng(seed).exponential(4, n)
        particles = dsmc.Particles(x, special.log_softmax(target.logpdf(x) + x / 4))
        new = DiffusionResampler()(particles, key=jr.key(seed))
        return stats.wasserstein_distance(new.values, exact)

    errors = [np.mean([error(n, seed) for seed in range(30)]) for n in sizes]
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.15)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_gradient_stays_bounded_with_few_particles_in_many_dimensions():
    problem = PROBLEMS["linear, d = 32, σ = 0.1"]
    run = lambda key: estimate(problem.model, problem.ys, {}, key, 64, DiffusionResampler(), None)[
        1
    ]
    exact = np.array(problem.reference()[1])
    assert np.all(np.linalg.norm(over_keys(run, 3) - exact, axis=1) < np.linalg.norm(exact) / 5)


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": dfx.Tsit5(), "bandwidth": 0.0},
        {"solver": dfx.Heun(), "horizon": 3.0, "stochastic": True, "num_steps": 64},
        {"solver": dfx.SEA(), "horizon": 3.0, "stochastic": True, "num_steps": 64},
        {"grid": np.linspace(0, 1, 9) ** 0.8},
    ],
    ids=["Tsit5", "Heun", "SEA", "uneven grid"],
)
@pytest.mark.slow
def test_stock_solvers_and_uneven_grids_reach_the_cloud(settings):
    law = stats.gamma(3)
    new = DiffusionResampler(**settings)(quantile_cloud(law, 500), key=KEY).values
    assert stats.kstest(np.asarray(new), law.cdf).pvalue > 1e-3


def test_the_discount_scales_the_derivative_and_not_the_value():
    particles = cloud(20, 1)

    def total(scale, discount):
        scaled = dsmc.Particles(scale * particles.values, particles.log_weights)
        return DiffusionResampler(gradient_discount=discount)(scaled, key=KEY).values.sum()

    # Resampling commutes with scaling, so the undiscounted derivative at 1 is the value.
    value, slope = jax.value_and_grad(total)(1.0, 0.25)
    assert value == pytest.approx(float(total(1.0, 1.0)), rel=1e-6)
    assert slope == pytest.approx(0.25 * float(value), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("block_size", [8, 20])
def test_the_weight_discount_scales_only_the_derivative_in_the_weights(block_size, x64):
    particles = cloud(20, 1)

    def total(theta, discount):
        resampler = dsmc.BlockResampler(DiffusionResampler(weight_discount=discount), block_size)
        tilted = jax.nn.log_softmax(particles.log_weights + theta[1] * particles.values[:, 0])
        positive = jnp.exp(theta[0] * particles.values)
        return resampler(dsmc.Particles(positive, tilted, (dsmc.NonNegative(),)), key=KEY).mean[0]

    theta = np.array([0.5, 0.3])
    slopes = [(total(theta + h, 1) - total(theta - h, 1)) / 2e-6 for h in 1e-6 * np.eye(2)]
    value, gradient = jax.value_and_grad(total)(theta, 0.25)
    assert value == pytest.approx(float(total(theta, 1)), rel=1e-12)
    np.testing.assert_allclose(gradient, np.array(slopes) * [1, 0.25], rtol=1e-5)
    assert not DiffusionResampler(weight_discount=0.25).has_consistent_gradient


@pytest.mark.parametrize(("n", "megabytes"), [(8192, 100), (100_000, 1000)])
def test_the_gradient_takes_memory_linear_in_the_particles(n, megabytes):
    total = lambda particles: jnp.sum(DiffusionResampler()(particles, key=KEY).values ** 2)
    compiled = jax.jit(jax.grad(total)).lower(cloud(n, 8)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < megabytes * 1e6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solver": "rk4"}, "Unknown `solver` 'rk4'.*'adams_bashforth'"),
        ({"adjoint": "reversible"}, "Unknown `adjoint`.*'backsolve'"),
        ({"reference": "laplace"}, "Unknown `reference`.*'diagonal'"),
        ({"num_steps": 0}, "num_steps"),
        ({"horizon": 0}, "horizon"),
        ({"horizon": float("nan")}, "horizon"),
        ({"bandwidth": 1}, r"\[0, 1\)"),
        ({"bandwidth": 0.9, "horizon": 0.5}, "Increase `horizon`"),
        ({"gradient_discount": -0.1}, "gradient_discount"),
        ({"weight_discount": 1.1}, "weight_discount"),
        ({"stochastic": "no"}, "true or false"),
        ({"grid": [0, 0.5, 1]}, "9 increasing numbers"),
        ({"stochastic": True}, "finite `horizon`"),
        ({"solver": "jentzen_kloeden"}, "finite `horizon`"),
        ({"solver": "tweedie", "horizon": 1}, "stochastic=True"),
        ({"solver": dfx.Tsit5(), "horizon": 1, "stochastic": True}, "cannot solve an SDE"),
        ({"solver": dfx.SEA()}, "needs a noise term"),
        ({"solver": dfx.Kvaerno3()}, "implicit"),
        ({"adjoint": dfx.ImplicitAdjoint()}, "steady state"),
        ({"adjoint": "backsolve", "bandwidth": 0}, "singular"),
        ({"adjoint": dfx.BacksolveAdjoint(solver=dsmc.JentzenKloeden())}, "not semilinear"),
        (
            {"adjoint": "backsolve", "solver": dfx.Euler(), "horizon": 1, "stochastic": True},
            "cannot use `backsolve`",
        ),
        ({"reference": dsmc.LangevinReference(abs, abs, abs)}, "not Gaussian"),
    ],
)
def test_settings_that_cannot_be_right_are_refused_at_once(settings, message):
    with pytest.raises(ValueError, match=message):
        DiffusionResampler(**settings)
