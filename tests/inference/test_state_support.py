"""Filters of states that are not points of ℝᵈ, against a grid or a closed form."""

import warnings

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import dsmc

from ..analysis_helpers import SYSTEMATIC, build
from ..helpers import assert_likelihood_is, assert_mean_is, kalman, over_keys

KEY = jr.key(0)
wrap = lambda angle: (angle + np.pi) % (2 * np.pi) - np.pi


def on_a_grid(start, kernel, likelihoods):
    """The log-likelihood, and each step's filtering distribution."""
    total, found, p = 0.0, [], start
    for likelihood in likelihoods:
        p = p * likelihood
        total += np.log(p.sum())
        found.append(p / p.sum())
        p = kernel @ found[-1]
    return total, np.array(found)


def runs(model, ys, count=40, num_particles=128, **options):
    run = lambda key: dsmc.smc(model, ys, num_particles=num_particles, key=key, **options)
    return over_keys(run, count)


ANGLES = np.pi + np.linspace(-0.2, 0.2, 8)
COMPASS = np.c_[np.cos(ANGLES), np.sin(ANGLES)]
sensor = lambda x, ctx: dsmc.Normal(jnp.array([jnp.cos(x), jnp.sin(x)]), 0.2)


@pytest.mark.slow
def test_a_heading_that_crosses_the_cut():
    model = build(
        lambda ctx: dsmc.Simulator(lambda key: wrap(np.pi + 0.2 * jr.normal(key))),
        lambda x, ctx: dsmc.Simulator(lambda key: wrap(x + 0.1 * jr.normal(key))),
        sensor,
        dsmc.Circular(),
    )
    grid, width = np.linspace(-np.pi, np.pi, 600, endpoint=False, retstep=True)
    exact, filtered = on_a_grid(
        stats.norm.pdf(wrap(grid - np.pi), 0, 0.2) * width,
        stats.norm.pdf(wrap(grid[:, None] - grid), 0, 0.1) * width,
        [stats.norm.pdf(y, np.c_[np.cos(grid), np.sin(grid)], 0.2).prod(1) for y in COMPASS],
    )
    means = np.angle(filtered @ np.exp(1j * grid))
    found = runs(model, COMPASS)
    assert_likelihood_is(found.log_likelihood, exact)
    assert np.abs(found.mean).max() <= np.float32(np.pi)
    assert_mean_is(wrap(found.mean - means), 0)
    assert_mean_is(found.variance, np.sum(filtered * wrap(grid - means[:, None]) ** 2, axis=1))


@pytest.mark.slow
def test_smoothing_forecasts_and_plots_of_an_angle_are_those_of_its_unwrapped_form():
    def results(support, turn):
        model = build(
            lambda ctx: dsmc.Simulator(lambda key: turn(np.pi + 0.2 * jr.normal(key))),
            lambda x, ctx: dsmc.Normal(turn(x), 0.1),
            sensor,
            support,
        )
        options = {"num_particles": 64, "resampler": SYSTEMATIC, "save_history": True}
        solution = dsmc.smc(model, COMPASS, key=KEY, **options)
        paths = dsmc.smooth_paths(model, solution, num_paths=50, key=KEY)
        ahead = dsmc.forecast(model, solution, num_steps=2, num_paths=50, key=KEY)
        axes = dsmc.plot.bands(solution, data=turn(ANGLES)), dsmc.plot.smoothed(paths, solution)
        lines = [line.get_ydata() for ax in axes for line in ax.lines]
        lines += [ax.collections[0].get_paths()[0].vertices[:, 1] for ax in axes]
        plt.close("all")
        frame = dsmc.to_frame(paths, quantiles=[0.1])
        assert max(np.ptp(line) for line in lines) < 1.5
        return [
            *lines,
            ahead.quantiles().states,
            frame.state_mean,
            frame["state_q0.1"],
            frame.state_sd,
        ]

    for found, expected in zip(
        results(dsmc.Circular(), wrap), results(None, lambda x: x), strict=True
    ):
        # The two kinds of mean differ by a sixth of the third central moment.
        np.testing.assert_allclose(wrap(np.asarray(found) - np.asarray(expected)), 0, atol=2e-3)


STOCK = build(
    lambda ctx: dsmc.LogNormal(0.0, 1.0),
    lambda x, ctx: dsmc.LogNormal(0.8 * jnp.log(x), 0.6),
    lambda x, ctx: dsmc.LogNormal(jnp.log(x), 0.7),
)
LOGS = np.array([-1.0, 0.5, -2.0, -1.5, 1.0])


@pytest.mark.core
def test_a_log_normal_state_is_known_to_be_positive():
    found = runs(STOCK, np.exp(LOGS))
    assert_likelihood_is(found.log_likelihood, kalman(LOGS, 0.8, 0.36, 0.49)[0] - LOGS.sum())
    ax = dsmc.plot.bands(jax.tree.map(lambda x: x[0], found), levels=[0.999])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() > 0
    plt.close("all")


@pytest.mark.slow
def test_an_extinct_population_stays_extinct():
    def grow(x, key):
        return jnp.maximum(x + 0.5 * jnp.sqrt(x) * jr.normal(key), 0)

    model = build(
        lambda ctx: dsmc.PointMass(0.5),
        lambda x, ctx: dsmc.Simulator(lambda key: grow(x, key)),
        support=dsmc.NonNegative(),
    )
    ys, edges = np.zeros(20), np.linspace(0, 3, 601) ** 2
    grid = np.r_[0, (edges[1:] + edges[:-1]) / 2, 0.5]
    below = stats.norm.cdf(edges[:, None], grid, 0.5 * np.sqrt(grid) + 1e-30)
    kernel = np.vstack([np.diff(below, axis=0, prepend=0), 0 * grid])
    kernel[:, 0] = grid == 0
    exact, _ = on_a_grid(grid == 0.5, kernel, stats.norm.pdf(ys[:, None], grid))
    # A few of the zeros are lost at each resampling. Clipping at 0 would cost ten times as much.
    assert_mean_is(runs(model, ys).log_likelihood, exact, bias=0.05)


def deaths(support=None):
    return build(
        lambda ctx: {"alive": dsmc.PointMass(40.0), "drift": dsmc.Normal(0.0, 1.0)},
        lambda x, ctx: {
            "alive": dsmc.Simulator(lambda key: x["alive"] - jnp.floor(3 * jr.uniform(key))),
            "drift": dsmc.Normal(x["drift"], 1.0),
        },
        lambda x, ctx: dsmc.Normal(x["alive"], 2.0),
        support,
    )


COUNTS = np.array([40.0, 38.0, 39.0, 35.0])


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_whole_numbers_held_as_floats_get_a_warning(transform):
    options = {"num_particles": 16, "resampler": dsmc.DiffusionResampler()}
    run = transform(lambda key: dsmc.smc(deaths(), COUNTS, **options, key=key).log_likelihood)
    with pytest.warns(dsmc.DiscreteStateWarning, match=r"^`state\['alive'\]` holds whole"):
        run(KEY).block_until_ready()


@pytest.mark.slow
def test_declaring_them_discrete_ends_the_warning_and_the_bias():
    grid = np.arange(41)
    kernel = np.isin(grid - grid[:, None], [0, 1, 2]) / 3
    exact, _ = on_a_grid(grid == 40, kernel, stats.norm.pdf(COUNTS[:, None], grid, 2))
    with warnings.catch_warnings(action="error", category=dsmc.DiscreteStateWarning):
        found = runs(deaths({"alive": dsmc.Discrete(), "drift": None}), COUNTS)
    assert_likelihood_is(found.log_likelihood, exact)
    assert np.all(found.particles.values["alive"] % 1 == 0)


def test_a_state_outside_its_declared_support_is_a_failure():
    model = build(lambda ctx: dsmc.PointMass(0.1), support=dsmc.Positive())
    with pytest.raises(
        dsmc.FilterError, match=r"step 1. `state` is outside the Positive"
    ) as caught:
        dsmc.smc(model, LOGS, num_particles=16, resampler=SYSTEMATIC, key=KEY)
    assert caught.value.result == dsmc.RESULTS.outside_support


def test_quantiles_of_counts_are_counts():
    paths = dsmc.Paths(jnp.array([[0], [1], [5], [9]]), None, jnp.zeros(1), 4)
    assert paths.quantiles([0.3, 0.6]).states.ravel().tolist() == [1, 5]
    assert dsmc.to_frame(paths, quantiles=[0.6])["state_q0.6"].tolist() == [5]
