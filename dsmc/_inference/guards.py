"""What the analyses ask of a model, a solution and a series."""

from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._core.checks import is_traced
from .._core.errors import FilterError, throw_if_failed
from .._core.results import RESULTS
from .._feynman_kac.base import Model
from .._feynman_kac.state_space import AbstractStateSpaceModel

_Tree = TypeVar("_Tree", bound=Any)


def state_space_model(model: Model, caller: str) -> AbstractStateSpaceModel:
    """The state-space model inside any number of wrappers such as `Guided`."""
    if (inner := getattr(model, "state_space_model", None)) is None:
        raise TypeError(
            f"`{caller}` needs a state-space model, and `{type(model).__name__}` is not one. Pass "
            "a `dsmc.AbstractStateSpaceModel`, or keep one in a field `model`."
        )
    return inner


def without_future(model: Model, caller: str) -> Model:
    """`model`, with no particle steered or weighted by a later observation."""
    if isinstance(model, AbstractStateSpaceModel) or not model.sees_future:
        return model
    if (found := model.for_filtering()).sees_future:
        raise TypeError(
            f"`{caller}` predicts observations, but `{type(model).__name__}` previews them. Pass "
            "the model inside it, or give it a `for_filtering` that returns one that does not."
        )
    return found


def check_single(solution: PyTree) -> None:
    if solution.log_likelihood.ndim:
        raise ValueError(
            f"This solution is a batch of shape {solution.log_likelihood.shape}. Use `jax.vmap`, "
            "or take one member: `jax.tree.map(lambda x: x[0], solution)`."
        )


def successful(solution: _Tree) -> _Tree:
    """Raises the failure that `throw=False` let pass."""
    check_single(solution)
    return throw_if_failed(solution, solution.result, solution.failed_step)


def refuse_if(tree: _Tree, bad: Bool[Array, " time"], problem: str | RESULTS) -> _Tree:
    """Returns `tree`, or raises: now and with the step if `bad` is known, or else when run.

    `problem` is the message of a `ValueError`, or the code of a `FilterError`.
    """
    message = problem if isinstance(problem, str) else RESULTS[problem]
    if is_traced(anywhere := jnp.any(bad)):
        return eqx.error_if(tree, anywhere, message)
    if not anywhere:
        return tree
    step = int(jnp.argmax(bad))
    if isinstance(problem, str):
        raise ValueError(f"At step {step}: {message}")
    raise FilterError(f"At step {step}: {message}", result=problem, step=step)
