"""How many individuals take each flow of a compartment model, and the derivative of that number.

A flow's hazard is its rate, integrated over the step. Its count has one of two derivatives. A score
term is exact, but its variance grows with the count. A count that moves as a Gaussian of the same
mean and variance would has little noise, and a bias that falls as that mean grows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._core import loops
from .._numerics.score import derivative_only
from . import samplers

Flow = tuple[str | None, str | None]
ByFlow = dict[Flow, Array]
Counts = dict[str, Array]

# In a smaller compartment, one individual more or less can decide whether an epidemic dies out.
_FEW = 10
# Below this mean, a count is too far from Gaussian for its motion to be within a few per cent.
_RARE = 5


class Chance(NamedTuple):
    """That an individual takes a flow, if it has taken none of its compartment's earlier ones."""

    p: Array
    q: Array  # 1 − p, with its own digits
    is_first: bool


def exit_chances(hazards: ByFlow, names: list[str]) -> dict[Flow, Chance]:
    """A compartment's exits are multinomial, which is a chain of binomials."""
    found = {}
    for name in names:
        if not (own := [flow for flow in hazards if flow[0] == name]):
            continue
        total = sum((hazards[flow] for flow in own[1:]), hazards[own[0]])
        survival = _mean_survival(total)
        leaving = [hazards[flow] * survival for flow in own]
        for i, flow in enumerate(own):
            p, q = leaving[i], sum(leaving[i + 1 :], jnp.exp(-total))
            # The floor keeps the derivative of the quotients finite.
            either = jnp.maximum(p + q, jnp.finfo(p.dtype).tiny ** 0.5)
            found[flow] = Chance(p / either, q / either, False) if i else Chance(p, q, True)
    return found


def draw_exits(chances: dict[Flow, Chance], counts: Counts, key: PRNGKeyArray) -> ByFlow:
    if not chances:
        return {}

    def draw(left: Array, row: tuple) -> tuple[Array, Array]:
        index, count, (p, q, is_first) = row
        left = jnp.where(is_first, count, left)
        taken = samplers.binomial(samplers.subkey(key, index), left, p, q)
        return left - taken, taken

    rows = [(i, counts[str(flow[0])], chances[flow]) for i, flow in enumerate(chances)]
    (_, left, first), moved = rows[0], {}
    if samplers.is_native(key, left, first.p):
        for flow, row in zip(chances, rows, strict=True):
            left, moved[flow] = draw(left, row)
        return moved
    # A scan compiles the sampler's twin once, however many flows there are.
    stacked = lax.stop_gradient(jax.tree.map(lambda *x: jnp.stack(x), *rows))
    taken = loops.scan(draw, loops.varying_with(left, key), stacked)[1]
    return dict(zip(chances, taken, strict=True))


def derivatives(
    hazards: ByFlow, chances: dict[Flow, Chance], counts: Counts, moved: ByFlow, x: Counts | None
) -> tuple[ByFlow, Float[Array, "..."]]:
    """Each count as a float that moves, and the log-probability that takes the other derivatives.

    `x` holds the `counts` as floats, with their own derivatives. Without it, no count moves.
    """
    floats, terms, left, trials, stayed = {}, [], None, None, 0
    for flow, whole in moved.items():
        source, hazard = flow[0], hazards[flow]
        count = whole.astype(hazard.dtype)
        if source is None:
            # A Poisson count has the mean and the variance of one trial with p = hazard, q = 1.
            p, log_q = hazard, -hazard
            q = left = trials = failures = jnp.ones_like(hazard)
        else:
            p, q, is_first = chances[flow]
            stayed = (counts[source] if is_first else stayed) - whole
            left, failures = x[source] if x and is_first else left, stayed.astype(p.dtype)
            if left is not None:
                trials, p, q = _thinned(left, p, q)
            log_q = _log(q)
        log_p, log_q = derivative_only(_log(p)), derivative_only(log_q)
        if x is not None and left is not None and trials is not None:
            # A score term knows nothing of an event that cannot happen yet.
            scored = ((left * p < _RARE) | _touches_few(flow, x, left * p)) & (p > 0)
            p, q = (jnp.where(scored, lax.stop_gradient(v), v) for v in (p, q))
            log_p, log_q = (jnp.where(scored, v, 0) for v in (log_p, log_q))
            floats[flow] = count = count + _motion(count, trials * p, trials * p * q)
            if source is not None:
                left, failures = left - count, trials - count
        terms.append(count * log_p + failures * log_q)
    return floats, sum(terms[1:], terms[0])


def _thinned(size: Array, p: Array, q: Array) -> tuple[Array, Array, Array]:
    """For a rare flow from many, the size's derivative becomes the chance's, and so gets a score.

    The score of that chance is exactly the relative difference between the probabilities of the
    count with this size and with one fewer.
    """
    fixed = lax.stop_gradient(size)
    is_rare = (size * p < _RARE) & (size >= _FEW)
    change = jnp.where(is_rare, derivative_only(size) * p / jnp.maximum(fixed, 1), 0)
    return jnp.where(is_rare, fixed, size), p + change, q - change


def _touches_few(flow: Flow, x: Counts, mean: Array) -> Bool[Array, "..."]:
    """The choice must not depend on the draw. Either size bounds its mean, and so its score."""
    source, target = flow
    sizes = ([] if source is None else [x[source]]) + ([] if target is None else [x[target] + mean])
    return jnp.minimum(sizes[0], sizes[-1]) < _FEW


def _motion(count: Array, mean: Array, variance: Array) -> Array:
    """Keeps the count as many standard deviations from its mean, to second order. It is 0."""
    fixed_mean, fixed_variance = lax.stop_gradient((mean, variance))
    floor = jnp.finfo(mean.dtype).eps ** 2
    growth = derivative_only(variance) * (1 / jnp.maximum(fixed_variance, floor))
    return derivative_only(mean + (count - fixed_mean) * growth * (0.5 - growth / 8))


def _log(chance: Array) -> Array:
    """What has no chance has a count of 0, so any finite value will do."""
    return jnp.log(jnp.where(chance > 0, chance, 1))


def _mean_survival(hazard: Float[Array, "..."]) -> Float[Array, "..."]:
    """(1 − exp(−hazard)) / hazard, with its limit and slope at 0."""
    small = hazard < jnp.finfo(hazard.dtype).eps ** 0.5
    safe = jnp.where(small, 1, hazard)
    return jnp.where(small, 1 - hazard / 2, -jnp.expm1(-safe) / safe)
