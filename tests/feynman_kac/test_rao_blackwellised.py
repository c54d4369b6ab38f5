"""`RaoBlackwellised`, against Kalman filters, enumeration and quadrature."""

import itertools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import special, stats

import dsmc

from ..helpers import assert_likelihood_is, assert_mean_is, kalman, over_keys

COPY = dsmc.SystematicResampler()
YS = np.array([0.2, 0.1, 3.0, np.nan, 2.6, -0.5], "float32")
SCALES = np.array([0.2, 2.0], "float32")


class Switching(dsmc.AbstractStateSpaceModel):
    """A level whose next step is small or large, by a regime that tends to stay."""

    a: jax.Array = dsmc.parameter(default=0.9)
    stay: jax.Array = dsmc.parameter(default=0.8)

    def initial(self, ctx):
        return {"level": dsmc.Normal(0.0, 1.0), "regime": dsmc.Categorical(jnp.ones(2))}

    def transition(self, x, ctx):
        probs = jnp.where(jnp.arange(2) == x["regime"], self.stay, 1 - self.stay)
        level = dsmc.Normal(self.a * x["level"], jnp.asarray(SCALES)[x["regime"]])
        return {"level": level, "regime": dsmc.Categorical(probs)}

    def observation(self, x, ctx):
        return dsmc.Normal(x["level"], 0.5)


def enumerated(a=0.9, stay=0.8, ys=YS):
    """The log-likelihood, the levels' smoothed means and variances, and the regimes' means."""
    paths, seen, found = np.array([*itertools.product([0, 1], repeat=len(ys))]), ~np.isnan(ys), []
    lags = np.subtract.outer(*[np.arange(len(ys))] * 2)
    for path in paths:
        root = np.tril(a ** np.abs(lags)) * np.append(1, SCALES[path[:-1]])
        prior = root @ root.T
        spread = prior[np.ix_(seen, seen)] + 0.25 * np.eye(seen.sum())
        gain = np.linalg.solve(spread, prior[seen]).T
        mass = np.log(np.where(np.diff(path), 1 - stay, stay)).sum() - np.log(2)
        mass += stats.multivariate_normal.logpdf(ys[seen], cov=spread)
        found.append((mass, gain @ ys[seen], np.diag(prior - gain @ prior[seen])))
    masses, means, variances = map(np.array, zip(*found, strict=True))
    weights = special.softmax(masses)
    variance = weights @ (variances + means**2) - (weights @ means) ** 2
    return special.logsumexp(masses), weights @ means, variance, weights @ paths


def run(model, key, n=64, resampler=COPY, linear=("level",), ys=YS, **options):
    wrapped = dsmc.RaoBlackwellised(model, linear=linear)
    return dsmc.smc(wrapped, ys, num_particles=n, resampler=resampler, key=key, **options)


def test_the_likelihood_and_its_gradient_agree_with_enumeration():
    def both(key):
        value = lambda x: run(Switching(*x), key, 32, dsmc.StopGradientResampler()).log_likelihood
        return jax.value_and_grad(value)(jnp.array([0.9, 0.8]))

    values, slopes = over_keys(both, 3000)
    exact, at = enumerated()[0], lambda h: enumerated(*(np.array([0.9, 0.8]) + h))[0]
    assert_likelihood_is(values, exact)
    expected = [(at(h) - at(-h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    assert_mean_is(np.exp(values - exact)[:, None] * slopes, expected)


@pytest.mark.slow
def test_moments_paths_and_forecasts_are_of_the_models_own_state():
    model = dsmc.RaoBlackwellised(Switching(), linear=["level"])

    def summaries(key):
        keys = jr.split(key, 3)
        found = run(Switching(), keys[0], 1024, save_history=True)
        paths = dsmc.smooth_paths(model, found, num_paths=128, key=keys[1]).states
        future = dsmc.forecast(model, found, num_steps=1, num_paths=256, key=keys[2])
        levels, next_levels = paths["level"], future.states["level"]
        smoothed = levels.mean(0), levels.var(0, ddof=1), paths["regime"].astype(float).mean(0)
        last = found.mean["level"][-1], found.variance["level"][-1]
        return smoothed, last, (next_levels.mean(), next_levels.var(ddof=1))

    smoothed, last, ahead = over_keys(summaries, 60)
    longer = enumerated(ys=np.append(YS, np.nan))[1:]
    for found, expected in zip(smoothed, longer, strict=True):
        assert_mean_is(found, expected[:-1])
    for now, later, expected in zip(last, ahead, longer[:2], strict=True):
        assert_mean_is(now, expected[-2])
        assert_mean_is(later, expected[-1])


class Tied(dsmc.AbstractStateSpaceModel):
    """Linear throughout. The position follows the velocity, and both are seen."""

    def initial(self, ctx):
        return {"at": dsmc.Normal(0.0, 1.0), "velocity": dsmc.Normal(jnp.ones(2), 0.5)}

    def transition(self, x, ctx):
        covariance = jnp.array([[0.3, 0.1], [0.1, 0.2]]) * ctx.dt
        return {
            "at": dsmc.Normal(x["at"] + ctx.dt * x["velocity"].sum(), 0.5),
            "velocity": dsmc.MultivariateNormal(0.8 * x["velocity"], covariance),
        }

    def observation(self, x, ctx):
        return dsmc.Normal(jnp.stack([x["at"], x["velocity"][0]]), 0.7)


@pytest.mark.slow
def test_it_agrees_with_the_kalman_filter_whichever_entries_are_named():
    ys = np.stack([YS + np.arange(6), YS[::-1]], axis=1).astype("float32")
    timing = {"times": np.array([1, 1.5, 3, 3.2, 4, 5]), "initial_time": 0.5}
    exact = dsmc.kalman_filter(Tied(), ys, **timing)
    whole = run(Tied(), jr.key(0), 1, linear=["at", "velocity"], ys=ys, **timing)
    np.testing.assert_allclose(whole.increments, exact.increments, rtol=1e-4)
    np.testing.assert_allclose(whole.mean["velocity"], exact.mean["velocity"], atol=1e-4)
    np.testing.assert_allclose(whole.variance["at"], exact.variance["at"], rtol=1e-4)
    part = lambda key: run(Tied(), key, 128, linear=["velocity"], ys=ys, **timing).log_likelihood
    assert_likelihood_is(over_keys(part, 1000), float(exact.log_likelihood))


class Volatile(dsmc.AbstractStateSpaceModel):
    """A random walk, seen through noise whose logarithm is unknown and drifts by `drift`."""

    a: jax.Array = dsmc.parameter(default=0.9)
    drift: float = 0.0

    def initial(self, ctx):
        return {"level": dsmc.Normal(0.0, 1.0), "noise": dsmc.Normal(0.0, 0.5)}

    def transition(self, x, ctx):
        level = dsmc.Normal(self.a * x["level"], 1.0)
        return {"level": level, "noise": dsmc.Normal(x["noise"], self.drift)}

    def observation(self, x, ctx):
        return dsmc.Normal(x["level"], jnp.exp(x["noise"]))


def by_quadrature(a=0.9):
    points, weights = np.polynomial.hermite_e.hermegauss(40)
    each = [kalman(YS, a, r=np.exp(point))[0] for point in points]
    return special.logsumexp(each, b=weights / weights.sum())


@pytest.mark.slow
@pytest.mark.parametrize("resampler", [dsmc.DiffusionResampler(), dsmc.ProjectedResampler()])
def test_resamplers_that_move_particles_agree_with_quadrature(resampler):
    value = lambda a, key: run(Volatile(a), key, 256, resampler).log_likelihood
    values, slopes = over_keys(lambda key: jax.value_and_grad(value)(jnp.array(0.9), key), 100)
    assert_mean_is(values, by_quadrature(), bias=0.02)
    assert_mean_is(slopes, (by_quadrature(0.901) - by_quadrature(0.899)) / 2e-3, bias=0.03)


@pytest.mark.slow
def test_the_default_resampler_and_the_predictive_check_take_a_regime():
    model = dsmc.RaoBlackwellised(Switching(), linear=["level"])
    found = over_keys(lambda key: run(Switching(), key, 128, None).log_likelihood, 300)
    assert_likelihood_is(found, enumerated()[0])
    check = dsmc.predictive_check(model, YS, num_particles=8192, key=jr.key(0))
    plain = dsmc.predictive_check(Switching(), YS, num_particles=65_536, key=jr.key(1))
    np.testing.assert_allclose(check.pit, plain.pit, atol=4 * 0.5 / 2000**0.5)


@pytest.mark.slow
def test_the_online_filter_carries_the_kalman_filters():
    ys = np.stack([YS, YS[::-1]], axis=1)
    pf = dsmc.ParticleFilter(dsmc.RaoBlackwellised(Tied(), ["at", "velocity"]), num_particles=2)
    state = pf.init(ys[0], key=jr.key(0))
    for y in ys[1:]:
        state = pf.step(state, y)
    assert set(state.particles.values) == {"at", "velocity"}
    exact = dsmc.kalman_filter(Tied(), ys).log_likelihood
    np.testing.assert_allclose(state.log_likelihood, exact, rtol=1e-4)


@pytest.mark.parametrize(
    "observation",
    [lambda x: dsmc.Normal(jnp.tanh(x), 0.5), lambda x: dsmc.Normal(x, 0.5 + x**2)],
    ids=["mean", "noise"],
)
def test_a_false_claim_of_linearity_fails_the_filter(observation):
    class Bent(Switching):
        def observation(self, x, ctx):
            return observation(x["level"])

    with pytest.raises(dsmc.FilterError, match="linear") as caught:
        run(Bent(), jr.key(0))
    assert caught.value.result == dsmc.RESULTS.not_linear


def test_entries_that_cannot_be_integrated_out_are_refused():
    class Counted(Switching):
        def observation(self, x, ctx):
            return dsmc.Poisson(log_rate=x["level"])

    with pytest.raises(TypeError, match=r"Poisson .* depends on the `linear` entries"):
        run(Counted(), jr.key(0), ys=np.ones(3))
    with pytest.raises(TypeError, match="must be floats"):
        run(Switching(), jr.key(0), linear=["regime"])
    with pytest.raises(ValueError, match="expected a dict with those entries"):
        run(Switching(), jr.key(0), linear=["levl"])
    with pytest.raises(ValueError, match="one or more entries"):
        dsmc.RaoBlackwellised(Switching(), linear=[])
