"""`after_observation`, `preview_series`, wrappers, partial proposals and ancestors."""

import itertools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from scipy import stats

import dsmc

from ..helpers import ModelA, assert_likelihood_is, assert_mean_is, kalman, over_keys

ROOT = Path(__file__).parents[2]
KEY, COPY = jr.key(0), dsmc.SystematicResampler()
YS = np.array([1.0, 2.0, np.nan, 0.5, -1.0])


class Lagged(dsmc.AbstractStateSpaceModel):
    """y = x + b·(the last y) + N(0, 1), where x is a random walk."""

    b: jax.Array = dsmc.parameter(default=0.6)

    def initial(self, ctx):
        return {"x": dsmc.Normal(0.0, 1.0), "lag": dsmc.PointMass(0.0)}

    def transition(self, x, ctx):
        return {"x": dsmc.Normal(x["x"], 1.0), "lag": dsmc.PointMass(x["lag"])}

    def observation(self, x, ctx):
        return dsmc.Normal(x["x"] + self.b * x["lag"], 1.0)

    def after_observation(self, x, y, ctx):
        return x | {"lag": y}


def covariance(steps, b=0.6):
    mix = np.linalg.inv(np.eye(steps) - b * np.eye(steps, k=-1))
    return mix @ (np.minimum.outer(*[np.arange(1, steps + 1)] * 2) + np.eye(steps)) @ mix.T


def lagged_likelihood(ys, b=0.6):
    seen = ~np.isnan(ys)
    return stats.multivariate_normal.logpdf(ys[seen], cov=covariance(len(ys), b)[seen][:, seen])


class Partial(dsmc.AbstractProposal):
    def propose(self, model, prior, x, y, ctx):
        lag = 0.0 if x is None else x["lag"]
        return {"x": dsmc.Normal((prior["x"].loc + y - model.b * lag) / 2, 0.8)}


class Plain(dsmc.AbstractWrapper):
    model: object


@pytest.mark.parametrize(
    ("wrap", "resampler", "bias"),
    [
        (lambda m: Plain(dsmc.Guided(m, Partial())), COPY, 0),
        (lambda m: dsmc.Auxiliary(dsmc.Tempered(m, 1.0), lambda x, y, ctx: -x["x"] / 9), COPY, 0),
        (lambda m: m, dsmc.DiffusionResampler(), 0.03),
    ],
)
def test_a_lag_is_filtered_through_a_gap(wrap, resampler, bias):
    run = lambda key: dsmc.smc(wrap(Lagged()), YS, num_particles=64, resampler=resampler, key=key)
    found = over_keys(lambda key: run(key).log_likelihood, 300)
    assert_likelihood_is(found, lagged_likelihood(YS), bias)


@pytest.mark.slow
def test_a_lag_has_the_right_gradient_and_forecast():
    def run(b, key):
        resampler = dsmc.StopGradientResampler()
        solution = dsmc.smc(Lagged(b), YS, num_particles=512, resampler=resampler, key=key)
        future = dsmc.forecast(Lagged(b), solution, num_steps=2, num_paths=64, key=key)
        return solution.log_likelihood, future.observations.mean(axis=0)

    slopes, means = over_keys(lambda key: jax.grad(run, has_aux=True)(0.6, key), 100)
    exact = (lagged_likelihood(YS, 0.601) - lagged_likelihood(YS, 0.599)) / 0.002
    assert_mean_is(slopes, exact)
    joint, seen = covariance(7), np.flatnonzero(~np.isnan(YS))
    assert_mean_is(means, joint[5:, seen] @ np.linalg.solve(joint[seen][:, seen], YS[seen]))


def test_a_lag_is_simulated_and_refused_by_the_kalman_filter():
    ys = np.asarray(dsmc.simulate(Lagged(), num_steps=3, num_paths=4000, key=KEY).observations)
    assert_mean_is(ys[:, :, None] * ys[:, None], covariance(3))
    with pytest.raises(TypeError, match="after_observation"):
        dsmc.kalman_filter(Lagged(), YS)


class Echo(dsmc.AbstractStateSpaceModel):
    """The state is the last observation, so every filter is exact."""

    b: jax.Array = dsmc.parameter(default=0.6)

    def initial(self, ctx):
        return dsmc.PointMass(0.0)

    def transition(self, x, ctx):
        return dsmc.PointMass(x)

    def observation(self, x, ctx):
        return dsmc.Normal(self.b * x, 1.0)

    def after_observation(self, x, y, ctx):
        return y


class Bonus(dsmc.AbstractWrapper):
    """Adds `weight` times the sum of the observations still to come."""

    model: object
    weight: jax.Array = dsmc.parameter(default=0.1)

    def preview_series(self, ys, contexts, length):
        real = jnp.where(contexts.index < length, ys, 0)
        return self.weight * (real.sum() - real.cumsum())

    def after_move(self, x, log_potential, y, ctx):
        return x, log_potential + ctx.preview(self)


@pytest.mark.parametrize("how", [{"shard": "batch"}, {"shard": "particles"}, {"window": 4}])
@pytest.mark.slow
def test_both_hooks_in_padded_batches_on_a_mesh(how):
    series = [np.array([1.0, 2.0, -1.0, 0.5]), np.array([3.0, 1.0])]
    mesh = jax.sharding.Mesh(jax.devices()[:2], "devices") if "shard" in how else None
    options = {"num_steps": 1, "num_particles": 4, "progress": False, "check_bias": False}
    # A series no longer than the window is filtered whole, so two copies of one are exact.
    series = series if mesh else series[:1] * 2
    data = list(map(dsmc.Series, series))
    result = dsmc.fit(Bonus(Echo()), data, optax.sgd(1.0), mesh=mesh, key=KEY, **how, **options)
    ahead = sum(y @ np.arange(len(y)) for y in series)
    errors = [(y - 0.6 * np.append(0, y[:-1]), np.append(0, y[:-1])) for y in series]
    exact = sum(stats.norm.logpdf(error).sum() for error, _ in errors) + 0.1 * ahead
    np.testing.assert_allclose(-result.losses[0], exact, rtol=1e-5)
    np.testing.assert_allclose(result.model.weight, 0.1 + ahead, rtol=1e-5)
    np.testing.assert_allclose(result.model.model.b, 0.6 + sum(e @ x for e, x in errors), rtol=1e-4)


def test_an_online_filter_cannot_preview():
    with pytest.raises((TypeError, ValueError), match="preview"):
        dsmc.ParticleFilter(Bonus(Echo()), num_particles=4).init(1.0, key=KEY)


class Forward(dsmc.AbstractFeynmanKac):
    model: dsmc.AbstractFeynmanKac

    def init(self, y, ctx, *, key):
        return self.model.init(y, ctx, key=key)

    def step(self, x, y, ctx, *, key):
        return self.model.step(x, y, ctx, key=key)


def test_a_wrapper_keeps_the_marginal_gradient_or_is_refused():
    def slope(wrap, key):
        model = lambda a: wrap(dsmc.Marginal(ModelA(a), block_size=8))
        return jax.grad(
            lambda a: dsmc.smc(model(a), YS, num_particles=512, key=key).log_likelihood
        )(0.3)

    exact = (kalman(YS, 0.301)[0] - kalman(YS, 0.299)[0]) / 0.002
    assert_mean_is(over_keys(lambda key: slope(Plain, key), 40), exact)
    with pytest.raises(TypeError, match="AbstractWrapper"):
        slope(Forward, KEY)

    class Stepping(Plain):
        def step(self, x, y, ctx, *, key):
            return super().step(x, y, ctx, key=key)

    with pytest.raises(TypeError, match="after_move"):
        slope(Stepping, KEY)


@pytest.mark.parametrize("wrap", [Plain, lambda model: Forward(dsmc.Bootstrap(model))])
def test_a_wrapper_keeps_supports_and_time_checks(wrap):
    class Angle(ModelA):
        needs_unit_steps = True

        def state_support(self):
            return dsmc.Circular()

    run = lambda **x: dsmc.smc(wrap(Angle()), YS[:2], num_particles=8, resampler=COPY, key=KEY, **x)
    assert run().particles.support == (dsmc.Circular(),)
    with pytest.raises(ValueError, match="time"):
        run(times=[0, 2])


@pytest.mark.parametrize("resampler", [COPY, dsmc.ProjectedResampler(), dsmc.DiffusionResampler()])
def test_ancestors_are_the_particles_that_were_copied(resampler):
    class Still(ModelA):
        def transition(self, x, ctx):
            return dsmc.PointMass(x)

    options = {"num_particles": 16, "ess_threshold": 0.7, "save_history": True, "key": KEY}
    solution = dsmc.smc(Still(), YS, resampler=resampler, **options)
    if not resampler.copies_particles:
        assert solution.ancestors is None
        return
    values, ancestors = np.asarray(solution.history.values), np.asarray(solution.ancestors)
    assert len(set(ancestors[1])) < 16
    np.testing.assert_array_equal(values[1:], np.take_along_axis(values[:-1], ancestors[1:], 1))


def hamilton_filter(ys, means, stay, slopes, noise):
    """The exact likelihood given four quarters, and the next mean, over all 32 recent histories."""
    paths = np.array(list(itertools.product((0, 1), repeat=5)))
    move = np.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
    start = np.array([1 - stay[1], 1 - stay[0]]) / (2 - sum(stay))
    weights, total = start[paths[:, 0]] * move[paths[:, :-1], paths[:, 1:]].prod(axis=1), 0
    for t in range(4, len(ys) + 1):
        mean = means[paths[:, 4]] + (ys[t - 4 : t] - means[paths[:, :4]]) @ slopes[::-1]
        if t == len(ys):
            return total, weights @ mean
        weights = weights * stats.norm.pdf(ys[t], mean, noise)
        total, weights = total + np.log(weights.sum()), weights / weights.sum()
        weights = np.repeat(weights.reshape(2, 16).sum(0), 2) * move[paths[:, 3], paths[:, 4]]


def manuals_hamilton():
    source = re.search(r"class Hamilton.*?\n\n\n", (ROOT / "docs/models.md").read_text(), re.DOTALL)
    names = {"dsmc": dsmc, "jax": jax, "jnp": jnp}
    exec(source[0], names)
    return names["Hamilton"], np.loadtxt(
        ROOT / "tutorials/gnp.csv", delimiter=",", skiprows=1, usecols=1
    )


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.lenient
def test_hamiltons_model_is_fitted_and_forecast():
    hamilton, ys = manuals_hamilton()
    exact = lambda model: hamilton_filter(ys, *map(np.asarray, jax.tree.leaves(model)))
    best = hamilton([-0.3588, 1.1635], [0.7547, 0.9041], [0.0135, -0.0575, -0.247, -0.2129], 0.769)
    assert exact(best)[0] == pytest.approx(-181.263, abs=1e-3)

    start = hamilton([-0.5, 1.0], [0.8, 0.8], np.zeros(4), 1.0)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 200))
    options = {"num_steps": 200, "num_particles": 512, "progress": False, "key": KEY}
    fitted = dsmc.fit(start, ys, optimiser, **options).model
    # Within a twentieth of the 95% likelihood-ratio region's depth.
    assert exact(fitted)[0] > -181.263 - stats.chi2.ppf(0.95, 9) / 40

    def run(key):
        solution = dsmc.smc(fitted, ys, num_particles=512, resampler=COPY, key=key)
        future = dsmc.forecast(fitted, solution, num_steps=1, num_paths=256, key=key)
        return solution.increments[4:].sum(), future.observations.mean()

    totals, means = over_keys(run, 100)
    assert_likelihood_is(totals, exact(fitted)[0])
    assert_mean_is(means, exact(fitted)[1])
