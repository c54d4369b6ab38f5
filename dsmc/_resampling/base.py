import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._core.context import Context
from .._core.particles import Particles
from .._core.results import RESULTS
from .._numerics.score import derivative_only
from .dealing import in_blocks

_Tree = TypeVar("_Tree")
# From any number of particles' values to their values and log-potentials one step later.
TrialMove = Callable[[PyTree], tuple[PyTree, Array]]


class AbstractResampler(eqx.Module):
    """Replaces weighted particles by a sample of the same distribution with more even weights.

    A subclass declares what callers may rely on, as class attributes or properties. `None`, the
    default of the first four, means unknown.

    **Attributes:**

    - `has_unbiased_likelihood`: the filter's likelihood is unbiased at any number of particles.
    - `has_consistent_gradient`: the gradient converges to the true one as that number grows.
    - `is_smooth`: at a fixed key, the likelihood is a smooth function of the parameters.
    - `copies_particles`: every new value is a copy of an old one, so any state will do.
    - `needs_forward_mode`: it can be differentiated by `jax.jvp`, but not by `jax.grad`.
    """

    has_unbiased_likelihood: ClassVar[bool | None] = None
    has_consistent_gradient: ClassVar[bool | None] = None
    is_smooth: ClassVar[bool | None] = None
    copies_particles: ClassVar[bool | None] = None
    needs_forward_mode: ClassVar[bool] = False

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

    def attempt_before(
        self, move: TrialMove, particles: Particles, ctx: Context, *, key: PRNGKeyArray
    ) -> tuple[Particles, RESULTS]:
        """What the filter calls. Override it to try out the coming step with `move(values)`."""
        return self.attempt(particles, ctx, key=key)

    def _attempt_in_blocks(
        self, particles: Particles, ctx: Context | None, size: int, key: PRNGKeyArray
    ) -> tuple[Particles, RESULTS]:
        local = None if ctx is None else dataclasses.replace(ctx, mesh=None)
        one = lambda block, key: self.attempt(block, local, key=key)
        return in_blocks(one, particles, size, None if ctx is None else ctx.mesh, key)


def check_resampler(resampler: object) -> None:
    if not isinstance(resampler, AbstractResampler):
        raise TypeError(
            "`resampler` must be an instance of `dsmc.AbstractResampler`, such as "
            f"`dsmc.DiffusionResampler()`, not {resampler!r}."
        )


def discount_gradient(tree: _Tree, factor: float) -> _Tree:
    """Scales the derivative of every leaf by `factor`, and leaves the values alone."""
    if factor == 1:
        return tree
    fixed = jax.lax.stop_gradient(tree)
    return jax.tree.map(lambda x, value: value + factor * derivative_only(x), tree, fixed)
