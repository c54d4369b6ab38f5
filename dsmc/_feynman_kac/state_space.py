"""The parts that users write: one particle and one time step each."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.checks import defined_after
from .._core.context import Context
from .._distributions import trees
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
    has_after_observation: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any):
        super().__init_subclass__(**options)
        if defined_after(cls, "after_observation", "has_after_observation"):
            cls.has_after_observation = True

    @property
    def state_space_model(self) -> Self:
        """The model itself. On a wrapper, this attribute is the model inside."""
        return self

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

    def check_data(self, ys: PyTree) -> None:
        """Raises an error if a setting that is not trained cannot suit these observations.

        A fit calls it once, with the first series, unless it has an `initial_time` or trains a
        field that is frozen by default. The default accepts anything.
        """

    def state_support(self) -> PyTree:
        """Declares where the state lies, so that resampling keeps the particles there.

        For example, return `{"heading": dsmc.Circular(), "speed": dsmc.Positive()}`. The result may
        be one support for the whole state, or a PyTree prefix of the state. For an array whose
        elements differ, give a list with one support for each element of its last axis.

        `None`, for the whole state or any part of it, means that the support is inferred from the
        dtype and from the `support` attribute of the transition's distribution.
        """
        return None


def prior_of(model: AbstractStateSpaceModel, x: PyTree, ctx: Context) -> tuple[Distribution, str]:
    """The distribution that follows `x`, or the initial one after `None`, and the method's name."""
    if x is None:
        return model.initial(ctx), method_name(model, "initial")
    return model.transition(x, ctx), method_name(model, "transition")


def draw_state(
    model: AbstractStateSpaceModel, x: PyTree, ctx: Context, key: PRNGKeyArray
) -> tuple[PyTree, Float[Array, ""]]:
    """A draw from `prior_of`, and its score term."""
    prior, method = prior_of(model, x, ctx)
    return trees.sample_scored(prior, key, method, x, ctx.by_density)


def blank_state(model: AbstractStateSpaceModel, ctx: Context) -> PyTree:
    """Zeros shaped like a state."""
    like = jax.eval_shape(lambda: draw_state(model, None, ctx, jax.random.key(0))[0])
    return jax.tree.map(jnp.zeros_like, like)


def method_name(owner: object, method: str) -> str:
    return f"{type(owner).__name__}.{method}"


# SHIM
def __getattr__(name: str):
    if name in ("AbstractProposal", "AbstractModelProposal"):
        from .proposals.base import AbstractProposal

        return AbstractProposal
    raise AttributeError(name)
