"""The parts that users write: one particle and one time step each."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import PyTree

from .._core.context import Context
from .._distributions.base import Distribution


class AbstractStateSpaceModel(eqx.Module):
    """A hidden Markov state with noisy observations. Its float arrays are its parameters.

    Each method gives a distribution: anything with `sample(key)` and `log_prob(x)`, or a PyTree
    of those for independent parts. Observation 0 sees the initial state, unless the filter is
    given an earlier `initial_time`.

    Set `needs_unit_steps = True` on a subclass that ignores `ctx.dt`, and the filter refuses
    any other spacing of the times.
    """

    needs_unit_steps: ClassVar[bool] = False

    @abc.abstractmethod
    def initial(self, ctx: Context) -> Distribution:
        """The distribution of the state at step 0, or at `initial_time`."""

    @abc.abstractmethod
    def transition(self, x: PyTree, ctx: Context) -> Distribution:
        """The distribution of the state at step `ctx.index`, given the previous state `x`."""

    @abc.abstractmethod
    def observation(self, x: PyTree, ctx: Context) -> Distribution:
        """The distribution of the observation at step `ctx.index`, given that step's state `x`."""

    def state_support(self) -> PyTree:
        """Where the state lies, such as `{"heading": dsmc.Circular(), "speed": dsmc.Positive()}`.

        Give one support for the whole state, or a prefix of its PyTree. An array may have a list,
        with one for each element of its last axis. `None` leaves a part to be inferred from its
        dtype and from the `support` of its transition.
        """
        return None


class AbstractProposal(eqx.Module):
    """Distributions to draw states from with the observation in view, for [`dsmc.Guided`][].

    They need densities, and must cover every state that the model and observation allow.

    By default a proposal never sees NaN: at a step with any missing value, the model's own
    distribution moves the particles. Set `handles_missing = True` on a subclass to get every
    observation as it is.
    """

    handles_missing: ClassVar[bool] = False

    @abc.abstractmethod
    def initial(self, y: PyTree, ctx: Context) -> Distribution:
        """The distribution to draw the state at step 0 from."""

    @abc.abstractmethod
    def transition(self, x: PyTree, y: PyTree, ctx: Context) -> Distribution:
        """The distribution to draw the next state from, given the last one `x` and the new `y`."""


def method_name(owner: object, method: str) -> str:
    return f"{type(owner).__name__}.{method}"
