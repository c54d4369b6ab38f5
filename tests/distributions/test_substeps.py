"""Substeps, covariates and compartments."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest

import dsmc
from dsmc._core.supports import MovingCounts
from dsmc._distributions import trees

from ..helpers import assert_mean_is

KEYS = jr.split(jr.key(0), 20_000)


def context(dt, time=2.0):
    return dsmc.Context(jnp.asarray(1), jnp.asarray(time), jnp.asarray(dt))


def test_substeps_count_restart_and_clip():
    def step(x, ctx):
        new = {"steps": x["steps"] + 1, "area": x["area"] + (ctx.time - ctx.dt / 2) * ctx.dt}
        return dsmc.PointMass(new | {name: x[name] - ctx.dt for name in ("stock", "debt")})

    def cross(dt):
        x = {"steps": 7, "area": 1.0, "stock": 0.5, "debt": 0.5}
        options = {"accumulators": "steps", "non_negative": ["stock"], "max_substeps": 12}
        substeps = dsmc.Substeps(step, x, context(dt), max_step_size=0.1, **options)
        return trees.sample_scored(substeps, jr.key(0), "test")

    dts = np.array([0, 0.05, 0.3, 0.31, 1.2, 1.3], np.float32)
    end, score = jax.jit(jax.vmap(cross))(dts)
    np.testing.assert_array_equal(end["steps"][:-1], [0, 1, 3, 4, 12])
    dts[-1] = np.nan
    np.testing.assert_allclose(end["area"], 1 + (4 - (2 - dts) ** 2) / 2, rtol=1e-5)
    np.testing.assert_allclose(end["stock"], np.maximum(0.5 - dts, 0), rtol=1e-5)
    np.testing.assert_allclose(end["debt"], 0.5 - dts, rtol=1e-5)
    np.testing.assert_array_equal(score, 0 * dts)
    with pytest.raises(ValueError, match="needs 13 substeps"):
        cross(1.3)


def test_a_long_gap_takes_as_many_substeps_as_it_needs():
    def end(rate, dt):
        step = lambda x, ctx: dsmc.PointMass(x * (1 - rate * ctx.dt))
        substeps = dsmc.Substeps(step, 1.0, context(dt, dt), max_step_size=0.25)
        return substeps.sample(jr.key(0))

    counts = np.array([0, 3, 128, 129, 1000, 4096])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(end), (None, 0)))(2.0**-10, counts / 4)
    np.testing.assert_allclose(values, (1 - 2.0**-12) ** counts, rtol=1e-4)
    np.testing.assert_allclose(slopes, -counts / 4 * (1 - 2.0**-12) ** (counts - 1), rtol=1e-4)


@pytest.mark.slow
def test_an_sde_in_nested_substeps_has_independent_noise_and_both_derivatives():
    def end(rate, key):
        fields = lambda t, x, _: -rate * x, lambda t, x, _: 1.0
        euler = lambda x, ctx: dsmc.SDEStep(*fields, x, ctx, num_substeps=1)
        inner = lambda x, ctx: dsmc.Substeps(euler, x, ctx, max_step_size=0.125, max_substeps=4)
        return dsmc.Substeps(inner, 1.0, context(1.0), max_step_size=0.5, max_substeps=3).sample(
            key
        )

    both = lambda key: (*jax.value_and_grad(end)(0.8, key), jax.jacfwd(end)(0.8, key))
    x, backward, forward = np.asarray(jax.jit(jax.vmap(both))(KEYS))
    assert_mean_is(x, 0.9**8)
    assert_mean_is((x - 0.9**8) ** 2, sum(0.81**i for i in range(8)) / 8)
    assert_mean_is(backward, -(0.9**7))
    np.testing.assert_allclose(forward, backward, atol=1e-5)


def test_covariates_interpolate_within_their_grid_and_are_not_trained():
    grid, table = np.array([0.0, 0.1, 3.0]), pd.DataFrame({"rain": [1, 3, -2]})
    times = np.array([-0.1, 0.0, 0.05, np.nextafter(np.float32(0.1), 0), 2.0, 3.0, 3.1], np.float32)
    at = lambda **options: jax.jit(jax.vmap(dsmc.Covariates(grid, table, **options).__call__))(
        times
    )
    expected = np.interp(times, grid, table.rain, np.nan, np.nan)
    np.testing.assert_allclose(at()["rain"], expected, atol=1e-5)
    np.testing.assert_array_equal(
        at(interpolation="constant")["rain"][:-1], [np.nan, 1, 1, 3, 3, -2]
    )
    trained, _ = dsmc.split_parameters(
        {"table": dsmc.Covariates(grid, table), "slope": jnp.ones(())}
    )
    assert list(trained) == ["slope"]


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 1, 1], [1, 2, 3], "increasing"),
        ([0, 1, 2], [1, 2], "2 rows"),
        ([0, 1, 2], [1, np.nan, 3], "missing"),
        (1.7e9 + 60 * np.arange(3), [1, 2, 3], "float32"),
    ],
)
def test_bad_covariates_are_refused(times, values, message):
    with pytest.raises(ValueError, match=message):
        dsmc.Covariates(times, values)


@pytest.mark.slow
def test_compartments_have_the_euler_multinomial_moments_and_their_slopes():
    def weighted(theta, key):
        move, die, arrive, sigma = theta
        rates = {("A", "B"): move, ("A", None): die, (None, "C"): arrive, ("D", "A"): 1.0}
        x = {"A": 30, "B": 0.0, "C": 0, "D": 8, "moved": 2, "other": 0.5}
        options = {"noise": {("D", "A"): sigma}, "counters": {"moved": ("A", "B")}}
        step = dsmc.CompartmentStep(rates | {("B", "C"): 0.0}, x, context(0.5), **options)
        x, score = trees.sample_scored(step, key, "test")
        a, b, c, d, moved, other = (x[name].astype(float) for name in sorted(x))
        return jnp.exp(score) * jnp.array([a + d, b, c, d, moved - b, other, b * (a + d - 8)])

    def exact(theta):
        move, die, arrive, sigma = theta
        stay = np.exp(-(move + die) / 2)
        go = (1 - stay) * move / (move + die)
        waiting = 8 * (1 + sigma**2) ** (-0.5 / sigma**2)
        return np.array([30 * stay + 8, 30 * go, arrive / 2, waiting, 2, 0.5, 30 * 29 * stay * go])

    theta = np.array([1.5, 0.5, 6.0, 0.9])
    both = lambda key: jax.jacfwd(lambda t: (weighted(t, key),) * 2, has_aux=True)(theta)
    slopes, values = jax.jit(jax.vmap(both))(KEYS)
    assert_mean_is(values, exact(theta))
    expected = np.stack([(exact(theta + h) - exact(theta)) / 1e-7 for h in 1e-7 * np.eye(4)], 1)
    assert_mean_is(slopes, expected)


def test_bad_counts_and_rates_give_a_nan_score_and_empty_ones_a_finite_slope():
    def score(rate, count):
        x = {"A": jnp.array([count, 1.0]), "B": jnp.zeros(2)}
        step = dsmc.CompartmentStep({("A", "B"): rate}, x, context(1.0))
        return trees.sample_scored(step, jr.key(0), "test")[1]

    rates, counts = np.array([[0, 5], [1, 0], [1e9, 5], [-1, 5], [np.nan, 5], [1, 2.5], [1, -1]]).T
    scores, slopes = jax.jit(jax.vmap(jax.value_and_grad(score)))(rates, counts)
    np.testing.assert_array_equal(scores, [0] * 3 + [np.nan] * 4)
    assert np.isfinite(slopes[:3]).all()


def test_misspelt_names_are_refused():
    x, ctx, rates = {"S": 9, "I": 1}, context(1.0), {("S", "I"): 1.0}
    with pytest.raises(ValueError, match="'R' is not in the state"):
        dsmc.CompartmentStep({("I", "R"): 1.0}, x, ctx)
    with pytest.raises(ValueError, match="has no rate"):
        dsmc.CompartmentStep(rates, x, ctx, noise={("I", "S"): 1.0})
    with pytest.raises(ValueError, match="entry of its own"):
        dsmc.CompartmentStep(rates, x, ctx, counters={"I": ("S", "I")})
    step = lambda x, ctx: dsmc.PointMass(x)
    with pytest.raises(ValueError, match="Its entries are I, S"):
        dsmc.Substeps(step, x, ctx, max_step_size=1, accumulators=["cases"]).sample(jr.key(0))


def test_substeps_declare_the_support_of_their_step():
    x, ctx = {"S": 9.0, "I": 1.0, "water": 0.5, "heat": 0.0}, context(1.0)
    step = lambda x, ctx: dsmc.CompartmentStep({("S", "I"): 1.0}, x, ctx)
    substeps = dsmc.Substeps(step, x, ctx, max_step_size=1, non_negative=["S", "water"])
    whole = MovingCounts()
    assert substeps.support == {"S": whole, "I": whole, "water": dsmc.NonNegative(), "heat": None}
