"""The exact filter and smoother of a linear Gaussian model."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import jax.scipy.linalg as jsl
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from .._core.checks import typechecked
from .._core.context import Context
from .._core.results import RESULTS
from .._core.series import Times, as_arrays, float_dtype, make_contexts, series_length
from .._distributions import trees
from .._distributions.gaussians import flatten
from .._feynman_kac.base import Model
from .._feynman_kac.state_space import AbstractStateSpaceModel, method_name
from .guards import check_times, invalid_times, refuse_if, state_space_model
from .linearise import Linear, Moments, linearise, moments


class KalmanSolution(eqx.Module):
    """What [`dsmc.kalman_filter`][] and [`dsmc.kalman_smoother`][] return.

    **Attributes:**

    - `log_likelihood`, `increments`, `contexts`, `observations`: as in a [`dsmc.Solution`][].
    - `mean`, `variance`: the filtering or smoothing moments, shaped like a state with time first.
    - `covariance`: of the state's elements, concatenated in the order of its leaves.
    """

    log_likelihood: Float[Array, ""]
    increments: Float[Array, " time"]
    mean: PyTree
    variance: PyTree
    covariance: Float[Array, "time d d"]
    contexts: Context
    observations: PyTree


@typechecked
def kalman_filter(
    model: Model,
    ys: PyTree,
    *,
    inputs: PyTree = None,
    times: Times | None = None,
    throw: bool = True,
) -> KalmanSolution:
    """The exact likelihood and filtering moments of a linear Gaussian model. It is differentiable.

    The model must return `Normal` or `MultivariateNormal`, with means that are linear
    in the state and noise that does not depend on it. They may vary with `ctx` in any way. The
    matrices come from automatic differentiation. Each step tests the model at six states, up to
    five standard deviations from the mean, and a model that is not linear there is refused.

    **Arguments:**

    - `ys`, `inputs`, `times`: as for [`dsmc.smc`][]. To forecast, add rows of NaN.
    - `throw`: raise `ValueError` on a failure. If `False`, the results are NaN from that step on.

    **Returns:** a [`dsmc.KalmanSolution`][].
    """
    return _solve(model, ys, inputs, times, throw, False)


@typechecked
def kalman_smoother(
    model: Model,
    ys: PyTree,
    *,
    inputs: PyTree = None,
    times: Times | None = None,
    throw: bool = True,
) -> KalmanSolution:
    """As [`dsmc.kalman_filter`][], but each state's moments are given all the observations.

    From Rauch, Tung and Striebel (1965). Parts of the state may be free of noise.
    """
    return _solve(model, ys, inputs, times, throw, True)


def _solve(
    model: Model, ys: PyTree, inputs: PyTree, times: Times | None, throw: bool, smooth: bool
) -> KalmanSolution:
    model = state_space_model(model, "kalman_smoother" if smooth else "kalman_filter")
    ys = as_arrays("ys", ys)
    contexts = make_contexts(series_length("ys", ys), times, inputs, float_dtype(model, ys))
    if not throw:
        return _run(model, ys, contexts, smooth)[0]
    solution, nonlinear = _run(model, ys, check_times(model, contexts), smooth)
    solution = refuse_if(
        solution,
        nonlinear,
        f"`{type(model).__name__}` is not linear and Gaussian: a mean is not linear in the state, "
        "or a noise depends on it. Use `dsmc.smc` for this model.",
    )
    return refuse_if(solution, ~jnp.isfinite(solution.increments), RESULTS[RESULTS.nan_from_model])


@eqx.filter_jit
def _run(
    model: AbstractStateSpaceModel, ys: PyTree, contexts: Context, smooth: bool
) -> tuple[KalmanSolution, Bool[Array, " time"]]:
    dtype = contexts.time.dtype
    rows = jax.tree.map(lambda y: y.astype(dtype), ys), contexts
    first_y, first_ctx = jax.tree.map(lambda x: x[0], rows)
    like = _blank_state(model, first_y, first_ctx)
    unravel = ravel_pytree(like)[1]

    def linear(method: str, state: Moments, like: PyTree, ctx: Context) -> Linear:
        function, name = getattr(model, method), method_name(model, method)
        return linearise(lambda x: moments(function(unravel(x), ctx), like, name), state)

    def observe(predicted: Moments, y: PyTree, ctx: Context, nonlinear: Array) -> PyTree:
        sensor = linear("observation", predicted, y, ctx)
        state, increment = _update(predicted, sensor, flatten(y))
        nonlinear |= sensor.nonlinear
        failed = nonlinear | invalid_times(ctx) | ~jnp.isfinite(state.mean).all()
        # A factor, so that the gradient is spoilt along with the value.
        factor = jnp.where(failed, jnp.nan, 1).astype(dtype)
        return *jax.tree.map(lambda x: x * factor, (state, increment)), nonlinear

    def step(state: Moments, row: tuple[PyTree, Context]) -> tuple[Moments, PyTree]:
        move = linear("transition", state, like, row[1])
        record = observe(_predict(state, move), *row, move.nonlinear)
        return record[0], (record, move)

    with jax.default_matmul_precision("highest"):
        prior = moments(model.initial(first_ctx), like, method_name(model, "initial"))
        first = observe(prior, first_y, first_ctx, jnp.array(False))
        _, (later, moves) = jax.lax.scan(step, first[0], jax.tree.map(lambda x: x[1:], rows))
        prepend = lambda head, tail: jnp.concatenate([head[None], tail])
        states, increments, nonlinear = jax.tree.map(prepend, first, later)
        mean, covariance = _smooth(states, moves) if smooth else states
    mean, variance = map(jax.vmap(unravel), (mean, jnp.diagonal(covariance, axis1=1, axis2=2)))
    solution = KalmanSolution(
        increments.sum(), increments, mean, variance, covariance, contexts, ys
    )
    return solution, nonlinear


def _blank_state(model: AbstractStateSpaceModel, y: PyTree, ctx: Context) -> PyTree:
    """Zeros shaped like a state, once the model has passed the particle filter's shape checks."""

    def state() -> PyTree:
        x = trees.sample(model.initial(ctx), jr.key(0), method_name(model, "initial"))
        trees.sample(model.transition(x, ctx), jr.key(0), method_name(model, "transition"), like=x)
        trees.log_density(model.observation(x, ctx), y, method_name(model, "observation"))
        return x

    return jax.tree.map(lambda x: jnp.zeros(x.shape, ctx.time.dtype), jax.eval_shape(state))


def _predict(state: Moments, move: Linear) -> Moments:
    return Moments(move.mean, move.matrix @ state.covariance @ move.matrix.T + move.noise)


def _update(state: Moments, sensor: Linear, y: Float[Array, " e"]) -> tuple[Moments, Array]:
    # A missing element becomes an independent unit Gaussian at its mean, which says nothing.
    missing = jnp.isnan(y)
    residual = jnp.where(missing, 0, y - sensor.mean)
    matrix = jnp.where(missing[:, None], 0, sensor.matrix)
    eye = jnp.eye(len(y), dtype=y.dtype)
    noise = jnp.where(missing[:, None] | missing[None, :], eye, sensor.noise)

    root = jnp.linalg.cholesky(matrix @ state.covariance @ matrix.T + noise)
    gain = jsl.cho_solve((root, True), matrix @ state.covariance).T
    white = jsl.solve_triangular(root, residual, lower=True)
    terms = white**2 / 2 + jnp.log(jnp.diag(root)) + math.log(2 * math.pi) / 2
    covariance = _joseph(state.covariance, gain, matrix, noise)
    return Moments(state.mean + gain @ residual, covariance), -jnp.sum(jnp.where(missing, 0, terms))


def _joseph(covariance: Array, gain: Array, matrix: Array, noise: Array) -> Float[Array, "d d"]:
    """A sum of squares. The usual difference loses every digit under a vague prior in float32."""
    kept = jnp.eye(len(covariance), dtype=covariance.dtype) - gain @ matrix
    new = kept @ covariance @ kept.T + gain @ noise @ gain.T
    return (new + new.T) / 2


def _smooth(filtered: Moments, moves: Linear) -> Moments:
    def step(later: Moments, row: tuple[Moments, Linear]) -> tuple[Moments, Moments]:
        state, move = row
        predicted = _predict(state, move)
        gain = state.covariance @ move.matrix.T @ _pseudo_inverse(predicted.covariance)
        covariance = _joseph(state.covariance, gain, move.matrix, move.noise + later.covariance)
        state = Moments(state.mean + gain @ (later.mean - predicted.mean), covariance)
        return state, state

    earlier, last = (jax.tree.map(lambda x, at=at: x[at], filtered) for at in (slice(-1), -1))
    _, smoothed = jax.lax.scan(step, last, (earlier, moves), reverse=True)
    return jax.tree.map(lambda head, last: jnp.concatenate([head, last[None]]), smoothed, last)


def _pseudo_inverse(covariance: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Through the correlations, so that an element in small units is not taken for a constant."""
    variances = jax.lax.stop_gradient(jnp.diag(covariance))
    scales = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    units = jnp.outer(scales, scales)
    rtol = len(scales) * float(jnp.finfo(scales.dtype).eps)
    return jnp.linalg.pinv(covariance / units, rtol=rtol, hermitian=True) / units
