"""Keeps the filter's gradient right where the model jumps, or refuses it.

No derivative may reach a jump through a particle's value. So in a model that has one, each draw is
held fixed and gets its derivative from its density, in the weights. What would still reach a jump
has no gradient that the filter can estimate. None of this changes a value.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.checks import is_traced
from .._core.context import Context, initial_context
from .._core.particles import Particles
from .._core.supports import Circular, Discrete, Supports, is_fixed, leaf_supports
from .._distributions.jumps import KEY, Flow, Jump, find_jumps, merged
from .._feynman_kac.base import CloudMove
from .._feynman_kac.observing import fold_all
from .._numerics.score import refusal
from .settings import Filter

_IMPOSSIBLE = (
    "The model jumps at {place}, and the gradient would miss the probability that moves across the "
    "jump. The filter can account for that only by the densities of the draws, and what is being "
    "differentiated reaches the jump without passing through one. If the jump is a `Simulator`'s "
    "discrete draw, return its log-probability and set `returns_log_prob=True`. If it is a "
    "threshold or the edge of a support, draw the state from a distribution with a density, such "
    "as `dsmc.Normal`. If a parameter places the threshold or the edge, freeze it, make "
    "the jump gradual with `jax.nn.sigmoid`, or fit by `dsmc.iterated_filtering`. If the state "
    "wraps around, declare `dsmc.Circular(period)` in `state_support`."
)
_MOVED = (
    "The model jumps at {place}. `{resampler}` passes the derivative on in the particles' values, "
    "so the gradient would miss the probability that moves across the jump. Use a resampler that "
    "copies particles, as the default does without `fixed_key`."
)
_UNFORESEEN = (
    "The model jumps at {place}, which the filter must know from its first step to give the right "
    "gradient. Give `init` the `inputs` that the transition needs."
)


class Plan(NamedTuple):
    """How the derivative passes. The sets hold indices of the state's leaves.

    The `still` leaves must get no derivative from the resampler. The `certain` are not random.
    `is_marginal` means that all are still, so that the model's `for_jumps` may take over.
    """

    by_density: bool = False
    still: frozenset[int] = frozenset()
    certain: frozenset[int] = frozenset()
    is_marginal: bool = False

    def filter(self, pf: Filter, x: PyTree, ctx: Context) -> Filter:
        """One that gives the same values."""
        model = pf.model.for_jumps(x, ctx) if self.is_marginal else None
        return (
            pf
            if model is None
            else Filter(model, pf.num_particles, None, pf.ess_threshold, pf.mesh)
        )

    def support(self, particles: Particles) -> Supports:
        """For the resampler, which gives a discrete leaf no motion."""
        if not self.still:
            return particles.support
        own = leaf_supports(particles.support, particles.values)
        return tuple(Discrete() if i in self.still else x for i, x in enumerate(own))


class _Traced(NamedTuple):
    """The flow into each leaf of a new state, and into everything.

    A source is the index of a leaf of the old state, or the name of one of the `parameters`.
    """

    leaves: list[Flow]
    whole: Flow
    parameters: dict[str, Array]


class _Findings(NamedTuple):
    """The place of a jump for each leaf, and for each parameter, whose derivative reaches one."""

    plan: Plan
    leaves: dict[int, str]
    refused: dict[str, str]
    parameters: dict[str, Array]


def make_plan(
    pf: Filter,
    draw: Callable[[Context, PRNGKeyArray], CloudMove],
    cloud: Particles,
    y: PyTree,
    ctx: Context,
) -> tuple[Plan, Float[Array, ""] | float]:
    """The plan, and a zero that refuses any derivative that would be wrong.

    `draw` gives the initial particles. Only the shapes and supports of `cloud` are read.
    """

    def examine(by_density: bool) -> _Findings:
        own = dataclasses.replace(ctx, by_density=by_density)
        seen = None if ctx.starts_earlier else y
        begin = lambda _, key: fold_all(
            pf.model, Particles(*draw(own, key)), seen, initial_context(own), key
        )
        first = _trace(begin, cloud)
        try:
            step = _trace_step(pf, cloud, y, own)
        except (TypeError, AttributeError, ValueError):
            # An online filter may start without the inputs that its transition needs.
            if ctx.inputs is not None:
                raise
            return _examine(Plan(by_density), first, None)
        random = {KEY}
        for _ in first.leaves:
            pairs = enumerate(zip(first.leaves, step.leaves, strict=True))
            random |= {i for i, flows in pairs if merged(flows).noise & random}
        certain = frozenset(range(len(first.leaves))) - random
        return _examine(Plan(by_density, certain=certain), first, step)

    found = examine(False)
    if found.refused and found.refused.keys() - (held := examine(True)).refused.keys():
        is_marginal = len(held.plan.still) == len(jax.tree.leaves(cloud.values))
        found = held._replace(plan=held.plan._replace(is_marginal=is_marginal))
    if pf.resampler.copies_particles is False:
        found = found._replace(plan=found.plan._replace(still=frozenset()))
    return found.plan, _refusals(pf, found, found.plan)


def check_step(
    pf: Filter, plan: Plan, cloud: Particles, y: PyTree, ctx: Context
) -> Float[Array, ""] | float:
    """The zero of `make_plan`, for a step that is differentiated apart from the first."""
    step = _trace_step(pf, cloud, y, dataclasses.replace(ctx, by_density=plan.by_density))
    return _refusals(pf, _examine(plan, None, step), plan)


def _examine(plan: Plan, first: _Traced | None, step: _Traced | None) -> _Findings:
    both = [x for x in (first, step) if x is not None]
    parameters = {name: x for traced in both for name, x in traced.parameters.items()}
    jumps: list[Jump] = sorted(merged([x.whole for x in both]).jumps, key=lambda jump: jump.place)
    reached = {x: jump.place for jump in jumps if jump.noise - plan.certain for x in jump.sources}
    leaves, held = {}, set()
    while step is not None and (new := reached.keys() - parameters.keys() - leaves.keys()):
        for i in new:
            leaves[i], sources = reached[i], step.leaves[i].sources
            # A known initial state is on one side of the jump, if each later one is drawn afresh.
            if first is not None and (sources or first.leaves[i].noise):
                sources |= first.leaves[i].sources
            reached = dict.fromkeys(sources, reached[i]) | reached
    if plan.by_density and step is not None:
        held = {i for i, flow in enumerate(step.leaves) if not flow.sources}
    refused = {name: place for name, place in reached.items() if name in parameters}
    return _Findings(plan._replace(still=frozenset({*leaves, *held})), leaves, refused, parameters)


def _refusals(pf: Filter, found: _Findings, plan: Plan) -> Float[Array, ""] | float:
    messages = {name: _IMPOSSIBLE.format(place=place) for name, place in found.refused.items()}
    moved = sorted(found.leaves.keys() - plan.still)
    if moved and pf.ess_threshold > 0 and not pf.model.supplies_gradient:
        message = _MOVED if pf.resampler.copies_particles is False else _UNFORESEEN
        names = {"place": found.leaves[moved[0]], "resampler": type(pf.resampler).__name__}
        messages = dict.fromkeys(found.parameters, message.format(**names)) | messages
    return sum(refusal(found.parameters[name], message) for name, message in messages.items())


def _trace_step(pf: Filter, cloud: Particles, y: PyTree, ctx: Context) -> _Traced:
    def step(particles: Particles, key: PRNGKeyArray) -> Particles:
        ancestry = jnp.arange(pf.num_particles, dtype="int32"), particles.log_weights
        own = dataclasses.replace(ctx, support=cloud.support, ancestry=ancestry)
        moved = pf.model.step_cloud(particles, particles, y, own, key=key)
        return fold_all(pf.model, Particles(*moved), y, own, key)

    return _trace(step, cloud)


def _trace(move: Callable[[Particles, PRNGKeyArray], Particles], cloud: Particles) -> _Traced:
    def run(values: PyTree, log_weights: Array, key: PRNGKeyArray) -> PyTree:
        new = move(Particles(values, log_weights), key)
        return new.values, new.log_weights

    program = jax.make_jaxpr(run)(cloud.values, cloud.log_weights, jax.random.key(0))
    only = lambda source: frozenset([source])
    # Whatever is being differentiated is traced, also where the model only closes over it.
    names = [str(id(x)) if is_traced(x) and eqx.is_inexact_array(x) else "" for x in program.consts]
    inputs = [Flow(only(name)) if name else Flow() for name in names]
    supports = leaf_supports(cloud.support, cloud.values)
    for i, support in enumerate(supports):
        inputs.append(Flow(frozenset() if is_fixed(support) else only(i), only(i)))
    each = (x for own in supports for x in (own if isinstance(own, tuple) else [own]))
    periods = [float(x.period) for x in each if isinstance(x, Circular)]
    flows = find_jumps(program, [*inputs, Flow(), Flow(noise=only(KEY))], periods)
    parameters = {name: x for name, x in zip(names, program.consts, strict=True) if name}
    return _Traced(flows[:-1], merged(flows), parameters)
