"""The online filter keeps its digits or says that it cannot, and its short cut loses nothing."""

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
import pytest

import dsmc

from ..analysis_helpers import build
from ..helpers import ModelA

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

KEY = jr.key(0)
STILL = dsmc.ParticleFilter(
    build(observation=lambda x, ctx: dsmc.Normal(5.3e6, 0.05)), num_particles=1, ess_threshold=0
)


def test_the_time_and_the_likelihood_do_not_drift():
    first = STILL.init(5.3e6, time=1000.03, key=KEY)
    step = lambda state, _: (STILL.step(state, 5.3e6, dt=0.01), None)
    last, _ = jax.lax.scan(step, first, length=20_000)
    assert last.time == pytest.approx(1200.03, rel=2e-7)
    assert last.log_likelihood == pytest.approx(20_001 * float(first.increment), rel=2e-7)


def test_a_time_that_float32_cannot_advance_is_refused_if_the_model_reads_it():
    STILL.step(STILL.init(5.3e6, time=1.7e9, key=KEY), 5.3e6, dt=1)
    seasonal = build(observation=lambda x, ctx: dsmc.Normal(jax.numpy.sin(ctx.time), 1.0))
    online = dsmc.ParticleFilter(seasonal, num_particles=1, ess_threshold=0)
    with pytest.raises(ValueError, match=r"float32 holds `ctx.time`"):
        online.step(online.init(0.5, time=1.7e9, key=KEY), 0.5, dt=1)


def test_an_observation_is_refused_only_if_rounding_matters_to_the_model():
    with pytest.raises(ValueError, match="float32 holds `y`"):
        STILL.init(5.3e6 + 0.1, key=KEY)
    # Far from the model's mean, but held to many more digits than its noise needs.
    assert np.isfinite(STILL.init(0.1, key=KEY).log_likelihood)


def test_a_plain_call_skips_the_derivative_and_gives_the_values_of_a_transformed_one(monkeypatch):
    pf = dsmc.ParticleFilter(ModelA(0.7), num_particles=16)
    first = pf.init(0.3, key=KEY)
    expected = eqx.filter_jit(pf.step)(first, np.array(0.5))
    monkeypatch.delattr(dsmc.ProjectedResampler, "_copy")
    monkeypatch.delattr(dsmc.ParticleFilter, "_step")
    for y in 0.5, np.array(0.5), jax.numpy.float32(0.5):
        assert eqx.tree_equal(pf.step(first, y), expected, rtol=1e-5, atol=1e-6)
    whole = dsmc.smc(ModelA(0.7), [0.3, 0.5], num_particles=16, key=KEY)
    assert whole.log_likelihood == pytest.approx(float(expected.log_likelihood), rel=1e-5)


def test_a_plain_call_still_raises_every_error():
    def observation(x, ctx):
        return dsmc.Normal(eqx.error_if(x, ctx.time > 5, "Too late."), 1.0)

    pf = dsmc.ParticleFilter(build(observation=observation), num_particles=1, ess_threshold=0)
    state = pf.init(0.0, key=KEY)
    with pytest.raises(eqx.EquinoxRuntimeError, match="Too late"):
        pf.step(state, 1.0, dt=6)
    with pytest.raises(dsmc.FilterError, match="at step 1"):
        pf.step(state, 1.0, dt=-1)
    for y in 1e-60, 1e60:
        with pytest.raises(ValueError, match="float32 cannot hold `y`"):
            pf.step(state, y)
    with pytest.raises(TypeError, match="state"):
        pf.step(state.particles, 1.0)
