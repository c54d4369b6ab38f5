import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._core.checks import typechecked
from .._core.context import Context
from .._core.particles import Particles, check_particles
from .._core.results import RESULTS
from .._numerics.score import derivative_only
from .dealing import in_blocks

_Tree = TypeVar("_Tree")
# From any number of particles' values to their values and log-potentials one step later.
TrialMove = Callable[[PyTree], tuple[PyTree, Array]]
Copies = tuple[Particles, Int[Array, " n"], RESULTS]


class AbstractResampler(eqx.Module):
    """Replaces weighted particles by a sample of the same distribution with more even weights.

    The resampler also determines how a derivative passes from one step of the filter to the next,
    and so the bias and the noise of the gradient.

    A subclass implements `__call__`. It should also declare its properties, by setting the
    attributes below on the class. Functions such as [`dsmc.fit`][] and [`dsmc.standard_errors`][]
    read them to decide whether the resampler suits their task. The first four default to `None`,
    which means unknown.

    **Attributes:**

    - `has_unbiased_likelihood`: the filter's estimate of the likelihood (not of its logarithm) is
        unbiased, for any number of particles.
    - `has_consistent_gradient`: the gradient converges to the true gradient as the number of
        particles grows.
    - `is_smooth`: at a fixed key, the estimated likelihood is a smooth function of the parameters.
    - `copies_particles`: every new particle is a copy of an old one, so the state may be discrete.
    - `needs_forward_mode`: the resampler can be differentiated by `jax.jvp`, but not by `jax.grad`.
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
        """Resamples `particles`, and returns the same number with the same shapes and dtypes.

        Inside a filter, `ctx` is the context of the step that the particles are about to move to.
        """

    def attempt(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> tuple[Particles, RESULTS]:
        """Resamples, and returns the new particles with a [`dsmc.RESULTS`][] code.

        Override it if the resampler can fail, so that the filter can report the failure. By default
        it calls the resampler and reports success.
        """
        return self(particles, ctx, key=key), RESULTS.successful

    def attempt_before(
        self, move: TrialMove, particles: Particles, ctx: Context, *, key: PRNGKeyArray
    ) -> tuple[Particles, RESULTS]:
        """The method that the filter calls. By default it ignores `move`, and calls `attempt`.

        Override it if the resampler needs to know what the next step will do. `move(values)` tries
        that step on any number of particles, and returns their new values and log-potentials.
        """
        return self.attempt(particles, ctx, key=key)

    def attempt_with_ancestors(
        self,
        move: TrialMove | None,
        particles: Particles,
        ctx: Context | None,
        *,
        key: PRNGKeyArray,
    ) -> Copies:
        """As `attempt_before`, but returns `(particles, ancestors, result)`.

        New particle `i` is a copy of old particle `ancestors[i]`. If `copies_particles` is set, a
        filter that needs the ancestors calls this method instead. By default it finds them by also
        resampling the pair `(values, indices)` with the same key. Override it if the resampler
        takes only one kind of state, or to return the ancestors that it has drawn.
        """
        if move is None or ctx is None:
            new, result = self.attempt(particles, ctx, key=key)
        else:
            new, result = self.attempt_before(move, particles, ctx, key=key)
        indices = jnp.arange(particles.num_particles, dtype="int32")
        numbered = Particles((particles.values, indices), particles.log_weights)
        ctx = None if ctx is None else dataclasses.replace(ctx, support=None)
        numbered, _ = self.attempt(jax.lax.stop_gradient(numbered), ctx, key=key)
        return new, numbered.values[1], result

    def _attempt_in_blocks(
        self, particles: Particles, ctx: Context | None, size: int, key: PRNGKeyArray
    ) -> tuple[Particles, RESULTS]:
        local = None if ctx is None else dataclasses.replace(ctx, mesh=None)
        one = lambda block, key: self.attempt(block, local, key=key)
        return in_blocks(one, particles, size, None if ctx is None else ctx.mesh, key)


class AbstractCopyingResampler(AbstractResampler):
    """Draws ancestors once, whichever method is called."""

    is_smooth = False
    copies_particles = True

    @abc.abstractmethod
    def _copy(
        self, move: TrialMove | None, particles: Particles, ctx: Context | None, key: PRNGKeyArray
    ) -> tuple[Particles, Int[Array, " n"]]: ...

    @typechecked
    def __call__(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> Particles:
        return self.attempt_with_ancestors(None, particles, ctx, key=key)[0]

    def attempt_with_ancestors(
        self,
        move: TrialMove | None,
        particles: Particles,
        ctx: Context | None,
        *,
        key: PRNGKeyArray,
    ) -> Copies:
        check_particles(particles)
        return *self._copy(move, particles, ctx, key), RESULTS.successful


def derived(method: Callable[[Any], bool | None]) -> Any:
    """Declares one of the class's attributes as a property of the resampler's settings."""
    return property(method)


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
