"""The samplers' kernels make their twins' draws, apart from rare ties in rounding."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

from dsmc._distributions import samplers

from .helpers import each_instruction_set, needs_kernels

pytestmark = [needs_kernels, pytest.mark.native, pytest.mark.slow]

SIZE = 20_003  # no width of vector divides it


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high), SIZE)).astype("float32")


def poisson_case(rng):
    rates = log_uniform(rng, 1e-3, 1e6)
    rates[:8] = 0, -1, np.nan, np.inf, 3e9, 2e9, 10, 9.999
    return samplers.poisson, samplers._poisson, (rates,)


def binomial_case(rng):
    counts, p = log_uniform(rng, 1, 1e7).astype("int32"), log_uniform(rng, 1e-6, 1)
    p = np.where(rng.random(SIZE) < 0.3, 1 - p, p)
    counts[:8], p[:8] = (0, -1, 5, 5, 5, 5, 2**31 - 1, 20), (0.5, 0.5, 0, 1, np.nan, 1.5, 0.9, 0.5)
    return samplers.binomial, samplers._binomial, (counts, p, 1 - p)


def gamma_case(rng):
    kernel = lambda key, d: samplers._draw("gamma", samplers._gamma, d.dtype, key, d)
    return kernel, samplers._gamma, (np.float32(2 / 3) + log_uniform(rng, 1e-3, 1e16),)


@pytest.mark.parametrize("case", [poisson_case, binomial_case, gamma_case])
@pytest.mark.parametrize("shape", [(1, SIZE), (SIZE,), (83, 241)], ids=["one key", "keys", "rows"])
def test_kernels_make_the_twins_draws(case, shape):
    kernel, twin, operands = case(np.random.default_rng(0))
    given = jr.split(jr.key(0), shape[0]), *(jnp.asarray(x).reshape(shape) for x in operands)
    kernel = jax.jit(jax.vmap(kernel))
    assert "dsmc_kernel" in str(jax.make_jaxpr(kernel)(*given))
    expected = np.ravel(jax.jit(jax.vmap(twin))(*given))
    tolerance = 1e-5 * (case is gamma_case)
    for _ in each_instruction_set():
        found = np.ravel(kernel(*given))
        same = np.isclose(found, expected, rtol=tolerance, atol=tolerance)
        assert same[:8].all()
        # An offset of thousands is rounded to about a thousandth, which can change its floor.
        assert np.mean(~same) < 1e-3


def test_a_binomial_never_exceeds_its_count():
    rng = np.random.default_rng(1)
    counts, p = rng.integers(0, 40, 10**6, "int32"), rng.random(10**6, "float32")
    for _ in each_instruction_set():
        draws = np.asarray(samplers.binomial(jr.key(1), *map(jnp.asarray, (counts, p, 1 - p))))
        assert np.all((draws >= 0) & (draws <= counts))


def test_the_gamma_slope_is_that_of_the_quantile_function():
    a, tail = np.meshgrid(np.geomspace(1, 100, 15), [1e-7, 1e-3, 0.3, 0.5, 0.6, 0.99, 1 - 1e-7])
    expected = (stats.gamma.isf(tail, a + 1e-4) - stats.gamma.isf(tail, a - 1e-4)) / 2e-4
    given = [jnp.asarray(x, "float32") for x in (a, stats.gamma.isf(tail, a))]
    for _ in each_instruction_set():
        np.testing.assert_allclose(samplers._gamma_slope(*given), expected, rtol=1e-4)
