"""Notices counts held as floats that a resampler would move."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.checks import is_traced, leaf_name
from .._core.errors import throw_if_failed
from .._core.particles import Particles
from .._core.solution import Solution
from .._core.warnings import DiscreteStateWarning, warn
from .settings import Filter
from .state import FilterState

# With fewer particles or larger values, real numbers can all be whole by chance.
_FEWEST, _LARGEST = 8, 2**20
_MOVED_OFF = (
    "{} holds whole numbers as floats. The resampler moves particles off them, which biases the "
    "result. Leave `resampler` out, since the default copies particles."
)

_Outcome = TypeVar("_Outcome", FilterState, Solution)


def whole_numbers_at_risk(pf: Filter, particles: Particles) -> Bool[Array, " leaf"] | None:
    """For each leaf, whether some element is whole in every particle, and not the same in all."""
    if pf.ess_threshold == 0 or pf.resampler.copies_particles is not False:
        return None

    def find(x: Array) -> Bool[Array, ""]:
        if len(x) < _FEWEST or not jnp.issubdtype(x.dtype, jnp.floating):
            return jnp.array(False)
        top = jnp.where((x == jnp.floor(x)) & (jnp.abs(x) < _LARGEST), x, jnp.inf).max(axis=0)
        return jnp.any((x.min(axis=0) < top) & (top < jnp.inf))

    return jnp.stack([find(x) for x in jax.tree.leaves(jax.lax.stop_gradient(particles.values))])


def report(
    outcome: _Outcome,
    whole: Bool[Array, " leaf"] | None,
    throw: bool,
    explain: Callable[[int], str],
) -> _Outcome:
    """Warns of whole numbers, and raises any failure of the filter, in one callback."""
    paths = [path for path, _ in jax.tree.leaves_with_path(outcome.particles.values)]

    def warn_of(found: Bool[np.ndarray, "*batch leaf"]) -> None:
        if names := [leaf_name("state", x) for i, x in enumerate(paths) if found[..., i].any()]:
            warn(DiscreteStateWarning(_MOVED_OFF.format(", ".join(names))))

    notify = None if whole is None else warn_of
    if throw:
        failure = outcome.result, outcome.failed_step
        return throw_if_failed(outcome, *failure, explain=explain, notify=notify, flags=whole)
    if notify is not None and not is_traced(whole):
        notify(np.asarray(whole))
    return outcome
