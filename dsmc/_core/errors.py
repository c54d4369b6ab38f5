"""Raises a failure's code as an error that carries its facts as fields."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from .checks import is_traced
from .results import RESULTS
from .warnings import warn

_Tree = TypeVar("_Tree")


class FilterError(RuntimeError, ValueError):
    """Raised when a filter fails and `throw=True`. The message gives the cause and a remedy.

    Under `jax.jit`, JAX wraps it in an error of its own. To handle a failure in compiled code, pass
    `throw=False` and read `solution.result`.

    **Attributes:**

    - `result`: the [`dsmc.RESULTS`][] code of the failure.
    - `step`: the index of the first step that failed.
    - `series`: the index of the series that failed, if several were filtered.

    An attribute that does not apply is `None`.
    """

    def __init__(
        self,
        *args: object,
        result: RESULTS | None = None,
        step: int | None = None,
        series: int | None = None,
    ):
        super().__init__(*args)
        self.result, self.step, self.series = result, step, series


def throw_if_failed(
    tree: _Tree,
    result: RESULTS,
    step: Int[ArrayLike, "*batch"] | None = None,
    *,
    explain: Callable[[int], str] | None = None,
    notify: Callable[[np.ndarray], None] | None = None,
    flags: Bool[Array, " flag"] | None = None,
) -> _Tree:
    """Returns `tree`, or raises `result`'s message: now if it is known, or else when run.

    Where the model is known to be at fault, `explain(step)` may give a more exact message.
    `notify(flags)` is called first, at least if any is set, and shares the one callback.
    """

    def report(result: RESULTS, step: ArrayLike | None, flags: ArrayLike | None) -> np.ndarray:
        if notify is not None:
            notify(np.asarray(flags))
        return _raise_first(result, step)

    if not any(map(is_traced, jax.tree.leaves(result))):
        try:
            report(result, step, flags)
        except FilterError as error:
            by_model = (result == RESULTS.nan_from_model) | (result == RESULTS.outside_support)
            if explain and error.step is not None and by_model and (cause := explain(error.step)):
                error.args = (f"The filter failed at step {error.step}. {cause}",)
            raise
        return tree

    def call_back() -> Array:
        one = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(report, one, result, step, flags, vmap_method="broadcast_all")

    failed = result != RESULTS.successful
    # A factor of 1 keeps the check alive in programs that use only the gradient.
    one = jax.lax.cond(
        failed if flags is None else failed | flags.any(), call_back, lambda: jnp.array(True)
    )
    return jax.tree.map(lambda x: x * one.astype(x.dtype) if eqx.is_inexact_array(x) else x, tree)


def warn_if(
    tree: _Tree, bad: Bool[Array, ""], describe: Callable[..., Warning], *facts: Array
) -> _Tree:
    """Returns `tree`, and warns of `describe(*facts)` if `bad`: now if known, or else when run."""

    def report(bad: ArrayLike, *facts: ArrayLike) -> np.ndarray:
        for member in np.argwhere(bad := np.asarray(bad))[:1]:
            warn(describe(*(np.asarray(x)[(*member, ...)] for x in facts)))
        return np.ones_like(bad)

    if not any(map(is_traced, (bad, *facts))):
        report(bad, *facts)
        return tree
    given, like = jax.lax.stop_gradient((bad, *facts)), jax.ShapeDtypeStruct((), bool)
    call_back = lambda: jax.pure_callback(report, like, *given, vmap_method="broadcast_all")
    one = jax.lax.cond(bad, call_back, lambda: jnp.array(True))
    return jax.tree.map(lambda x: x * one.astype(x.dtype) if eqx.is_inexact_array(x) else x, tree)


def filter_error(result: RESULTS, step: int | None, member: tuple[int, ...] = ()) -> FilterError:
    """The error for a concrete `result`. `member` is the failed run's index in a batch."""
    place = "" if step is None else f"The filter failed at step {step}. "
    batch = f" (In member {list(member)} of the batch.)" if member else ""
    return FilterError(
        place + RESULTS[result] + batch,
        result=result,
        step=step,
        series=member[0] if len(member) == 1 else None,
    )


def _raise_first(result: RESULTS, step: Int[ArrayLike, "*batch"] | None) -> np.ndarray:
    # NumPy only: launching JAX operations from inside a callback can deadlock.
    result, steps = jax.tree.map(np.asarray, (result, step))
    (codes,), (success,) = jax.tree.leaves(result), jax.tree.leaves(RESULTS.successful)
    failed = codes != success
    if failed.any():
        member = tuple(int(i) for i in np.argwhere(failed)[0])
        first = jax.tree.map(lambda code: np.asarray(code[member]), result)
        raise filter_error(first, None if steps is None else int(steps[member]), member)
    return np.asarray(~failed)
