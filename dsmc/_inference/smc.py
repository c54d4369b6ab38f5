"""The one scan over time."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray, PyTree

from .._core.checks import Count, check_number, is_traced, typechecked
from .._core.context import Context
from .._core.series import as_arrays, float_dtype, make_contexts, series_length
from .._core.solution import Solution
from .._feynman_kac.base import Model
from .._resampling.base import AbstractResampler
from .filter import FilterState, ParticleFilter, advance, explain, start, whole_numbers_at_risk


@typechecked
def smc(
    model: Model,
    ys: PyTree,
    *,
    num_particles: Count,
    key: PRNGKeyArray,
    resampler: AbstractResampler | None = None,
    ess_threshold: float = 1.0,
    inputs: PyTree = None,
    times: PyTree = None,
    initial_time: ArrayLike | None = None,
    save_history: bool = False,
    throw: bool = True,
    length: Count | Int[Array, ""] | None = None,
    checkpoint_steps: bool = False,
    mesh: Mesh | None = None,
) -> Solution:
    """Runs a particle filter over a series: Algorithm 2 of Andersson and Zhao (2025).

    It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    **Arguments:**

    - `model`: a Feynman–Kac model, or a state-space model, which means `Bootstrap(model)`.
    - `ys`: the observations, any PyTree with time first. NaN marks a missing element.
    - `num_particles`: N.
    - `key`: the source of all randomness.
    - `resampler`: decides how the gradient passes from one step to the next. The default is
        diffusion, in blocks above 512 particles, or the projected resampler for a discrete state.
    - `ess_threshold`: resample before a move when ESS / N is below this. 1 is always, 0 never.
    - `inputs`: any PyTree with time first. The model gets each row as `ctx.inputs`.
    - `times`: one for each observation, non-decreasing. The default is 0, 1, 2, …
    - `initial_time`: the time of the initial state, if it is before the first observation. A
        transition, with row 0 of `inputs`, then leads to step 0.
    - `save_history`: keep the weighted particles of every step, as smoothing needs.
    - `throw`: raise [`dsmc.FilterError`][] on a failure. If `False`, read `solution.result`.
    - `length`: how many leading rows are real, in a series padded to batch it with longer ones.
        It may be traced. Later rows add 0 to the log-likelihood and leave the particles alone.
    - `checkpoint_steps`: for a gradient over a long series, keep about 2√T particle sets in place
        of all T steps' intermediate values. It costs up to two more forward passes.
    - `mesh`: a `jax.sharding.Mesh` of devices to shard the particles over.

    **Returns:** a [`dsmc.Solution`][].
    """
    pf = ParticleFilter(
        model,
        num_particles=num_particles,
        resampler=resampler,
        ess_threshold=ess_threshold,
        mesh=mesh,
        throw=throw,
    )
    ys = as_arrays("ys", ys)
    steps = series_length("ys", ys)
    contexts = make_contexts(steps, times, inputs, float_dtype(model, ys), initial_time)
    if length is not None:
        if not is_traced(length):
            check_number("length", int(length), 1, steps)
        length = jnp.asarray(length, "int32")
    solution, whole = _solve(pf, ys, contexts, length, key, save_history, checkpoint_steps)

    def explain_step(step: int) -> str:
        before = _state_before(pf, ys, contexts, step, key) if step else None
        y, ctx = jax.tree.map(lambda x: x[step], (ys, contexts))
        return explain(pf, before, y, ctx, key)

    return pf._report(solution, whole, explain_step)


def scan_filter(
    pf: ParticleFilter,
    ys: PyTree,
    contexts: Context,
    length: Int[Array, ""] | None,
    key: PRNGKeyArray,
    checkpoint_steps: bool,
    record: Callable[[FilterState], PyTree],
) -> tuple[FilterState, PyTree]:
    """The scan itself. Returns the last state, and `record` of each step's, with time first."""

    def step(state: FilterState, row: tuple[PyTree, Context]) -> tuple[FilterState, PyTree]:
        new = advance(pf, state, *row)
        if length is not None:
            idle = eqx.tree_at(lambda s: s.increment, state, jnp.zeros_like(state.increment))
            real = row[1].index < length
            new = jax.tree.map(lambda a, b: jnp.where(real, a, b), new, idle)
        return new, record(new)

    rows = (ys, contexts) if length is None else _repeat_last_real_row(ys, contexts, length)
    first = start(pf, *jax.tree.map(lambda x: x[0], rows), key=key)
    scan = _checkpointed_scan if checkpoint_steps else jax.lax.scan
    if contexts.starts_earlier:
        return scan(step, first, rows)
    last, records = scan(step, first, jax.tree.map(lambda x: x[1:], rows))
    prepend = lambda head, tail: jnp.concatenate([head[None], tail])
    return last, jax.tree.map(prepend, record(first), records)


def run_filter(
    pf: ParticleFilter,
    ys: PyTree,
    contexts: Context,
    length: Int[Array, ""] | None,
    key: PRNGKeyArray,
    save_history: bool,
    checkpoint_steps: bool,
) -> Solution:
    """As `smc` with `throw=False`, over contexts that are already made."""
    return _solve(pf, ys, contexts, length, key, save_history, checkpoint_steps)[0]


@eqx.filter_jit
def _state_before(
    pf: ParticleFilter, ys: PyTree, contexts: Context, step: int, key: PRNGKeyArray
) -> FilterState:
    ys, contexts = jax.tree.map(lambda x: x[:step], (ys, contexts))
    return scan_filter(pf, ys, contexts, None, key, False, lambda _: None)[0]


@eqx.filter_jit
def _solve(
    pf: ParticleFilter,
    ys: PyTree,
    contexts: Context,
    length: Int[Array, ""] | None,
    key: PRNGKeyArray,
    save_history: bool,
    checkpoint_steps: bool,
) -> tuple[Solution, Bool[Array, " leaf"] | None]:
    """The solution, and the leaves that held whole numbers at any step."""

    def record(state: FilterState) -> PyTree:
        particles = state.particles
        history, whole = particles if save_history else None, whole_numbers_at_risk(pf, state)
        return state.increment, particles.mean, particles.variance, particles.ess, history, whole

    last, records = scan_filter(pf, ys, contexts, length, key, checkpoint_steps, record)
    increments, mean, variance, ess, history, whole = records
    # A running total in float32 would lose digits over a long series.
    total = jnp.sum(increments)
    solution = Solution(
        # The factor makes NaN of a failed run's gradient, which would be that of its first steps.
        log_likelihood=total * jnp.where(jnp.isnan(total), jnp.nan, jnp.ones_like(total)),
        increments=increments,
        mean=mean,
        variance=variance,
        ess=ess,
        particles=last.particles,
        history=history,
        observations=ys,
        contexts=contexts,
        length=last.index + 1,
        result=last.result,
        failed_step=last.failed_step,
    )
    return solution, None if whole is None else whole.any(axis=0)


def _repeat_last_real_row(
    ys: PyTree, contexts: Context, length: Int[Array, ""]
) -> tuple[PyTree, Context]:
    """Whatever the padding holds, the model then sees only data that it can differentiate."""
    real = jnp.minimum(contexts.index, length - 1)
    ys, repeated = jax.tree.map(lambda x: x[real], (ys, contexts))
    # Row 0 has a `dt` of 0, at which a transition may have no density.
    dt = jnp.where(~repeated.has_transition & (contexts.index > 0), 1, repeated.dt)
    return ys, eqx.tree_at(lambda c: (c.index, c.dt), repeated, (contexts.index, dt))


def _checkpointed_scan(step: Callable, state: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
    """As `lax.scan`, but the gradient keeps only the state before each of √T stretches."""
    checkpoint = lambda f: jax.checkpoint(f, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    stretch = checkpoint(lambda state, rows: jax.lax.scan(checkpoint(step), state, rows))
    steps = len(jax.tree.leaves(rows)[0])
    size = max(math.isqrt(steps), 1)
    whole = steps - steps % size
    stretches = jax.tree.map(lambda x: x[:whole].reshape(whole // size, size, *x.shape[1:]), rows)
    state, head = jax.lax.scan(stretch, state, stretches)
    state, tail = stretch(state, jax.tree.map(lambda x: x[whole:], rows))
    join = lambda head, tail: jnp.concatenate([head.reshape(whole, *tail.shape[1:]), tail])
    return state, jax.tree.map(join, head, tail)
