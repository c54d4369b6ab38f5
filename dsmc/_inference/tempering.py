"""A sampler for a static target: the filter, run over powers of the likelihood."""

import dataclasses
import math
from collections.abc import Callable
from numbers import Integral
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._core.checks import MOST, Count, check_count, shapes, typechecked
from .._core.context import Context
from .._core.errors import warn_if
from .._core.particles import Particles, is_negligible, replace_negligible
from .._core.series import float_dtype
from .._core.solution import Solution
from .._core.warnings import ConvergenceWarning
from .._distributions import trees
from .._distributions.base import Distribution
from .._feynman_kac.base import AbstractFeynmanKac, CloudMove, Move
from .._numerics import random
from .._numerics.score import derivative_only
from .._numerics.whitening import whiten_auto
from .._resampling.ancestors import systematic, take
from .._resampling.classical import SystematicResampler
from .._resampling.flat import flatten_particles
from .smc import smc

_PILOT_PARTICLES, _MOST_PILOT_STEPS = 1024, 1000
# Of the particles. With an ESS below this, a step's weights have a variance of 20 or more.
_LEAST_SHARE = 0.05
# The least number of powers for each of the pilot's.
_STAGES_A_HALVING = 2


@typechecked
def tempered_smc(
    prior: PyTree,
    log_likelihood: Callable[[PyTree], ArrayLike],
    *,
    num_particles: Count,
    key: PRNGKeyArray,
    schedule: PyTree = 32,
    num_moves: Count = 8,
    save_history: bool = False,
    throw: bool = True,
) -> Solution:
    """Samples the posterior of a static Bayesian model, and estimates its marginal likelihood.

    This is an SMC sampler, for problems with no time series. It moves particles from the prior to
    the posterior through the targets prior × likelihood^β, as β rises from 0 to 1. Each step
    resamples, makes Metropolis moves, and raises β. The moves are scaled to the spread of the
    particles, and need no tuning or derivatives.

    The marginal likelihood (the evidence) and the posterior moments are differentiable with respect
    to anything that `prior` and `log_likelihood` depend on, provided that it does not move the
    boundary of their support. A Metropolis decision has no derivative, so the gradient of the
    log-evidence comes from Fisher's identity: it is the posterior mean of the gradient of
    log(prior × likelihood). The values and the gradients are both consistent as the number of
    particles grows.

    From Del Moral, Doucet and Jasra (2006).

    **Arguments:**

    - `prior`: a distribution over real values, or a PyTree of such distributions.
    - `log_likelihood`: a function from one sample of the prior to a scalar. Every new function
        object causes a compilation. To call `tempered_smc` repeatedly with different parameters,
        wrap the whole call in `jax.jit`.
    - `schedule`: how many values of β to report. A pilot run spaces them so that the effective
        sample size falls by about the same fraction at each, and puts as many more between them as
        it needs. You can instead give the values themselves, increasing from above 0 to exactly 1.
    - `num_moves`: the number of Metropolis moves at each β.
    - `num_particles`, `key`, `save_history`, `throw`: as in [`dsmc.smc`][].

    **Returns:** a [`dsmc.Solution`][] with one step for each β. Its `log_likelihood` is the
    log-evidence, its `particles` approximate the posterior, and its `contexts.time` holds the
    values of β.
    """
    check_count("num_moves", num_moves)
    draw = jax.eval_shape(lambda: trees.sample(prior, key, "prior"))
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(draw)):
        raise TypeError(
            "`prior` returned integers, but the moves need real values. Sum the discrete ones "
            "out, or write a `dsmc.AbstractFeynmanKac` with moves of your own."
        )
    dtype = float_dtype(jax.tree.map(lambda leaf: np.zeros((), leaf.dtype), draw))
    check_count("num_particles", num_particles, maximum=MOST)
    bridge = _Bridge(prior, log_likelihood, int(num_moves))
    if isinstance(schedule, Integral):
        check_count("schedule", schedule, maximum=MOST)
        size, pilot_key = min(int(num_particles), _PILOT_PARTICLES), random.fold_in(key, 2**31 - 1)
        path, count = _run_pilot(bridge, size, dtype, pilot_key), int(schedule)
        bridge = dataclasses.replace(bridge, path=path, count=count)
        powers = path.at(jnp.arange(1, count + 1, dtype=dtype) / count).at[-1].set(1)
    else:
        powers = jnp.asarray(_listed_powers(schedule), dtype)
    before = jnp.concatenate([jnp.zeros(1, dtype), powers[:-1]])
    solution = smc(
        bridge,
        jnp.stack([before, powers], axis=1),
        num_particles=num_particles,
        key=key,
        resampler=SystematicResampler(),
        save_history=save_history,
        throw=throw,
    )
    contexts = dataclasses.replace(
        solution.contexts, time=powers, dt=(powers - before).at[0].set(0)
    )
    solution, step = dataclasses.replace(solution, contexts=contexts), jnp.argmin(solution.ess)
    collapsed = solution.ess[step] < max(_LEAST_SHARE * num_particles, min(num_particles / 4, 2))
    return warn_if(solution, collapsed, _collapse, solution.ess[step], powers[step])


def _collapse(ess: np.ndarray, power: np.ndarray) -> ConvergenceWarning:
    return ConvergenceWarning(
        f"The particles collapsed: the effective sample size is {ess:.1f} at β = {power:.3g}, so "
        "the evidence and the posterior may be far off. Give `schedule` as a number of steps, and "
        "use more particles or `num_moves`."
    )


class _Path(NamedTuple):
    """The powers of a run that halves the ESS at each of its `steps`, after a first one of 0."""

    powers: Float[Array, " most"]
    steps: Int[Array, ""]

    def at(self, share: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The power after this share of the steps."""
        place = share * self.steps.astype(share.dtype)
        # The first step starts from 0. The others each multiply the power by a similar factor.
        numbers = jnp.arange(1, len(self.powers), dtype=share.dtype)
        return jnp.exp(jnp.interp(place, numbers, jnp.log(self.powers[1:]))) * jnp.minimum(place, 1)


@eqx.filter_jit
def _run_pilot(bridge: "_Bridge", num_particles: int, dtype: np.dtype, key: PRNGKeyArray) -> _Path:
    """The run is a separate one, as powers that depend on the particles would bias the evidence."""

    def step(state: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
        values, powers, index = state
        found = bridge._log_likelihoods(values, dtype)
        rise = _halving_rise(found, 1 - powers[index])
        power = jnp.where(rise < 1 - powers[index], powers[index] + rise, 1)
        values = bridge._renew(values, rise * found, power, random.fold_in(key, index))
        return values, powers.at[index + 1].set(power), index + 1

    draw = lambda key: trees.sample(bridge.prior, key, "prior")
    values = jax.lax.stop_gradient(jax.vmap(draw)(random.split(key, num_particles)))
    start = values, jnp.ones(_MOST_PILOT_STEPS + 1, dtype).at[0].set(0), jnp.int32(0)
    goes_on = lambda state: (state[1][state[2]] < 1) & (state[2] < _MOST_PILOT_STEPS - 1)
    _, powers, steps = jax.lax.while_loop(goes_on, step, start)
    return _Path(powers, steps + (powers[steps] < 1).astype(steps.dtype))


def _halving_rise(log_likelihoods: Float[Array, " n"], most: Array) -> Float[Array, ""]:
    """The rise in the power that leaves an ESS of half the particles that are possible at all."""
    wanted = jnp.isfinite(log_likelihoods).sum(dtype=most.dtype) / 2

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        weights = jax.nn.softmax(jnp.exp(middle) * (log_likelihoods - log_likelihoods.max()))
        too_far = 1 / jnp.sum(weights**2) < wanted
        return jnp.where(too_far, ends[0], middle), jnp.where(too_far, middle, ends[1])

    least = jnp.full_like(most, math.log(jnp.finfo(most.dtype).tiny) + 16)
    # The upper end stays beyond `most` if the whole rise is safe, or if nothing is possible.
    ends = jax.lax.fori_loop(0, 20, bisect, (least, jnp.log(2 * most)))
    return jnp.minimum(jnp.exp(ends[1]), most)


def _listed_powers(schedule: object) -> Float[np.ndarray, " k"]:
    powers = np.asarray(schedule)
    listed = powers.ndim == 1 and powers.size > 0 and powers.dtype.kind in "iuf"
    if not (listed and np.all(np.diff(powers, prepend=0) > 0) and powers[-1] == 1):
        raise ValueError(
            "Set `schedule` to a number of steps, or to powers that increase from above 0 to "
            f"exactly 1, not {schedule!r}."
        )
    return powers.astype(float)


class _Bridge(AbstractFeynmanKac):
    """Its observation is the pair of powers that a step leads from and to."""

    prior: Distribution
    log_likelihood: Callable[[PyTree], ArrayLike]
    num_moves: int
    path: _Path | None = None
    count: int = 1

    def init(self, y: Array, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self.step(trees.sample(self.prior, key, "prior"), y, ctx, key=key)

    def step(self, x: PyTree, y: Array, ctx: Context, *, key: PRNGKeyArray) -> Move:
        """It leaves the moves and the weights to `_climb`, which needs all the particles."""
        return jax.lax.stop_gradient(x), 0.0

    def init_cloud(
        self, y: Array, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        x, _ = super().init_cloud(y, ctx, num_particles, key=key)
        return self._climb(x, y, ctx, key)

    def before_resampling(self, particles: Particles, y: Array, ctx: Context) -> Particles:
        return jax.lax.stop_gradient(particles)

    def step_cloud(
        self,
        ancestors: Particles,
        previous: Particles,
        y: Array,
        ctx: Context,
        *,
        key: PRNGKeyArray,
    ) -> CloudMove:
        x, log_potentials = self._climb(self._metropolis(ancestors, y[0], key), y, ctx, key)
        # The increments so far sum to the last power's score, which this one's must replace.
        previous = jax.lax.stop_gradient(previous)
        scored = previous.log_weights.astype(y.dtype) + self._score(previous, y[0])
        return x, log_potentials - derivative_only(jax.nn.logsumexp(scored))

    def _climb(self, x: PyTree, y: Array, ctx: Context, key: PRNGKeyArray) -> CloudMove:
        """Weighs the particles from one power to the next, in stages if the pilot took many."""
        x, power, total = jax.lax.stop_gradient(x), y[0], jnp.zeros_like(y[0])
        if (path := self.path) is not None:
            stages = -(-_STAGES_A_HALVING * path.steps // self.count)

            def stage(i: Array, state: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
                x, power, total = state
                within = i.astype(y.dtype) / stages.astype(y.dtype)
                higher = path.at((ctx.index.astype(y.dtype) + within) / self.count)
                gains = (higher - power) * self._log_likelihoods(x, y.dtype)
                x = self._renew(x, gains, higher, random.fold_in(key, 2**30 + i))
                return x, higher, total + jax.nn.logsumexp(gains) - math.log(len(gains))

            x, power, total = jax.lax.fori_loop(jnp.int32(1), stages, stage, (x, power, total))
        found = jax.lax.stop_gradient(jax.vmap(lambda x: self._log_likelihood(x, y.dtype))(x))
        log_potentials = total + (y[1] - power) * found
        return x, log_potentials + self._score(Particles(x, log_potentials), y[1])

    def _renew(self, x: PyTree, gains: Array, power: Array, key: PRNGKeyArray) -> PyTree:
        """Resamples by these log-weights, and moves the copies."""
        resample_key, move_key = random.split(key)
        copies = take(x, systematic(jax.nn.log_softmax(gains), resample_key))
        even = jnp.full_like(gains, -math.log(len(gains)))
        return jax.lax.stop_gradient(self._metropolis(Particles(copies, even), power, move_key))

    def _log_likelihoods(self, x: PyTree, dtype: np.dtype) -> Float[Array, " n"]:
        found = jax.vmap(lambda x: self._log_likelihood(x, dtype))(x)
        return jax.lax.stop_gradient(jnp.where(jnp.isnan(found), -jnp.inf, found))

    def _score(self, particles: Particles, power: Array) -> Float[Array, " n"]:
        values = replace_negligible(particles, is_negligible(particles.log_weights))
        return derivative_only(self._log_target(values, power))

    def _metropolis(self, particles: Particles, power: Array, key: PRNGKeyArray) -> PyTree:
        """Crank–Nicolson moves, which keep a Gaussian like the particles, so suit any size."""
        x, log_weights, unflatten = flatten_particles(particles, self)
        u, restore = whiten_auto(x, log_weights)
        n, d = x.shape
        # Wider than the fit, or a target that moves ahead of the particles would escape them.
        width = math.sqrt(1 + 2 / math.sqrt(d))
        u /= width

        def log_ratio(x: Array, u: Array) -> Float[Array, " n"]:
            target = jax.lax.stop_gradient(self._log_target(unflatten(x).values, power))
            return target + jnp.sum(u**2, axis=1) / 2

        def move(state: tuple[Array, ...], key: PRNGKeyArray) -> tuple[tuple[Array, ...], None]:
            x, u, ratio = state
            size_key, noise_key, accept_key = random.split(key, 3)
            # From a fresh draw, best for a Gaussian target, down to a nudge within a narrow mode.
            share = random.uniform(size_key, (n, 1), u.dtype)
            size = jnp.exp(-(share**2) * math.log(30 * math.sqrt(d)))
            new_u = jnp.sqrt(1 - size**2) * u + size * random.normal(noise_key, u.shape, u.dtype)
            new_x = restore(width * new_u)
            new_ratio = log_ratio(new_x, new_u)
            accept = jnp.log(random.uniform(accept_key, (n,), u.dtype)) < new_ratio - ratio
            x, u = jnp.where(accept[:, None], new_x, x), jnp.where(accept[:, None], new_u, u)
            return (x, u, jnp.where(accept, new_ratio, ratio)), None

        start = x, u, log_ratio(x, u)
        (x, _, _), _ = jax.lax.scan(move, start, random.split(key, self.num_moves))
        return unflatten(x).values

    def _log_target(self, values: PyTree, power: Array) -> Float[Array, " n"]:
        def one(x: PyTree) -> Float[Array, ""]:
            log_prior = trees.log_density(self.prior, x, "prior").astype(power.dtype)
            total = log_prior + power * self._log_likelihood(x, power.dtype)
            return jnp.where(_in_support(self.prior, x), total, -jnp.inf)

        return jax.vmap(one)(values)

    def _log_likelihood(self, x: PyTree, dtype: np.dtype) -> Float[Array, ""]:
        value = self.log_likelihood(x)
        if shapes(value) != ():
            raise ValueError(
                f"`log_likelihood` returned a value of shape {shapes(value)}; expected (). "
                "Sum it over the data."
            )
        return jnp.asarray(value, dtype)


def _in_support(prior: Distribution, x: PyTree) -> Array:
    """NumPyro's distributions can give a finite density outside their support, so ask them."""
    parts, structure = jax.tree.flatten(prior, is_leaf=trees.is_distribution)
    inside = jnp.array(True)
    for part, value in zip(parts, structure.flatten_up_to(x), strict=True):
        check = getattr(getattr(part, "support", None), "check", None)
        if check is not None:
            inside &= jnp.all(check(value))
    return inside
