"""What a model expects of the data, found from shapes alone."""

import math

import jax
import jax.random as jr
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..._core.context import Context
from ..._core.series import float_dtype, make_contexts
from ..._distributions import trees
from ..._distributions.built_in import MultivariateNormal, Normal
from ..._feynman_kac.base import Model, unwrap
from ..._feynman_kac.state_space import AbstractStateSpaceModel, method_name
from ..._inference.guards import state_space_model
from ..._tables import Table
from ..config.schema import Config
from ..output.terminal import count


def check_against_data(model: Model, config: Config, tables: list[Table]) -> None:
    """The library would let one distribution stand for several columns. Here it is a mistake."""
    model = unwrap(model)
    if not isinstance(model, AbstractStateSpaceModel):
        return
    names, drawn = config.data.columns, _observation(model, first_context(model, tables[0]))
    shape = getattr(drawn, "shape", None)
    if drawn is not None and shape != (len(names),) and (shape, len(names)) != ((), 1):
        if shape is None or len(shape) > 1:
            gives = f"values shaped as {jax.tree.map(lambda x: x.shape, drawn)}, not a vector"
        else:
            gives = f"{count(math.prod(shape), 'number')} at each step"
        raise ValueError(
            f"`{type(model).__name__}` observes {gives}, but `data.columns` has {len(names)}: "
            f"{', '.join(map(repr, names))}. Name other columns, or choose a model that fits them."
        )
    if model.needs_unit_steps:
        for table in tables:
            _check_unit_steps(model, table)


def observes_state(model: Model, table: Table) -> bool:
    """Whether an observation is the state plus noise, so that the two can share an axis."""
    model = unwrap(model)
    if not isinstance(model, AbstractStateSpaceModel):
        return False
    ctx = first_context(model, table)
    like = jax.eval_shape(lambda: _first_state(model, ctx))
    if not isinstance(like, jax.ShapeDtypeStruct):
        return False

    def centre(x: jax.Array) -> ArrayLike | None:
        seen = model.observation(x, ctx)
        return seen.loc if isinstance(seen, Normal | MultivariateNormal) else None

    x = (np.e + np.arange(like.size)).reshape(like.shape).astype(like.dtype)
    found = jax.jit(centre)(x)
    return found is not None and np.array_equal(np.ravel(x), np.ravel(found))


def state_size(model: Model, table: Table) -> int:
    inner, ctx = state_space_model(model, "exact = true"), first_context(model, table)
    return sum(x.size for x in jax.tree.leaves(jax.eval_shape(lambda: _first_state(inner, ctx))))


def can_draw_observations(model: Model, table: Table) -> bool:
    inner, ctx = unwrap(model), first_context(model, table)
    return isinstance(inner, AbstractStateSpaceModel) and _observation(inner, ctx) is not None


def first_context(model: Model, table: Table) -> Context:
    times, inputs = (None if x is None else x[:1] for x in (table.times, table.inputs))
    contexts = make_contexts(1, times, inputs, float_dtype(model))
    return jax.device_put(jax.tree.map(lambda x: np.asarray(x)[0], contexts))


def _first_state(model: AbstractStateSpaceModel, ctx: Context) -> PyTree:
    return trees.sample(model.initial(ctx), jr.key(0), method_name(model, "initial"))


def _observation(model: AbstractStateSpaceModel, ctx: Context) -> PyTree:
    """`None` for a distribution that is known by its density alone."""

    def draw() -> PyTree:
        seen = model.observation(_first_state(model, ctx), ctx)
        parts = jax.tree.leaves(seen, is_leaf=trees.is_distribution)
        if all(hasattr(part, "sample") for part in parts):
            return trees.sample(seen, jr.key(0), method_name(model, "observation"))

    try:
        return jax.eval_shape(draw)
    except NotImplementedError:
        return None


def _check_unit_steps(model: AbstractStateSpaceModel, table: Table) -> None:
    steps = np.ones(0) if table.times is None else np.diff(table.times)
    if len(uneven := np.flatnonzero(np.abs(steps - 1) > 1e-4)):
        row = uneven[0]
        raise ValueError(
            f"`{type(model).__name__}` moves in steps of one unit of time, but from "
            f"{table.stamps[row]} to {table.stamps[row + 1]} is {steps[row]:g}. Add a row with "
            "empty cells for each skipped time, or choose a model that takes uneven times."
        )
