import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
from scipy import stats

import dsmc

from ..analysis_helpers import SYSTEMATIC
from ..helpers import assert_likelihood_is, assert_mean_is, over_keys

TIMES = np.array([0.0, 0.3, 0.3, 1.5, 1.6, 3.0])
YS = np.array([0.5, 1.0, 0.8, -0.7, np.nan, 1.2])


class OrnsteinUhlenbeck(dsmc.AbstractStateSpaceModel):
    rate: jax.Array = dsmc.parameter(default=0.8)
    scale: jax.Array = dsmc.parameter(default=1.2)

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        drift, diffusion = lambda t, x, _: -self.rate * x, lambda t, x, _: self.scale
        return dsmc.SDEStep(drift, diffusion, x, ctx, solver=dfx.Heun())

    def observation(self, x, ctx):
        return dsmc.Normal(x, 0.7)


def exact(rate=0.8, scale=1.2):
    seen = ~np.isnan(YS)
    s, t = np.meshgrid(TIMES[seen], TIMES[seen])
    start, stationary = np.exp(-rate * (s + t)), scale**2 / (2 * rate)
    covariance = start + stationary * (np.exp(-rate * abs(s - t)) - start)
    return stats.multivariate_normal.logpdf(YS[seen], cov=covariance + 0.49 * np.eye(seen.sum()))


def context(dt, time=2.0, inputs=None):
    return dsmc.Context(jnp.asarray(1), jnp.asarray(time), jnp.asarray(dt), inputs)


def draws(step, count=4000):
    return jax.jit(jax.vmap(lambda key: step.sample(key)))(jr.split(jr.key(0), count))


@pytest.mark.core
@pytest.mark.slow
def test_likelihood_over_uneven_times():
    options = {"num_particles": 256, "times": TIMES, "resampler": SYSTEMATIC}
    run = lambda key: dsmc.smc(OrnsteinUhlenbeck(), YS, key=key, **options).log_likelihood
    assert_likelihood_is(over_keys(run, 200), exact())


@pytest.mark.slow
def test_gradient_under_vmap_and_adaptive_resampling():
    options = {"num_particles": 256, "times": TIMES, "ess_threshold": 0.5}
    slope = eqx.filter_grad(lambda m, key: dsmc.smc(m, YS, key=key, **options).log_likelihood)
    keys = jr.split(jr.key(0), 100)
    slopes = jax.jit(jax.vmap(slope, in_axes=(None, 0)))(OrnsteinUhlenbeck(), keys)
    assert_mean_is(slopes.rate, (exact(rate=0.8001) - exact(rate=0.7999)) / 2e-4)
    assert_mean_is(slopes.scale, (exact(scale=1.2001) - exact(scale=1.1999)) / 2e-4)


@pytest.mark.parametrize(
    ("solver", "growth"), [(dfx.Euler(), 0.0), (dfx.ItoMilstein(), 0.0), (dfx.Heun(), 0.125)]
)
def test_the_solver_decides_between_ito_and_stratonovich(solver, growth):
    still, noise = lambda t, x, _: 0.0, lambda t, x, _: 0.5 * x
    step = dsmc.SDEStep(still, noise, jnp.ones(()), context(1.0), solver=solver, num_substeps=40)
    assert_mean_is(draws(step), np.exp(growth))


@pytest.mark.parametrize("wrap", [jnp.asarray, lx.MatrixLinearOperator])
def test_a_matrix_mixes_noises(wrap):
    mix = jnp.array([[1.0, 0.0, 0.5], [1.0, 1.0, 0.0]])
    still, noise = lambda t, x, _: 0.0, lambda t, x, _: wrap(mix)
    x = np.asarray(
        draws(dsmc.SDEStep(still, noise, jnp.zeros(2), context(2.0), solver=dfx.ShARK()))
    )
    assert_mean_is(x[:, :, None] * x[:, None, :], 2 * np.asarray(mix @ mix.T))


def test_dict_states_see_the_time_and_inputs():
    drift = lambda t, x, push: {"clock": t, "walk": push}
    noise = lambda t, x, _: {"clock": 0.0, "walk": 1.0}
    x = {"clock": jnp.zeros(()), "walk": jnp.zeros(2)}
    end = draws(dsmc.SDEStep(drift, noise, x, context(0.5, inputs=3.0), solver=dfx.Heun()))
    np.testing.assert_allclose(end["clock"], (2**2 - 1.5**2) / 2, rtol=1e-5)
    moves = np.asarray(end["walk"]) - 1.5
    assert_mean_is(moves[:, :, None] * moves[:, None, :], 0.5 * np.eye(2))


def test_no_time_means_no_move_and_float32_stays(x64):
    def end(scale):
        field = lambda t, x, _: scale * x
        return dsmc.SDEStep(field, field, jnp.float32(3), context(0.0)).sample(jr.key(0))

    value, slope = jax.value_and_grad(end)(2.0)
    assert (value, slope, value.dtype) == (3, 0, np.float32)


def test_refusals():
    field, ctx = lambda t, x, _: jnp.ones(3), context(1.0)
    with pytest.raises(ValueError, match="SDE solver"):
        dsmc.SDEStep(field, field, jnp.ones(3), ctx, solver=dfx.Tsit5())
    with pytest.raises(ValueError, match=r"shape \(3,\); expected the state's shape, \(2,\)"):
        dsmc.SDEStep(field, field, jnp.ones(2), ctx).sample(jr.key(0))
    with pytest.raises(ValueError, match="floats"):
        dsmc.SDEStep(field, field, jnp.ones(3, int), ctx).sample(jr.key(0))
