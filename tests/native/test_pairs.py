"""The sums over pairs of particles, against all the pairs written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dsmc._resampling.diffusion.narrowing import pair_sums

from .helpers import each_instruction_set, needs_kernels

pytestmark = [needs_kernels, pytest.mark.native]
RATES = np.array([0.3, 4.0])


def written_out(z, weights):
    gaps = z[:, None] - z[None]
    squares = jnp.sum(gaps**2, axis=2)
    counts = jnp.stack([jnp.outer(weights, weights) * jnp.exp(-r * squares) for r in (0.3, 4.0)])
    products = jnp.einsum("sij,ijc,ije->sce", counts, gaps, gaps).reshape(2, -1)
    return jnp.concatenate([products, counts.sum(axis=(1, 2))[:, None]], axis=1)


@pytest.mark.parametrize(
    ("n", "d", "dtype"),
    [(37, 2, "float32")]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [(2, 1, "float32"), (9, 3, "float32"), (64, 4, "float32"), (21, 16, "float64")]
    ],
)
def test_the_sums_and_their_derivatives_in_both_modes(n, d, dtype):
    rng = np.random.default_rng(0)
    shapes = (n, d), (n,), (2, d * d + 1)
    z, weights, cotangent = (rng.random(shape).astype(dtype) for shape in shapes)

    def with_derivatives(sums):
        def run(*cloud):
            value, pull = jax.vjp(sums, *cloud)
            return value, *pull(cotangent), jax.jvp(sums, cloud, cloud)[1]

        return jax.jit(run)

    with jax.enable_x64(dtype == "float64"):
        expected = with_derivatives(written_out)(z, weights)
        native = with_derivatives(lambda *cloud: pair_sums(*cloud, RATES))
        assert "dsmc_pairs_reverse" in native.lower(z, weights).as_text()
        tolerance = 1e-10 if dtype == "float64" else 1e-4
        for _ in each_instruction_set():
            for a, b in zip(native(z, weights), expected, strict=True):
                np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.abs(b).max())
