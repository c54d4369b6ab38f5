"""One step of training, and all that is carried from it to the next."""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PyTree

from .._core.errors import FilterError
from .._core.particles import Particles
from .._numerics.random import is_key
from .bhhh import Bhhh, Information, loss_and_information
from .estimators import Choice
from .newton import newton_step
from .objective import Objective, Step, gradient_norm
from .parameters import Free
from .storage.replay import environment

Optimiser = optax.GradientTransformation

# The most windows that are filtered before the first step.
_LEAD_IN = 16


@dataclasses.dataclass(frozen=True)
class State:
    """A fit's state. It is replaced whole, so an interrupt always finds one that can be saved."""

    free: Free
    optimiser: PyTree
    last_good: Free
    best: Free | None = None
    # With `carry_state`: the particles for the next step, and those that `last_good` started from.
    carried: Particles | None = None
    last_carried: Particles | None = None
    step: int = 0
    failures_in_a_row: int = 0
    failure: str | None = None
    error: FilterError | None = None
    converged: bool = False
    # The filter in use, if the user named none.
    choice: Choice | None = None
    # Where the last finite step was computed.
    environment: str | None = None
    # Which elements of which parameters have had a gradient of exactly 0 at every step.
    without_gradient: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    validation_steps: tuple[int, ...] = ()
    validation_losses: tuple[float, ...] = ()
    # A loss and a gradient norm for each step. States share the list: only `step` rows count.
    history: list[tuple[float, float]] = dataclasses.field(default_factory=list)

    @property
    def fitted(self) -> Free:
        return self.best or (self.last_good if self.failures_in_a_row else self.free)

    @property
    def validations_since_best(self) -> int:
        losses = np.nan_to_num(self.validation_losses, nan=np.inf, posinf=np.inf)
        return len(losses) - 1 - int(losses.argmin()) if len(losses) else 0

    def map_arrays(self, function: Callable[[PyTree], PyTree]) -> "State":
        names = ("free", "optimiser", "last_good", "best", "carried", "last_carried")
        return dataclasses.replace(self, **{name: function(getattr(self, name)) for name in names})


def first_state(free: Free, optimiser: Optimiser | None, carried: Particles | None) -> State:
    moments = () if optimiser is None else _initialise(optimiser, free)
    return State(
        free,
        moments,
        free,
        None,
        carried,
        carried,
        without_gradient=dict.fromkeys(free, np.asarray(True)),
    )


def lead_in(state: State, objective: Objective, gradient: bool) -> State:
    """Filters the windows before the first step's, so that no run starts cold in mid-series."""
    batching, data = objective.batching, objective.data
    size, rows = batching.size(data), batching.rows(data)
    if state.carried is None or size == 1 or rows == data.longest:
        return state
    carried = state.carried
    for step in range(-min(math.ceil(len(data.contexts.index) / (size * rows)), _LEAD_IN), 0):
        loss, ending = objective.carrying(carried).attempt(state.free, np.int32(step), gradient)
        carried = objective.left_by(ending) if math.isfinite(loss) else state.carried
    return dataclasses.replace(state, carried=carried, last_carried=carried)


def take_step(state: State, objective: Objective, optimiser: Optimiser | None) -> State:
    """Updates the parameters, by Newton's method if there is no optimiser.

    Nothing is updated if anything on the way is not finite.
    """
    # The filter is compiled apart from the update, so that a new optimiser does not recompile it.
    step, objective = np.int32(state.step), objective.carrying(state.carried)
    if isinstance(optimiser, Bhhh):
        loss, grad, information, failure = loss_and_information(objective, state.free, step)
        update = functools.partial(_update, optimiser, information=information)
    else:
        loss, grad, failure = objective.value_and_grad(state.free, step)
        update = _newton_update if optimiser is None else functools.partial(_update, optimiser)
    free, moments, norm, finite = update(objective, state.free, state.optimiser, loss, grad, step)
    if np.asarray(finite):
        record = float(np.asarray(loss)), float(np.asarray(norm))
        state = dataclasses.replace(
            state,
            free=free or state.free,
            optimiser=moments,
            last_good=state.free,
            carried=objective.left_by(failure),
            last_carried=state.carried,
            failures_in_a_row=0,
            converged=free is None,
            environment=environment(objective),
            without_gradient=_still_zero(state.without_gradient, grad),
        )
    else:
        record = math.nan, math.nan
        error = failure.error(len(objective.data.lengths))
        changes = {"error": error, "failure": str(error or _explain_numbers(loss, grad))}
        changes["carried"] = state.carried and jax.tree.map(_spoil, state.carried)
        state = dataclasses.replace(state, failures_in_a_row=state.failures_in_a_row + 1, **changes)
    state.history[state.step :] = [record]
    return dataclasses.replace(state, step=state.step + 1)


def validate(state: State, validation: Objective) -> State:
    """Scores the parameters, always with the same keys, and keeps them if they are the best."""
    loss = float(np.asarray(validation.value(state.free, np.int32(0))[0]))
    better = math.isfinite(loss) and not any(old <= loss for old in state.validation_losses)
    return dataclasses.replace(
        state,
        best=state.free if better else state.best,
        validation_steps=(*state.validation_steps, state.step),
        validation_losses=(*state.validation_losses, loss),
    )


def propose(
    optimiser: Optimiser,
    free: Free,
    moments: PyTree,
    loss: Float[Array, ""],
    grad: Free,
    value_fn: Callable[[Free], Float[Array, ""]],
    information: Information | None = None,
) -> tuple[PyTree, PyTree]:
    """Calls the optimiser with all that line searches and plateau schedules ask for."""
    update = optax.with_extra_args_support(optimiser).update
    extra = {"information": information} if isinstance(optimiser, Bhhh) else {}
    # Optax promotes implicitly, which the user may have switched off.
    with jax.numpy_dtype_promotion("standard"):
        return update(grad, moments, free, value=loss, grad=grad, value_fn=value_fn, **extra)


def _spoil(x: Array) -> Array:
    """After a skipped window, the next starts afresh."""
    return x * jnp.nan if eqx.is_inexact_array(x) else x


def _explain_numbers(loss: Float[Array, ""], grad: Free) -> str:
    if not np.isfinite(np.asarray(loss)):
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


def _still_zero(masks: dict[str, np.ndarray], grad: Free) -> dict[str, np.ndarray]:
    masks = {name: np.asarray(old & (np.asarray(grad[name]) == 0)) for name, old in masks.items()}
    return {name: mask for name, mask in masks.items() if mask.any()}


def _initialise(optimiser: Optimiser, free: Free) -> PyTree:
    # A weak type would change at the first update, and the update would compile twice.
    strong = lambda x: x if is_key(x) else jnp.asarray(x, jnp.asarray(x).dtype)
    return jax.tree.map(strong, optimiser.init(free))


def _newton_update(
    objective: Objective, free: Free, moments: PyTree, loss: Array, grad: Free, step: Step
) -> tuple[Free | None, PyTree, float, bool]:
    norm = gradient_norm(grad)
    if not math.isfinite(float(np.asarray(loss)) + norm):
        return free, moments, norm, False
    evaluate = lambda free: objective.value_and_grad(free, step)[:2]
    constrained = [name for name, x in objective.rebuild.constraints.items() if x is not None]
    return newton_step(evaluate, free, loss, grad, constrained), moments, norm, True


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
