"""A result stands for its problem in every analysis. Each answer is that of a ridge regression."""

import jax
import jax.random as jr
import numpy as np
import optax
import pytest
from scipy import stats

import dsmc
from dsmc._estimation import posterior

from ..helpers import assert_mean_is
from .test_posterior import assert_mean

KEY = jr.key(0)
QUIET = {"progress": False, "key": KEY}
XS = np.linspace(-1, 2, 12)
YS = 1.5 * XS + np.random.default_rng(0).normal(size=12)
PRECISION = XS @ XS / 2 + 8
BEST, ERROR = XS @ YS / 2 / PRECISION, PRECISION**-0.5


class Line(dsmc.AbstractStateSpaceModel):
    """y ~ N(slope · input + offset, 2), independently."""

    slope: jax.Array = dsmc.parameter(dsmc.Interval(-0.1, 0.1), default=0.0)
    offset: jax.Array = dsmc.parameter(default=0.0)

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return self.initial(ctx)

    def observation(self, x, ctx):
        return dsmc.Normal(x + self.slope * ctx.inputs + self.offset, 1.0)


@pytest.fixture(scope="module")
def result():
    ys, penalty = YS.copy(), lambda model: 4 * model.slope**2
    settings = {"frozen": ["offset"], "constraints": {"slope": None}, "penalty": penalty}
    found = dsmc.fit(Line(), ys, inputs=XS, exact=True, progress=False, **settings)
    ys[:] = 0
    return found


def test_errors_scores_and_residuals_are_those_of_the_fits_own_problem(result):
    assert result.model.slope == pytest.approx(BEST, abs=0.03 * ERROR)
    assert dsmc.standard_errors(result, key=KEY) == pytest.approx({"slope": ERROR}, rel=1e-3)
    unpenalised = dsmc.fit(result, penalty=None, progress=False)
    assert unpenalised.model.slope == pytest.approx(XS @ YS / (XS @ XS), abs=0.01)
    residuals = (YS - float(result.model.slope) * XS) / 2**0.5
    np.testing.assert_allclose(dsmc.predictive_check(result).residuals, residuals, atol=1e-5)
    score = dsmc.likelihood_error(result, num_keys=2, key=KEY).log_likelihood
    assert score == pytest.approx(stats.norm.logpdf(residuals).sum() - 6 * np.log(2), abs=1e-4)
    halves = [dsmc.Series(YS[at], inputs=XS[at]) for at in (slice(6), slice(6, None))]
    np.testing.assert_allclose(
        dsmc.predictive_check(result, halves).residuals, residuals, atol=1e-5
    )
    with pytest.raises(TypeError, match="needs the data"):
        dsmc.standard_errors(result, inputs=XS)


@pytest.mark.slow
def test_searches_profiles_and_posteriors_take_a_result_and_give_one(result):
    search = dsmc.fit_multistart(result, box={"slope": (-3, 3)}, num_starts=4, **QUIET)
    assert search.model.slope == pytest.approx(BEST, abs=0.1 * ERROR)
    profile = dsmc.profile_likelihood(
        search, "slope", BEST + ERROR * np.linspace(-3, 3, 13), **QUIET
    )
    np.testing.assert_allclose(profile.interval, stats.norm.interval(0.95, BEST, ERROR), atol=0.01)
    found = dsmc.sample_posterior(search, num_samples=500, num_paths=100, **QUIET)
    assert_mean(found, "slope", BEST)
    assert_mean_is(found.paths.states, (YS - BEST * XS) / 2)
    flat = dsmc.sample_posterior(result, lambda model: 0.0, num_samples=500, **QUIET)
    assert_mean(flat, "slope", XS @ YS / (XS @ XS))
    warm = dsmc.iterated_filtering(result, num_iterations=20, num_particles=500, **QUIET)
    assert abs(warm.model.slope - BEST) < ERROR
    fitted = dsmc.fit(warm, optax.sgd(0.5 / PRECISION), num_steps=10, **QUIET)
    assert fitted.model.slope == pytest.approx(BEST, abs=0.1 * ERROR)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dsmc.ConvergenceWarning")
def test_chains_start_apart(result):
    options = {"num_samples": 4, "num_warmup": 1, "num_chains": 200, **QUIET}
    with pytest.MonkeyPatch.context() as patch:
        starts, set_out = [], posterior.set_out
        patch.setattr(posterior, "set_out", lambda *x: starts.append(set_out(*x)) or starts[0])
        dsmc.sample_posterior(result, **options)
    assert starts[0][0].std() == pytest.approx(2 * ERROR, rel=4 / 400**0.5)
