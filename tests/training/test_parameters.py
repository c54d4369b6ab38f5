import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jaxtyping import Array, Float

import dsmc
from dsmc import split_parameters

from ..helpers import ModelA


class Part(eqx.Module):
    rate: jax.Array = dsmc.parameter(dsmc.Interval(0.0, 2.0), default=0.5)
    offset: jax.Array = dsmc.parameter(frozen=True, default=3.0)


class Whole(eqx.Module):
    parts: list = eqx.field(default_factory=lambda: [Part(), Part()])
    table: dict = eqx.field(default_factory=lambda: {"x": jnp.ones(2), "none": None, "n": 4})
    counts: jax.Array = eqx.field(default_factory=lambda: jnp.arange(3))
    network: eqx.nn.Linear = eqx.field(default_factory=lambda: eqx.nn.Linear(2, 2, key=jr.key(0)))


class Proposal(dsmc.AbstractProposal):
    gain: jax.Array = dsmc.parameter(default=0.5)

    def initial(self, y, ctx):
        return dsmc.Normal(self.gain * y, 1.0)

    def transition(self, x, y, ctx):
        return self.initial(y, ctx)


def test_every_float_array_has_a_dotted_name():
    parts = [f"parts.{i}.{field}" for i in (0, 1) for field in ("rate", "offset")]
    names = [*parts, "table.x", "network.weight", "network.bias"]
    assert list(dsmc.named_parameters(Whole())) == names


def test_wrappers_leave_names_alone():
    names = lambda model: list(dsmc.named_parameters(model))
    assert names(dsmc.Marginal(ModelA())) == ["a"]
    guided = dsmc.Tempered(dsmc.Guided(ModelA(), Proposal()), 0.5)
    assert names(guided) == ["a", "proposal.gain", "power"]


def test_a_name_shared_with_a_wrapper_is_spelt_out():
    class Powered(ModelA):
        power: jax.Array = dsmc.parameter(default=2.0)

    named = dsmc.named_parameters(dsmc.Tempered(Powered(), 0.5))
    assert named == {"model.a": 1, "model.power": 2, "power": 0.5}


def test_declarations_hold_at_any_depth():
    free, rebuild = split_parameters(Whole())
    assert not any("offset" in name for name in free)
    assert free["parts.1.rate"] == pytest.approx(np.log(0.5 / 1.5))
    moved = rebuild(jax.tree.map(lambda x: x + 100, free))
    assert 1.99 < moved.parts[1].rate < 2
    assert (moved.parts[1].offset, moved.table["n"], moved.counts[2]) == (3, 4, 2)


def test_the_longest_name_wins():
    constraints = {"parts": None, "table": dsmc.Positive()}
    free, _ = split_parameters(Whole(), constraints, ["parts", "network"], ["parts.0"])
    expected = {"parts.0.rate": 0.5, "parts.0.offset": 3.0, "table.x": [0.0, 0.0]}
    assert {name: x.tolist() for name, x in free.items()} == expected


@given(st.floats(0.001, 1.999))
def test_splitting_and_rebuilding_changes_nothing(rate):
    free, rebuild = split_parameters(Part(rate))
    assert rebuild(free).rate == pytest.approx(rate, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Part(), {"frozen": ["rat"]}, "'rat'.*Choose from 'rate', 'offset'"),
        (Part(), {"constraints": {"x": None}}, "`constraints` names 'x'"),
        (Part(), {"frozen": "rate"}, "list of names"),
        (Part(), {"frozen": ["rate"]}, "All are frozen"),
        (Part(), {"frozen": ["rate"], "unfrozen": ["rate"]}, "in both"),
        (Part(), {"constraints": {"rate": dsmc.Positive}}, "must be an instance"),
        (Part(2.0), {}, "'rate' starts at 2.*strictly inside.*Interval"),
        (Part(-1.0), {"constraints": {"rate": dsmc.Positive()}}, "strictly inside.*Positive"),
        (ModelA(np.nan), {}, "'a' starts at nan"),
        ({"a": 1.0}, {}, "not a Python number"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        split_parameters(model, **options)


class Plain(eqx.Module):
    a: jax.Array = dsmc.parameter(default=1.0)
    bare: jax.Array = np.arange(2)[0]
    shaped: Float[Array, " n"] = None
    quoted: "jax.Array" = None
    number: float = 2.0


@pytest.mark.parametrize(
    "given", [{"bare": 1.5}, {"bare": 2}, {"shaped": np.arange(2)}, {"quoted": [0.5, 1.0]}]
)
def test_a_number_in_an_arrays_field_is_refused_unless_it_is_frozen(given):
    with pytest.raises(ValueError, match=f"'{min(given)}.*float array.*`frozen`"):
        split_parameters(Plain(**given))
    assert list(split_parameters(Plain(**given), frozen=[*given])[0]) == ["a"]


def test_shares_stay_on_the_simplex_and_have_a_multinomials_errors():
    class Shares(ModelA):
        a: jax.Array = dsmc.parameter(dsmc.Simplex(), default=(0.2, 0.3, 0.5))

    class Counts(dsmc.AbstractLikelihood):
        is_exact = True

        def increments(self, model, ys, contexts, *, length, key):
            return jnp.log(model.a)[ys]

    ys, expected = np.repeat([0, 1, 2], [60, 30, 10]), np.array([0.6, 0.3, 0.1])
    model = dsmc.fit(Shares(), ys, likelihood=Counts(), progress=False).model
    np.testing.assert_allclose(model.a, expected, atol=0.003)
    errors = dsmc.standard_errors(model, ys, likelihood=Counts())["a"]
    np.testing.assert_allclose(errors, np.sqrt(expected * (1 - expected) / 100), rtol=0.03)
    with pytest.raises(ValueError, match=r"inside its constraint Simplex\(\)"):
        split_parameters(Shares((0.5, 0.5, 0.5)))
    with pytest.raises(TypeError, match="The constraint on 'a' must be"):
        split_parameters(Shares(), {"a": dsmc.Discrete()})
