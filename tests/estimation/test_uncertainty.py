import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import optimize, signal, special, stats

import dsmc
from dsmc._estimation.delta import delta_method
from dsmc._estimation.standard_errors import consistent, quadratic, repeat
from dsmc._estimation.surface import make_surface
from dsmc._training.curvature import by_gradients
from dsmc._training.problem import pose

from ..analysis_helpers import NILE, SYSTEMATIC, build
from ..helpers import ModelA, kalman
from .helpers import Wave

KEY = jr.key(0)


def exact_errors(log_likelihood, point):
    steps = np.diag(point * 1e-3)
    at = lambda offset: log_likelihood(*point + offset)
    second = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps] for b in steps]
    return np.sqrt(np.diag(np.linalg.inv(-np.array(second) / np.outer(point, point) / 4e-6)))


class Direct(dsmc.AbstractStateSpaceModel):
    """Observations that ignore the state, so that the errors are those of a textbook."""

    mean: jax.Array = dsmc.parameter()
    covariance: jax.Array = dsmc.parameter(dsmc.PositiveDefinite())
    idle: jax.Array = dsmc.parameter(frozen=True, default=1.0)

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(x, 1.0)

    def observation(self, x, ctx):
        return dsmc.MultivariateNormal(self.mean, self.covariance)


class Independent(dsmc.AbstractLikelihood):
    """The likelihood of `Direct`, with no filter to compile."""

    is_exact = has_unbiased_likelihood = True

    def increments(self, model, ys, contexts, *, length, key):
        return jax.vmap(model.observation(None, None).log_prob)(ys)


@pytest.mark.slow
def test_arrays_in_any_units_over_several_series_inside_a_wrapper():
    ys = np.random.default_rng(0).normal(size=(200, 2)) @ np.array([[1e3, 1e-3], [0, 1e-3]])
    s = np.cov(ys.T, ddof=0)
    model, series = dsmc.Bootstrap(Direct(ys.mean(0), s)), list(map(dsmc.Series, np.split(ys, 2)))
    options = {"num_particles": 1, "num_keys": 3, "ess_threshold": 0, "key": KEY}
    errors = dsmc.standard_errors(model, series, **options)
    np.testing.assert_allclose(errors["mean"], np.sqrt(np.diag(s) / 200), rtol=0.01)
    wishart = np.sqrt((s**2 + np.outer(np.diag(s), np.diag(s))) / 200)
    np.testing.assert_allclose(errors["covariance"], wishart, rtol=0.01)


def quadratic_errors(information, point):
    measure, found = by_gradients(lambda at: -at @ np.array(information), np.array(point)), []
    repeat(measure, np.eye(2), 4, found, 2)
    return delta_method(found, np.eye(2), ["a", "b"], 100)


def test_saddles_ridges_and_slopes_are_reported():
    with pytest.raises(ValueError, match=r"along 'b'\. The fit is at fault"):
        quadratic_errors([[1, 0], [0, -1]], [0.0, 0.0])
    with pytest.raises(ValueError, match=r"along 'a', 'b'\. The likelihood is flat"):
        quadratic_errors([[1, 2], [2, 4]], [0.0, 0.0])
    with pytest.warns(RuntimeWarning, match=r"3\.0 standard errors from"):
        np.testing.assert_allclose(quadratic_errors([[1, 0], [0, 4]], [3.0, 0.0]), [1, 0.5])


def test_noisy_curvature_is_reported():
    repeats = lambda *values: [(np.full((1, 1), x), np.zeros(1)) for x in values]
    with pytest.warns(RuntimeWarning, match=r"up to 14%.*About 1,000 particles"):
        delta_method(repeats(0.5, 0.5, 1.5, 1.5), np.eye(1), ["a"], 100)
    with pytest.raises(ValueError, match=r"beyond Monte Carlo error.*Noise is at fault.*20,000"):
        delta_method(repeats(-1.0, -1.0, 3.0, 3.0), np.eye(1), ["a"], 100)


def test_a_quadratic_through_noisy_values_takes_the_particles_that_it_needs():
    information, rng = np.array([[4e4, 150.0], [150.0, 1.0]]), np.random.default_rng(0)

    def values(num_particles, points):
        skew = 0.05 * points[:, 1] ** 3 / 8
        noise = rng.normal(size=len(points)) * 20 / num_particles**0.5
        return skew + noise - np.einsum("np,pq,nq->n", points, information, points) / 2

    start, curvature = (np.zeros(2), np.diag([0.002, 0.2]), np.zeros(2, bool)), []
    measure, root, count = quadratic(values, *start, 100, rng)
    repeat(measure, root, 8, curvature, np.inf)
    assert 1600 <= count <= 6400
    errors = delta_method(curvature, np.eye(2), ["a", "b"], count)
    np.testing.assert_allclose(errors, np.diag(np.linalg.inv(information)) ** 0.5, rtol=4 * 0.04)


@pytest.mark.slow
def test_values_give_the_errors_where_the_gradient_is_too_noisy():
    class Noisy(dsmc.AbstractLikelihood):
        """A Gaussian sample's log-likelihood, with noise in its gradient alone."""

        def increments(self, model, ys, contexts, *, length, key):
            noise = jnp.sin(1e4 * model.frequency + model.r + jr.normal(key)) * (
                model.r - jax.lax.stop_gradient(model.r)
            )
            return dsmc.Normal(model.frequency, model.r).log_prob(ys) + noise

    ys = np.random.default_rng(0).normal(5e3, 1e2, 200)
    found = dsmc.standard_errors(
        Wave(ys.mean(), r=ys.std()), ys, likelihood=Noisy(), frozen=["q"], key=KEY
    )
    np.testing.assert_allclose([*found.values()], ys.std() / np.sqrt([200, 400]), rtol=0.04)


def choose(given):
    problem = pose("", ModelA(), NILE, {"num_particles": 8, "resampler": given})
    return consistent(make_surface(problem, KEY)).objective.resampler


class Undeclared(dsmc.AbstractResampler):
    def __call__(self, particles, ctx=None, *, key):
        return particles


@pytest.mark.parametrize(
    "given",
    [
        dsmc.SoftResampler(),
        dsmc.StopGradientResampler(0.9),
        dsmc.DiffusionResampler(gradient_discount=0.9),
        dsmc.GumbelResampler(),
    ],
)
def test_a_declared_bias_is_replaced_by_the_default(given):
    with pytest.warns(dsmc.ConvergenceWarning, match="is biased"):
        assert choose(given) is None


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_the_default_and_other_resamplers_are_kept():
    for given in None, Undeclared(), dsmc.KernelResampler(), dsmc.ProjectedResampler():
        assert choose(given) == given


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_default_gives_the_right_error_on_two_separate_modes():
    class Unsigned(ModelA):
        def initial(self, ctx):
            return dsmc.Normal(0.0, 3.0)

        def transition(self, x, ctx):
            return dsmc.Normal(x, 0.2)

        def observation(self, x, ctx):
            return dsmc.Normal(jnp.abs(x), self.a)

    rng, grid = np.random.default_rng(0), np.linspace(-10, 10, 801)
    ys = 5 + np.cumsum(0.2 * rng.normal(size=50)) + 0.5 * rng.normal(size=50)
    move = 0.025 * stats.norm.pdf(grid[:, None], grid[None], 0.2)

    def exact(scale):
        mass, total = 0.025 * stats.norm.pdf(grid, 0, 3), 0.0
        for y in ys:
            mass = mass * stats.norm.pdf(y, np.abs(grid), scale)
            mass, total = move @ mass / mass.sum(), total + np.log(mass.sum())
        return total

    best = optimize.minimize_scalar(lambda x: -exact(x), bounds=(0.2, 1)).x
    found = dsmc.standard_errors(Unsigned(best), ys, num_particles=1024, key=KEY)
    # Four times the Monte Carlo error that it aims for.
    np.testing.assert_allclose(found["a"], exact_errors(exact, np.array([best])), rtol=0.16)


def test_a_biased_gradient_and_a_large_network_are_refused():
    with pytest.raises(ValueError, match="biased"):
        dsmc.standard_errors(ModelA(), NILE, num_particles=8, resampler=SYSTEMATIC, key=KEY)
    with pytest.raises(ValueError, match="limit is 200"):
        dsmc.standard_errors(dsmc.models.NeuralStateSpace(key=KEY), NILE, num_particles=8, key=KEY)


@pytest.mark.slow
def test_likelihood_error_of_plain_importance_sampling():
    options = {"num_particles": 100, "num_keys": 400, "resampler": SYSTEMATIC}
    estimate = dsmc.likelihood_error(ModelA(), [1.0], key=KEY, **options)
    first = stats.norm.pdf(1, 0, 2**0.5)
    second = stats.norm.pdf(1, 0, 1.5**0.5) / (2 * np.pi**0.5)
    spread = np.sqrt((second / first**2 - 1) / 100)
    assert estimate.std == pytest.approx(spread, rel=4 / 800**0.5)
    assert estimate.standard_error == pytest.approx(spread / 20, rel=4 / 800**0.5)
    assert abs(estimate.log_likelihood - np.log(first)) < 4 * estimate.standard_error


def check(model, ys, num_particles=4000):
    return dsmc.predictive_check(
        model, ys, num_particles=num_particles, resampler=SYSTEMATIC, key=KEY
    )


@pytest.mark.core
def test_residuals_are_the_standardised_innovations():
    ys = np.array([1.0, -1.0, np.nan, 3.0, 0.5])
    _, means, variances = kalman(ys)
    exact = (ys - np.append(0, means[:-1])) / np.sqrt(np.append(1, variances[:-1] + 1) + 1)
    found = check(ModelA(), ys)
    np.testing.assert_allclose(found.residuals, exact, atol=0.1)
    np.testing.assert_allclose(found.pit, special.ndtr(exact), atol=4 * 0.5 / 4000**0.5)


def test_far_outliers_keep_their_size_under_each_gaussian_distribution():
    parts = {
        "log": dsmc.LogNormal(0.0, 2.0),
        "joint": dsmc.MultivariateNormal(jnp.zeros(2), jnp.array([[4.0, 1.0], [1.0, 1.0]])),
    }
    ys = {"log": np.exp([18.0, -2.0]), "joint": np.array([[-16, np.nan], [2, 3]])}
    found = check(build(observation=lambda x, ctx: parts), ys, 4).residuals
    np.testing.assert_allclose(found["log"], [9, -1], rtol=1e-3)
    np.testing.assert_allclose(found["joint"], [[-8, np.nan], [1, 3]], rtol=1e-3)


@pytest.mark.slow
def test_counts_are_uniform_under_the_right_model_only():
    model = build(
        transition=lambda x, ctx: dsmc.Normal(0.5 * x, 0.5),
        observation=lambda x, ctx: dsmc.Poisson(0.7 * jnp.exp(x)),
    )
    rng = np.random.default_rng(0)
    states = signal.lfilter([1], [1, -0.5], 0.5 * rng.normal(size=1000))
    right, wrong = (check(model, rng.poisson(rate * np.exp(states)), 100) for rate in (0.7, 1.4))
    assert np.isfinite(right.residuals).all()
    assert stats.kstest(right.pit, "uniform").pvalue > 1e-3
    assert stats.kstest(wrong.pit, "uniform").pvalue < 1e-6
