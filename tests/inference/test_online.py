"""The online filter keeps its digits over a long run, or says that it cannot."""

import jax
import jax.random as jr
import numpy as np
import pytest

import dsmc

from ..analysis_helpers import build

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
