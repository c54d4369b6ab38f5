import dataclasses
import functools
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Shaped

from .._core import loops
from .._core.checks import MOST, Count, check_count, typechecked
from .._core.context import Context
from .._core.errors import warn_if
from .._core.particles import Particles
from .._core.solution import Solution
from .._core.warnings import ConvergenceWarning
from .._distributions import trees
from .._feynman_kac.base import AbstractFeynmanKac, Model
from .._feynman_kac.bootstrap import as_feynman_kac
from .._feynman_kac.state_space import AbstractStateSpaceModel
from .._numerics.blocks import map_rows
from .ancestry import trace_ancestors
from .filter import add_potentials
from .guards import refuse_if, state_space_model, successful
from .kalman import KalmanSolution, draw_paths
from .paths import Paths
from .simulate import draw_from

# A state, and that before any `after_observation`.
_Pair = tuple[PyTree, PyTree]
# How many pairs of a path and a particle, times the state's size, are held at once.
_BLOCK_ELEMENTS = 2**18
_FEWEST_TO_COMPARE = 8
_ADD_NOISE = (
    "give every part of the state some noise. For a linear Gaussian model, smooth the solution of "
    "`dsmc.kalman_filter`"
)
_COPY = "Filter with a resampler that copies particles, as the default does."


@typechecked
def smooth_paths(
    model: Model,
    solution: Solution | KalmanSolution,
    *,
    num_paths: Count,
    lag: Count | None = None,
    key: PRNGKeyArray,
) -> Paths:
    """Draws paths of the state given all the observations, both earlier and later ones.

    If the transition has a density, it uses backward sampling (Godsill, Doucet and West, 2004).
    That works after any resampler, and each step costs `num_paths` × N densities.

    If the transition can only be simulated, as [`dsmc.Substeps`][] can, it follows the last
    particles back through their ancestors. That needs a resampler that copies particles. On a long
    series all the particles descend from a few early ones. So before the lines of descent merge,
    the paths change to lines from earlier particles, as in fixed-lag smoothing (Kitagawa and Sato,
    2001). Use such paths for means and bands at each time, and not for statistics of whole paths.

    Either way, it warns if the paths have merged, because their spread is then too small.

    **Arguments:**

    - `model`: the one that was filtered.
    - `solution`: from [`dsmc.smc`][] with `save_history=True`, or from a Kalman filter, whose
        paths are exact.
    - `num_paths`: how many paths to draw.
    - `lag`: follow the ancestors even if there is a density, and draw each state given at least
        `lag` later observations, and fewer than twice as many. A `lag` as long as the series keeps
        each path to one line of descent.

    **Returns:** a [`dsmc.Paths`][] of states, without observations. In a padded series, the
    padding repeats the last real state.
    """
    check_count("num_paths", num_paths, maximum=MOST)
    if lag is not None:
        check_count("lag", lag)
        if isinstance(solution, KalmanSolution) or solution._carried is not None:
            raise ValueError(
                "A `lag` follows the ancestors of particles, and a Kalman filter has none, even "
                "inside `RaoBlackwellised`. Leave `lag` out."
            )
    solution, times, num_paths = successful(solution), solution.contexts.time, int(num_paths)
    if isinstance(solution, KalmanSolution):
        inner = state_space_model(model, "smooth_paths")
        return Paths(draw_paths(inner, solution, num_paths, key), None, times, num_paths)
    if (history := solution.history) is None:
        raise ValueError(
            "Smoothing needs every step's particles, but this solution has no history. "
            "Run `dsmc.smc` with `save_history=True`."
        )
    if lag is not None:
        return _from_ancestors(solution, num_paths, int(lag), key)
    if isinstance(model, AbstractStateSpaceModel):
        # Its `backward` starts from the reported states, whatever filter they came from.
        solution = dataclasses.replace(solution, _carried=None)
    try:
        paths, stuck, merged = _backward_pass(as_feynman_kac(model), solution, num_paths, key)
    except trees.NoDensityError as error:
        if solution.ancestors is not None and solution._carried is None:
            return _from_ancestors(solution, num_paths, None, key)
        raise trees.NoDensityError(
            f"Smoothing needs a transition density, or the particles' ancestors. {error} {_COPY}"
        ) from None
    problem = (
        "Smoothing found no particle with a positive, finite transition density to the next "
        "state. Give every element of the state some noise, and pass the model that was filtered."
    )
    paths = warn_if(
        refuse_if(paths, stuck, problem),
        merged.any(),
        functools.partial(_merging, _ADD_NOISE),
        merged,
    )
    return Paths(paths, None, times, num_paths, history.support)


def _from_ancestors(
    solution: Solution, num_paths: int, lag: int | None, key: PRNGKeyArray
) -> Paths:
    history, contexts = solution.history, solution.contexts
    if history is None or solution.ancestors is None:
        raise ValueError(
            f"A `lag` needs the particles' ancestors, and this solution has none. {_COPY}"
        )
    paths, chosen = trace_ancestors(
        history, solution.ancestors, solution.length, num_paths, lag, key
    )
    merged = _have_one_ancestor(chosen, history) & (contexts.index < solution.length)
    remedy = "a better proposal" if lag is None else "a shorter `lag`"
    paths = warn_if(paths, merged.any(), functools.partial(_merging, remedy), merged)
    return Paths(paths, None, contexts.time, num_paths, history.support)


def _merging(remedy: str, merged: Bool[np.ndarray, " time"]) -> ConvergenceWarning:
    steps = np.flatnonzero(merged)
    return ConvergenceWarning(
        f"The smoothed paths have merged: most are copies of one at {len(steps)} of the "
        f"{len(merged)} steps, from step {steps[0]} to {steps[-1]}, so their spread there is too "
        f"small. Use more particles, or {remedy}."
    )


def _share_equal(x: Shaped[Array, "draws time ..."]) -> Float[Array, "time ..."]:
    shifts = [len(x) * k // 8 for k in range(1, 5)]
    return jnp.stack([x == jnp.roll(x, k, axis=0) for k in shifts]).mean((0, 1), "float32")


@jax.jit
def _have_one_ancestor(
    chosen: Int[Array, "paths time"], history: Particles
) -> Bool[Array, " time"]:
    """Where most paths pass through one particle, though the particles differ."""
    differs = lambda x: (x != x[:, :1]).reshape(len(x), -1).any(axis=1)
    varied = jnp.stack([differs(x) for x in jax.tree.leaves(history.values)]).any(axis=0)
    return varied & (_share_equal(chosen) > 0.5) & (len(chosen) >= _FEWEST_TO_COMPARE)


def _have_merged(paths: PyTree, history: Particles) -> Bool[Array, " time"]:
    """Where most paths share a real value, among many that the filter had to offer."""
    found = [jnp.zeros(len(history.log_weights), bool)]
    for drawn, offered in zip(*map(jax.tree.leaves, (paths, history.values)), strict=True):
        if eqx.is_inexact_array(drawn) and len(drawn) >= _FEWEST_TO_COMPARE:
            merged = (_share_equal(drawn) > 0.5) & (_share_equal(offered.swapaxes(0, 1)) < 0.05)
            found.append(merged.reshape(len(merged), -1).any(axis=1))
    return jnp.stack(found).any(axis=0)


@eqx.filter_jit
def _backward_pass(
    model: AbstractFeynmanKac, solution: Solution, num_paths: int, key: PRNGKeyArray
) -> tuple[PyTree, Bool[Array, " earlier"], Bool[Array, " time"]]:
    last_key, key = jr.split(key)
    history, drawn = cast(Particles, solution.history), solution._drawn
    size = sum(leaf.size for leaf in jax.tree.leaves(solution.particles.values))
    block_size = max(_BLOCK_ELEMENTS // size, 1)

    def step(later: _Pair, row: tuple[Particles, Context]) -> tuple[_Pair, PyTree]:
        particles, ctx = row[0], dataclasses.replace(row[1], support=history.support)
        keys = jr.split(jr.fold_in(key, ctx.index), num_paths)
        choose = lambda path, particles: _step_back(model, particles, path[0], ctx, path[1])
        earlier, stuck = map_rows(choose, (later, keys), particles, block_size=block_size)
        # Where no time passes and there is no density, the state has not moved.
        still = (stuck.all() & (ctx.dt == 0)) | (ctx.index >= solution.length)
        earlier = jax.tree.map(lambda a, b: jnp.where(still, a, b), later, earlier)
        return earlier, (earlier[0], stuck.any() & ~still)

    last = jax.tree.map(lambda x: x[-1], Particles((history.values, drawn), history.log_weights))
    last = draw_from(last, num_paths, last_key)
    own = history.values if solution._carried is None else solution._carried
    earlier = jax.tree.map(lambda x: x[:-1], Particles((own, drawn), history.log_weights))
    contexts = jax.tree.map(lambda x: x[1:], solution.contexts)
    _, (paths, stuck) = loops.scan(step, last, (earlier, contexts), reverse=True)
    join = lambda paths, last: jnp.concatenate([paths, last[None]]).swapaxes(0, 1)
    paths = jax.tree.map(join, paths, last[0])
    return paths, stuck, _have_merged(paths, history) & (solution.contexts.index < solution.length)


def _step_back(
    model: AbstractFeynmanKac, now: Particles, later: _Pair, ctx: Context, key: PRNGKeyArray
) -> tuple[_Pair, Bool[Array, ""]]:
    target, draw_key = later[0] if later[1] is None else later[1], jr.fold_in(key, 1)
    back = lambda x: model.backward(x, target, ctx, key=draw_key)
    states, densities = jax.vmap(back)(now.values[0])
    logits = add_potentials(now.log_weights, jnp.asarray(densities))
    top = logits.max()
    chosen = jr.categorical(key, logits - top)
    return jax.tree.map(lambda x: x[chosen], (states, now.values[1])), ~jnp.isfinite(top)
