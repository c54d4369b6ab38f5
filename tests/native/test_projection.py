"""The default resampler's kernels, against their twins."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dsmc
from dsmc._native import kernel

from .helpers import each_instruction_set, needs_kernels

pytestmark = [needs_kernels, pytest.mark.native]
SLOW = [(13, 1, 0, "float32"), (70, 6, 5, "float64"), (40, 0, 2, "float64")]


@pytest.mark.parametrize(
    ("n", "k", "discrete", "dtype"),
    [(1100, 2, 1, "float32"), *(pytest.param(*case, marks=pytest.mark.slow) for case in SLOW)],
)
def test_the_gradient_is_the_twins(n, k, discrete, dtype, monkeypatch):
    rng = np.random.default_rng(0)
    x = (rng.gamma(2, size=(2, n, k)) @ rng.normal(size=(k, k))).astype(dtype)
    log_weights = rng.normal(0, 0.5, (2, n)).astype(dtype)
    # Few labels would form a lattice, in which rounding decides between equal distances.
    labels = rng.integers(10_000, size=(n, discrete), dtype="int32")
    cotangents = [rng.normal(size=a.shape).astype(dtype) for a in (x, log_weights)]

    def resample(x, log_weights):
        old = dsmc.Particles({"x": x, "labels": jnp.asarray(labels)}, log_weights)
        new = dsmc.ProjectedResampler()(old, key=jr.key(0))
        return [new.values["x"], new.log_weights]

    def gradient():
        jax.clear_caches()
        return jax.jit(lambda *cloud: jax.vjp(jax.vmap(resample), *cloud)[1](cotangents))

    with jax.enable_x64(dtype == "float64"):
        with monkeypatch.context() as patch:
            patch.setattr(kernel, "can_run", lambda *operands: False)
            expected = gradient()(x, log_weights)
        lowered = gradient().lower(x, log_weights)
        assert "dsmc_fit_reverse" in (text := lowered.as_text())
        assert ("dsmc_shape" in text) == (k > 0)
        native, tolerance = lowered.compile(), 1e-7 if dtype == "float64" else 3e-3
        for _ in each_instruction_set():
            for a, b in zip(native(x, log_weights), expected, strict=True):
                np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * abs(b).max(initial=0))
