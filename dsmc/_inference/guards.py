"""What the analyses ask of a model, a solution and a series."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.context import Context
from .._core.results import RESULTS, throw_if_failed
from .._core.solution import Solution
from .._feynman_kac.base import AbstractFeynmanKac
from .._feynman_kac.state_space import AbstractStateSpaceModel

Model = AbstractFeynmanKac | AbstractStateSpaceModel

_Tree = TypeVar("_Tree")


def state_space_model(model: Model, caller: str) -> AbstractStateSpaceModel:
    """The state-space model inside any number of wrappers such as `Guided`."""
    inner = model
    while isinstance(inner, AbstractFeynmanKac):
        inner = getattr(inner, "model", None)
    if not isinstance(inner, AbstractStateSpaceModel):
        raise TypeError(
            f"`{caller}` needs the laws of a state-space model, which `{type(model).__name__}` "
            "does not have. Pass a `dsmc.AbstractStateSpaceModel`, or keep one in a field `model`."
        )
    return inner


def check_single(solution: Any) -> None:
    if solution.log_likelihood.ndim:
        raise ValueError(
            f"This solution is a batch of shape {solution.log_likelihood.shape}. Use `jax.vmap`, "
            "or take one member: `jax.tree.map(lambda x: x[0], solution)`."
        )


def successful(solution: Solution) -> Solution:
    """Raises the failure that `throw=False` let pass."""
    check_single(solution)
    return throw_if_failed(solution, solution.result, solution.failed_step)


def refuse_if(tree: _Tree, bad: Bool[Array, " time"], problem: str) -> _Tree:
    """Returns `tree`, or raises: now and with the step if `bad` is known, or else when run."""
    anywhere = jnp.any(bad)
    if isinstance(anywhere, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        return eqx.error_if(tree, anywhere, problem)
    if anywhere:
        raise ValueError(f"At step {int(jnp.argmax(bad))}: {problem}")
    return tree


def invalid_times(contexts: Context) -> Bool[Array, " time"]:
    return ~(jnp.isfinite(contexts.time) & (contexts.dt >= 0))


def check_times(model: AbstractStateSpaceModel, contexts: Context) -> Context:
    contexts = refuse_if(contexts, invalid_times(contexts), RESULTS[RESULTS.invalid_time])
    if not model.needs_unit_steps:
        return contexts
    uneven = (contexts.index > 0) & (jnp.abs(contexts.dt - 1) > 1e-4)
    return refuse_if(contexts, uneven, RESULTS[RESULTS.uneven_times])
