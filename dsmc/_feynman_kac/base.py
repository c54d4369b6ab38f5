import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Real

from .._core.checks import shapes
from .._core.context import Context
from .._core.particles import Particles
from .._core.results import RESULTS
from .._distributions.trees import conform
from .._numerics import random
from .state_space import AbstractStateSpaceModel, method_name

Move = tuple[PyTree, Real[ArrayLike, ""]]
CloudMove = tuple[PyTree, Real[Array, " n"]]


class AbstractFeynmanKac(eqx.Module):
    """A Markov chain with potentials: what the filter samples.

    Write `init` and `step` for one particle. They get `y` as it is, NaN included. The filter
    calls only the other four methods, whose defaults suit any model in which particles move
    independently.

    A model built around another keeps it in a field `model`.
    """

    # Whether the model gives a consistent gradient by itself, whatever the resampler.
    supplies_gradient: ClassVar[bool] = False
    # Whether `step_cloud` must get its ancestors as `Ancestors`, which only copying can give.
    needs_ancestry: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        """Draws a state for step 0. Returns it with its log-potential."""

    @abc.abstractmethod
    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        """Moves `x` to step `ctx.index`. Returns the new state with its log-potential."""

    def init_cloud(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        """Returns every particle's state and log-potential at step 0."""

        def one(key: PRNGKeyArray) -> tuple[PyTree, Array]:
            return _checked(self.init(y, ctx, key=key), method_name(self, "init"))

        return jax.vmap(one)(random.split(key, num_particles))

    def before_resampling(self, particles: Particles, y: PyTree, ctx: Context) -> Particles:
        """The particles to resample on the way to step `ctx.index`, with normalised weights."""
        return particles

    def step_cloud(
        self,
        ancestors: Particles,
        previous: Particles,
        y: PyTree,
        ctx: Context,
        *,
        key: PRNGKeyArray,
    ) -> CloudMove:
        """Moves each of `ancestors`, and returns the new states and log-potentials.

        `ancestors` is what `before_resampling` returned, resampled or not. `previous` is the
        last step's weighted particle set, from before both.
        """
        method = method_name(self, "step")

        def one(x: PyTree, key: PRNGKeyArray) -> tuple[PyTree, Array]:
            new_x, log_potential = _checked(self.step(x, y, ctx, key=key), method)
            return conform(new_x, x, method), log_potential

        return jax.vmap(one)(ancestors.values, random.split(key, ancestors.num_particles))

    def check_observation(self, x: PyTree, y: PyTree, ctx: Context) -> RESULTS:
        """Why `y` cannot be weighed, if it cannot. `x` is any one of the step's states."""
        return RESULTS.successful


Model = AbstractFeynmanKac | AbstractStateSpaceModel


def layers(model: Model) -> list[Model]:
    """The model, and in turn each one that it wraps."""
    inner = getattr(model, "model", None) if isinstance(model, AbstractFeynmanKac) else None
    return [model] if inner is None else [model, *layers(inner)]


def unwrap(model: Model) -> Model:
    """The innermost model."""
    return layers(model)[-1]


def supplies_gradient(model: Model) -> bool:
    return any(getattr(layer, "supplies_gradient", False) for layer in layers(model))


def needs_ancestry(model: Model) -> bool:
    return any(getattr(layer, "needs_ancestry", False) for layer in layers(model))


def _checked(move: Move, method: str) -> tuple[PyTree, Array]:
    if not isinstance(move, tuple) or len(move) != 2:
        raise TypeError(
            f"`{method}` returned a value of type {type(move).__name__}; expected a pair "
            "`(new_x, log_potential)`."
        )
    x, log_potential = move
    if shapes(log_potential) != ():
        raise ValueError(
            f"`{method}` returned a log-potential of shape {shapes(log_potential)}; expected (). "
            "Sum it over the elements of the observation."
        )
    return jax.tree.map(jnp.asarray, x), jnp.asarray(log_potential)
