"""What the analyses ask of a model, a solution and a series."""

from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._core.checks import is_traced
from .._core.context import Context
from .._core.errors import TimesError, throw_if_failed
from .._core.results import RESULTS
from .._feynman_kac.base import Model, has_uneven_steps, layers, unwrap
from .._feynman_kac.state_space import AbstractStateSpaceModel

_Tree = TypeVar("_Tree")


def state_space_model(model: Model, caller: str) -> AbstractStateSpaceModel:
    """The state-space model inside any number of wrappers such as `Guided`."""
    if any(hasattr(layer, "stacked_leaves") for layer in layers(model)):
        raise TypeError(
            f"A `Panel` holds one model for each series. Give `{caller}` that of series `i`, which "
            "is `panel[i]`."
        )
    if isinstance(inner := unwrap(model), AbstractStateSpaceModel):
        return inner
    raise TypeError(
        f"`{caller}` needs a state-space model, and `{type(model).__name__}` is not one. Pass a "
        "`dsmc.AbstractStateSpaceModel`, or keep one in a field `model`."
    )


def check_single(solution: PyTree) -> None:
    if solution.log_likelihood.ndim:
        raise ValueError(
            f"This solution is a batch of shape {solution.log_likelihood.shape}. Use `jax.vmap`, "
            "or take one member: `jax.tree.map(lambda x: x[0], solution)`."
        )


def successful(solution: _Tree) -> _Tree:
    """Raises the failure that `throw=False` let pass."""
    check_single(solution)
    return throw_if_failed(solution, solution.result, solution.failed_step)  # pyright: ignore[reportAttributeAccessIssue]


def refuse_if(tree: _Tree, bad: Bool[Array, " time"], problem: str | RESULTS) -> _Tree:
    """Returns `tree`, or raises: now and with the step if `bad` is known, or else when run.

    `problem` is the message of a `ValueError`, or the code of a `TimesError`.
    """
    message = problem if isinstance(problem, str) else RESULTS[problem]
    if is_traced(anywhere := jnp.any(bad)):
        return eqx.error_if(tree, anywhere, message)
    if not anywhere:
        return tree
    step = int(jnp.argmax(bad))
    if isinstance(problem, str):
        raise ValueError(f"At step {step}: {message}")
    raise TimesError(f"At step {step}: {message}", result=problem, step=step)


def invalid_times(contexts: Context) -> Bool[Array, "*time"]:
    return ~(jnp.isfinite(contexts.time) & (contexts.dt >= 0))


def check_times(model: AbstractStateSpaceModel, contexts: Context) -> Context:
    contexts = refuse_if(contexts, invalid_times(contexts), RESULTS.invalid_time)
    return (
        refuse_if(contexts, has_uneven_steps(model, contexts), RESULTS.uneven_times)
        if model.needs_unit_steps
        else contexts
    )
