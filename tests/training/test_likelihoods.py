"""One likelihood object behind every entry point."""

import dataclasses

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import dsmc

from ..helpers import ModelA, assert_mean_is, kalman

KEY = jr.key(0)
YS = np.array([1.0, 2.0, 1.5, 0.5, -1.0, 0.0, 2.0, 1.0, 2.5, 3.0, 1.0, 0.0])
QUIET = {"progress": False, "key": KEY}


class Regression(dsmc.AbstractLikelihood):
    """Takes y to be N(a, 1), so that every answer is in a textbook."""

    is_exact = has_unbiased_likelihood = True

    def increments(self, model, ys, contexts, *, length, key):
        return dsmc.Normal(model.a, 1.0).log_prob(ys)


@pytest.mark.slow
def test_a_users_likelihood_serves_a_fit_and_its_analyses():
    data, own = [dsmc.Series(YS[:8]), dsmc.Series(YS[8:])], {"likelihood": Regression()}
    mean, error = YS.mean(), len(YS) ** -0.5
    assert Regression()(ModelA(), data) == pytest.approx(stats.norm.logpdf(YS, 1).sum())
    model = dsmc.fit(ModelA(0.0), data, progress=False, **own).model
    assert model.a == pytest.approx(mean, abs=0.03 * error)
    assert dsmc.standard_errors(model, data, **own)["a"] == pytest.approx(error, rel=1e-3)
    assert dsmc.likelihood_error(model, data, num_keys=2, key=KEY, **own).std == 0


@pytest.mark.slow
def test_the_kalman_likelihood_gives_errors_residuals_and_a_reference():
    exact = lambda a: kalman(YS, a)[0]
    best = optimize.minimize_scalar(lambda a: -exact(a), (0, 1)).x
    curvature = (2 * exact(best) - exact(best + 1e-3) - exact(best - 1e-3)) / 1e-6
    errors = dsmc.standard_errors(ModelA(best), dsmc.Series(YS), exact=True)
    assert errors["a"] == pytest.approx(curvature**-0.5, rel=0.01)
    residuals = dsmc.predictive_check(ModelA(), dsmc.Series(YS), exact=True).residuals
    assert residuals[0] == pytest.approx(2**-0.5)
    estimators = [dsmc.SystematicResampler(), dsmc.KalmanLikelihood()]
    options = {"num_particles": 16, "num_keys": 8, "key": KEY}
    report = dsmc.diagnose_gradients(ModelA(0.2), YS, estimators=estimators, **options)
    assert report.reference == report.recommended == "KalmanLikelihood"


def test_a_particle_likelihood_is_what_the_keywords_build():
    options = {"num_particles": 8, "resampler": dsmc.StopGradientResampler(), "ess_threshold": 0.5}
    fit = lambda **x: dsmc.fit(ModelA(), YS, optax.sgd(0.01), num_steps=2, **x, **QUIET).losses
    likelihood = dsmc.ParticleLikelihood(**options)
    np.testing.assert_array_equal(fit(likelihood=likelihood), fit(**options))
    by_smc = dsmc.smc(ModelA(), YS, key=KEY, **options).log_likelihood
    assert likelihood(ModelA(), YS, key=KEY) == by_smc
    with pytest.raises(TypeError, match="either a `likelihood`"):
        fit(likelihood=likelihood, num_particles=8)


def test_a_failure_and_a_wrong_shape_are_reported():
    with pytest.raises(dsmc.FitError, match="step 2"):
        dsmc.fit(ModelA(), [0.0, 1.0, np.nan], likelihood=Regression(), progress=False)
    with pytest.raises(ValueError, match=r"expected shape \(12,\)"):
        Regression()(ModelA(), np.ones((12, 2)))


def test_a_checkpoint_knows_its_likelihood(tmp_path):
    options = {"checkpoint_file": tmp_path / "fit", "progress": False}
    dsmc.fit(ModelA(), YS, likelihood=Regression(), **options)
    with pytest.raises(dsmc.StorageError, match="other settings"):
        dsmc.fit(ModelA(), YS, exact=True, **options)


ENTRY_POINTS = {
    "standard_errors": lambda model, **x: dsmc.standard_errors(model, YS, key=KEY, **x),
    "fit_multistart": lambda model, **x: dsmc.fit_multistart(
        model, YS, starts={"a": [0.5]}, num_steps=2, **x, **QUIET
    ),
    "profile_likelihood": lambda model, **x: dsmc.profile_likelihood(
        model, YS, "a", np.linspace(0, 1.5, 7), num_steps=8, **x, **QUIET
    ),
}


class Rounded(ModelA):
    start: object = dsmc.parameter(default=1.2)

    def initial(self, ctx):
        return dsmc.Normal(jnp.round(self.start), 1.0)


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_entry_points_make_the_same_checks(name):
    call = ENTRY_POINTS[name]
    with pytest.raises(ValueError, match="is biased"):
        call(Rounded(), num_particles=8, resampler=dsmc.SystematicResampler())
    with pytest.raises(TypeError, match="`Tempered` changes the likelihood"):
        call(dsmc.Tempered(ModelA(), 0.1), exact=True)
    with pytest.raises(TypeError, match=f"`{name}` got an unexpected keyword argument 'windw'"):
        call(ModelA(), exact=True, windw=3)


@pytest.mark.parametrize("name", ["standard_errors", "fit_multistart"])
@pytest.mark.slow
def test_a_parameter_without_a_gradient_is_refused(name):
    with pytest.raises(ValueError, match=r"'start'.*rounding"):
        ENTRY_POINTS[name](Rounded(), exact=True)


def test_the_kalman_filter_skips_a_wrapper_only_if_it_keeps_the_likelihood():
    class Doubled(dsmc.AbstractWrapper):
        model: ModelA

        def after_move(self, x, log_potential, y, ctx):
            return x, 2 * log_potential

    with pytest.raises(TypeError, match=r"`Doubled` may change the likelihood.*keeps_likelihood"):
        dsmc.fit(Doubled(ModelA()), YS, exact=True)


class Tracking(dsmc.AbstractParticleLikelihood):
    """Minus the squared distance from the filter's mean to each observation."""

    def run(self, model, segment, *, key):
        run, means = self.filter(model, segment, lambda particles, _: particles.mean, key=key)
        return dataclasses.replace(run, increments=-((means - segment.ys) ** 2))


@pytest.mark.slow
def test_an_objective_built_on_the_filter_is_diagnosed_and_carries_its_windows():
    exact = lambda a: -np.sum((kalman(YS, a)[1] - YS) ** 2)
    options = {"likelihood": Tracking(1000), "key": KEY}
    estimators = {"stop": dsmc.StopGradientResampler()}
    row = dsmc.diagnose_gradients(ModelA(0.5), YS, estimators=estimators, **options).rows["stop"]
    assert abs(row.mean["a"] - (exact(0.501) - exact(0.499)) / 0.002) < 4 * row.std / 8
    still = dsmc.fit(ModelA(0.5), YS, optax.sgd(0.0), num_steps=60, window=4, **options)
    # The noise of each mean adds its variance, which is below 2 / N, to the squared distance.
    assert_mean_is(-still.losses.reshape(-1, 3).mean(axis=1), exact(0.5), bias=12 * 2 / 1000)


def test_increments_that_a_fit_would_never_call_are_refused():
    with pytest.raises(TypeError, match="Override `run`"):

        class Halved(dsmc.ParticleLikelihood):
            def increments(self, *args, **options):
                return super().increments(*args, **options) / 2


def test_fit_warns_of_a_resampler_with_no_gradient():
    options = {"num_steps": 1, "num_particles": 8, "resampler": dsmc.SystematicResampler()}
    with pytest.warns(dsmc.ConvergenceWarning, match="is biased"):
        dsmc.fit(ModelA(), YS, optax.sgd(0.01), **options, **QUIET)
