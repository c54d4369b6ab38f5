"""The one scan over time."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._core import loops
from .._core.context import Context
from .._core.particles import Particles
from .filter import advance, start
from .settings import Filter
from .state import FilterState

Rows = tuple[PyTree, Context]
# From the particles that the filter would start with, to those that it is to start with.
Start = Callable[[Particles], Particles]


def prepare_rows(pf: Filter, ys: PyTree, contexts: Context, length: Int[Array, ""] | None) -> Rows:
    """Each step's observation and context, as the model is to see them."""
    if length is not None:
        ys, contexts = repeat_last_real_row(ys, contexts, length)
    length = jnp.asarray(len(contexts.index), "int32") if length is None else length
    return ys, pf.model.add_previews(ys, contexts, length)


def scan_rows(
    pf: Filter,
    rows: Rows,
    length: Int[Array, ""] | None,
    key: PRNGKeyArray,
    checkpoint_steps: bool,
    record: Callable[[FilterState], PyTree],
    replace_start: Start | None = None,
) -> tuple[FilterState, PyTree]:
    """Returns the last state, and `record` of each step's, with time first."""

    def step(state: FilterState, row: Rows) -> tuple[FilterState, PyTree]:
        new = advance(pf, state, *row)
        if length is not None:
            idle = dataclasses.replace(
                state, increment=jnp.zeros_like(state.increment), ancestors=first.ancestors
            )
            real = row[1].index < length
            new = jax.tree.map(lambda a, b: jnp.where(real, a, b), new, idle)
        return new, record(new)

    first = start(pf, *jax.tree.map(lambda x: x[0], rows), key=key)
    if replace_start is not None:
        first = dataclasses.replace(first, particles=replace_start(first.particles))
    first = loops.varying_with(first, (pf, length))
    scan = _checkpointed_scan if checkpoint_steps else loops.scan
    if rows[1].starts_earlier:
        return scan(step, first, rows)
    last, records = scan(step, first, jax.tree.map(lambda x: x[1:], rows))
    prepend = lambda head, tail: jnp.concatenate([head[None], tail])
    return last, jax.tree.map(prepend, record(first), records)


def repeat_last_real_row(ys: PyTree, contexts: Context, length: Int[Array, ""]) -> Rows:
    """Whatever the padding holds, the model then sees only data that it can differentiate."""
    real = jnp.minimum(contexts.index, length - 1)
    ys, repeated = jax.tree.map(lambda x: x[real], (ys, contexts))
    # Row 0 has a `dt` of 0, at which a transition may have no density.
    dt = jnp.where(~repeated.has_transition & (contexts.index > 0), 1, repeated.dt)
    return ys, eqx.tree_at(lambda c: (c.index, c.dt), repeated, (contexts.index, dt))


def _checkpointed_scan(step: Callable, state: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
    """As `lax.scan`, but the gradient keeps only the state before each of √T stretches."""
    checkpoint = lambda f: eqx.filter_checkpoint(f, prevent_cse=False)
    stretch = checkpoint(lambda state, rows: loops.scan(checkpoint(step), state, rows))
    steps = len(jax.tree.leaves(rows)[0])
    size = max(math.isqrt(steps), 1)
    whole = steps - steps % size
    stretches = jax.tree.map(lambda x: x[:whole].reshape(whole // size, size, *x.shape[1:]), rows)
    state, head = loops.scan(stretch, state, stretches)
    state, tail = stretch(state, jax.tree.map(lambda x: x[whole:], rows))
    join = lambda head, tail: jnp.concatenate([head.reshape(whole, *tail.shape[1:]), tail])
    return state, jax.tree.map(join, head, tail)
