"""Iterated filtering: a search for the maximum likelihood that needs no gradient."""

import functools
from collections.abc import Callable, Collection, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.interpreters import partial_eval
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._core.checks import Count, check_choice, check_count, check_number, typechecked
from .._core.context import Context, initial_context
from .._core.errors import throw_if_failed
from .._core.particles import Particles
from .._core.results import RESULTS
from .._core.series import as_rows
from .._distributions import trees
from .._distributions.base import Distribution
from .._distributions.score import AbstractScoredSampler
from .._feynman_kac.observing import fold, observers
from .._feynman_kac.state_space import AbstractStateSpaceModel, method_name
from .._inference.replay import explain_row
from .._inference.scan import Rows, scan_rows
from .._inference.settings import Filter
from .._numerics import random
from .._resampling.classical import SystematicResampler
from .._training.data import as_series
from .._training.parameters import Free, Rebuild, split_parameters
from .._training.progress import show_progress
from .results import IteratedFilteringResult


@typechecked
def iterated_filtering(
    model: AbstractStateSpaceModel,
    ys: PyTree,
    *,
    num_iterations: Count,
    num_particles: Count,
    perturbation: float | Mapping[str, float] = 0.2,
    cooling: float = 0.2,
    inputs: PyTree = None,
    times: PyTree = None,
    initial_time: ArrayLike | None = None,
    constraints: Mapping | None = None,
    frozen: Collection[str] = (),
    unfrozen: Collection[str] = (),
    progress: bool = True,
    key: PRNGKeyArray,
) -> IteratedFilteringResult:
    """Moves the parameters towards the maximum likelihood, by IF2 (Ionides and others, 2015).

    Each particle has its own parameters, which take a random step before every observation. The
    filter keeps those that follow the data, and each iteration starts from the survivors of the
    last, with smaller steps.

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
    - The rest are as in [`dsmc.fit`][].

    **Returns:** a [`dsmc.IteratedFilteringResult`][].
    """
    check_count("num_iterations", num_iterations)
    check_count("num_particles", num_particles, minimum=2)
    check_number("cooling", cooling, 0, 1, "(]")
    series = as_series("ys", ys, inputs, times, initial_time)
    if len(series) != 1:
        raise ValueError(
            f"`iterated_filtering` takes one series, not {len(series)}. Use `dsmc.fit`."
        )
    rows = as_rows(model, series[0].ys, series[0].inputs, series[0].times, series[0].initial_time)
    free, rebuild = split_parameters(model, constraints, frozen, unfrozen)
    sizes, drifting = _perturbations(perturbation, free, rebuild), _drifting(free, rebuild, rows)
    # The initial state must keep up with how far the other parameters drift in a whole pass.
    sizes = {k: x / len(rows[1].index) ** 0.5 if k in drifting else x for k, x in sizes.items()}

    def copies(free: Free) -> PyTree:
        return {
            name: np.broadcast_to(x, (int(num_particles), *x.shape)) for name, x in free.items()
        }

    def one_pass(swarm: PyTree, steps: PyTree, index: int) -> tuple[Free, Free, float]:
        perturbed = _Perturbed(rebuild, swarm, steps, drifting)
        pf = Filter(perturbed, num_particles, SystematicResampler(), 1.0, None)
        own_key = jr.fold_in(random.as_key(key), index)
        swarm, estimate, value, failure = _iterate(pf, rows, own_key)
        explain = functools.partial(explain_row, pf, *rows, None, own_key)
        throw_if_failed(None, *failure, explain=explain)
        return swarm, estimate, float(value)

    swarm, records = copies(free), []
    with show_progress(progress, "Iterated filtering", int(num_iterations)) as show:
        for index, share in enumerate(np.geomspace(1, cooling, int(num_iterations)).tolist()):
            swarm, free, value = one_pass(swarm, {k: share * x for k, x in sizes.items()}, index)
            records.append((rebuild.natural(free), value))
            show(index + 1, f"log-likelihood {value:.6g}")
        if initial := [name for name in sizes if name not in drifting]:
            steps = {name: x if name in initial else 0 * x for name, x in sizes.items()}
            found = one_pass(copies(free), steps, int(num_iterations))[1]
            free |= {name: found[name] for name in initial}
    paths, values = jax.tree.map(lambda *x: np.stack(x), *records)
    return IteratedFilteringResult(rebuild(free), {name: paths[name] for name in sizes}, values)


class _Draw(AbstractScoredSampler):
    draw: Callable[[PRNGKeyArray], tuple[PyTree, Array]]

    def _sample_scored(self, key: PRNGKeyArray) -> tuple[PyTree, Array]:
        return self.draw(key)


class _Perturbed(AbstractStateSpaceModel):
    """Its state is a pair: the model's own, and the unconstrained parameters."""

    rebuild: Rebuild
    swarm: PyTree
    steps: PyTree
    drifting: tuple[str, ...] = eqx.field(static=True)

    @property
    def needs_unit_steps(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.rebuild.rest.needs_unit_steps

    @property
    def after_observation_takes_nan(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.rebuild.rest.after_observation_takes_nan or not observers(self.rebuild.rest)

    def initial(self, ctx: Context) -> _Draw:
        def draw(key: PRNGKeyArray) -> tuple[PyTree, Array]:
            member_key, step_key, key = random.split(key, 3)
            member = jr.randint(member_key, (), 0, len(jax.tree.leaves(self.swarm)[0]))
            free = _moved({k: x[member] for k, x in self.swarm.items()}, self.steps, step_key)
            model = self.rebuild(free)
            x, score = trees.sample_scored(model.initial(ctx), key, method_name(model, "initial"))
            return (x, free), score

        return _Draw(draw)

    def transition(self, x: PyTree, ctx: Context) -> _Draw:
        def draw(key: PRNGKeyArray) -> tuple[PyTree, Array]:
            step_key, key = random.split(key)
            free = _moved(x[1], {name: self.steps[name] for name in self.drifting}, step_key)
            model = self.rebuild(free)
            method = method_name(model, "transition")
            new, score = trees.sample_scored(model.transition(x[0], ctx), key, method, like=x[0])
            return (new, free), score

        return _Draw(draw)

    def observation(self, x: PyTree, ctx: Context) -> Distribution:
        return self.rebuild(x[1]).observation(x[0], ctx)

    def after_observation(self, x: PyTree, y: PyTree, ctx: Context) -> PyTree:
        return fold(self.rebuild(x[1]), x[0], y, ctx), x[1]


def _moved(free: Free, steps: Free, key: PRNGKeyArray) -> Free:
    """One draw serves all the parameters, since each draw has a fixed cost."""
    ends = np.cumsum([0, *(step.size for step in steps.values())])
    noise, moved = random.normal(key, (int(ends[-1]),), jnp.float32), dict(free)
    for (name, step), start, end in zip(steps.items(), ends, ends[1:], strict=False):
        moved[name] += step * noise[start:end].reshape(step.shape).astype(step.dtype)
    return moved


@eqx.filter_jit
def _iterate(
    pf: Filter, rows: Rows, key: PRNGKeyArray
) -> tuple[Free, Free, Float[Array, ""], tuple[RESULTS, Array]]:
    """The new swarm, the estimate, the perturbed model's log-likelihood, and any failure."""
    mean = lambda cloud: Particles(cloud.values[1], cloud.log_weights).mean
    record = lambda state: (state.increment, mean(state.particles))
    last, (increments, means) = scan_rows(pf, rows, None, key, False, record)
    swarm = pf.resampler(last.particles, key=jr.fold_in(key, 2**31 - 1)).values[1]
    # The last particles reflect only the last observations, so the estimate is a mean over time.
    estimate = {name: x.mean(axis=0).astype(swarm[name].dtype) for name, x in means.items()}
    return swarm, estimate, increments.sum(), (last.result, last.failed_step)


def _perturbations(
    given: float | Mapping[str, float], free: Free, rebuild: Rebuild
) -> dict[str, np.ndarray]:
    named = dict(given) if isinstance(given, Mapping) else dict.fromkeys(free, given)
    for name, size in named.items():
        check_choice("perturbation", name, tuple(free))
        check_number("perturbation", size, 0, np.inf, "()")
    sizes = {}
    for name, x in free.items():
        x = np.asarray(x)
        unit = np.where((rebuild.constraints[name] is not None) | (x == 0), 1, np.abs(x))
        sizes[name] = np.asarray(named.get(name, 0.2) * unit, x.dtype)
    return sizes


def _drifting(free: Free, rebuild: Rebuild, rows: Rows) -> tuple[str, ...]:
    """The parameters that anything after the initial draw uses."""
    y, ctx = jax.tree.map(lambda x: x[-1], rows)
    model, key = rebuild(free), jr.key(0)
    first = lambda: model.initial(initial_context(ctx))
    x = jax.eval_shape(lambda: trees.sample(first(), key, method_name(model, "initial")))

    def step(values: list[Array], x: PyTree) -> PyTree:
        model = rebuild(dict(zip(free, values, strict=True)))
        x = trees.sample(model.transition(x, ctx), key, method_name(model, "transition"), like=x)
        density = trees.log_density_present(
            model.observation(x, ctx), y, method_name(model, "observation")
        )
        return fold(model, x, y, ctx), density

    program = jax.make_jaxpr(step)(list(free.values()), x).jaxpr
    _, used = partial_eval.dce_jaxpr(program, [True] * len(program.outvars))
    return tuple(name for name, is_used in zip(free, used, strict=False) if is_used)
