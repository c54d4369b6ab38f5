"""Runs each lesson once, and checks its claims against answers that do not use dsmc."""

import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, special, stats

from docs.hooks import lessons

pytestmark = pytest.mark.lenient

NUMBER = re.compile(r"\s*-?\d+(\.\d+)?\s*")


@pytest.fixture
def run():
    """Also checks that the page shows what the lesson prints, apart from the numbers."""
    modules = []

    def run(name):
        source = lessons.ROOT / "tutorials" / f"{name}.py"
        module, printed, pictures = lessons.run(source)
        modules.append(module.__name__)
        committed = lessons.page_path(source).read_text("utf-8")
        assert NUMBER.sub("#", committed) == NUMBER.sub("#", lessons.page(source, printed))
        assert all(np.std(picture) > 0 for picture in pictures.values())
        return module

    yield run
    plt.close("all")
    for name in modules:
        del sys.modules[name]


@pytest.mark.parametrize("source", lessons.SOURCES, ids=lambda source: source.stem)
def test_a_page_has_the_text_and_code_of_its_source(source):
    committed = lessons.page_path(source).read_text("utf-8")
    remedy = f"Run `nox -s tutorials -- {source.stem}`."
    assert lessons.OUTPUT.sub("", committed) == lessons.page(source, {}), remedy


def test_every_page_and_picture_has_a_source():
    pictures = [path for s in lessons.SOURCES for path in lessons.picture_paths(s).values()]
    expected = {*map(lessons.page_path, lessons.SOURCES), *pictures}
    assert set(lessons.PAGES.rglob("*.*")) == expected


def state_covariance(length, persistence, first, step):
    """Of an autoregression whose first state and steps have these standard deviations."""
    lags = np.subtract.outer(np.arange(length), np.arange(length))
    root = np.tril(persistence ** np.abs(lags)) * np.r_[first, np.full(length - 1, step)]
    return root @ root.T


def gaussian_log_likelihood(ys, persistence, first, step, noise):
    covariance = state_covariance(len(ys), persistence, first, step) + noise**2 * np.eye(len(ys))
    return stats.multivariate_normal.logpdf(np.asarray(ys, float), cov=covariance)


def conditional_states(ys, covariance, noise):
    gain = covariance @ np.linalg.inv(covariance + noise**2 * np.eye(len(ys)))
    return gain @ np.asarray(ys, float), covariance - gain @ covariance


def slopes(function, point, h=1e-4):
    point = np.atleast_1d(np.asarray(point, float))
    changes = [function(*(point + d)) - function(*(point - d)) for d in h * np.eye(len(point))]
    return np.array(changes) / (2 * h)


def errors_from(draws, expected):
    """How many standard errors the mean of `draws` is from `expected`."""
    draws = np.asarray(draws, float)
    return np.abs(draws.mean(axis=0) - expected) / stats.sem(draws, axis=0)


@pytest.mark.slow
def test_the_nile_fit_smoother_and_forecast_match_gaussian_formulae(run):
    lesson = run("nile")
    ys = lesson.flow.to_numpy() - 1000
    exact = lambda step, noise: gaussian_log_likelihood(ys, 1.0, 100, step, noise)
    highest = -optimize.minimize(lambda p: -exact(*p), [50, 100], method="Nelder-Mead").fun
    step, noise = float(lesson.model.step), float(lesson.model.noise)
    assert max(lesson.gradient.step, lesson.gradient.noise, *slopes(exact, [200, 200])) < 0
    assert exact(step, noise) > highest - 0.1
    assert exact(float(lesson.best.step), float(lesson.best.noise)) > highest - 0.01

    mean, covariance = conditional_states(ys, state_covariance(100, 1.0, 100, step), noise)
    errors = (lesson.levels.states.mean(axis=0) - 1000 - mean) / np.sqrt(np.diag(covariance))
    # The paths are worth at least 100 independent ones.
    assert np.sqrt(np.mean(errors**2)) < 100**-0.5
    assert [mean[:25].mean(), mean[35:].mean()] == pytest.approx([100, -150], abs=25)

    std = np.sqrt(covariance[-1, -1] + np.arange(1, 21) * step**2 + noise**2)
    # The forecast's 2000 particles and 4000 paths are worth at least 1000 independent draws.
    quantile_error = np.sqrt(0.05 * 0.95 / 1000) / stats.norm.pdf(1.645)
    for found, score in (lesson.low, -1.645), (lesson.high, 1.645):
        assert np.abs((found - 1000 - mean[-1]) / std - score).max() < 4 * quantile_error


@pytest.mark.slow
def test_diffusion_repairs_the_gradient_that_copying_loses(run):
    lesson = run("why_diffusion")
    x = np.asarray(lesson.many, float)
    assert lesson.slopes["systematic"] == 0
    variance = np.cov(x, aweights=np.exp(0.5 * x), ddof=0)
    assert lesson.slopes["diffusion"] == pytest.approx(variance, rel=len(x) ** -0.5)
    share = np.sum(lesson.clusters.weights * (lesson.clusters.values > 0))
    assert abs(np.mean(lesson.new.values > 0) - share) < np.sqrt(share * (1 - share) / len(x))

    (exact,) = slopes(lambda theta: gaussian_log_likelihood(lesson.ys, theta, 1, 0.5, 1), 0.7)
    gradients = lesson.gradients
    assert lesson.exact(lesson.theta)[1] == pytest.approx(exact, rel=1e-3)
    assert gradients["systematic"].mean() / exact > 2
    assert errors_from(gradients["diffusion"], exact) < 4
    assert errors_from(gradients["stop-gradient"], exact) < 4
    assert gradients["diffusion"].std() < gradients["stop-gradient"].std() / 2


@pytest.mark.slow
def test_each_feynman_kac_model_estimates_its_normalising_constant(run):
    lesson = run("feynman_kac")
    exact = gaussian_log_likelihood(lesson.ys, 0.9, 1, 1, 0.2)
    assert lesson.bootstrap.std > 5
    assert [lesson.trained.gain, lesson.trained.scale] == pytest.approx([0.962, 0.196], abs=0.05)
    # The likelihood's estimate, unlike its logarithm, has no bias.
    for found in lesson.steered, lesson.guided:
        assert found.std < 0.5
        assert errors_from(np.exp(found.runs - exact), 1) < 4

    given_data = conditional_states(lesson.ys, state_covariance(50, 0.9, 1, 1), 0.2)
    paths = np.random.default_rng(0).multivariate_normal(*given_data, 100_000)
    probability = np.mean(paths.max(axis=1) <= float(lesson.ys.max()))
    assert errors_from(np.exp(lesson.below.runs - exact), probability) < 4


@pytest.mark.slow
def test_adjoints_agree_and_differ_in_memory(run):
    lesson = run("adjoint_by_config")
    gradients = {name: np.asarray(gradient) for name, gradient in lesson.gradients.items()}
    exact = slopes(lambda r, q: gaussian_log_likelihood(lesson.ys, 1.0, 1, q**0.5, r**0.5), [2, 2])
    np.testing.assert_allclose(gradients["Kalman filter"], exact, rtol=1e-3)
    for adjoint in "recursive_checkpoint", "forward":
        np.testing.assert_allclose(gradients[adjoint], gradients["scan"], rtol=1e-4)
    distance = lambda other: np.linalg.norm(gradients["scan"] - other)
    assert 10 * distance(gradients["backsolve"]) < distance(exact) < np.linalg.norm(exact) / 4
    assert lesson.table["memory (kB)"].idxmax() == "scan"


def forecast_by_the_true_oscillator(ys, sensors, num_steps, rng, n=2000):
    def move(x):
        position, speed = x.T
        speed = speed + 0.35 * (0.5 * (1 - position**2) * speed - position)
        return rng.normal(np.c_[position + 0.35 * speed, speed], 0.05)

    x, means = rng.normal(size=(n, 2)), []
    for y in ys:
        log_weights = -np.sum((np.tanh(x @ sensors.T) - y) ** 2, axis=1) / (2 * 0.15**2)
        x = move(rng.choice(x, n, p=special.softmax(log_weights)))
    for _ in range(num_steps):
        means.append(np.tanh(x @ sensors.T).mean(axis=0))
        x = move(x)
    return means


@pytest.mark.slow
def test_the_neural_model_forecasts_nearly_as_well_as_the_true_equations(run):
    lesson, rng = run("neural_latent"), np.random.default_rng(0)
    past, future, draws = map(np.asarray, (lesson.past, lesson.future, lesson.draws))
    sensors = np.asarray(lesson.sensors, float)
    ideal = np.array([forecast_by_the_true_oscillator(ys, sensors, 15, rng) for ys in past])
    error = lambda mean, steps=slice(None): np.sqrt(np.mean((mean - future)[:, steps] ** 2))

    neural = draws.mean(axis=1)
    assert error(neural) < min(error(future.mean(axis=(0, 1))), error(past[:, -1:])) / 3
    # The last steps are the ones that a model with wrong dynamics would miss.
    for steps in slice(None), slice(-5, None):
        assert error(neural, steps) < 1.25 * error(ideal, steps)
    low, high = np.quantile(draws, [0.05, 0.95], axis=1)
    assert np.mean((low < future) & (future < high)) == pytest.approx(0.9, abs=0.05)

    assert lesson.guided.model.noise == pytest.approx(0.15, rel=0.1)
    assert np.mean(lesson.scores["with"] - lesson.scores["without"]) > 0


@pytest.mark.slow
def test_twisting_matches_quadrature_with_far_less_noise(run):
    lesson = run("twisting")
    grid, spacing = np.linspace(-7, 7, 301, retstep=True)
    densities = stats.poisson.pmf(np.asarray(lesson.ys)[:, None], np.exp(2 + grid))

    def exact(persistence, step):
        """Runs backwards in time, where the lesson's grid runs forwards."""
        moves = spacing * stats.norm.pdf(grid, persistence * grid[:, None], step)
        later, total = np.ones_like(grid), 0.0
        for density in densities[:0:-1]:
            later = moves @ (density * later)
            later, total = later / later.max(), total + np.log(later.max())
        return total + np.log(spacing * stats.norm.pdf(grid) @ (densities[0] * later))

    value, gradient = exact(0.9, 0.5), slopes(exact, [0.9, 0.5])
    np.testing.assert_allclose(lesson.exact, [value, *gradient], atol=0.01)
    plain, twisted = (np.asarray(lesson.runs[name], float) for name in ("plain", "twisted"))
    assert errors_from(np.exp(twisted[:, 0] - value), 1) < 4
    assert errors_from(twisted[:, 1:], gradient).max() < 4
    assert np.all(20 * twisted.std(axis=0) < plain.std(axis=0))

    highest = -optimize.minimize(lambda p: -exact(*p), [0.9, 0.5], method="Nelder-Mead").fun
    fitted = exact(float(lesson.fitted.persistence), float(lesson.fitted.step))
    assert fitted > max(value, highest - 0.1)


def flu_log_likelihood(ys, infection, recovery, rng, n=2000):
    susceptible, infectious, total = np.full(n, 762), np.full(n, 1), 0.0
    for y in ys:
        for _ in range(4):
            infected = rng.binomial(susceptible, -np.expm1(-infection * infectious / 763 / 4))
            recovered = rng.binomial(infectious, -np.expm1(-recovery / 4))
            susceptible, infectious = susceptible - infected, infectious + infected - recovered
        weights = stats.nbinom.pmf(y, 10, 10 / (10 + 0.95 * np.arange(764) + 1e-3))[infectious]
        kept = rng.choice(n, n, p=weights / weights.sum())
        susceptible, infectious = susceptible[kept], infectious[kept]
        total += np.log(weights.mean())
    return total


@pytest.mark.slow
@pytest.mark.heavy
def test_the_flu_fit_and_posterior_agree_with_a_grid(run):
    lesson, rng = run("flu"), np.random.default_rng(0)
    log_likelihood = np.vectorize(lambda *rates: flu_log_likelihood(lesson.in_bed, *rates, rng))
    infection, recovery = np.meshgrid(np.linspace(1.4, 3.0, 17), np.linspace(0.36, 0.72, 10))
    surface = log_likelihood(infection, recovery)
    fitted = log_likelihood(float(lesson.model.infection_rate), float(lesson.model.recovery_rate))
    least = surface.max() - stats.chi2.ppf(0.5, 2) / 2
    assert log_likelihood(1.2, 0.3) < least < fitted

    weights = np.exp(surface) * stats.lognorm.pdf(infection, 1) * stats.lognorm.pdf(recovery, 1)
    for name, values in ("infection_rate", infection), ("recovery_rate", recovery):
        found = lesson.posterior.summary().loc[name]
        mean = np.average(values, weights=weights)
        std = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert abs(found["mean"] - mean) < 4 * std / found["ess"] ** 0.5
        assert abs(found["std"] - std) < 4 * std / (2 * found["ess"]) ** 0.5
    assert round(np.median(lesson.r0)) == round(np.average(infection / recovery, weights=weights))


@pytest.mark.slow
@pytest.mark.heavy
def test_the_robot_keeps_its_hypotheses_and_then_finds_itself(run):
    lesson = run("robot")
    assert lesson.result.validation_losses_per_time_step[-1] < 0
    x, weights, truth = lesson.history.values, lesson.history.weights, lesson.trip.states
    rooms_off = np.round(x - truth[:, None]) % 4
    shares = np.stack([np.sum(weights * (rooms_off == k), axis=1) for k in range(4)], axis=1)
    assert np.sum(shares[0] > 0.05) >= 3
    assert shares[-1, 0] > 0.95
    # One picture places the robot in its room to within 0.3 / 2π.
    assert abs((lesson.state.particles.mean - truth[-1] + 2) % 4 - 2) < 4 * 0.3 / (2 * np.pi)
