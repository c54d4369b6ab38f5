"""NaN that is harmless reaches no gradient, and any other is traced to its method and leaf."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dsmc

from ..analysis_helpers import SYSTEMATIC, build
from ..helpers import ModelA

KEY, YS = jr.key(0), np.array([1.0, 2.0, 3.0])
NAN_AT_TWO = {"u": np.array([0, 0, np.nan])}
slow = lambda *values, id: pytest.param(*values, marks=pytest.mark.slow, id=id)


def run(model, ys=YS, **options):
    return dsmc.smc(
        model, ys, **{"num_particles": 16, "resampler": SYSTEMATIC, "key": KEY} | options
    )


def slope(mean, ys, inputs):
    def log_likelihood(beta, inputs):
        model = build(observation=lambda x, ctx: dsmc.Normal(mean(beta, ctx.inputs), 1.0))
        return run(model, ys, inputs=inputs, ess_threshold=0, throw=False).log_likelihood

    return jax.jit(jax.value_and_grad(log_likelihood))(0.3, inputs)


@pytest.mark.parametrize("shape", [(4,), (2, 2)], ids=["whole rows", "part of a row"])
def test_a_covariate_may_be_missing_where_the_observation_is(shape):
    ys, us = np.reshape([1.0, np.nan, 0.3, 3.1], shape), np.reshape([0.5, np.nan, -1, 2], shape)
    _, found = slope(lambda beta, u: beta * u, ys, us)
    assert found == pytest.approx(np.nansum(us * (ys - 0.3 * us)), rel=1e-5)


@pytest.mark.slow
def test_a_missing_covariate_is_not_made_up_for_an_element_that_is_observed():
    ys, us = np.array([[1.0, np.nan]]), np.array([[np.nan, 1.0]])
    assert np.isnan(slope(lambda beta, u: beta * u, ys, us)[0])
    # This model has a meaning of its own for NaN.
    _, found = slope(lambda beta, u: beta * jnp.nan_to_num(u, nan=2), ys, us)
    assert found == pytest.approx(2 * (1 - 0.3 * 2))


class Lost(dsmc.AbstractProposal):
    def initial(self, y, ctx):
        return dsmc.Normal(y, 1.0)

    def transition(self, x, y, ctx):
        return dsmc.Normal(y, -1.0)


PAIR = lambda ctx: {"a": dsmc.Normal(0.0, 1.0), "b": dsmc.Poisson(1.0)}
SEE_A = lambda x, ctx: dsmc.Normal(x["a"], 1.0)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        pytest.param(
            build(
                observation=lambda x, ctx: {
                    "p": dsmc.Normal(x, 1),
                    "q": dsmc.Normal(ctx.inputs["u"], 1),
                }
            ),
            {"ys": {"p": YS, "q": YS}, "inputs": NAN_AT_TWO},
            r"step 2. `Custom.observation` .* for `ys\['q'\]`.*`inputs\['u'\]` is NaN",
            id="observation",
        ),
        slow(
            ModelA(np.nan),
            {},
            r"step 1. `ModelA.transition` .* `state`.*`model.a` is NaN",
            id="parameter",
        ),
        slow(
            build(PAIR, lambda x, ctx: PAIR(ctx) | {"b": dsmc.Poisson(ctx.inputs["u"])}, SEE_A),
            {"inputs": NAN_AT_TWO},
            r"step 2. `Custom.transition` returned an invalid count .* `state\['b'\]`",
            id="count",
        ),
        slow(
            build(lambda ctx: dsmc.Normal(0.0, -1.0)),
            {"initial_time": -1},
            r"step 0. `Custom.initial` returned NaN",
            id="initial",
        ),
        slow(
            dsmc.Guided(ModelA(), Lost()),
            {},
            r"step 1. `Lost.transition` returned NaN",
            id="proposal",
        ),
        slow(
            build(
                lambda ctx: dsmc.LogNormal(0.0, 3.0),
                lambda x, ctx: dsmc.Simulator(lambda key: jnp.sqrt(x)),
            ),
            {"resampler": dsmc.KernelResampler(), "ys": YS * np.nan},
            r"step 1. `Custom.transition` returned NaN.*resampler moved them.*`state_support`",
            id="moved",
        ),
    ],
)
def test_nan_is_traced_to_its_method_leaf_and_step(model, options, message):
    with pytest.raises(dsmc.FilterError, match=message):
        run(model, **options)


@pytest.mark.parametrize(
    "counts",
    [
        pytest.param(lambda log_rate: dsmc.Poisson(log_rate=log_rate), id="built in"),
        slow(
            lambda log_rate: dsmc.Simulator(lambda key: jr.poisson(key, jnp.exp(log_rate))),
            id="simulator",
        ),
    ],
)
def test_a_count_that_is_drawn_from_nan_is_refused(counts):
    model = build(observation=lambda x, ctx: counts(x + ctx.inputs["u"]))
    solution = run(build(), inputs={"u": np.zeros(3)})
    message = r"step 2: `Custom.observation` returned an invalid count.*`inputs\['u'\]` is NaN"
    with pytest.raises(ValueError, match=message):
        dsmc.forecast(model, solution, inputs=NAN_AT_TWO, num_paths=4, key=KEY)
    with pytest.raises(ValueError, match=message):
        dsmc.simulate(model, inputs=NAN_AT_TWO, key=KEY)
