"""A transition made of many short ones."""

import dataclasses
from collections.abc import Callable, Collection

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._core import loops
from .._core.checks import Count, check_count, check_number, is_traced
from .._core.context import Context
from .._core.supports import NonNegative, Support
from .._numerics.blocks import recomputed
from . import trees
from .base import Distribution
from .samplers import subkey
from .score import AbstractScoredSampler, add_score

# Rounding in the times must not turn 20 substeps into 21.
_SLACK = 1 - 1e-4
_MOST_ROUNDING = 0.01
_USUAL_LENGTH, _MOST_ROUNDS = 128, 32

_Row = tuple[Array, Array, Array, Array]


def _as_names(names: str | Collection[str] | bool) -> tuple[str, ...] | bool:
    if isinstance(names, bool):
        return names
    return (names,) if isinstance(names, str) else tuple(names)


class Substeps(AbstractScoredSampler):
    """Crosses the time step `ctx.dt` in the fewest equal substeps of at most `max_step_size`.

    Return it from a model's `transition`. Gradients pass through every substep, discrete draws
    included. It has no density, so it suits the bootstrap filter.

    **Arguments:**

    - `step`: a function of `(x, ctx)` that returns a distribution, just as `transition` does.
        The substep runs from `ctx.start_time` to `ctx.time`, and its length is `ctx.dt`. Each
        starts exactly where the one before ended.
    - `x`, `ctx`: as `transition` was given them.
    - `max_step_size`: in the unit of the times.
    - `accumulators`: the names of the state's entries that restart from 0 at each row of the
        data, such as the cases since the last report.
    - `non_negative`: the names of entries to raise to 0 after any substep that leaves them below
        it. `True` means the whole state.
    - `max_substeps`: the length of the loop, since JAX needs a bound to differentiate one. From the
        default up, a long time step repeats the loop as many as 32 times, so the default allows
        4,096 substeps. A smaller value runs it once, which is faster. The filter fails on a time
        step that needs more.
    """

    step: Callable[[PyTree, Context], Distribution]
    x: PyTree
    ctx: Context
    _: dataclasses.KW_ONLY
    max_step_size: float = eqx.field(static=True)
    accumulators: Collection[str] | bool = eqx.field(default=(), static=True, converter=_as_names)
    non_negative: Collection[str] | bool = eqx.field(default=(), static=True, converter=_as_names)
    max_substeps: Count = eqx.field(default=_USUAL_LENGTH, static=True)

    def __check_init__(self):
        if not callable(self.step):
            raise TypeError("`step` must be a function of `(x, ctx)` that returns a distribution.")
        check_number("max_step_size", self.max_step_size, 0, jnp.inf, "()")
        check_count("max_substeps", self.max_substeps)

    @property
    def support(self) -> PyTree:
        """That of `step`, or else `NonNegative` for what is kept so."""
        declared = lambda part: getattr(part, "support", None)
        inner = jax.tree.map(declared, self.step(self.x, self.ctx), is_leaf=trees.is_distribution)
        # NumPyro's constraints count as undeclared.
        is_leaf = lambda node: not isinstance(node, dict | tuple | list)

        def of_part(support: object, clipped: PyTree[bool]) -> PyTree:
            known = isinstance(support, Support)
            return jax.tree.map(
                lambda c: support if known else NonNegative() if c else None, clipped
            )

        clipped = _named(self.x, self.non_negative, "non_negative")
        return jax.tree.map(of_part, inner, clipped, is_leaf=is_leaf)

    def _sample_scored(self, key: PRNGKeyArray) -> tuple[PyTree, Float[Array, ""]]:
        ctx, x = self.ctx, jax.tree.map(jnp.asarray, self.x)
        restarts = _named(x, self.accumulators, "accumulators")
        clipped = _named(x, self.non_negative, "non_negative")
        method = getattr(self.step, "__qualname__", "step")
        count, enough = self._count()
        # Under `vmap` over series, a test for each would run every substep up to the bound.
        most = eqxi.unvmap_max(count)

        def advance(carry: tuple[PyTree, Array], row: _Row) -> tuple[PyTree, Array]:
            (x, total), (index, start, end, dt) = carry, row
            distribution = self.step(
                x, dataclasses.replace(ctx, time=end, dt=dt, _time_before=start)
            )
            x, score = trees.sample_scored(
                distribution, subkey(key, index), method, x, ctx.by_density
            )
            x = jax.tree.map(lambda clip, x: jnp.where(x < 0, 0, x) if clip else x, clipped, x)
            new = x, add_score(total, score)
            return jax.tree.map(lambda a, b: jnp.where(index < count, a, b), new, carry)

        def loop(body: Callable, carry: tuple[PyTree, Array], rows: tuple) -> tuple[PyTree, Array]:
            """The gradient keeps one state for each row, and recomputes the rest."""
            # Or each skipped row would fill with zeros all that `body` saves for its gradient.
            body, skip = recomputed(body), lambda carry, _: carry
            one = lambda carry, row: (jax.lax.cond(row[0] < most, body, skip, carry, row), None)
            return loops.scan(recomputed(one), carry, rows)[0]

        def one_round(carry: tuple[PyTree, Array], first: tuple[Array]) -> tuple[PyTree, Array]:
            return loop(advance, carry, self._rows(*first, count))

        def run(x: PyTree) -> tuple[PyTree, Array]:
            firsts = jnp.arange(0, self._bound, self.max_substeps, dtype=count.dtype)
            if len(firsts) == 1:
                return one_round((x, jnp.zeros_like(ctx.dt)), (firsts[0],))
            return loop(one_round, (x, jnp.zeros_like(ctx.dt)), (firsts,))

        x = jax.tree.map(lambda restart, x: jnp.zeros_like(x) if restart else x, restarts, x)
        x, score = recomputed(run)(x)
        spoil = lambda x: jnp.where(enough, x, jnp.nan) if eqx.is_inexact_array(x) else x
        return jax.tree.map(spoil, (x, score))

    @property
    def _bound(self) -> int:
        return int(self.max_substeps) * (_MOST_ROUNDS if self.max_substeps >= _USUAL_LENGTH else 1)

    def _rows(self, first: Int[Array, ""], count: Int[Array, ""]) -> _Row:
        """Each substep's index, start, end and length. Those from `count` on repeat the last."""
        ctx, count = self.ctx, jnp.maximum(count, 1)
        indices = first + jnp.arange(self.max_substeps + 1, dtype=count.dtype)
        dt, left = ctx.dt / count.astype(ctx.dt.dtype), jnp.maximum(count - indices, 0)
        edges = jnp.maximum(ctx.time - left.astype(dt.dtype) * dt, ctx.start_time)
        # The compiler must not compute an edge twice, and round it in two ways.
        edges = jax.lax.optimization_barrier(jnp.where(indices == 0, ctx.start_time, edges))
        real = jnp.maximum(jnp.minimum(indices[:-1], count - 1) - first, 0)
        starts, ends = edges[real], edges[real + 1]
        # Then `time - dt` is the start too. But times that have few digits left give poor lengths.
        is_fine = float(jnp.finfo(dt.dtype).eps) * jnp.abs(ctx.time) < _MOST_ROUNDING * dt
        return indices[:-1], starts, ends, jnp.where(is_fine, ends - starts, dt)

    def _count(self) -> tuple[Int[Array, ""], Array]:
        """The number of substeps, and whether the bound allows that many."""
        needed = jnp.ceil(self.ctx.dt * (_SLACK / float(self.max_step_size)))
        enough = needed <= self._bound
        if not is_traced(enough) and needed > self._bound:
            raise ValueError(
                f"A time step of {self.ctx.dt:g} needs {needed:.0f} substeps, but `max_substeps` "
                f"allows {self._bound}. Raise it, or `max_step_size`."
            )
        return jnp.where(enough, needed, 0).astype("int32"), enough


def _named(x: PyTree, names: Collection[str] | bool, argument: str) -> PyTree[bool]:
    """Whether each leaf lies in one of the named entries of a dict, named tuple or module."""
    if isinstance(names, bool):
        return jax.tree.map(lambda _: names, x)
    name_of = lambda path: jax.tree_util.keystr(path[:1], simple=True)
    known = dict.fromkeys(name_of(path) for path, _ in jax.tree.leaves_with_path(x) if path)
    for name in names:
        if name not in known:
            hint = f"Its entries are {', '.join(known)}." if known else "Make the state a dict."
            raise ValueError(f"`{argument}` names {name!r}, which is not in the state. {hint}")
    return jax.tree.map_with_path(lambda path, _: name_of(path) in names, x)
