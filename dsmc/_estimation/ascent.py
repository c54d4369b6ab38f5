"""Gradient ascent from many points at once, and an unbiased score of where each ends."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree
from scipy import sparse

from .._training.bias import pool
from .batches import Batches
from .surface import Points, Surface

_NUM_SCORES = 8


class Ascent(NamedTuple):
    """Each step's points, with the estimates there. NaN where a point failed or was dropped."""

    points: Float[np.ndarray, "n steps p"]
    values: Float[np.ndarray, "n steps"]
    gradients: Float[np.ndarray, "n steps q"]
    last: Points
    kept: Bool[np.ndarray, " n"]


@functools.cache
def decaying_adam(num_steps: int, final_rate: float) -> optax.GradientTransformation:
    # Unclipped, the huge gradients of a poor start would stall Adam for hundreds of steps.
    rate = optax.exponential_decay(0.5, num_steps, final_rate / 0.5)
    return optax.chain(optax.clip(10.0), optax.adam(rate, b1=0.7, b2=0.9))


def ascend(
    surface: Surface,
    starts: Points,
    directions: Float[np.ndarray, "p q"] | sparse.dia_array,
    optimiser: optax.GradientTransformation,
    schedule: list[int],
    batches: Batches,
    show: Callable[[int, str], None],
    key: PRNGKeyArray,
) -> Ascent:
    """Moves each start within the span of `directions`, which are the optimiser's unit steps.

    `schedule` holds, for each step, how many of the best points go on.
    """
    (n, p), q, dtype = starts.shape, directions.shape[1], surface.origin.dtype  # pyright: ignore[reportOptionalSubscript]
    blank = lambda *shape: np.full((n, len(schedule), *shape), np.nan, dtype)
    points, values, gradients = blank(p), blank(), blank(q)
    offsets = good = np.zeros((n, q), dtype)
    state, rows = _init(optimiser, offsets), np.arange(n)
    place = lambda offsets: (starts + offsets @ directions.T).astype(dtype)
    zero = np.asarray(abs(directions).sum(axis=1)) > 0
    for step, count in enumerate(schedule):
        if count < len(rows):
            recent = np.fmax.reduce(values[rows, max(step - 5, 0) : step], axis=1, initial=-np.inf)
            rows = np.sort(rows[np.argsort(-recent)[:count]])
        at = place(offsets)
        value, grad = batches.map(Surface.value_and_grad, surface, at[rows], jr.fold_in(key, step))
        zero &= ~(np.abs(grad) > 0).any(axis=0)
        with np.errstate(all="ignore"):
            grad = (grad @ directions).astype(dtype)
            finite = np.isfinite(value) & np.isfinite(np.sum(grad**2, axis=1))
        ok = rows[finite]
        points[ok, step], values[ok, step] = at[ok], value[finite]
        gradients[ok, step] = grad[finite]
        offsets, good, state = _update(
            optimiser, offsets, good, state, values[:, step], gradients[:, step]
        )
        offsets = np.asarray(offsets)
        show(step + 1, f"best log-likelihood {np.max(value[finite], initial=-np.inf):.6g}")
    surface.warn_of_zero_gradient(zero & np.isfinite(values).any())
    # The last update is unchecked, so it is left out.
    return Ascent(points, values, gradients, place(np.asarray(good)), np.isin(np.arange(n), rows))


@eqx.filter_jit
def _init(optimiser: optax.GradientTransformation, offsets: Float[ArrayLike, "n q"]) -> PyTree:
    return jax.vmap(optimiser.init)(offsets)


@eqx.filter_jit
def _update(optimiser: optax.GradientTransformation, *rows: PyTree) -> PyTree:
    update = optax.with_extra_args_support(optimiser).update

    def one(offset: Array, good: Array, state: PyTree, value: Array, grad: Array) -> PyTree:
        with jax.numpy_dtype_promotion("standard"):  # Optax's Adam needs it
            try:
                change, new_state = update(-grad, state, offset, value=-value)
            except TypeError as error:
                if "value_fn" not in str(error):
                    raise
                raise TypeError(
                    "Many starts cannot share a line search, which `optax.lbfgs` has. Use another "
                    "`optimiser`, or pass `optax.lbfgs(linesearch=None)`."
                ) from None
        # A point that failed goes back to the last one that did not.
        choose = lambda new, old: jnp.where(jnp.isfinite(value), new, old)
        moved = optax.apply_updates(offset, change)
        return jax.tree.map(choose, (moved, offset, new_state), (good, good, state))

    return jax.vmap(one)(*rows)


def score(
    surface: Surface, points: Points, num_particles: int, batches: Batches, key: PRNGKeyArray
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """The log of several copying filters' mean likelihood, and its jackknife standard error."""
    surface, rows = surface.copying(num_particles), np.repeat(points, _NUM_SCORES, axis=0)
    batches = Batches.plan(len(rows), surface.total_particles, batches.mesh, batches.journal)
    return pool(
        batches.map(Surface.value, surface, rows, key).astype(float).reshape(-1, _NUM_SCORES)
    )
