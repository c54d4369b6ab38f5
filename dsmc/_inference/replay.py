"""Takes a failed step again, to say where the model went wrong."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._core.context import Context, initial_context
from .._core.particles import Particles
from .._core.results import RESULTS
from .._numerics import random
from .._numerics.score import held_fixed
from .explain import Findings, name_nans, step_findings
from .filter import add_potentials, advance, draw_initial, resample_and_move, start
from .scan import prepare_rows, scan_rows
from .settings import Filter
from .state import FilterState


def explain_row(
    pf: Filter,
    ys: PyTree,
    contexts: Context,
    length: Int[Array, ""] | None,
    key: PRNGKeyArray,
    row: int,
) -> str:
    """For a filter over a whole series that failed at this row."""
    return explain(pf, *_before_row(pf, ys, contexts, length, key, row), key)


def explain(
    pf: Filter, before: FilterState | None, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> str:
    """From the state `before` the step, which is `None` for the first."""
    pf, before, y, ctx = held_fixed((pf, before, y, ctx))
    if before is not None and before.result != RESULTS.successful:
        return ""
    findings, fails_unmoved = _examine(pf, before, y, ctx, key)
    cause = next((sentence for sentence, found in findings if found), "")
    if cause and not fails_unmoved:
        cause += (
            " The particles were fine until the resampler moved them, so they may have left the "
            "values that the model allows. Declare those in `state_support`."
        )
    return cause and cause + name_nans(pf.model.state_space_model or pf.model, ctx.inputs)


@eqx.filter_jit
def _before_row(
    pf: Filter,
    ys: PyTree,
    contexts: Context,
    length: Int[Array, ""] | None,
    key: PRNGKeyArray,
    row: int,
) -> tuple[FilterState | None, PyTree, Context]:
    rows = prepare_rows(pf, ys, contexts, length)
    earlier, (y, ctx) = (jax.tree.map(lambda x, at=at: x[at], rows) for at in (slice(row), row))
    return scan_rows(pf, earlier, None, key, False, lambda _: None)[0] if row else None, y, ctx


@eqx.filter_jit
def _examine(
    pf: Filter, state: FilterState | None, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> tuple[Findings, Bool[Array, ""]]:
    """The findings, and whether the step would also fail without resampling."""
    findings, key = [], random.as_key(key)
    if state is None:
        drawn = Particles(*draw_initial(pf, y, ctx, key))
        seen = None if ctx.starts_earlier else y
        findings = step_findings(pf.model, None, drawn, seen, initial_context(ctx), key)
        if not ctx.starts_earlier:
            return findings, jnp.array(True)
        state = start(pf, y, ctx, key)
    ancestors, (values, log_potentials), _, entered = resample_and_move(pf, state, y, ctx)
    moved = Particles(values, add_potentials(ancestors.log_weights, log_potentials))
    findings += step_findings(pf.model, ancestors.values, moved, y, entered, key)
    if pf.resampler.copies_particles is not False:
        return findings, jnp.array(True)
    copying = Filter(pf.model, pf.num_particles, None, 0.0, None)
    return findings, advance(copying, state, y, ctx).result != RESULTS.successful
