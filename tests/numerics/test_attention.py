"""The blocked kernel against the textbook softmax."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dsmc._numerics.attention import attend
from dsmc._numerics.exponential import exp_of_logits


def textbook(queries, keys, bias, values):
    logits = queries @ keys.T + bias[None]
    return jax.nn.softmax(logits) @ values, jax.nn.logsumexp(logits, axis=1)


def inputs(m, n, d, e):
    rng = np.random.default_rng(0)
    bias = np.where(np.arange(n) % 7 == 3, -np.inf, rng.normal(size=n))
    arrays = rng.normal(size=(m, d)), rng.normal(size=(n, d)), bias, rng.normal(size=(n, e))
    return tuple(map(jnp.asarray, arrays))


def loss(kernel):
    return lambda *args: sum(jnp.sum(jnp.sin(out)) for out in kernel(*args))


def assert_close(found, expected, tolerance):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance * np.max(np.abs(b), initial=1))


@pytest.mark.parametrize(
    "shape", [(5, 6, 1, 1), (701, 803, 3, 3), (701, 803, 9, 5), (40, 30, 2, 0)], ids=str
)
def test_values_and_every_derivative(shape):
    both = lambda kernel: jax.jit(lambda *a: (kernel(*a), jax.grad(loss(kernel), range(4))(*a)))
    found = both(attend)(*inputs(*shape))
    with jax.enable_x64():
        expected = both(textbook)(*inputs(*shape))
        assert_close(both(attend)(*inputs(*shape)), expected, 1e-12)
    assert_close(found, expected, 1e-4)


@pytest.mark.parametrize("d", [2, 6])
@pytest.mark.slow
def test_forward_mode_and_second_derivatives(d):
    queries, keys, bias, values = inputs(130, 140, d, d)
    along = lambda kernel: lambda s: loss(kernel)(s * queries, s * keys, bias, s * values)
    plain = lambda *args: attend(*args, forward_mode=True)
    assert_close(jax.jacfwd(along(plain))(0.5), jax.grad(along(textbook))(0.5), 1e-4)
    assert_close(jax.hessian(along(attend))(0.5), jax.hessian(along(textbook))(0.5), 1e-4)


def test_the_polynomial_exponential_is_good_to_rounding():
    x = np.linspace(-80, 1, 2**16, dtype="float32").reshape(256, 256)
    error = np.abs(jax.jit(exp_of_logits)(x) / np.exp(x.astype(float)) - 1)
    assert np.all(error < 2 * np.finfo("float32").eps * (2 + np.abs(x)))
    x[0, :3] = -np.inf, -1e30, np.nan
    np.testing.assert_array_equal(jax.jit(exp_of_logits)(x)[0, :3], [0, 0, np.nan])
