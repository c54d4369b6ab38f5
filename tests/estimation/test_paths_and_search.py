"""Posterior paths, iterated filtering and BHHH, on a model whose answers are Gaussian algebra."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from scipy import stats

import dsmc

QUIET = {"progress": False, "key": jr.key(0)}


class Drift(dsmc.AbstractStateSpaceModel):
    start: jax.Array = dsmc.parameter(default=0.0)
    drift: jax.Array = dsmc.parameter(default=0.0)

    def initial(self, ctx):
        return dsmc.Normal(self.start, 0.5)

    def transition(self, x, ctx):
        return dsmc.Normal(x + self.drift, 0.5)

    def observation(self, x, ctx):
        return dsmc.Normal(x, 1.0)


def series(steps):
    rng = np.random.default_rng(0)
    return (3 + np.cumsum(rng.normal(0.4, 0.5, steps)) + rng.normal(size=steps)).astype("float32")


def walk(steps):
    """The design matrix of the two parameters, and the covariance of the states."""
    t = np.arange(steps)
    return np.stack([np.ones(steps), t], axis=1), 0.25 * (1 + np.minimum.outer(t, t))


def least_squares(ys, prior_precision=0):
    design, covariance = walk(len(ys))
    whitened = np.linalg.solve(covariance + np.eye(len(ys)), design)
    information = design.T @ whitened + prior_precision * np.eye(2)
    return np.linalg.solve(information, whitened.T @ ys), information


def shortfall(model, ys, prior_precision=0):
    best, information = least_squares(ys, prior_precision)
    error = np.array([model.start, model.drift]) - best
    return error @ information @ error / 2


@pytest.mark.slow
def test_posterior_paths_and_forecasts_include_the_parameters_uncertainty():
    ys, count = series(5), 300
    posterior = dsmc.sample_posterior(
        Drift(),
        ys,
        lambda model: -(model.start**2 + model.drift**2) / 8,
        num_samples=2000,
        num_paths=count,
        forecast={"num_steps": 6},
        num_particles=300,
        **QUIET,
    )
    design, covariance = walk(11)
    prior = covariance + 4 * design @ design.T
    gain = prior[:, :5] @ np.linalg.inv(prior[:5, :5] + np.eye(5))
    variance = np.diag(prior - gain @ prior[:5])
    assert variance[-1] > 3 * (0.25 * 6 + 0.5), "at known parameters it would be less than this"
    states = np.concatenate([posterior.paths.states, posterior.forecast.states], axis=1)
    assert np.all(np.abs(states.mean(axis=0) - gain @ ys) < 4 * np.sqrt(variance / count))
    assert np.all(np.abs(states.var(axis=0) / variance - 1) < 4 * np.sqrt(2 / count))
    np.testing.assert_array_equal(posterior.forecast.quantiles().times, range(5, 11))


@pytest.mark.parametrize(
    ("ys", "options", "message"),
    [
        (series(4), {"forecast": {"num_steps": 2}}, "needs `num_paths`"),
        (series(4), {"num_paths": 2, "forecast": {"steps": 2}}, "num_steps"),
        ([dsmc.Series(series(4))] * 2, {"num_paths": 2}, "one series"),
    ],
)
def test_bad_requests_for_paths_are_refused_before_sampling(ys, options, message):
    with pytest.raises(ValueError, match=message):
        dsmc.sample_posterior(
            Drift(), ys, lambda _: 0.0, num_samples=10**9, exact=True, **options, **QUIET
        )


@pytest.mark.heavy
def test_iterated_filtering_comes_from_afar_into_the_likelihood_ratio_region():
    ys, start = series(50), Drift(-2.0, -1.0)
    result = dsmc.iterated_filtering(
        start, ys, num_iterations=40, num_particles=1000, perturbation={"start": 0.5}, **QUIET
    )
    assert shortfall(result.model, ys) < stats.chi2.ppf(0.95, 2) / 2 < shortfall(start, ys) / 50
    assert result.paths["drift"][-1] == result.model.drift
    assert result.log_likelihoods[-1] > result.log_likelihoods[0]


def test_iterated_filtering_leaves_what_is_frozen_and_explains_a_failure():
    options = {"num_iterations": 1, "num_particles": 8, **QUIET}
    result = dsmc.iterated_filtering(Drift(), series(3), frozen=["drift"], **options)
    assert (list(result.paths), result.model.drift) == (["start"], 0)
    with pytest.raises(ValueError, match="perturbation"):
        dsmc.iterated_filtering(Drift(), series(3), perturbation={"slope": 0.1}, **options)

    class Broken(Drift):
        def transition(self, x, ctx):
            return dsmc.Normal(x, -1.0)

    with pytest.raises(dsmc.FilterError, match="step 1"):
        dsmc.iterated_filtering(Broken(), series(3), **options)


@pytest.mark.slow
def test_iterated_filtering_goes_on_past_a_step_that_no_particle_explains():
    class Outbreak(dsmc.AbstractStateSpaceModel):
        growth: jax.Array = dsmc.parameter(dsmc.Positive())

        def initial(self, ctx):
            return dsmc.Poisson(20.0)

        def transition(self, x, ctx):
            return dsmc.Poisson(self.growth * x.astype(float))

        def observation(self, x, ctx):
            return dsmc.Binomial(x, 0.5)

    ys = np.round(10 * 1.2 ** np.arange(15)).astype(int)
    found = dsmc.iterated_filtering(
        Outbreak(0.4), ys, num_iterations=30, num_particles=500, **QUIET
    )
    assert found.log_likelihoods[0] == -np.inf < found.log_likelihoods[-1]
    # A growth rate's standard error is about √(rate / the total count).
    assert abs(found.model.growth - 1.2) < 2 * (1.2 / (2 * ys.sum())) ** 0.5


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, slope: (slope,))


class Event(Drift):
    """It has no forward mode, like a model that calls Diffrax with its default adjoint."""

    def observation(self, x, ctx):
        return dsmc.Normal(x + reverse_only(self.start) * (ctx.time == 30).astype(float), 1.0)

    def initial(self, ctx):
        return dsmc.Normal(0.0, 0.5)


@pytest.mark.slow
def test_bhhh_finds_the_effect_of_a_single_event_and_never_falls_far():
    ys, (design, covariance) = series(60) + 5 * (np.arange(60) == 30), walk(60)
    design[:, 0] = np.arange(60) == 30
    whitened = np.linalg.solve(covariance + np.eye(60), design)
    information = design.T @ whitened
    result = dsmc.fit(Event(), ys, dsmc.bhhh(), num_steps=20, exact=True, **QUIET)
    error = jax.tree.leaves(result.model) - np.linalg.solve(information, whitened.T @ ys)
    assert error @ information @ error / 2 < 0.05
    assert np.diff(result.losses).max() < 0.5


class Levels(dsmc.AbstractStateSpaceModel):
    """Its two parameters are far from independent, and of very different scales."""

    level: jax.Array = dsmc.parameter(default=0.0)
    slope: jax.Array = dsmc.parameter(default=0.0)

    def initial(self, ctx):
        return dsmc.Normal(0.0, 0.5)

    def transition(self, x, ctx):
        return dsmc.Normal(0.5 * x, 0.5 * 0.75**0.5)

    def observation(self, x, ctx):
        return dsmc.Normal(x + self.level + self.slope * (500 + ctx.time), 1.0)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("options", "precision"),
    [
        ({"exact": True}, 0),
        pytest.param({"num_particles": 200, "num_keys": 2}, 100, marks=pytest.mark.slow),
    ],
)
def test_bhhh_solves_an_ill_conditioned_problem_in_a_few_steps(options, precision, tmp_path):
    t = np.arange(200)
    design = np.stack([np.ones(200), 500 + t], axis=1)
    covariance = 0.25 * 0.5 ** np.abs(np.subtract.outer(t, t)) + np.eye(200)
    ys = np.random.default_rng(0).multivariate_normal(design @ [-5, 0.009], covariance)
    information = design.T @ np.linalg.solve(covariance, design) + np.diag([precision, 0])
    best = np.linalg.solve(information, design.T @ np.linalg.solve(covariance, ys))

    penalty = (lambda model: precision * model.level**2 / 2) if precision else None
    options = options | {"penalty": penalty, "checkpoint_file": tmp_path / "fit", **QUIET}
    dsmc.fit(Levels(), ys, dsmc.bhhh(), num_steps=3, check_bias=False, **options)
    model = dsmc.fit(Levels(), ys, dsmc.bhhh(), num_steps=8, check_bias=False, **options).model
    error = np.array([model.level, model.slope]) - best
    # A twentieth of the shortfall that sampling error gives the true parameters.
    assert error @ information @ error / 2 < 0.05 < best @ information @ best / 100
    with pytest.raises(ValueError, match="another optimiser"):
        dsmc.fit(Levels(), ys, optax.sgd(1.0), num_steps=9, **options)


def test_bhhh_refuses_to_pass_for_plain_descent_in_a_chain():
    chained = optax.chain(optax.clip(1.0), dsmc.bhhh())
    with pytest.raises(TypeError, match="by itself"):
        dsmc.fit(Drift(), jnp.ones(3), chained, exact=True, **QUIET)
