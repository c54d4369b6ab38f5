"""One update of the parameters, and all that a fit carries from it to the next."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from .._numerics.random import is_key
from .bhhh import Bhhh, Information, loss_and_information, shorten
from .newton import newton_step
from .objective import Objective, Step, gradient_norm
from .parameters import Free
from .storage.description import sketch

Optimiser = optax.GradientTransformation

# The most windows that are filtered before the first step.
_LEAD_IN = 16


class State(NamedTuple):
    free: Free
    optimiser: PyTree
    last_good: Free
    best: Free | None
    carried: PyTree
    step: int = 0
    failures_in_a_row: int = 0
    converged: bool = False
    first_validation: float = math.inf
    best_validation: float = math.inf
    validations_since_best: int = 0

    @property
    def fitted(self) -> Free:
        return self.best or (self.last_good if self.failures_in_a_row else self.free)


def first_state(
    objective: Objective, free: Free, optimiser: Optimiser | None, validates: bool
) -> State:
    # A weak type would change at the first update, and the update would compile twice.
    strong = lambda x: x if is_key(x) else jnp.asarray(x, jnp.asarray(x).dtype)
    moments = () if optimiser is None else jax.tree.map(strong, optimiser.init(free))
    carried = None
    if objective.batching.carry_state:
        like = eqx.filter_eval_shape(objective.value, free, np.int32(0))[1].carry
        carried = _spoilt(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like))
    return State(free, moments, free, free if validates else None, carried)


def lead_in(state: State, objective: Objective, gradient: bool) -> State:
    """Filters the windows before the first step's, so that no run starts cold in mid-series."""
    batching, data, carried = objective.batching, objective.data, state.carried
    size, rows = batching.size(data), batching.rows(data)
    if carried is None or size == 1 or rows == data.longest:
        return state
    for step in range(-min(math.ceil(len(data.contexts.index) / (size * rows)), _LEAD_IN), 0):
        loss, ending = objective.carrying(carried).attempt(state.free, np.int32(step), gradient)
        carried = ending.carry if math.isfinite(loss) else state.carried
    return state._replace(carried=carried)


def take_step(
    state: State, objective: Objective, optimiser: Optimiser | None, notes: dict[str, Any]
) -> tuple[State, float, float, Free]:
    """The new state, the loss, the gradient's norm and the gradient.

    With no optimiser it takes Newton's step. If anything on the way is not finite, nothing is
    updated, and `notes` says why.
    """
    # The filter is compiled apart from the update, so that a new optimiser does not recompile it.
    step, objective, free = np.int32(state.step), objective.carrying(state.carried), state.free
    is_bhhh = isinstance(optimiser, Bhhh)
    differentiate = loss_and_information if is_bhhh else Objective.value_and_grad
    loss, grad, ending, *information = differentiate(objective, free, step)
    if optimiser is None:
        new, moments, norm = free, (), gradient_norm(grad)
        if finite := math.isfinite(float(np.asarray(loss)) + norm):
            bounded = [name for name, x in objective.rebuild.constraints.items() if x is not None]
            evaluate = lambda free: objective.value_and_grad(free, step)[:2]
            new = newton_step(evaluate, free, loss, grad, bounded)
    else:
        found = _update(optimiser, objective, free, state.optimiser, loss, grad, step, *information)
        new, moments, norm, finite = found
    loss, norm, state = float(np.asarray(loss)), float(norm), state._replace(step=state.step + 1)
    if is_bhhh and new and math.isfinite(loss + norm):
        new, finite = shorten(objective, free, new, loss, step), True
    if np.asarray(finite):
        moved = {"free": new or free, "optimiser": moments, "carried": ending.carry}
        state = state._replace(last_good=free, failures_in_a_row=0, converged=not new, **moved)
        return state, loss, norm, grad
    notes["error"] = ending.first_failure()
    notes["failure"] = str(objective.error(notes["error"]) or _explain_numbers(loss, grad))
    skipped = {"failures_in_a_row": state.failures_in_a_row + 1, "carried": _spoilt(state.carried)}
    return state._replace(**skipped), math.nan, math.nan, grad


def take_back(state: State) -> State:
    """Skips a step, and undoes the update before it. The next step draws other noise."""
    skipped = {"step": state.step + 1, "failures_in_a_row": state.failures_in_a_row + 1}
    return state._replace(free=state.last_good, **skipped)


def validate(state: State, validation: Objective) -> tuple[State, float]:
    """Scores the parameters, always with the same keys, and keeps them if they are the best."""
    loss = validation.attempt(state.free, np.int32(0), gradient=False)[0]
    if -math.inf < loss < state.best_validation:
        return state._replace(best=state.free, best_validation=loss, validations_since_best=0), loss
    return state._replace(validations_since_best=state.validations_since_best + 1), loss


def propose(
    optimiser: Optimiser,
    free: PyTree,
    moments: PyTree,
    loss: Float[Array, ""],
    grad: PyTree,
    value_fn: Callable[[PyTree], Float[Array, ""]],
    information: Information | None = None,
) -> tuple[PyTree, PyTree]:
    """Calls the optimiser with all that line searches and plateau schedules ask for."""
    update = optax.with_extra_args_support(optimiser).update
    extra = {"information": information} if isinstance(optimiser, Bhhh) else {}
    # Optax promotes implicitly, which the user may have switched off.
    with jax.numpy_dtype_promotion("standard"):
        return update(grad, moments, free, value=loss, grad=grad, value_fn=value_fn, **extra)


def next_moves(optimiser: Optimiser | None, free: PyTree, moments: PyTree) -> list[float]:
    """An optimiser is a pair of closures, so a checkpoint knows it by what it would do next."""
    slopes = np.array([1e-3, 1e3], "float32")
    moves = [_on_a_quadratic(optimiser, free, moments, x) for x in slopes] if optimiser else []
    return [number for move in moves for number in sketch(move)]


@eqx.filter_jit
def _on_a_quadratic(optimiser: Optimiser, free: PyTree, moments: PyTree, slope: PyTree) -> PyTree:
    def loss(point: PyTree) -> Array:
        offset = jax.tree.map(lambda x, centre: x - centre + 1, point, free)
        squares = optax.tree.norm(offset, squared=True)
        return slope.astype(squares.dtype) * squares / 2

    # Any curvature but 1 tells a Newton step from a plain one.
    is_newton = isinstance(optimiser, Bhhh)
    information = jnp.diag(jnp.full_like(ravel_pytree(free)[0], 2)) if is_newton else None
    return propose(optimiser, free, moments, *jax.value_and_grad(loss)(free), loss, information)[0]


def _spoilt(carried: PyTree) -> PyTree:
    """The next window then starts afresh."""
    return jax.tree.map(lambda x: x * jnp.nan if eqx.is_inexact_array(x) else x, carried)


def _explain_numbers(loss: float, grad: Free) -> str:
    if not math.isfinite(loss):
        return f"The loss is {loss}, though the filter succeeded. Check the penalty."
    if bad := [name for name, g in grad.items() if not np.isfinite(np.asarray(g)).all()]:
        return (
            f"The loss is finite, but its gradient in {', '.join(map(repr, bad[:5]))} is not. Look "
            "for a square root or a log at 0, or NaN in the unused branch of a `where`. If the "
            "gradient overflows, `dsmc.diagnose_gradients` will suggest another estimator."
        )
    return (
        "The loss and its gradient are finite, but the optimiser's update is not. Lower the "
        "learning rate, or clip the gradient."
    )


@eqx.filter_jit
def _update(
    optimiser: Optimiser,
    objective: Objective,
    free: Free,
    moments: PyTree,
    loss: Float[Array, ""],
    grad: Free,
    step: Step,
    information: Information | None = None,
) -> tuple[Free, PyTree, Float[Array, ""], Bool[Array, ""]]:
    # A line search then gets its slope just as the step did, whatever the adjoint or the mesh.
    @jax.custom_jvp
    def value_fn(free: Free) -> Array:
        return objective.value_and_grad(free, step)[0]

    @value_fn.defjvp
    def _(primals: tuple[Free], tangents: tuple[Free]) -> tuple[Array, Array]:
        value, slope, _ = objective.value_and_grad(primals[0], step)
        return value, jnp.asarray(optax.tree.vdot(slope, tangents[0]), value.dtype)

    updates, new_moments = propose(optimiser, free, moments, loss, grad, value_fn, information)
    new: PyTree = optax.apply_updates(free, updates)
    keep_dtype = lambda new, old: new if is_key(old) else jnp.asarray(new, old.dtype)
    new_moments = jax.tree.map(keep_dtype, new_moments, moments)
    # A norm that overflows would also overflow Adam's moments, and stall it for good.
    norm = optax.tree.norm(grad)
    checked = jax.tree.leaves((loss, norm, new, objective.rebuild.natural(new)))
    return new, new_moments, norm, jnp.stack([jnp.isfinite(x).all() for x in checked]).all()
