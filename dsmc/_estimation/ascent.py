"""Gradient ascent from many points at once, and an unbiased score of where each ends."""

import functools
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from scipy import sparse

from .._core.checks import Count, check_count
from .._training.choosing import pool
from .._training.job import Job
from .._training.step import next_moves, propose
from .surface import Points, Surface

_NUM_SCORES = 8
# A gradient may rightly be 0 for a few steps.
_STEPS_WITHOUT_GRADIENT = 10


class Ascent(NamedTuple):
    """Each step's points, with the estimates there. NaN where a point failed or was dropped."""

    points: Float[np.ndarray, "n steps p"]
    values: Float[np.ndarray, "n steps"]
    gradients: Float[np.ndarray, "n steps p"]
    last: Points
    kept: Bool[np.ndarray, " n"]


class _State(NamedTuple):
    """Each start's move in the optimiser's units, and the last one whose estimate was finite."""

    offsets: PyTree
    last_good: PyTree
    optimiser: PyTree
    kept: Bool[np.ndarray, " n"]


@functools.cache
def decaying_adam(num_steps: int, final_rate: float) -> optax.GradientTransformation:
    # Unclipped, the huge gradients of a poor start would stall Adam for hundreds of steps.
    rate = optax.exponential_decay(0.5, num_steps, final_rate / 0.5)
    return optax.chain(optax.clip(10.0), optax.adam(rate, b1=0.7, b2=0.9))


def ascend(
    job: Job,
    label: str,
    surface: Surface,
    starts: Points,
    directions: Float[np.ndarray, "p q"] | sparse.dia_array,
    optimiser: optax.GradientTransformation,
    num_steps: int,
    going_on: Callable[[int], int],
    key: PRNGKeyArray,
) -> Ascent:
    """Moves each start within the span of `directions`, which are the optimiser's unit steps.

    `going_on(step)` is how many of the best points take that step. A step's row in the job's
    history has each point's value, coordinates and gradient.
    """
    (n, p), dtype = starts.shape, surface.origin.dtype
    batches = surface.batches(going_on(num_steps - 1), job)
    place = lambda offsets: (starts + np.asarray(offsets) @ directions.T).astype(dtype)
    moved = np.asarray(abs(directions).sum(axis=1)) > 0

    def audit(state: _State) -> dict[str, PyTree]:
        ends = jax.tree.map(lambda x: x[0], [(x.offsets, x.optimiser) for x in (fresh, state)])
        tried = np.reshape([row[:, 1 : p + 1] for row in job.rows], (-1, p))
        return {"optimiser": [next_moves(optimiser, *x) for x in ends], **surface.audit(tried)}

    def advance(state: _State, step: int) -> tuple[_State, np.ndarray]:
        at, alive = place(state.offsets), np.flatnonzero(state.kept)
        if step:
            recent = np.fmax.reduce([x[alive, 0] for x in rows[-5:]], axis=0, initial=-np.inf)
            alive = alive[np.argsort(-recent)[: going_on(step)]]
            # The filter is first judged at the best start, since the model may be far from any.
            if step.bit_count() == 1:
                best = surface.unflatten(at[alive[0]])
                job.reconsider(surface.objective, best, False, step=0 if step == 1 else step)
        current, alive = surface.using(job.choice), np.sort(alive)
        value, grad = batches.map(Surface.value_and_grad, current, at[alive], jr.fold_in(key, step))
        with np.errstate(all="ignore"):
            finite = np.isfinite(value + np.sum((grad @ directions).astype(dtype) ** 2, axis=1))
        row = np.full((n, 2 * p + 1), np.nan, dtype)
        row[alive[finite]] = np.column_stack([value, at[alive], grad])[finite]
        if step + 1 == min(_STEPS_WITHOUT_GRADIENT, num_steps):
            slopes = np.abs(np.concatenate([*rows, row])[:, p + 1 :])
            current.check_zero_gradient(moved & (np.fmax.reduce(slopes, axis=0) == 0))
        slopes = (row[:, p + 1 :] @ directions).astype(dtype)
        offsets, good, moments = _update(optimiser, *state[:3], row[:, 0], slopes)
        return _State(offsets, good, moments, np.isin(range(n), alive)), row

    zeros = jnp.zeros(np.shape(starts @ directions), dtype)
    fresh = _State(zeros, zeros, jax.jit(jax.vmap(optimiser.init))(zeros), np.ones(n, bool))
    state, rows = job.begin("ascent", fresh, audit)
    report = lambda _: f"best log-likelihood {np.fmax.reduce(rows[-1][:, 0]):.6g}"
    state = job.run(label, num_steps, state, advance, report)
    values, points, gradients = np.split(np.stack(rows, axis=1), [1, p + 1], axis=2)
    # The last update is unchecked, so it is left out.
    return Ascent(points, values[..., 0], gradients, place(state.last_good), state.kept)


@eqx.filter_jit
def _update(optimiser: optax.GradientTransformation, *rows: PyTree) -> PyTree:
    def line_search(point: Array) -> NoReturn:
        raise TypeError(
            "Many starts cannot share a line search, which `optax.lbfgs` has. Use another "
            "`optimiser`, or pass `optax.lbfgs(linesearch=None)`."
        )

    def one(offset: Array, good: Array, moments: PyTree, value: Array, grad: Array) -> PyTree:
        change, new_moments = propose(optimiser, offset, moments, -value, -grad, line_search)
        # A point that failed goes back to the last one that did not.
        choose = lambda new, old: jnp.where(jnp.isfinite(value), new, old)
        moved = optax.apply_updates(offset, change)
        return jax.tree.map(choose, (moved, offset, new_moments), (good, good, moments))

    return jax.vmap(one)(*rows)


def score_particles(surface: Surface, given: Count | None) -> int:
    count = 4 * surface.objective.num_particles if given is None else given
    check_count("num_score_particles", count)
    return int(count)


def score(
    job: Job,
    surface: Surface,
    ends: Points,
    kept: np.ndarray,
    num_particles: int,
    key: PRNGKeyArray,
) -> tuple[Float[np.ndarray, " kept"], Float[np.ndarray, " kept"]]:
    """The log of several copying filters' mean likelihood, and its jackknife standard error."""
    surface, points = surface.using(job.choice).copying(num_particles), ends[kept]
    batches = surface.batches(len(points), job)
    audit = lambda _: {f"final {name}": x for name, x in surface.audit(points).items()}
    _, rows = job.begin("scores", audit=audit)
    run = lambda _, step: (None, batches.map(Surface.value, surface, points, jr.fold_in(key, step)))
    job.run(None, _NUM_SCORES, None, run)
    if len(rows) < 2 and (steps := job.history.get("ascent")):  # Interrupted.
        return steps[-1][kept, 0].astype(float), np.full(len(points), np.nan)
    return pool(np.array(rows, float).T)
