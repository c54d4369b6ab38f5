import abc
from typing import TypeVar

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from .._core.context import Context
from .._core.particles import Particles
from .._core.results import RESULTS

_Tree = TypeVar("_Tree")


class AbstractResampler(eqx.Module):
    """Turns a weighted cloud into one of the same law whose weights are even, or more nearly so."""

    @abc.abstractmethod
    def __call__(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> Particles:
        """Returns as many particles, with the same shapes and dtypes.

        Within a filter, `ctx` is the context of the step being entered.
        """

    def attempt(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> tuple[Particles, RESULTS]:
        """As a call, but gives any failure as a code. Override it in a resampler that can fail."""
        return self(particles, ctx, key=key), RESULTS.successful


def discount_gradient(tree: _Tree, factor: float) -> _Tree:
    """Scales the derivative of every leaf by `factor`, and leaves the finite values alone."""
    if factor == 1:
        return tree
    fixed = jax.lax.stop_gradient(tree)
    return jax.tree.map(lambda x, value: value + factor * (x - value), tree, fixed)
