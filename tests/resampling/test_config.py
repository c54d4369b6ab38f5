import copy
import tomllib

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import dsmc
from dsmc._resampling.diffusion.settings import DIFFRAX_SOLVERS
from dsmc._training.optimisers import _OPTIMISERS


def test_a_toml_table_names_a_solver_and_nested_references():
    config = tomllib.loads("""
        kind = "diffusion"
        solver = "heun"
        horizon = inf
        [reference]
        kind = "interval"
        lower = 0
        upper = 2
        base = {kind = "mixture", num_components = 3}
    """)
    before = copy.deepcopy(config)
    reference = dsmc.TransformedReference(dsmc.Interval(0, 2), dsmc.MixtureReference(3))
    expected = dsmc.DiffusionResampler(diffrax.Heun(), reference=reference)
    assert dsmc.resampler_from_config(config) == expected
    assert config == before


@pytest.mark.parametrize("solver", DIFFRAX_SOLVERS)
def test_each_named_diffrax_solver_is_accepted(solver):
    config = {"kind": "diffusion", "solver": solver, "horizon": 2, "stochastic": solver == "shark"}
    assert type(dsmc.resampler_from_config(config).solver).__name__.lower() == solver
    arguments = {name: value for name, value in config.items() if name != "kind"}
    assert dsmc.DiffusionResampler(**arguments) == dsmc.resampler_from_config(config)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({}, "'optimal_transport'"),
        ("soft", "table with a `kind`"),
        ({"kind": "sinkhorn"}, "'sinkhorn'.*'optimal_transport'"),
        ({"kind": ["soft"]}, "'soft'"),
        ({"kind": "systematic", "alpha": 1}, "'alpha'.*'kind'"),
        ({"kind": "diffusion", "steps": 4}, "'steps'.*'num_steps'"),
        ({"kind": "diffusion", "solver": "rk9"}, "'rk9'.*'tweedie'.*'heun'"),
        ({"kind": "diffusion", "reference": {"kind": "cauchy"}}, "'mixture'"),
        ({"kind": "diffusion", "reference": {"kind": "interval", "lower": 0}}, "`upper`"),
        ({"kind": "diffusion", "reference": {"kind": "positive", "base": "x"}}, "'full'"),
        ({"kind": "diffusion", "reference": {"kind": "mixture", "num_components": 0}}, "least 1"),
        ({"kind": "diffusion", "reference": {"kind": "mixture", "background": 0}}, "background"),
        ({"kind": "soft", "alpha": 1.5}, "`alpha`"),
        ({"kind": "soft", "alpha": "0.5"}, "`alpha`"),
        ({"kind": "soft", "scheme": "best"}, "'stratified'"),
        ({"kind": "gumbel", "temperature": 0}, "`temperature`"),
        ({"kind": "kernel", "bandwidth": 0}, "`bandwidth`"),
        ({"kind": "kernel", "gradient": "implicit"}, "'score'"),
        ({"kind": "optimal_transport", "epsilon": float("nan")}, "`epsilon`"),
        ({"kind": "optimal_transport", "tolerance": 0}, "`tolerance`"),
        ({"kind": "optimal_transport", "max_steps": 2.5}, "`max_steps`"),
        ({"kind": "optimal_transport", "relative": "no"}, "`relative`"),
        ({"kind": "optimal_transport", "gradient": "exact"}, "'unrolled'"),
        *[
            ({"kind": kind, "gradient_discount": 1.1}, "`gradient_discount`")
            for kind in ["stop_gradient", "gumbel", "kernel", "optimal_transport"]
        ],
    ],
)
def test_a_bad_resampler_config_is_refused(config, message):
    with pytest.raises(ValueError, match=message):
        dsmc.resampler_from_config(config)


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
