"""Smoothing of a model that can only be simulated, against Gaussian conditioning."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dsmc

STEPS = 60
YS = np.random.default_rng(0).normal(0, 1.5, STEPS).astype("float32")


class Simulated(dsmc.AbstractStateSpaceModel):
    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Simulator(lambda key: 0.8 * x + 0.6 * jr.normal(key))

    def observation(self, x, ctx):
        return dsmc.Normal(x, 1.0)


def given(count):
    """Every state's mean and variance, given the first `count` observations."""
    prior = 0.8 ** np.abs(np.subtract.outer(range(STEPS), range(STEPS)))
    gain = prior[:, :count] @ np.linalg.inv(prior[:count, :count] + np.eye(count))
    return gain @ YS[:count], np.diag(prior - gain @ prior[:count])


def solve(n, ys=YS, resampler=dsmc.SystematicResampler(), **options):  # noqa: B008
    options |= {"resampler": resampler, "save_history": True}
    return dsmc.smc(Simulated(), ys, num_particles=n, key=jr.key(0), **options)


@pytest.mark.heavy
@pytest.mark.parametrize(("steps", "lag"), [(6, None), (STEPS, 1), (STEPS, 7)])
def test_each_state_is_drawn_given_the_observations_up_to_its_lag(steps, lag):
    solution = solve(50_000, np.where(np.arange(STEPS) < steps, YS, 0), length=steps)
    paths = dsmc.smooth_paths(Simulated(), solution, num_paths=1000, lag=lag, key=jr.key(1))
    states, size = np.asarray(paths.states), lag or steps
    for t in range(steps):
        seen = steps - max((steps - 1 - t) // size - 1, 0) * size
        mean, variance = (x[t] for x in given(seen))
        distinct = 1 / np.sum((np.unique(states[:, t], return_counts=True)[1] / 1000) ** 2)
        assert abs(states[:, t].mean() - mean) < 4 * np.sqrt(variance / distinct)
        assert abs(states[:, t].var() / variance - 1) < 4 * np.sqrt(2 / distinct)
    if lag is None:
        assert np.all(states[:, steps:] == states[:, steps - 1 : steps])


@pytest.mark.heavy
def test_a_long_series_gets_a_lag_of_its_own():
    ys = np.tile(YS, 20)
    paths = dsmc.smooth_paths(Simulated(), solve(400, ys), num_paths=200, key=jr.key(1)).states
    prior = 0.8 ** np.abs(np.subtract.outer(range(len(ys)), range(len(ys))))
    gain = np.linalg.solve(prior + np.eye(len(ys)), prior)
    scores = (np.asarray(paths) - gain @ ys) / np.sqrt(np.diag(gain))
    # Two lines have merged with a probability of at most 2 / √400, or 1 if they are never renewed.
    assert np.mean(scores.mean(axis=0) ** 2) < 0.1
    assert 0.9 < scores.var(axis=0).mean() < 1.05


def test_paths_that_merge_within_a_few_steps_are_reported():
    with pytest.warns(dsmc.ConvergenceWarning, match="merged.*more particles"):
        dsmc.smooth_paths(Simulated(), solve(3), num_paths=16, key=jr.key(1))


def test_a_lag_needs_ancestors():
    solution, options = (
        solve(8, YS[:3], resampler=dsmc.DiffusionResampler()),
        {"num_paths": 4, "key": jr.key(1)},
    )
    with pytest.raises(ValueError, match=r"ancestors.*copies particles"):
        dsmc.smooth_paths(Simulated(), solution, lag=2, **options)
    with pytest.raises(ValueError, match="lag"):
        dsmc.smooth_paths(Simulated(), solution, lag=0, **options)
    level = dsmc.models.LocalLevel()
    with pytest.raises(ValueError, match="Kalman filter has none"):
        dsmc.smooth_paths(level, dsmc.kalman_filter(level, jnp.ones(3)), lag=2, **options)
