"""What a filter and its gradient would ask of a GPU or a TPU. Neither is needed to find out."""

import itertools
import re

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.extend import core, source_info_util

import dsmc
from dsmc._native import library
from dsmc._numerics import blocks, random
from dsmc._numerics.attention import attend

from .test_every_path import PAIRS, YS, Plane

EYE = np.eye(2, dtype="float32")
linear = lambda plane: dsmc.models.LinearGaussian(plane.a * EYE, EYE, EYE, EYE)
FILTERS = PAIRS | {"ensemble": (dsmc.EnsembleKalman, None), "linear": (linear, None)}
QUICK = "default", "bootstrap"


@pytest.fixture(scope="module", autouse=True)
def _traced_as_on_an_accelerator():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(library, "status", lambda: library.Status(None, "JAX only"))
        jax.clear_caches()
        yield


def equations(jaxpr):
    """At every depth, apart from the branches that only a CPU takes."""
    for equation in jaxpr.eqns:
        yield equation
        platforms = equation.params.get("branches_platforms") or itertools.repeat(None)
        for body, platform in zip(core.jaxprs_in_params(equation.params), platforms, strict=False):
            yield from () if platform == ("cpu",) else equations(body)


def longest_loop(traced):
    return max(x.params["length"] for x in equations(traced.jaxpr) if x.primitive.name == "scan")


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in FILTERS]
)
def test_no_callback_no_loop_over_particles_and_no_coarse_product(name):
    def run(a):
        wrap, resampler = FILTERS[name]
        options = {"num_particles": 8192, "resampler": resampler, "throw": False}
        return dsmc.smc(wrap(Plane(a)), YS, key=jr.key(0), **options).log_likelihood

    both, a = jax.jit(jax.value_and_grad(run)), jnp.float32(0.7)
    program = jax.export.export(both, platforms=("cuda", "tpu"))(a).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|dsmc_)|is_host_transfer", program)
    # A CPU's blocks of attention would take 256 trips.
    traced = both.trace(a)
    assert longest_loop(traced) < 128
    products = [x for x in equations(traced.jaxpr) if x.primitive.name == "dot_general"]
    coarse = [x for x in products if "HIGHEST" not in str(x.params["precision"])]
    # Those with no place are in JAX's own derivative of a QR factorisation.
    assert {source_info_util.summarize(x.source_info) for x in coarse} <= {""}


def test_larger_blocks_give_the_same_attention(monkeypatch):
    monkeypatch.setattr(blocks, "_ACCELERATOR_NUMBERS", 2**19)
    x = np.random.default_rng(0).normal(size=(1000, 2)).astype("float32")
    traced = jax.jit(attend).trace(x, x, x[:, 0], x)
    assert longest_loop(traced) == 2
    shares = np.exp(x @ x.T + x[:, 0], dtype=float)
    expected = shares @ x / shares.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(jax.jit(attend)(x, x, x[:, 0], x)[0], expected, atol=1e-4)


def test_the_generator_is_jaxs_own():
    draw = lambda source: str(jax.make_jaxpr(lambda key: source.split(key, 3))(jr.key(0)))
    assert draw(random) == draw(jr)
