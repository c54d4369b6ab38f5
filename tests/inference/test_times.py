"""Times are used, or refused. They are never ignored."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest

import dsmc

from ..analysis_helpers import build
from ..helpers import ModelA, assert_likelihood_is, assert_mean_is, kalman, over_keys

KEY, YS = jr.key(0), np.array([0.5, 1.0, -0.5, 0.2, 2.0])
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 1, 2, 300, 301], "D")


class Walk(ModelA):
    def transition(self, x, ctx):
        return dsmc.Normal(x, self.a * jnp.sqrt(ctx.dt))


def trace(model, ys, **options):
    run = lambda: dsmc.smc(model, ys, num_particles=2, ess_threshold=0, key=KEY, **options)
    return jax.eval_shape(run).log_likelihood


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        [1, 2, 3, 7, 8],
        pd.date_range("2020", periods=5)[::-1],
    ],
)
def test_an_uneven_index_is_refused(index):
    for ys in pd.Series(YS, index), {"y": pd.DataFrame({"y": YS}, index)}:
        with pytest.raises(ValueError, match=r"index of `ys.*`times`"):
            dsmc.kalman_filter(Walk(), ys)


def test_an_even_index_is_accepted():
    regular = [pd.date_range("2020-01-02", periods=5, freq=x) for x in ("MS", "B", "h")]
    for index in (
        *regular,
        regular[0] + pd.Timedelta(days=14),
        list(regular[1]),
        list("abcde"),
        range(1990, 2000, 2),
    ):
        found = dsmc.kalman_filter(ModelA(), pd.Series(YS, index)).log_likelihood
        assert found == pytest.approx(kalman(YS)[0], rel=1e-5)


def test_uneven_times_need_a_model_that_reads_them():
    uneven, match = np.array([0, 1, 2, 9, 10.0]), r"`ModelA` never reads `ctx.dt`"
    for model in ModelA(), dsmc.Auxiliary(ModelA()):
        with pytest.raises(ValueError, match=match):
            trace(model, YS, times=uneven)
    with pytest.raises(ValueError, match=match):
        dsmc.simulate(ModelA(), times=uneven, key=KEY)
    months = dsmc.kalman_filter(ModelA(), YS, times=np.cumsum([0, 31, 28, 31, 30]))
    with pytest.raises(ValueError, match=match):
        dsmc.forecast(ModelA(), months, times=[500.0], num_paths=2, key=KEY)
    assert trace(Walk(), YS, times=uneven).shape == ()


def test_unix_times_in_float32_need_a_model_that_reads_only_their_steps():
    times = 1.7e9 + 60 * np.arange(5)
    assert trace(Walk(), YS, times=times).shape == ()
    seasonal = build(observation=lambda x, ctx: dsmc.Normal(x + jnp.sin(ctx.time), 1.0))
    with pytest.raises(ValueError, match=r"`ctx.time`.*jax_enable_x64"):
        trace(seasonal, YS, times=times)


@pytest.mark.parametrize("block_size", [pytest.param(None, marks=pytest.mark.slow), 8])
def test_marginal_at_tied_times(block_size):
    times = np.array([0, 1, 1, 1, 3.0])
    exact = lambda a: kalman(YS, q=a**2 * np.diff(times, prepend=0))[0]

    def run(a, key):
        model = dsmc.Marginal(Walk(a), block_size=block_size)
        return dsmc.smc(model, YS, times=times, num_particles=256, key=key).log_likelihood

    values, slopes = over_keys(lambda key: jax.value_and_grad(run)(0.5, key), 100)
    assert_likelihood_is(values, exact(0.5))
    assert_mean_is(slopes, (exact(0.501) - exact(0.499)) / 0.002)


def test_absurd_sizes_are_refused_at_once():
    with pytest.raises(ValueError, match="`num_particles` is 10000000000, and the limit"):
        dsmc.smc(ModelA(), YS, num_particles=10**10, key=KEY)
    with pytest.raises(ValueError, match=r"`num_steps`.*limit"):
        dsmc.simulate(ModelA(), num_steps=10**10, key=KEY)
