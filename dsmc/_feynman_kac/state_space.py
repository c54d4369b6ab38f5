"""The parts that users write: one particle and one time step each."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Int, PyTree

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
    after_observation_takes_nan: ClassVar[bool] = False

    @abc.abstractmethod
    def initial(self, ctx: Context) -> Distribution:
        """The distribution of the state at step 0, or at `initial_time`."""

    @abc.abstractmethod
    def transition(self, x: PyTree, ctx: Context) -> Distribution:
        """The distribution of the state at step `ctx.index`, given the previous state `x`."""

    @abc.abstractmethod
    def observation(self, x: PyTree, ctx: Context) -> Distribution:
        """The distribution of the observation at step `ctx.index`, given that step's state `x`."""

    def after_observation(self, x: PyTree, y: PyTree, ctx: Context) -> PyTree:
        """The state with the observation `y` folded in, for a model that depends on its past data.

        The filter calls it after weighing, and `simulate` and `forecast` after drawing `y`. The
        next transition starts from what it returns, which must be shaped like `x`.

        It never sees NaN. Each particle draws the missing elements of `y` from its own
        `observation`, which keeps the likelihood that of the data that were seen. To get `y` as it
        is, set `after_observation_takes_nan = True` on the subclass.
        """
        return x

    def state_support(self) -> PyTree:
        """Where the state lies, such as `{"heading": dsmc.Circular(), "speed": dsmc.Positive()}`.

        Give one support for the whole state, or a prefix of its PyTree. An array may have a list,
        with one for each element of its last axis. `None` leaves a part to be inferred from its
        dtype and from the `support` of its transition.
        """
        return None


class AbstractProposal(eqx.Module):
    """Distributions to draw states from with the observation in view, for [`dsmc.Guided`][].

    They need densities, and must cover every state that the model and observation allow. To leave
    a part of the state to the model, give `None` for it, or omit its key from a dict.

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

    def preview_series(
        self, model: AbstractStateSpaceModel, ys: PyTree, contexts: Context, length: Int[Array, ""]
    ) -> PyTree:
        """As [`dsmc.AbstractFeynmanKac.preview_series`][], with the `model` that is filtered."""
        return None

    def _given_model(
        self,
        model: AbstractStateSpaceModel,
        prior: Distribution,
        x: PyTree,
        y: PyTree,
        ctx: Context,
    ) -> Distribution:
        return self.initial(y, ctx) if x is None else self.transition(x, y, ctx)


class AbstractModelProposal(AbstractProposal):
    """A proposal that is shown the model, so that it can use the model's own networks.

    Write `propose` in place of `initial` and `transition`. The proposal holds no copy of the model,
    so training sees each parameter once.
    """

    @abc.abstractmethod
    def propose(
        self,
        model: AbstractStateSpaceModel,
        prior: Distribution,
        x: PyTree,
        y: PyTree,
        ctx: Context,
    ) -> Distribution:
        """The distribution to draw the next state from.

        `prior` is what the model would draw it from. `x` is the last state, or `None` if `prior`
        is the initial distribution.
        """

    def initial(self, y: PyTree, ctx: Context) -> Distribution:
        model = self._bound_model()
        return self.propose(model, model.initial(ctx), None, y, ctx)

    def transition(self, x: PyTree, y: PyTree, ctx: Context) -> Distribution:
        model = self._bound_model()
        return self.propose(model, model.transition(x, ctx), x, y, ctx)

    def _given_model(
        self,
        model: AbstractStateSpaceModel,
        prior: Distribution,
        x: PyTree,
        y: PyTree,
        ctx: Context,
    ) -> Distribution:
        return self.propose(model, prior, x, y, ctx)

    def _bound_model(self) -> AbstractStateSpaceModel:
        raise ValueError(
            f"This `{type(self).__name__}` has no model. Use it in `dsmc.Guided(model, proposal)`, "
            "or call `propose`."
        )


def method_name(owner: object, method: str) -> str:
    return f"{type(owner).__name__}.{method}"
