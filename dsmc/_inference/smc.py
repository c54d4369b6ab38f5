"""Filters a whole series."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray, PyTree

from .._core.checks import Count, check_number, is_eager, is_traced, typechecked
from .._core.context import Context
from .._core.errors import warn_if
from .._core.particles import per_particle
from .._core.solution import Solution
from .._feynman_kac.base import Model
from .._resampling.base import AbstractResampler
from .filter import reported
from .lost import describe_loss, find_lost_steps, heaviest
from .replay import explain_row
from .scan import prepare_rows, scan_rows
from .settings import Filter
from .state import FilterState
from .times import as_rows
from .whole_numbers import report, whole_numbers_at_risk


@typechecked
def smc(
    model: Model | Any,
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
    """Runs a particle filter over a series, to estimate its log-likelihood and hidden states.

    Each step resamples the particles, moves them, and weights them by the observation. The function
    works under `jax.jit`, `jax.vmap` and `jax.grad`. To fit a model's parameters, use
    [`dsmc.fit`][].

    It gives a [`dsmc.ConvergenceWarning`][] if the particles lose the state. With a
    [`dsmc.DiffusionResampler`][], it is Algorithm 2 of Andersson and Zhao (2025).

    **Arguments:**

    - `model`: a state-space model, or any Feynman–Kac model, such as
        `dsmc.Guided(model, proposal)`. With no `resampler`, a state-space model whose moves are
        Gaussian, and whose observations are Gaussian and linear in the state, is drawn from its
        exact proposal. Any other, and `dsmc.Bootstrap(model)`, runs as a bootstrap filter.
    - `ys`: the observations, as any PyTree of arrays with time as the first axis. NaN marks a
        missing element.
    - `num_particles`: the number of particles, N.
    - `key`: the source of all randomness.
    - `resampler`: how to resample, which also determines how the gradient passes from one step to
        the next. The default is [`dsmc.ProjectedResampler`][], which copies particles, so that the
        likelihood is unbiased on any state. For [`dsmc.Marginal`][] it is
        [`dsmc.SystematicResampler`][]. A named one runs with the model as it is given.
    - `ess_threshold`: resample only when the effective sample size is below this fraction of N. At
        1 the filter resamples at every step, and at 0 it never does.
    - `inputs`: known covariates, as any PyTree of arrays with time as the first axis. The model
        receives each step's row as `ctx.inputs`.
    - `times`: the time of each observation, in non-decreasing order. The default is 0, 1, 2, …
    - `initial_time`: the time of the initial state, if it is before the first observation. The
        filter then applies one transition before step 0, using row 0 of `inputs`.
    - `save_history`: whether to keep the weighted particles of every step, which smoothing needs.
        If the resampler copies particles, their ancestors are kept too.
    - `throw`: whether a failure raises [`dsmc.FilterError`][]. If `False`, check `solution.result`.
        Compiled code then gives no warnings either.
    - `length`: the number of real rows, in a series that has been padded so that it can be batched
        with longer ones. It may be traced. The padding changes neither the log-likelihood nor the
        particles.
    - `checkpoint_steps`: whether to save memory in the gradient of a long series. For T steps, it
        stores about 2√T sets of particles instead of every intermediate value, at the cost of up to
        two more forward passes.
    - `mesh`: a `jax.sharding.Mesh` of devices to shard the particles over. N must be a multiple of
        the number of devices.

    **Returns:** a [`dsmc.Solution`][].
    """
    pf = Filter(model, num_particles, resampler, ess_threshold, mesh, save_history, is_eager())
    if save_history and not pf.model.has_filtering_weights:
        raise TypeError(
            f"`{type(model).__name__}` previews the series but has no `log_tilt`, so a look-ahead "
            "in its potentials would spoil the history. Move that to `log_tilt`. If there is none, "
            "set `has_filtering_weights = True` on the class."
        )
    ys, contexts = as_rows(model, ys, inputs, times, initial_time)
    if length is not None:
        if not is_traced(length):
            check_number("length", int(length), 1, len(contexts.index))
        length = jnp.asarray(length, "int32")
    quiet = dataclasses.replace(contexts, may_warn=throw or not pf.model.sees_future)
    solution, whole, lost = solve(pf, ys, quiet, length, key, save_history, checkpoint_steps)
    explain = functools.partial(explain_row, pf, ys, contexts, length, key)
    solution = report(solution, whole, throw, explain)
    if lost is None or (is_traced(lost) and not throw):
        return solution
    return warn_if(solution, lost.any(), describe_loss, lost)


@eqx.filter_jit
def solve(
    pf: Filter,
    ys: PyTree,
    contexts: Context,
    length: Int[Array, ""] | None,
    key: PRNGKeyArray,
    save_history: bool,
    checkpoint_steps: bool,
) -> tuple[Solution, Bool[Array, " leaf"] | None, Bool[Array, " time"] | None]:
    """The solution, the leaves that ever held whole numbers, and where the state was lost."""

    def summarise(state: FilterState) -> PyTree:
        return state.increment, (*pf.model.moments(state.particles), state.particles.ess)

    def record(state: FilterState) -> PyTree:
        history = (None,) * 4
        if save_history:
            own = reported(pf, state)
            carried = None if own is state.particles else state.particles.values
            history = own, state.ancestors, state._drawn, carried
        whole = whole_numbers_at_risk(pf, state.particles)
        return summarise(state), history, whole, heaviest(state)

    rows = prepare_rows(pf, ys, contexts, length)
    last, records = scan_rows(pf, rows, length, key, checkpoint_steps, record)
    (increments, summary), (history, ancestors, drawn, carried), whole, best = records
    if pf.model.sees_future and not (blind := pf.model.for_filtering()).sees_future:
        # Particles that the future has steered lie where the smoother needs them, and few may be
        # where the filter does. Under `jit`, this pass is dropped unless the moments are used.
        second = eqx.tree_at(lambda pf: pf.model, pf, blind)
        others, unsteered = scan_rows(second, rows, length, key, checkpoint_steps, summarise)[1]
        # At half a nat a step, the weights of that pass have collapsed.
        keeps_up = jnp.cumsum(increments - others - 0.5) < 3
        choose = lambda a, b: jnp.where(per_particle(keeps_up, a), a, b)
        summary = jax.tree.map(choose, unsteered, summary)
    mean, variance, ess = summary
    # A running total in float32 would lose digits over a long series.
    total = jnp.sum(increments)
    solution = Solution(
        # The factor makes NaN of a failed run's gradient, which would be that of its first steps.
        log_likelihood=total * jnp.where(jnp.isnan(total), jnp.nan, jnp.ones_like(total)),
        increments=increments,
        mean=mean,
        variance=variance,
        ess=ess,
        particles=reported(pf, last),
        history=history,
        observations=ys,
        contexts=dataclasses.replace(contexts, may_warn=True),
        length=last.index + 1,
        result=last.result,
        failed_step=last.failed_step,
        ancestors=ancestors,
        _drawn=drawn,
        _carried=carried,
    )
    lost = find_lost_steps(pf.model, best, rows, solution.length, last.key)
    return solution, None if whole is None else whole.any(axis=0), lost
