"""Iterated filtering: a search for the maximum likelihood that needs no gradient."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.interpreters import partial_eval
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._core.checks import Count, check_choice, check_number, typechecked
from .._core.context import Context
from .._core.errors import throw_if_failed
from .._core.particles import Particles
from .._core.results import RESULTS
from .._feynman_kac.base import AbstractFeynmanKac, CloudMove, Move
from .._feynman_kac.bootstrap import Bootstrap
from .._feynman_kac.observing import fold_all
from .._inference.guards import state_space_model
from .._inference.replay import explain_row
from .._inference.scan import Rows, scan_rows
from .._inference.settings import Filter
from .._numerics import random
from .._resampling.classical import SystematicResampler
from .._training.job import Job
from .._training.likelihood import ParticleLikelihood, check_wrappers_can_be_skipped
from .._training.panel import for_series
from .._training.parameters import Free
from .._training.problem import Subject, check_counts, pose
from .._training.storage.atomic import FilePath
from .results import IteratedFilteringResult, warn
from .surface import Surface, make_surface

# The log-weight of every particle at a step that none can explain.
_FORGIVEN = -1000.0


class _State(NamedTuple):
    swarm: PyTree


@typechecked
def iterated_filtering(
    model: Subject,
    ys: PyTree = None,
    *,
    num_iterations: Count,
    perturbation: float | Mapping[str, float] = 0.2,
    cooling: float = 0.2,
    progress: bool = True,
    checkpoint_file: FilePath | None = None,
    key: PRNGKeyArray,
    **settings: Any,
) -> IteratedFilteringResult:
    """Moves the parameters towards the maximum likelihood, by IF2 (Ionides and others, 2015).

    Each particle has its own parameters, which take a random step before every observation. The
    filter keeps those that follow the data, and each iteration starts from the survivors of the
    last, with smaller steps. It goes on past an observation that no particle can explain.

    At the end, one more pass holds the other parameters at their estimates, and finds values that
    suit them for those that only `initial` uses.

    Use it as a warm start for [`dsmc.fit`][], when the start is so poor that the filter loses
    track of the data and the gradient is useless. It finds the neighbourhood of a maximum quickly,
    but converges slowly there. It suits up to a few dozen parameters, and one series.

    **Arguments:**

    - `num_iterations`: how many times to filter the series.
    - `perturbation`: the standard deviation of a parameter's random walk over the whole series, in
        the first iteration. Each of T steps then has `perturbation` / √T, and a parameter that only
        `initial` uses takes it all in one step. It is on the unconstrained scale for a parameter
        with a constraint, and otherwise relative to the starting value, unless that is 0. A dict
        sets it by name, and leaves the rest at 0.2.
    - `cooling`: the last iteration's perturbation, as a share of the first's.
    - The rest are as in [`dsmc.fit_multistart`][]. Of the filter's `settings`, it uses only
        `num_particles`.

    **Returns:** a [`dsmc.IteratedFilteringResult`][].
    """
    problem = pose("iterated_filtering", model, ys, settings)
    others = settings.keys() & {"resampler", "ess_threshold", "checkpoint_steps"}
    if others or not isinstance(problem.likelihood, ParticleLikelihood):
        raise TypeError("`iterated_filtering` has its own filter. Give it only `num_particles`.")
    if (count := len(problem.series)) != 1:
        raise ValueError(f"`iterated_filtering` takes one series, not {count}. Use `dsmc.fit`.")
    check_counts(num_iterations=num_iterations)
    check_counts(2, num_particles=(n := problem.likelihood.num_particles))
    check_number("cooling", cooling, 0, 1, "(]")
    check_wrappers_can_be_skipped(for_series(problem.model, 0), "iterated_filtering")
    surface, total = make_surface(problem, key), int(num_iterations)
    data, origin = surface.objective.data, surface.origin
    rows, sizes = (data.ys, data.contexts), _perturbations(perturbation, surface)
    drifts = _drifting(surface, rows)

    def one_pass(swarm: PyTree, share: float, drift: int, index: int) -> tuple[_State, np.ndarray]:
        """The new swarm, and a row with the log-likelihood and the estimate."""
        # The initial state must keep up with how far the other parameters drift in a whole pass.
        steps = share * sizes * np.where(drifts, drift / math.sqrt(data.longest), 1)
        perturbed = _Perturbed(surface, swarm, steps.astype(origin.dtype), drifts)
        pf = Filter(perturbed, n, SystematicResampler(), 1.0, None)
        own_key = jr.fold_in(random.as_key(key), index)
        swarm, row, failure = _iterate(pf, rows, own_key)
        explain = functools.partial(explain_row, pf, *rows, None, own_key)
        throw_if_failed(None, *failure, explain=explain)
        return _State(swarm), np.asarray(row)

    own = {"num_iterations": total, "cooling": cooling, "perturbation": sizes}
    start = surface.objective, surface.free
    job = Job("iterated_filtering", problem, start, checkpoint_file, None, progress, **own)
    audit = lambda state: surface.audit(np.asarray(state.swarm))
    state, history = job.begin("iterations", _State(np.tile(origin, (n, 1))), audit)
    advance = lambda state, i: one_pass(state.swarm, cooling ** (i / max(total - 1, 1)), 1, i)
    report = lambda _: f"log-likelihood {history[-1][0]:.6g}"
    job.run("Iterated filtering", total, state, advance, report)
    values, points, best = np.array(history)[:, 0], np.array(history)[:, 1:], history[-1][1:]
    with job.interruptible():
        if not drifts.all():
            best = np.where(drifts, best, one_pass(np.tile(best, (n, 1)), 1, 0, total)[1][1:])
    if values[-1] == -np.inf:
        warn(
            "In the last iteration, no particle could explain some observation. Check the data, or "
            "raise `num_iterations` or `perturbation`."
        )
    paths = surface.natural(points)
    return IteratedFilteringResult(surface.model(best), paths, values, problem=problem)


class _Perturbed(AbstractFeynmanKac):
    """A bootstrap filter whose state is a pair: the model's own, and a point of the parameters."""

    surface: Surface
    swarm: PyTree
    steps: PyTree
    drifts: PyTree

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        member_key, step_key, key = random.split(key, 3)
        point = self.swarm[jr.randint(member_key, (), 0, len(self.swarm))]
        point += self.steps * random.normal(step_key, point.shape, point.dtype)
        own = _filter(self.surface, self.surface.unflatten(point))
        if ctx.starts_earlier:
            return (_only(own.init_unobserved(y, ctx, 1, key=key)[0]), point), 0.0
        return self._observed(own, point, own.init(y, ctx, key=key), y, ctx, key)

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        (old, point), (step_key, key) = x, random.split(key)
        noise = random.normal(step_key, point.shape, point.dtype)
        point += jnp.where(self.drifts, self.steps * noise, 0)
        own = _filter(self.surface, self.surface.unflatten(point))
        return self._observed(own, point, own.step(old, y, ctx, key=key), y, ctx, key)

    def init_cloud(self, *args: Any, **options: Any) -> CloudMove:
        return _forgiven(*super().init_cloud(*args, **options))

    def step_cloud(self, *args: Any, **options: Any) -> CloudMove:
        return _forgiven(*super().step_cloud(*args, **options))

    def check_observation(self, x: PyTree, y: PyTree, ctx: Context) -> RESULTS:
        return _filter(self.surface, self.surface.unflatten(x[1])).check_observation(x[0], y, ctx)

    def _observed(self, own: Bootstrap, point: Array, move: Move, *row: Any) -> Move:
        """The state after its observation. Each step's potential has its share of the penalty."""
        alone = Particles(*jax.tree.map(lambda x: jnp.asarray(x)[None], move))
        share = self.surface.penalty(point) / self.surface.objective.data.longest
        x = _only(fold_all(own, alone, *row).values)
        return (x, point), alone.log_weights[0] - share.astype(alone.log_weights.dtype)


def _only(values: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[0], values)


def _forgiven(values: PyTree, log_potentials: Array) -> CloudMove:
    return values, jnp.where((log_potentials == -jnp.inf).all(), _FORGIVEN, log_potentials)


def _filter(surface: Surface, free: Free) -> Bootstrap:
    return Bootstrap(state_space_model(surface.objective.model(free), "iterated_filtering"))


@eqx.filter_jit
def _iterate(pf: Filter, rows: Rows, key: PRNGKeyArray) -> tuple[Array, Array, tuple]:
    """The new swarm, the perturbed model's log-likelihood and the estimate, and any failure."""
    mean = lambda cloud: Particles(cloud.values[1], cloud.log_weights).mean
    record = lambda state: (state.increment, mean(state.particles))
    last, (increments, means) = scan_rows(pf, rows, None, key, False, record)
    swarm = pf.resampler(last.particles, key=jr.fold_in(key, 2**31 - 1)).values[1]
    value = jnp.where(jnp.abs(increments - _FORGIVEN) < 1e-3, -jnp.inf, increments).sum()
    # The last particles reflect only the last observations, so the estimate is a mean over time.
    row = jnp.append(value.astype(swarm.dtype), means.mean(axis=0).astype(swarm.dtype))
    return swarm, row, (last.result, last.failed_step)


def _perturbations(given: float | Mapping[str, float], surface: Surface) -> np.ndarray:
    named = dict(given) if isinstance(given, Mapping) else dict.fromkeys(surface.names, given)
    for name, size in named.items():
        check_choice("perturbation", name, surface.names)
        check_number("perturbation", size, 0, np.inf, "()")
    units = np.where(surface.constrained | (surface.origin == 0), 1, np.abs(surface.origin))
    return units * surface.per_name(lambda name: named.get(name, 0.2))


def _drifting(surface: Surface, rows: Rows) -> np.ndarray:
    """The coordinates of the parameters that anything after the initial draw uses."""
    (y, ctx), key = jax.tree.map(lambda x: x[-1], rows), jr.key(0)
    x = jax.eval_shape(lambda: _filter(surface, surface.free).init(y, ctx, key=key)[0])

    def step(values: list[Array], x: PyTree) -> PyTree:
        own = _filter(surface, dict(zip(surface.free, values, strict=True)))
        x, log_potential = own.step(x, y, ctx, key=key)
        return own.after_observation(x, y, ctx), log_potential

    program = jax.make_jaxpr(step)(list(surface.free.values()), x).jaxpr
    _, used = partial_eval.dce_jaxpr(program, [True] * len(program.outvars))
    return surface.per_name(dict(zip(surface.free, used, strict=False)).get)
