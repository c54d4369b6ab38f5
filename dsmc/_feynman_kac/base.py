import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray, PyTree, Real

from .._core.checks import overrides, shapes
from .._core.context import Context
from .._core.particles import Particles
from .._core.results import RESULTS, fail_if
from .._core.series import float_dtype
from .._distributions.trees import conform
from .._numerics import random
from .state_space import AbstractStateSpaceModel, method_name

Move = tuple[PyTree, Real[ArrayLike, ""]]
CloudMove = tuple[PyTree, Real[Array, " n"]]
CLOUD_METHODS = "init_cloud", "before_resampling", "step_cloud"


class AbstractFeynmanKac(eqx.Module):
    """The general form of a model for the filter: a rule to move particles, and one to weight them.

    At each step, a Feynman–Kac model draws a particle's new state from a Markov kernel, and
    multiplies its weight by a non-negative number called the *potential*. In the bootstrap filter,
    the kernel is the model's transition, and the potential is the density of the observation.

    For an ordinary time-series model, subclass [`dsmc.AbstractStateSpaceModel`][] instead. To
    modify an existing model without changing its state, subclass [`dsmc.AbstractWrapper`][].

    A subclass implements `init` and `step`, each for a single particle. They receive the
    observation `y` unchanged, with NaN for any missing element. The filter applies them to all the
    particles through `init_cloud` and `step_cloud`. Override those two, or `before_resampling`,
    only if the particles must interact. If the subclass is built around another model, store that
    model in a field named `model`, which is where the filter looks for it.

    **Attributes:**

    - `supplies_gradient`: set it to `True` if the model computes a consistent gradient by itself,
        whatever the resampler, as [`dsmc.Marginal`][] does.
    - `needs_ancestry`: set it to `True` if `step_cloud` reads `ctx.ancestry`. The resampler must
        then be one that copies particles.
    - `keeps_likelihood`: whether this model has the same normalising constant as the one in its
        field `model`. [`dsmc.KalmanLikelihood`][] relies on that. `None` means unknown.
    """

    supplies_gradient: ClassVar[bool] = False
    needs_ancestry: ClassVar[bool] = False
    keeps_likelihood: ClassVar[bool | None] = None
    # The fields that change the estimate's noise, but not what it estimates.
    _sampler_fields: ClassVar[tuple[str, ...]] = ()
    # Whether the states are those of the model in the field `model`.
    _shares_state: ClassVar[bool] = False
    # Whether a particle is a pair: that model's state with means in some entries, and their spread.
    _integrates_out: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        """Draws one particle's state at step 0. Returns `(x, log_potential)`."""

    @abc.abstractmethod
    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        """Moves one particle from `x` to step `ctx.index`. Returns `(new_x, log_potential)`."""

    def init_cloud(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        """Returns the states and log-potentials of all the particles at step 0.

        By default it calls `init` for each particle, with a separate key.
        """

        def one(key: PRNGKeyArray) -> tuple[PyTree, Array]:
            return checked_move(self.init(y, ctx, key=key), method_name(self, "init"))

        return jax.vmap(one)(random.split(key, num_particles))

    def before_resampling(self, particles: Particles, y: PyTree, ctx: Context) -> Particles:
        """Adjusts the particles just before they are resampled for step `ctx.index`.

        Override it to look ahead to the new observation `y`, as [`dsmc.Auxiliary`][] does. The
        weights that it returns must be normalised. By default it changes nothing.
        """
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
        """Moves all the particles, and returns their new states and log-potentials.

        By default it calls `step` for each particle, with a separate key.

        **Arguments:**

        - `ancestors`: the particles to move. They are the output of `before_resampling`, after
            resampling if this step resamples.
        - `previous`: the weighted particles of the previous step, as they were before
            `before_resampling`.
        """
        method = method_name(self, "step")

        def one(x: PyTree, key: PRNGKeyArray) -> tuple[PyTree, Array]:
            new_x, log_potential = checked_move(self.step(x, y, ctx, key=key), method)
            return conform(new_x, x, method), log_potential

        return jax.vmap(one)(ancestors.values, random.split(key, ancestors.num_particles))

    def after_observation(self, x: PyTree, y: PyTree, ctx: Context) -> PyTree:
        """Updates one particle's state after it has been weighted by the observation `y`.

        By default it calls the same method of the field `model`, if there is one, and otherwise
        returns `x`.
        """
        inner = wrapped(self)
        return inner.after_observation(x, y, ctx) if isinstance(inner, Model) else x

    def preview_series(self, ys: PyTree, contexts: Context, length: Int[Array, ""]) -> PyTree:
        """Precomputes something from the whole series, before the filter starts.

        Override it to use later observations, as a backward recurrent encoder does. Return any
        PyTree with time as the first axis. Each step can then read its own row with
        `ctx.preview(self)`. Gradients pass through the result.

        Only the first `length` rows of `ys` and `contexts` are real. Any later rows are padding,
        and repeat the last real row.
        """
        return None

    def check_observation(self, x: PyTree, y: PyTree, ctx: Context) -> RESULTS:
        """Returns `RESULTS.successful`, or a code that says why the model cannot handle this step.

        `x` is the state of one arbitrary particle at this step.
        """
        return fail_if(has_uneven_steps(unwrap(self), ctx), RESULTS.uneven_times)

    def state_support(self) -> PyTree:
        """Declares where the state lies, as in [`dsmc.AbstractStateSpaceModel.state_support`][].

        The default, `None`, defers to the model in the field `model`.
        """
        return None

    def _check_cloud(self, values: PyTree, y: PyTree, ctx: Context) -> RESULTS:
        return self.check_observation(jax.tree.map(lambda x: x[0], values), y, ctx)

    def _init_unobserved(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        """The particles at an `initial_time` before the first observation. `y` gives its shape."""
        missing = jax.tree.map(lambda y: jnp.full(y.shape, jnp.nan, float_dtype(ctx.time, y)), y)
        return self.init_cloud(missing, ctx, num_particles, key=key)

    def _moves_independently(self) -> bool:
        """Whether `init` and `step` say all that the model does to the particles."""
        return not overrides(self, AbstractFeynmanKac, *CLOUD_METHODS)

    def _tempered_part(self) -> Callable[[PyTree, PyTree, Context], Array] | None:
        """The term of a log-potential that `Tempered` scales, or `None` for all of it."""
        return None

    def _with_sampler(self, build: Callable) -> "Model | None":
        """With `build(filter)` in place of the state-space filter inside, if it may be replaced."""
        return None


Model = AbstractFeynmanKac | AbstractStateSpaceModel


def wrapped(model: object) -> Model | None:
    return getattr(model, "model", None) if isinstance(model, AbstractFeynmanKac) else None


def layers(model: Model) -> list[Model]:
    """The model, and in turn each one that it wraps."""
    inner = wrapped(model)
    return [model] if inner is None else [model, *layers(inner)]


def unwrap(model: Model) -> Model:
    """The innermost model."""
    return layers(model)[-1]


def sampled_model(model: Model) -> AbstractStateSpaceModel | None:
    """The state-space model whose states the filter is known to draw."""
    *outer, inner = layers(model)
    known = all(getattr(layer, "_shares_state", False) for layer in outer)
    return inner if known and isinstance(inner, AbstractStateSpaceModel) else None


def integrating_layer(model: Model) -> AbstractFeynmanKac | None:
    """The layer that integrates entries out, if the filter's particles are that layer's."""
    owner = next(layer for layer in layers(model) if not getattr(layer, "_shares_state", False))
    return owner if isinstance(owner, AbstractFeynmanKac) and owner._integrates_out else None


def has_uneven_steps(model: Model, contexts: Context) -> Bool[Array, "*time"]:
    """Where the time step is not 1, in a model that needs it to be."""
    needed = isinstance(model, AbstractStateSpaceModel) and model.needs_unit_steps
    return contexts.has_transition & (jnp.abs(contexts.dt - 1) > 1e-4) & needed


def supplies_gradient(model: Model) -> bool:
    return any(getattr(layer, "supplies_gradient", False) for layer in layers(model))


def needs_ancestry(model: Model) -> bool:
    return any(getattr(layer, "needs_ancestry", False) for layer in layers(model))


def checked_move(move: Move, method: str) -> tuple[PyTree, Array]:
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
