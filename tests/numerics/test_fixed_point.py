"""Derivatives through a fixed point, against its closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dsmc._numerics.fixed_point import follow


def exact(a):
    return a * jnp.sqrt(a) + jnp.sqrt(a)


def implicit(a, rate):
    """The fixed point is √a. At a rate above 1, plain iteration would move away from it."""

    def round_(x):
        return x + rate * (a / x - x), a * x + x

    return follow(round_, jax.lax.stop_gradient(jnp.sqrt(a)))


@pytest.mark.parametrize("rate", [0.3, 1.5])
def test_two_orders_of_derivatives_in_both_modes(rate, x64):
    def derivatives(f):
        each = lambda a: (f(a), jax.grad(f)(a), jax.jacfwd(f)(a), jax.grad(jax.grad(f))(a))
        return jax.jit(jax.vmap(each))(jnp.array([0.5, 3.0]))

    np.testing.assert_allclose(derivatives(lambda a: implicit(a, rate)), derivatives(exact), 5e-4)


def test_a_derivative_that_is_not_finite_stays_so():
    assert np.isnan(jax.jit(jax.grad(lambda a: jnp.nan * implicit(a, 0.3)))(2.0))
