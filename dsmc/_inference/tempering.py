"""A sampler for a static target: the filter, run over powers of the likelihood."""

import math
from collections.abc import Callable
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._core.checks import Count, check_count, shapes, typechecked
from .._core.context import Context
from .._core.particles import Particles, is_negligible, replace_negligible
from .._core.series import float_dtype
from .._core.solution import Solution
from .._distributions import trees
from .._distributions.base import Distribution
from .._feynman_kac.base import AbstractFeynmanKac, CloudMove, Move
from .._numerics import random
from .._numerics.score import derivative_only
from .._numerics.whitening import whiten_auto
from .._resampling.classical import SystematicResampler
from .._resampling.flat import flatten_particles
from .smc import smc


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
    """Samples a posterior and estimates its evidence, through the targets prior × likelihoodᵝ.

    From Del Moral, Doucet and Jasra (2006). Each step resamples, makes Metropolis moves, and
    raises β. The moves are scaled to the particle set and need no tuning or derivatives.

    The evidence and the moments are differentiable in anything that `prior` and `log_likelihood`
    depend on, apart from the edges of their support. An accept step has no derivative, so the
    gradient does not follow the particles: it is Fisher's identity, the posterior mean of the
    derivative of log(prior × likelihood). Value and gradient are consistent as N grows.

    **Arguments:**

    - `prior`: a distribution over real values, or a PyTree of those.
    - `log_likelihood`: a function from one value to a scalar. Each new function compiles anew, so
        to reuse one with other parameters, wrap the call in `jax.jit`.
    - `schedule`: the values of β, increasing from above 0 to 1; or their number K, for (k / K)⁴.
        If `solution.ess` falls far below N, use more.
    - `num_moves`: the number of Metropolis moves at each β.
    - `num_particles`, `key`, `save_history`, `throw`: as for [`dsmc.smc`][].

    **Returns:** a [`dsmc.Solution`][] with a row for each β, which is its `contexts.time`.
    `log_likelihood` is the log-evidence, and `particles` is the posterior.
    """
    check_count("num_moves", num_moves)
    draw = jax.eval_shape(lambda: trees.sample(prior, key, "prior"))
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(draw)):
        raise TypeError(
            "`prior` returned integers, but the moves need real values. Sum the discrete ones "
            "out, or write a `dsmc.AbstractFeynmanKac` with moves of your own."
        )
    dtype = float_dtype(jax.tree.map(lambda leaf: np.zeros((), leaf.dtype), draw))
    powers = _powers(schedule)
    return smc(
        _Bridge(prior, log_likelihood, int(num_moves)),
        np.stack([np.append(0, powers[:-1]), powers], axis=1).astype(dtype),
        times=powers,
        num_particles=num_particles,
        key=key,
        resampler=SystematicResampler(),
        save_history=save_history,
        throw=throw,
    )


def _powers(schedule: object) -> Float[np.ndarray, " k"]:
    if isinstance(schedule, Integral):
        check_count("schedule", schedule)
        return np.linspace(0, 1, int(schedule) + 1)[1:] ** 4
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

    def init(self, y: Array, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self.step(trees.sample(self.prior, key, "prior"), y, ctx, key=key)

    def step(self, x: PyTree, y: Array, ctx: Context, *, key: PRNGKeyArray) -> Move:
        """Weighs only: the moves need the whole particle set."""
        return jax.lax.stop_gradient((x, (y[1] - y[0]) * self._log_likelihood(x, y.dtype)))

    def init_cloud(
        self, y: Array, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        x, log_potentials = super().init_cloud(y, ctx, num_particles, key=key)
        return x, log_potentials + self._score(Particles(x, log_potentials), y[1])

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
        moved = Particles(self._metropolis(ancestors, y[0], key), ancestors.log_weights)
        x, log_potentials = super().step_cloud(moved, previous, y, ctx, key=key)
        # The increments so far sum to the last power's score, which this one's must replace.
        previous = jax.lax.stop_gradient(previous)
        scored = previous.log_weights.astype(y.dtype) + self._score(previous, y[0])
        last_score = derivative_only(jax.nn.logsumexp(scored))
        return x, log_potentials + self._score(Particles(x, log_potentials), y[1]) - last_score

    def _score(self, particles: Particles, power: Array) -> Float[Array, " n"]:
        values = replace_negligible(particles, is_negligible(particles.log_weights))
        return derivative_only(self._log_target(values, power))

    def _metropolis(self, particles: Particles, power: Array, key: PRNGKeyArray) -> PyTree:
        """Crank–Nicolson moves, which keep the particles' Gaussian fit, so suit any dimension."""
        x, log_weights, unflatten = flatten_particles(particles, self)
        u, restore = whiten_auto(x, log_weights)
        n, d = x.shape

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
            new_x = restore(new_u)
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
