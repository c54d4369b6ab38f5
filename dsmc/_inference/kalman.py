"""The exact filter and smoother of a linear Gaussian model."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._core import loops
from .._core.checks import typechecked
from .._core.context import Context, initial_context
from .._core.errors import throw_if_failed
from .._core.results import RESULTS, fail_if, first_failure
from .._core.series import Times
from .._distributions import trees
from .._distributions.built_in import LogNormal, Normal
from .._distributions.gaussians import flatten, unflatten
from .._distributions.linearise import Linear, gaussian, linearise
from .._feynman_kac.base import Model, has_uneven_steps
from .._feynman_kac.missing import observation_context
from .._feynman_kac.state_space import AbstractStateSpaceModel, blank_state, draw_state, method_name
from .._numerics.factors import Factor, triangularise
from .._numerics.roots import with_finite_roots
from .guards import state_space_model
from .kalman_steps import Belief, Innovation, predict, step_back, update
from .times import as_rows, invalid_times


class KalmanSolution(eqx.Module):
    """The result of [`dsmc.kalman_filter`][] or [`dsmc.kalman_smoother`][].

    **Attributes:**

    - `mean`, `variance`: the filtering or smoothing moments of the state. They have the state's
        PyTree structure, with time as the first axis.
    - `covariance`: the state's full covariance, of shape `(time, d, d)`. Its rows follow the
        state's leaves, flattened and concatenated in PyTree order.
    - `predicted`: the distribution of each element of the observation, given all earlier steps. It
        has a `Normal` or a `LogNormal` for each leaf of the observations, with time as the first
        axis.
    - `residuals`: each element's one-step prediction error, divided by its standard deviation, or
        NaN where it is missing. If the model is right, each element's residuals are independent
        standard Gaussians over time.
    - `log_likelihood`, `increments`, `contexts`, `observations`, `length`, `result`, `failed_step`:
        as in a [`dsmc.Solution`][].
    """

    log_likelihood: Float[Array, ""]
    increments: Float[Array, " time"]
    mean: PyTree
    variance: PyTree
    covariance: Float[Array, "time d d"]
    contexts: Context
    observations: PyTree
    predicted: PyTree = None
    residuals: PyTree = None
    result: RESULTS = eqx.field(default_factory=lambda: RESULTS.successful)
    failed_step: Int[ArrayLike, ""] = -1
    # Forecasts start from this, as a root of the rounded `covariance` may have lost its digits.
    _last_root: Float[Array, "d d"] | None = eqx.field(default=None, repr=False)

    @property
    def length(self) -> int:
        return self.increments.shape[-1]


@typechecked
def kalman_filter(
    model: Model,
    ys: PyTree,
    *,
    inputs: PyTree = None,
    times: Times | None = None,
    initial_time: ArrayLike | None = None,
    throw: bool = True,
) -> KalmanSolution:
    """Computes the exact likelihood and filtering distributions of a linear Gaussian model.

    It takes the same model as [`dsmc.smc`][], and extracts the matrices by automatic
    differentiation. The results are differentiable. To fit a model with it, pass `exact=True` to
    [`dsmc.fit`][].

    The model's distributions must be `Normal`, `MultivariateNormal` or `PointMass`, and the
    observation's may also be `LogNormal`. Their locations must be linear in the state, and their
    noise must not depend on it. Both may depend on `ctx` in any way, and covariances may be
    singular.

    Linearity is checked at every step, at six states up to five standard deviations from the mean.
    If the check fails, so does the filter, with `RESULTS.not_linear`.

    **Arguments:**

    - `model`: a state-space model that meets these conditions.
    - `ys`, `inputs`, `times`, `initial_time`: as in [`dsmc.smc`][]. To get exact forecasts, append
        rows of NaN to `ys`.
    - `throw`: whether a failure raises [`dsmc.FilterError`][]. If `False`, the results are NaN from
        the failed step on.

    **Returns:** a [`dsmc.KalmanSolution`][].
    """
    model = state_space_model(model, "kalman_filter")
    return _checked(solve(model, *as_rows(model, ys, inputs, times, initial_time), False), throw)


@typechecked
def kalman_smoother(
    model: Model,
    ys: PyTree,
    *,
    inputs: PyTree = None,
    times: Times | None = None,
    initial_time: ArrayLike | None = None,
    throw: bool = True,
) -> KalmanSolution:
    """Computes the exact distribution of each state of a linear Gaussian model, given all the data.

    The arguments, and the conditions on the model, are those of [`dsmc.kalman_filter`][]. Parts of
    the state may have no noise.

    From Rauch, Tung and Striebel (1965).

    **Returns:** a [`dsmc.KalmanSolution`][], whose `mean`, `variance` and `covariance` are
    conditioned on the whole series.
    """
    model = state_space_model(model, "kalman_smoother")
    return _checked(solve(model, *as_rows(model, ys, inputs, times, initial_time), True), throw)


def kalman_increments(
    model: Model, ys: PyTree, contexts: Context, length: Int[Array, ""] | None = None
) -> tuple[Float[Array, " time"], RESULTS, Int[Array, ""]]:
    """The increments, the result and the failed step. Rows past `length` are padding."""
    run = _filter(state_space_model(model, "KalmanLikelihood"), ys, contexts, length)
    return run.innovations.increment * run.validity, run.result, run.failed_step


@jax.default_matmul_precision("highest")
def draw_last(solution: KalmanSolution, num_paths: int, key: PRNGKeyArray) -> PyTree:
    """Exact draws of the last state."""
    mean, root = jax.tree.map(lambda x: x[-1], solution.mean), solution._last_root
    assert root is not None
    noise = jr.normal(key, (num_paths, len(root)), root.dtype)
    return jax.vmap(lambda z: unflatten(flatten(mean) + root @ z, mean))(noise)


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def draw_paths(
    model: AbstractStateSpaceModel, solution: KalmanSolution, num_paths: int, key: PRNGKeyArray
) -> PyTree:
    """Exact draws of whole paths, by backward sampling (Carter and Kohn, 1994)."""
    run = _filter(model, solution.observations, solution.contexts)
    centres = run.states.centre

    def step(later: Array, row: tuple) -> tuple[Array, Array]:
        factor, move, shift, key = row
        change, factor = step_back(factor, move, later)
        change += factor.root @ jr.normal(key, later.shape, later.dtype)
        return change + shift[:, None], change

    start = jnp.zeros((centres.shape[1], num_paths), centres.dtype)
    rows = *_backward_rows(run), jr.split(key, len(centres))
    changes = loops.scan(step, start, rows, reverse=True)[1]
    paths = (centres[..., None] + changes) * run.validity[-1]
    return jax.vmap(jax.vmap(lambda x: unflatten(x, run.like)), in_axes=2)(paths)


def _checked(solution: KalmanSolution, throw: bool) -> KalmanSolution:
    failure = solution.result, jnp.asarray(solution.failed_step)
    return throw_if_failed(solution, *failure) if throw else solution


class _Run(NamedTuple):
    """`moves[j]` leaves step j. `validity` is 1, and NaN from a failure on."""

    like: PyTree
    logged: list[bool]
    states: Belief
    innovations: Innovation
    moves: Linear
    validity: Float[Array, " time"]
    result: RESULTS
    failed_step: Int[Array, ""]


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def solve(
    model: AbstractStateSpaceModel, ys: PyTree, contexts: Context, smooth: bool
) -> KalmanSolution:
    run = _filter(model, ys, contexts)
    mean, factor = _smooth(run) if smooth else (run.states.centre, run.states.factor)
    # A factor, so that the gradient is spoilt along with the value.
    validity = (run.validity[-1:] if smooth else run.validity)[:, None]
    increments, covariance = run.innovations.increment * run.validity, factor.covariance
    as_state = jax.vmap(lambda x: unflatten(x, run.like))
    mean, variance = as_state(mean * validity), as_state(factor.variances * validity)

    row = jax.tree.map(lambda y: y[0].astype(increments.dtype), ys)
    as_leaves = lambda x: jax.tree.leaves(jax.vmap(lambda x: unflatten(x, row))(x))
    scale = jnp.sqrt(run.innovations.variance) * run.validity[:, None]
    missing = jnp.isnan(jax.vmap(flatten)(ys))
    residuals = as_leaves(jnp.where(missing, jnp.nan, run.innovations.residual / scale))
    parts = zip(run.logged, as_leaves(run.innovations.mean), as_leaves(scale), strict=True)
    predicted = [(LogNormal if logged else Normal)(*moments) for logged, *moments in parts]
    moments = mean, variance, covariance * validity[..., None]
    like_ys = jax.tree.structure(ys).unflatten
    data = contexts, ys, like_ys(predicted), like_ys(residuals)
    outcome = run.result, run.failed_step, jax.tree.map(lambda x: x[-1], factor).root
    return KalmanSolution(increments.sum(), increments, *moments, *data, *outcome)


@jax.default_matmul_precision("highest")
@with_finite_roots
def _filter(
    model: AbstractStateSpaceModel, ys: PyTree, contexts: Context, length: Array | None = None
) -> _Run:
    dtype, steps = contexts.time.dtype, len(contexts.time)
    ys = jax.tree.map(lambda y: y.astype(dtype), ys)
    first_y, first_ctx = jax.tree.map(lambda x: x[0], (ys, contexts))
    like, logged = _inspect(model, first_y, first_ctx)
    values, missing, jacobian = _on_gaussian_scale(ys, logged)

    def linear(method: str, state: Belief, ctx: Context) -> Linear:
        def gaussian_at(x: Array) -> PyTree:
            found, name = (
                getattr(model, method)(unflatten(x, like), ctx),
                method_name(model, method),
            )
            if method == "transition":
                return gaussian(found, like, name)
            return gaussian(jax.tree.map(_logarithm, found, is_leaf=_is_log_normal), first_y, name)

        return linearise(gaussian_at, state.centre, state.factor.variances)

    # A step ends with the move to the next, so that step 0 needs no program of its own.
    def step(prior: Belief, row: tuple) -> tuple[Belief, tuple]:
        raw, y, missing, given, next_ctx = row
        ctx = observation_context(model, unflatten(prior.centre, like), raw, given)
        sensor = linear("observation", prior, ctx)
        state, innovation = update(prior, sensor, y, missing)
        move = linear("transition", state, next_ctx)
        # A prediction from a filled input is of no real observation.
        filled = jax.tree.map(lambda a, b: (jnp.isnan(a) != jnp.isnan(b)).any(), given, ctx)
        unknown = missing & jnp.array(jax.tree.leaves(filled)).any()
        innovation = innovation._replace(mean=jnp.where(unknown, jnp.nan, innovation.mean))
        # The last move repeats the one before, and is ignored. A lone step has none to repeat.
        prior = predict(state, move) if steps > 1 else prior
        return prior, (state, innovation, move, sensor.nonlinear)

    initial = model.initial(initial_context(first_ctx))
    mean, root = gaussian(initial, like, method_name(model, "initial"))
    start = Belief(mean, jnp.zeros_like(mean), Factor(root, jnp.ones_like(mean)))
    if contexts.starts_earlier:
        first_move = linear("transition", start, first_ctx)
    else:
        eye = jnp.eye(len(mean), dtype=dtype)
        first_move = Linear(mean, eye, 0 * eye, start.remainder, jnp.array(False))
    next_contexts = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), contexts)
    rows = ys, values, missing, contexts, next_contexts
    outputs = loops.scan(step, predict(start, first_move), loops.varying_with(rows, model))[1]
    states, innovations, moves, nonlinear = outputs
    innovations = innovations._replace(increment=innovations.increment + jacobian)

    finite = jnp.isfinite(innovations.increment + (states.centre + states.factor.weights).sum(1))
    causes = [
        (invalid_times(contexts), RESULTS.invalid_time),
        (has_uneven_steps(model, contexts), RESULTS.uneven_times),
        (nonlinear | jnp.append(first_move.nonlinear, moves.nonlinear[:-1]), RESULTS.not_linear),
        ((~missing & ~jnp.isfinite(values)).any(1), RESULTS.impossible_observation),
        (~finite, RESULTS.nan_from_model),
    ]
    return _Run(like, logged, states, innovations, moves, *_first_failure(causes, length, dtype))


def _first_failure(
    causes: list[tuple[Array, RESULTS]], length: Array | None, dtype: jnp.dtype
) -> tuple[Array, RESULTS, Array]:
    bad = jnp.stack([where for where, _ in causes])
    index = jnp.arange(bad.shape[1], dtype="int32")
    failed = bad.any(0) & (True if length is None else index < length)
    step = jnp.min(jnp.where(failed, index, len(index)))
    found = (bad & (index == step)[None]).any(1)
    result = first_failure(*(fail_if(found[i], code) for i, (_, code) in enumerate(causes)))
    validity = jnp.where(index < step, 1, jnp.nan).astype(dtype)
    return validity, result, jnp.where(step < len(index), step, -1)


def _inspect(model: AbstractStateSpaceModel, y: PyTree, ctx: Context) -> tuple[PyTree, list[bool]]:
    """Zeros shaped like a state, and which leaves of `y` are log-normal. It checks all shapes."""
    if model.has_after_observation:
        raise TypeError(
            f"The Kalman filter does not take a model with an `after_observation`. Use `dsmc.smc`, "
            f"or give `{type(model).__name__}` its past observations as `inputs`."
        )
    logged = []

    def state() -> PyTree:
        x = blank_state(model, initial_context(ctx))
        draw_state(model, x, ctx, jr.key(0))
        seen = model.observation(x, ctx)
        trees.log_density(seen, y, method_name(model, "observation"))
        logged.extend(map(_is_log_normal, jax.tree.leaves(seen, is_leaf=trees.is_distribution)))
        return x

    like = jax.tree.map(lambda x: jnp.zeros(x.shape, ctx.time.dtype), jax.eval_shape(state))
    # If the counts differ, the observation is refused as not Gaussian.
    size = len(jax.tree.leaves(y))
    return like, (logged + [False] * size)[:size]


def _is_log_normal(node: object) -> bool:
    return type(node) is LogNormal


def _logarithm(node: PyTree) -> PyTree:
    return Normal(node.loc, node.scale) if _is_log_normal(node) else node


def _on_gaussian_scale(ys: PyTree, logged: list[bool]) -> tuple[Array, Bool[Array, "t e"], Array]:
    """The flat observations or their logarithms, which are missing, and the log-Jacobian."""
    flat = jax.vmap(flatten)(ys)
    missing = jnp.isnan(flat)
    pairs = zip(jax.tree.leaves(ys), logged, strict=True)
    is_log = jnp.array([[flag for leaf, flag in pairs for _ in range(leaf[0].size)]]) & ~missing
    logs = jnp.log(jnp.where(is_log, flat, 1))
    return jnp.where(is_log, logs, flat), missing, -logs.sum(1)


def _backward_rows(run: _Run) -> tuple[Factor, Linear, Array]:
    """No step follows the last, so its move is made one that tells nothing of it."""
    moves = jax.tree.map(lambda x: x.at[-1].set(jnp.zeros((), x.dtype)), run.moves)
    return run.states.factor, moves, run.innovations.shift


def _smooth(run: _Run) -> tuple[Float[Array, "time d"], Factor]:
    def step(later: tuple[Array, Factor], row: tuple) -> tuple[tuple, tuple]:
        (offset, uncertain), (factor, move, shift) = later, row
        columns = jnp.concatenate([offset[:, None], uncertain.matrix], axis=1)
        carried, factor = step_back(factor, move, columns)
        matrix = jnp.concatenate([carried[:, 1:], factor.matrix], axis=1)
        factor = triangularise(Factor(matrix, jnp.concatenate([uncertain.weights, factor.weights])))
        return (carried[:, 0] + shift, factor), (carried[:, 0], factor)

    start = jax.tree.map(lambda x: jnp.zeros_like(x[0]), (run.states.centre, run.states.factor))
    changes, factors = loops.scan(step, start, _backward_rows(run), reverse=True)[1]
    return run.states.centre + (run.states.remainder + changes), factors
