import jax.numpy as jnp
import numpy as np
import pytest

import dsmc
from dsmc._training.optimisers import _OPTIMISERS

pytestmark = pytest.mark.lenient  # Optax promotes its step count


def steps(config, gradient, count):
    optimiser, x = dsmc.optimiser_from_config(config), jnp.ones(2)
    state, taken = optimiser.init(x), []
    for _ in range(count):
        update, state = optimiser.update(jnp.array(gradient), state, x)
        taken.append(-update)
    return np.array(taken)


@pytest.mark.parametrize("kind", _OPTIMISERS)
def test_each_optimiser_goes_downhill(kind):
    assert np.all(steps({"kind": kind, "learning_rate": 0.1}, [3.0, 4.0], 2).sum(axis=0) > 0)


def test_clipping_comes_before_the_optimiser_and_its_own_arguments_apply():
    config = {"kind": "sgd", "learning_rate": 2, "momentum": 0.5, "clip_norm": 1}
    np.testing.assert_allclose(steps(config, [3.0, 4.0], 2), [[1.2, 1.6], [1.8, 2.4]], rtol=1e-6)


@pytest.mark.parametrize(
    ("schedule", "early"),
    [("linear", 0.7525), ("cosine", 0.01 + 0.99 * (1 + 0.5**0.5) / 2), ("exponential", 0.1**0.5)],
)
def test_schedules_decay_and_then_hold(schedule, early):
    config = {"kind": "sgd", "learning_rate": 1.0, "schedule": schedule, "decay_steps": 4}
    rates = steps(config, [1.0, 1.0], 6)[[0, 1, 4, 5], 0]
    np.testing.assert_allclose(rates, [1, early, 0.01, 0.01], rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kind": "chain"}, "'adam'"),
        ({"lr": 0.1}, "'lr'.*'learning_rate'.*'clip_norm'"),
        ({"learning_rate": -1}, "`learning_rate`"),
        ({"clip_norm": 0}, "`clip_norm`"),
        ({"b1": 1.0}, "`b1`"),
        ({"nesterov": "false"}, "`nesterov`"),
        ({"kind": "sgd", "momentum": "high"}, "cannot run"),
        ({"schedule": "step"}, "'cosine'"),
        ({"schedule": "cosine"}, "`decay_steps`"),
        ({"decay_steps": 10}, "need a `schedule`"),
    ],
)
def test_a_bad_optimiser_config_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        dsmc.optimiser_from_config({"kind": "adam", "learning_rate": 0.1} | changes)
