"""The parts that users write: one particle and one time step each."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Int, PyTree

from .._core.context import Context
from .._distributions.base import Distribution


class AbstractStateSpaceModel(eqx.Module):
    """A hidden Markov state with noisy observations. Subclass this to write a model.

    Implement `initial`, `transition` and `observation`, each for a single particle at a single
    step. The model's float arrays are its parameters, and [`dsmc.parameter`][] can constrain them.

    ```python
    class RandomWalk(dsmc.AbstractStateSpaceModel):
        scale: jax.Array = dsmc.parameter(dsmc.Positive(), default=1.0)

        def initial(self, ctx):
            return dsmc.Normal(0.0, 1.0)

        def transition(self, x, ctx):
            return dsmc.Normal(x, self.scale)

        def observation(self, x, ctx):
            return dsmc.Normal(x, 0.5)
    ```

    Each method returns a distribution, which is any object with `sample(key)` and `log_prob(x)`.
    For a state or an observation with independent parts, return a PyTree of distributions.

    The first observation is of the initial state itself, with no transition before it, unless the
    filter is given an earlier `initial_time`.

    **Attributes:**

    - `needs_unit_steps`: set it to `True` on a subclass that ignores `ctx.dt`. The filter then
        refuses times that are not spaced by exactly 1.
    - `after_observation_takes_nan`: set it to `True` if `after_observation` handles missing values
        itself.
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
        """Updates the state with the observation `y`. By default it returns `x` unchanged.

        Override it in a model whose future depends on its past observations, such as a recurrent
        network. The filter calls it after weighting the particles, and `simulate` and `forecast`
        call it after drawing `y`. The next transition starts from its result, which must be shaped
        like `x`.

        By default `y` never contains NaN. Each particle fills in any missing elements by sampling
        its own `observation` distribution, so the filter still estimates the likelihood of the
        observed values. To receive the NaNs instead, set `after_observation_takes_nan = True` on
        the subclass.
        """
        return x

    def state_support(self) -> PyTree:
        """Declares where the state lies, so that resampling keeps the particles there.

        For example, return `{"heading": dsmc.Circular(), "speed": dsmc.Positive()}`. The result may
        be one support for the whole state, or a PyTree prefix of the state. For an array whose
        elements differ, give a list with one support for each element of its last axis.

        `None`, for the whole state or any part of it, means that the support is inferred from the
        dtype and from the `support` attribute of the transition's distribution.
        """
        return None


class AbstractProposal(eqx.Module):
    """Tells [`dsmc.Guided`][] how to draw each new state, given the new observation.

    A subclass implements `initial` and `transition`. The distributions that they return must have
    densities, and must give positive density to every state that the model and the observation
    allow. To let the model draw a part of the state, return `None` for that part, or omit its key
    from a dict.

    By default a proposal never receives NaN: at a step with any missing value, the particles move
    by the model's own distribution. Set `handles_missing = True` on the subclass to receive every
    observation, with its NaNs.
    """

    handles_missing: ClassVar[bool] = False

    @abc.abstractmethod
    def initial(self, y: PyTree, ctx: Context) -> Distribution:
        """The distribution to draw the state at step 0 from, given the first observation `y`."""

    @abc.abstractmethod
    def transition(self, x: PyTree, y: PyTree, ctx: Context) -> Distribution:
        """The distribution to draw the next state from, given the previous state `x` and `y`."""

    def preview_series(
        self, model: AbstractStateSpaceModel, ys: PyTree, contexts: Context, length: Int[Array, ""]
    ) -> PyTree:
        """Precomputes something from the whole series, such as an encoding of later observations.

        It works like [`dsmc.AbstractFeynmanKac.preview_series`][], and also receives the `model`
        that is being filtered.
        """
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
    """A proposal that receives the model, so that it can reuse the model's networks or parameters.

    A subclass implements `propose`, in place of `initial` and `transition`. The model is passed in
    at each call, and is not stored in the proposal, so that training does not see two separate
    copies of its parameters.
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
        """Returns the distribution to draw the next state from.

        **Arguments:**

        - `model`: the state-space model, with its current parameters.
        - `prior`: the distribution that the model itself would draw this state from.
        - `x`: the previous state, or `None` if `prior` is the initial distribution.
        - `y`, `ctx`: the observation and the context of this step.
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
