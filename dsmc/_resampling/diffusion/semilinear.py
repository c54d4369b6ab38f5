"""The drift Au + f(t, u), and the functions of A that exponential solvers need."""

from collections.abc import Callable

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import lineax as lx
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree, Real

Linear = ArrayLike | lx.AbstractLinearOperator
Time = float | int | Real[Array | np.ndarray, ""]
VectorField = Callable[[Time, PyTree, PyTree], PyTree]


class SemilinearField(eqx.Module):
    linear: Linear
    nonlinear: VectorField

    def __call__(self, t: Time, y: PyTree, args: PyTree) -> PyTree:
        if isinstance(self.linear, lx.AbstractLinearOperator):
            product = self.linear.mv(y)
        else:
            product = jax.tree.map(lambda leaf: self.linear * leaf, y)
        return jax.tree.map(jnp.add, product, self.nonlinear(t, y, args))


class SemilinearTerm(dfx.ODETerm):
    """A Diffrax drift term with separate linear and nonlinear parts: (Au + f(t, u, args)) dt.

    The exponential solvers, such as [`dsmc.JentzenKloeden`][], need this split. Any other Diffrax
    solver treats it as an ordinary `ODETerm`.

    **Arguments:**

    - `linear`: A. It is a number, an array that multiplies the state elementwise, or a Lineax
        operator.
    - `nonlinear`: the function f, with arguments `(t, u, args)`.
    """

    def __init__(self, linear: Linear, nonlinear: VectorField):
        self.vector_field = SemilinearField(linear, nonlinear)


class ElementwiseStep(eqx.Module):
    """Applies functions of hA to a vector, for an A that multiplies elementwise."""

    exponent: Array

    def exp(self, y: PyTree) -> PyTree:
        return self._times(jnp.exp(self.exponent), y)

    def phi(self, multiple: float, y: PyTree) -> PyTree:
        """φ(z) = (eᶻ − 1)/z at z = `multiple`·hA."""
        return self._times(_phi(multiple * self.exponent), y)

    def noise(self, multiple: float, y: PyTree) -> PyTree:
        """Gives a Brownian increment the variance of ∫ exp(`multiple`·As) dW over the step."""
        return self._times(jnp.sqrt(_phi(2 * multiple * self.exponent)), y)

    @staticmethod
    def _times(factor: Array, y: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: factor.astype(leaf.dtype) * leaf, y)


class MatrixStep(eqx.Module):
    """The same for a matrix A."""

    exponent: Array

    def exp(self, y: PyTree) -> PyTree:
        vector, unravel = ravel_pytree(y)
        return unravel(jsl.expm(self.exponent) @ vector)

    def phi(self, multiple: float, y: PyTree) -> PyTree:
        # exp([[Z, v], [0, 0]]) holds φ(Z)v in its last column, even if Z is singular.
        vector, unravel = ravel_pytree(y)
        top = jnp.concatenate([multiple * self.exponent, vector[:, None]], axis=1)
        return unravel(jsl.expm(jnp.pad(top, ((0, 1), (0, 0))))[:-1, -1])

    def noise(self, multiple: float, y: PyTree) -> PyTree:
        # The integral's mean given the increment. No one factor matches its whole covariance.
        return self.phi(multiple, y)


LinearStep = ElementwiseStep | MatrixStep


def linear_step(linear: Linear, h: Time) -> LinearStep:
    if isinstance(linear, lx.AbstractLinearOperator):
        return MatrixStep(linear.as_matrix() * h)
    return ElementwiseStep(jnp.asarray(h * linear))


def _phi(z: Array) -> Array:
    safe = jnp.where(z == 0, 1, z)
    return jnp.where(z == 0, 1 + z / 2, jnp.expm1(safe) / safe)
