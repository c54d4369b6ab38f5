from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._core.bijections import PositiveDefinite
from .._core.checks import check_count
from .._core.context import Context
from .._core.parameters import parameter
from .._core.series import float_dtype
from .._distributions.built_in import MultivariateNormal
from .._feynman_kac.state_space import AbstractStateSpaceModel
from .._numerics.attention import matmul
from ._checks import Numbers, check_parameters, check_start, input_vector


class LinearGaussian(AbstractStateSpaceModel):
    """A general linear Gaussian model: x′ = Ax + Bu + N(0, Q), and y = Hx + N(0, R).

    Here x′ is the next state, and u holds that step's `inputs`. The Kalman filter is exact for this
    model, so fit it with `exact=True`.

    Times must be spaced by 1. If a step has no observation, give it a row of NaN.

    Any matrix may be given as a number, meaning that multiple of the identity, or as a vector,
    meaning a diagonal matrix. It is stored, and trained, as a full matrix.

    **Arguments:**

    - `transition_matrix`: A.
    - `state_covariance`: Q. If it is singular, it must be frozen in a fit.
    - `observation_matrix`: H.
    - `observation_covariance`: R.
    - `initial_mean`, `initial_covariance`: the moments of the first state. They are not trained. A
        covariance of 0 means that the first state is known.
    - `input_matrix`: B. Omit it if there are no inputs.
    - `state_size`, `observation_size`: the lengths of x and y. They are needed only if the other
        arguments' shapes do not determine them. The state's defaults to 1, and the observation's
        defaults to the state's.
    """

    needs_unit_steps: ClassVar[bool] = True

    transition_matrix: Float[Array, "d d"] = parameter()
    state_covariance: Float[Array, "d d"] = parameter(PositiveDefinite())
    observation_matrix: Float[Array, "e d"] = parameter()
    observation_covariance: Float[Array, "e e"] = parameter(PositiveDefinite())
    initial_mean: Float[Array, " d"] = parameter(frozen=True)
    initial_covariance: Float[Array, "d d"] = parameter(PositiveDefinite(), frozen=True)
    input_matrix: Float[Array, "d inputs"] = parameter()

    def __init__(
        self,
        transition_matrix: Numbers = 0.9,
        state_covariance: Numbers = 1.0,
        observation_matrix: Numbers = 1.0,
        observation_covariance: Numbers = 1.0,
        initial_mean: Numbers = 0.0,
        initial_covariance: Numbers = 1.0,
        input_matrix: Numbers | None = None,
        *,
        state_size: int | None = None,
        observation_size: int | None = None,
    ):
        a, q = jnp.asarray(transition_matrix), jnp.asarray(state_covariance)
        h, r = jnp.asarray(observation_matrix), jnp.asarray(observation_covariance)
        mean, p = jnp.asarray(initial_mean), jnp.asarray(initial_covariance)
        b = None if input_matrix is None else jnp.asarray(input_matrix)
        d = _size("state_size", state_size, [a, q, mean, p, h.T, b], 1)
        e = _size("observation_size", observation_size, [h, r], d)
        self.transition_matrix = _matrix(a, d, d)
        self.state_covariance = _matrix(q, d, d)
        self.observation_matrix = _matrix(h, e, d)
        self.observation_covariance = _matrix(r, e, e)
        self.initial_mean = mean if mean.ndim else jnp.full(d, mean)
        self.initial_covariance = _matrix(p, d, d)
        self.input_matrix = jnp.zeros((d, 0), float_dtype(a)) if b is None else _matrix(b, d, d)

    def __check_init__(self):
        d, e = len(self.transition_matrix), len(self.observation_matrix)
        check_parameters(
            self,
            ["state_covariance", "initial_covariance"],
            transition_matrix=(d, d),
            state_covariance=(d, d),
            observation_matrix=(e, d),
            observation_covariance=(e, e),
            initial_mean=(d,),
            initial_covariance=(d, d),
            input_matrix=(d, self.input_matrix.shape[1]),
        )

    def check_data(self, ys: PyTree) -> None:
        h = self.observation_matrix
        covariance = h @ self.initial_covariance @ h.T + self.observation_covariance
        remedy = "Set `initial_mean` and `initial_covariance` to cover the first observations."
        check_start(ys, h @ self.initial_mean, jnp.diag(covariance), remedy)

    def initial(self, ctx: Context) -> MultivariateNormal:
        return MultivariateNormal(self.initial_mean, self.initial_covariance)

    def transition(self, x: Float[Array, " d"], ctx: Context) -> MultivariateNormal:
        inputs = input_vector(ctx, self.input_matrix.shape[1], "input_matrix")
        mean = matmul(self.transition_matrix, x) + matmul(self.input_matrix, inputs)
        unit_step = jnp.abs(ctx.dt - 1) < 1e-4
        return MultivariateNormal(jnp.where(unit_step, mean, jnp.nan), self.state_covariance)

    def observation(self, x: Float[Array, " d"], ctx: Context) -> MultivariateNormal:
        return MultivariateNormal(matmul(self.observation_matrix, x), self.observation_covariance)


def _size(name: str, given: int | None, arrays: list[Array | None], default: int) -> int:
    shown = [len(array) for array in arrays if array is not None and array.ndim]
    size = given if given is not None else [*shown, default][0]
    check_count(name, size)
    if given is not None and any(length != given for length in shown):
        raise ValueError(f"`{name}` is {given}, but the arrays have sizes {shown}. Leave it out.")
    return size


def _matrix(value: Array, rows: int, columns: int) -> Array:
    if value.ndim == 0:
        return value * jnp.eye(rows, columns, dtype=value.dtype)
    return jnp.diag(value) if value.ndim == 1 else value
