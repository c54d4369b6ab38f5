"""Notices counts held as floats that a resampler would move, or that grow too large to hold."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._core.checks import is_traced, leaf_name
from .._core.errors import throw_if_failed
from .._core.particles import Particles
from .._core.solution import Solution
from .._core.supports import MovingCounts, has
from .._core.warnings import DiscreteStateWarning, PrecisionWarning, warn
from .settings import Filter
from .state import FilterState

# With fewer particles or larger values, real numbers can all be whole by chance.
_FEWEST, _LARGEST = 8, 2**20
# Half of the range in which float32 holds every whole number.
LARGE_COUNT = 2**23

_Outcome = TypeVar("_Outcome", FilterState, Solution)


def whole_numbers_at_risk(pf: Filter, particles: Particles) -> Bool[Array, " leaf"] | None:
    """For each leaf, whether some element is whole in every particle, and not the same in all.

    Counts that are known as such are only ever copied, so their risk is their size.
    """
    if has(MovingCounts, particles.support):
        return large_counts(particles)
    if pf.ess_threshold == 0 or pf.resampler.copies_particles is not False:
        return None

    def find(x: Array) -> Bool[Array, ""]:
        if len(x) < _FEWEST or not jnp.issubdtype(x.dtype, jnp.floating):
            return jnp.array(False)
        top = jnp.where((x == jnp.floor(x)) & (jnp.abs(x) < _LARGEST), x, jnp.inf).max(axis=0)
        return jnp.any((x.min(axis=0) < top) & (top < jnp.inf))

    return jnp.stack([find(x) for x in jax.tree.leaves(jax.lax.stop_gradient(particles.values))])


def large_counts(particles: Particles) -> Bool[Array, " leaf"] | None:
    """For each leaf, whether it is a count that float32 may soon be unable to hold."""
    if particles.support is None or not has(MovingCounts, particles.support):
        return None
    pairs = zip(jax.tree.leaves(particles.values), particles.support, strict=True)
    narrow = lambda x, support: x.dtype == jnp.float32 and has(MovingCounts, support)
    return jnp.stack([(x > LARGE_COUNT).any() if narrow(x, s) else False for x, s in pairs])


def running_out(state: PyTree, found: Bool[np.ndarray, "*batch leaf"]) -> PrecisionWarning:
    return PrecisionWarning(
        f"{_listed(state, found)} is above {LARGE_COUNT:,}. float32 holds every whole number only "
        f"up to {2 * LARGE_COUNT:,}, and the filter will fail on a count that it cannot hold. Call "
        '`jax.config.update("jax_enable_x64", True)` first, or hold the counts as integers.'
    )


def report(
    outcome: _Outcome,
    whole: Bool[Array, " leaf"] | None,
    throw: bool,
    explain: Callable[[int], str],
) -> _Outcome:
    """Warns of whole numbers, and raises any failure of the filter, in one callback."""
    state = jax.tree.map(lambda _: 0, outcome.particles.values)
    describe = running_out if has(MovingCounts, outcome.particles.support) else _moved_off

    def warn_of(found: np.ndarray) -> None:
        if found.any():
            warn(describe(state, found))

    notify = None if whole is None else warn_of
    if throw:
        failure = outcome.result, outcome.failed_step
        return throw_if_failed(outcome, *failure, explain=explain, notify=notify, flags=whole)
    if notify is not None and not is_traced(whole):
        notify(np.asarray(whole))
    return outcome


def _moved_off(state: PyTree, found: Bool[np.ndarray, "*batch leaf"]) -> DiscreteStateWarning:
    return DiscreteStateWarning(
        f"{_listed(state, found)} holds whole numbers as floats. The resampler moves particles off "
        "them, which biases the result. Leave `resampler` out, since the default copies particles."
    )


def _listed(state: PyTree, found: Bool[np.ndarray, "*batch leaf"]) -> str:
    leaves = enumerate(jax.tree.leaves_with_path(state))
    return ", ".join(leaf_name("state", path) for i, (path, _) in leaves if found[..., i].any())
