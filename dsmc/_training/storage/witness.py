"""Notices edited code, by evaluating the user's own functions again at stored points.

Densities must agree up to rounding. Code that can only be sampled must give draws of the same law.
Neither depends on the machine, on the random bits, or on how dsmc filters.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._core.context import Context, initial_context
from ..._distributions import trees
from ..._feynman_kac.base import AbstractFeynmanKac
from ..._feynman_kac.observing import fold
from ..._feynman_kac.state_space import AbstractStateSpaceModel, draw_state, method_name, prior_of
from ..._inference.guards import state_space_model
from ..._resampling.classical import SystematicResampler
from ..data import Batching, Runs
from ..likelihood import AbstractParticleLikelihood, ParticleLikelihood, with_filter
from ..objective import Objective
from ..panel import for_series
from ..parameters import Free
from .files import Arrays, pack, unpack

_NUM_DRAWS, _DRAWN_ROWS, _MOST_ELEMENTS = 128, 8, 64
_FEWEST_ROWS, _MOST_ROWS, _MOST_NUMBERS = 64, 4096, 2**18
# Away from the start, where a parameter that is 0 would hide the code that it multiplies.
_SHIFTS = -0.05, 0.3, -0.3


def testify(objective: Objective, free: Free, stored: Arrays) -> Arrays:
    """What the user's code gives, at the `stored` states if there are any."""
    objective = dataclasses.replace(objective, schedule=None, training=False, penalty=None)
    model, likelihood, found = objective.model(free), objective.likelihood, {}
    points = [_shifted(objective, free, shift) for shift in _SHIFTS]
    own = [node for node in jax.tree.leaves(model, is_leaf=_is_users) if _is_users(node)]
    filters = isinstance(likelihood, AbstractParticleLikelihood)
    if own and model.state_space_model is not None and (filters or not _is_users(likelihood)):
        about = objective.rebuild, _rows(objective)
        fresh = _path(*about, free)
        states = unpack(stored, "states", fresh) or fresh
        densities, rounding = np.stack([_densities(*about, x, states) for x in points], axis=1)
        found = pack("states", states) | {"densities": densities, "rounding": rounding}
        found["draws"] = np.asarray(_draws(*about, points[0], states))
    if _is_users(likelihood) or any(isinstance(node, AbstractFeynmanKac) for node in own):
        # With no proposal or resampling, the law of a run is the user's alone.
        plain = {"num_particles": 4, "resampler": SystematicResampler(), "ess_threshold": 0.0}
        used = with_filter(likelihood if _is_users(likelihood) else ParticleLikelihood(4), **plain)
        changes = {"likelihood": used, "batching": Batching(window=1024)}
        bare = dataclasses.replace(objective, sampler="bare" if filters else None, **changes)
        found["runs"] = np.asarray(_runs(bare, points[0]))
    return found


def was_edited(stored: Arrays, found: Arrays) -> bool:
    old = {name: x.astype(float) for name, x in stored.items() if name in found}
    new = {name: found[name].astype(float) for name in old}
    if any(old[name].shape != new[name].shape for name in old):
        return True
    with np.errstate(all="ignore"):
        if "densities" in old:
            allowed = 1e-4 * (1 + np.abs(old["densities"])) + 2 * _finite(old["rounding"])
            if np.any(_finite(np.abs(new["densities"] - old["densities"])) > allowed):
                return True
        return any(_differ_in_law(old[name], new[name]) for name in old.keys() & {"draws", "runs"})


def _differ_in_law(old: Float[np.ndarray, "draws *rows k"], new: np.ndarray) -> bool:
    """A paired test of place and spread, which is far sharper if the random bits are the same."""
    centre = np.median(_finite(np.concatenate([old, new])), axis=0)
    size = np.abs(centre).reshape(-1, centre.shape[-1]).max(axis=0)
    material = 0.02 * _finite(np.abs(old - centre)).mean(axis=0) + 1e-3 * size
    changes = _finite(np.stack([new - old, np.abs(new - centre) - np.abs(old - centre)], axis=1))
    # Unedited, each change is symmetric about 0, so this has a chance below 10⁻⁷.
    sure = np.abs(changes.sum(axis=0)) > 6 * np.linalg.norm(changes, axis=0)
    return bool(np.any(sure & (np.abs(changes.mean(axis=0)) > material)))


def _finite(x: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(x), x, 0)


def _is_users(node: object) -> bool:
    package = str(getattr(node, "__module__", "")).partition(".")[0]
    is_code = isinstance(node, eqx.Module) or callable(node)
    return is_code and package not in ("dsmc", "equinox", "jax", "jaxlib")


def _shifted(objective: Objective, free: Free, shift: float) -> Free:
    def one(name: str, x: np.ndarray) -> Array:
        unit = np.where((objective.rebuild.constraints[name] is not None) | (x == 0), 1, x)
        shares = 1 - (np.arange(x.size).reshape(x.shape) + len(name)) % 3 / 4
        return jax.device_put((x + shift * shares * unit).astype(x.dtype))

    return {name: one(name, np.asarray(x)) for name, x in free.items()}


def _rows(objective: Objective) -> tuple[PyTree, Context]:
    """Every row of the data, or as many as are worth storing."""
    ys, ctx = jax.tree.map(np.asarray, (objective.data.ys, objective.data.contexts))
    total, width = len(ctx.index), sum(y[0].size for y in jax.tree.leaves(ys))
    count = max(min(total, _MOST_ROWS, _MOST_NUMBERS // max(width, 1)), _FEWEST_ROWS)
    # A series' first row has no time step, and its transition may have no density.
    ctx = eqx.tree_at(lambda x: x.dt, ctx, np.where(ctx.dt > 0, ctx.dt, np.median(ctx.dt[-3:])))
    return jax.device_put(jax.tree.map(lambda x: x[_spaced(total, count)], (ys, ctx)))


def _spaced(size: int, count: int) -> np.ndarray:
    return np.arange(count) * size // count


def _inner(rebuild: Callable, free: Free) -> AbstractStateSpaceModel:
    return state_space_model(for_series(rebuild(free), 0), "checkpoint_file")


def _draw(model: AbstractStateSpaceModel, x: PyTree, ctx: Context, key: PRNGKeyArray) -> PyTree:
    """The state after `x`, or an initial one after `None`."""
    ctx = initial_context(ctx) if x is None else ctx
    return draw_state(model, x, ctx, jr.fold_in(key, int(x is None)))[0]


@eqx.filter_jit
def _path(rebuild: Callable, rows: tuple, free: Free) -> PyTree:
    """For each row, a state and its successor. It restarts often, before it can blow up."""
    model, count = _inner(rebuild, free), len(rows[1].index)

    def step(x: PyTree, row: tuple) -> tuple[PyTree, PyTree]:
        ctx, restarts, key = row
        x = jax.tree.map(lambda a, b: jnp.where(restarts, a, b), _draw(model, None, ctx, key), x)
        new = _draw(model, x, ctx, key)
        return new, (x, new)

    first = _draw(model, None, jax.tree.map(lambda x: x[0], rows[1]), jr.key(0))
    steps = rows[1], np.arange(count) % 16 == 0, jr.split(jr.key(0), count)
    return jax.lax.scan(step, first, steps)[1]


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _densities(rebuild: Callable, rows: tuple, free: Free, states: PyTree) -> Array:
    """Each row's log-densities, and how much a few roundings of the state would change them."""
    model = _inner(rebuild, free)

    def density(law: PyTree, method: str, value: PyTree) -> Array:
        try:
            return trees.log_density_present(law, value, method).astype(float)
        except trees.NoDensityError:  # Only its draws can tell.
            return jnp.zeros(())

    def one(row: PyTree, factor: Array) -> Array:
        (y, ctx), (x, new) = row
        rounded = lambda x: x * factor.astype(x.dtype) if eqx.is_inexact_array(x) else x
        first, new = jax.tree.map(rounded, (x, new))
        start = density(*prior_of(model, None, initial_context(ctx)), first)
        seen = density(model.observation(new, ctx), method_name(model, "observation"), y)
        return jnp.stack([start, density(*prior_of(model, x, ctx), new), seen])

    both = lambda row: jax.vmap(one, (None, 0))(row, jnp.array([1, 1 + 1e-6]))
    found, rounded = jnp.moveaxis(jax.lax.map(both, (rows, states)), 1, 0)
    return jnp.stack([found, jnp.abs(rounded - found)])


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _draws(rebuild: Callable, rows: tuple, free: Free, states: PyTree) -> Array:
    model, chosen = _inner(rebuild, free), _spaced(len(rows[1].index), _DRAWN_ROWS)

    def one(row: PyTree, key: PRNGKeyArray) -> Array:
        (y, ctx), (_, x) = row
        new = fold(model, _draw(model, x, ctx, key), y, ctx)
        return _some_elements((_draw(model, None, ctx, key), new))

    some = jax.tree.map(lambda x: x[chosen], (rows, states))
    each = lambda key: jax.vmap(one, (0, None))(some, key)
    return jax.lax.map(each, jr.split(jr.key(0), _NUM_DRAWS))


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _runs(objective: Objective, free: Free) -> Array:
    """For a likelihood, a wrapper or a Feynman–Kac model of the user's, the terms of a series."""
    zero = jnp.zeros((), "int32")
    run = Runs(zero, zero, zero, objective.data.lengths[0], jnp.ones(()))
    one = lambda key: _some_elements(objective.losses(free, zero, run, key)[0])
    return jax.lax.map(one, jr.split(jr.key(0), _NUM_DRAWS))


def _some_elements(tree: PyTree) -> Float[Array, " k"]:
    flat = [x.astype(float).ravel() for x in jax.tree.leaves(tree) if x.size]
    return jnp.concatenate([x[_spaced(x.size, min(x.size, _MOST_ELEMENTS))] for x in flat])
