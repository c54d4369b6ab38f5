import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree, Real

from .._core.checks import defined_after, shapes
from .._core.context import Context
from .._core.particles import Particles
from .._core.results import RESULTS, fail_if
from .._core.series import float_dtype
from .._distributions.trees import NoDensityError, conform
from .._numerics import random
from .predictive import log_transition
from .previews import with_preview
from .proposals.base import AbstractProposal
from .state_space import AbstractStateSpaceModel, method_name

Move = tuple[PyTree, Real[ArrayLike, ""]]
CloudMove = tuple[PyTree, Real[Array, " n"]]


def _delegated(name: str, default: object) -> Any:
    return property(lambda self: getattr(wrapped(self), name, default))


class AbstractFeynmanKac(eqx.Module):
    """The general form of a model for the filter: a rule to move particles, and one to weight them.

    At each step, a Feynman–Kac model draws a particle's new state from a Markov kernel, and
    multiplies its weight by a non-negative number called the *potential*. In the bootstrap filter,
    the kernel is the model's transition, and the potential is the density of the observation.

    For an ordinary time-series model, subclass [`dsmc.AbstractStateSpaceModel`][] instead. To
    modify an existing model without changing its state, subclass [`dsmc.AbstractWrapper`][].

    A subclass implements `init` and `step`, each for a single particle. They receive the
    observation `y` unchanged, with NaN for any missing element. All the other methods are optional.
    If the subclass is built around another model, store that model in a field named `model`.

    **Attributes:**

    - `keeps_likelihood`: whether this model has the same normalising constant as the one in its
        field `model`. [`dsmc.KalmanLikelihood`][] relies on that. `None` means unknown.

    The others default to those of the field `model`:

    - `supplies_gradient`: set it to `True` if the model computes a consistent gradient by itself,
        whatever the resampler, as [`dsmc.Marginal`][] does.
    - `needs_ancestry`: set it to `True` if `step_cloud` reads `ctx.ancestry`. The resampler must
        then be one that copies particles.
    - `needs_resampling`: set it to `False` if the weights stay even, and it never resamples.
    - `is_approximate`: set it to `True` if no number of particles gives the model's own likelihood.
    - `tilt_floor`: the share of the resampling weight that ignores `log_tilt`. It is 0 by default.
        At 0.5, dividing by a poor look-ahead can at most double a weight.
    - `state_space_model`: the state-space model inside, or `None`.
    - `has_after_observation`, `sees_future`, `interacts`: true of a class that defines
        `after_observation`, `preview_series`, or a cloud method, unless it sets them itself.
    """

    keeps_likelihood: ClassVar[Any] = None
    supplies_gradient = _delegated("supplies_gradient", False)
    needs_ancestry = _delegated("needs_ancestry", False)
    needs_resampling = _delegated("needs_resampling", True)
    is_approximate = _delegated("is_approximate", False)
    tilt_floor = _delegated("tilt_floor", 0.0)
    state_space_model = _delegated("state_space_model", None)
    has_after_observation = _delegated("has_after_observation", False)
    sees_future = _delegated("sees_future", False)
    interacts = _delegated("interacts", False)

    def __init_subclass__(cls, **options: Any):
        super().__init_subclass__(**options)
        for method, attribute in _IMPLIED.items():
            if defined_after(cls, method, attribute):
                setattr(cls, attribute, True)

    def __check_init__(self):
        for name, part in vars(self).items():
            if name == "model" or not isinstance(part, Model):
                continue
            is_skipped = part.has_after_observation and not self.has_after_observation
            if is_skipped or getattr(part, "sees_future", False):
                raise TypeError(
                    f"`{method_name(self, name)}` has an `after_observation` or a "
                    "`preview_series`, which the filter would never call. Name that field `model`."
                )

    @property
    def sampled_model(self) -> AbstractStateSpaceModel | None:
        """The state-space model whose states the particles are, or `None`."""
        return None

    @property
    def estimates_likelihood(self) -> bool | None:
        """Whether `keeps_likelihood` holds here and in every model inside. `None` means unknown."""
        inside = getattr(wrapped(self), "estimates_likelihood", True)
        return False if inside is False else self.keeps_likelihood and inside

    @property
    def has_filtering_weights(self) -> bool:
        """False if a preview may have put a look-ahead into the potentials, not into `log_tilt`."""
        hides = self.keeps_likelihood and defined_after(type(self), "preview_series", "log_tilt")
        return not hides and getattr(wrapped(self), "has_filtering_weights", True)

    @property
    def sampler_parts(self) -> list[PyTree]:
        """The proposals and look-aheads, which change the estimate's noise but not its mean."""
        return [*_proposals(self), *getattr(wrapped(self), "sampler_parts", [])]

    @abc.abstractmethod
    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        """Draws one particle's state at step 0. Returns `(x, log_potential)`."""

    @abc.abstractmethod
    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        """Moves one particle from `x` to step `ctx.index`. Returns `(new_x, log_potential)`."""

    def log_tilt(self, x: PyTree, y: PyTree, ctx: Context) -> Real[ArrayLike, ""] | None:
        """Looks ahead from the state `x`, which is about to be resampled for step `ctx.index`.

        Return a guess at the log-probability of the new observation `y`, and of any later ones,
        given `x`. The filter adds it to the log-weight while it resamples, and takes it away again
        before the move. So it changes the noise of the results, and never what they estimate. The
        default, `None`, is no look-ahead.
        """
        return None

    def init_cloud(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        """Returns the states and log-potentials of all the particles at step 0.

        By default it calls `init` for each particle, with a separate key.
        """

        def one(key: PRNGKeyArray) -> tuple[PyTree, Array]:
            return checked_move(self.init(y, ctx, key=key), method_name(self, "init"))

        return jax.vmap(one)(random.split(key, num_particles))

    def init_unobserved(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        """Takes the place of `init_cloud` at an `initial_time` before the first observation `y`.

        By default it calls `init_cloud`, with every element of the observation missing.
        """
        missing = jax.tree.map(lambda y: jnp.full(y.shape, jnp.nan, float_dtype(ctx.time, y)), y)
        # The row that it would read was made for the state of step 0.
        others = {k: v for k, v in (ctx.previews or {}).items() if k != type(self).__qualname__}
        ctx = dataclasses.replace(ctx, previews=others)
        return self.init_cloud(missing, ctx, num_particles, key=key)

    def before_resampling(self, particles: Particles, y: PyTree, ctx: Context) -> Particles:
        """Adjusts all the particles just before they are resampled for step `ctx.index`.

        The weights that it returns must be normalised. By default it changes nothing.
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

        - `ancestors`: the weighted particles to move. They are the output of `before_resampling`,
            after resampling if this step resamples.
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

        By default it calls the same method of the field `model`, if there is one.
        """
        inner = wrapped(self)
        return x if inner is None else inner.after_observation(x, y, ctx)

    def log_observation(self, x: PyTree, y: PyTree, ctx: Context) -> Float[Array, ""] | None:
        """The term log p(y | x) of a log-potential, which is the one that `Tempered` scales.

        The default, `None`, means that the potential has no such term of its own.
        """
        return None

    def check_observation(self, x: PyTree, y: PyTree, ctx: Context) -> RESULTS:
        """Returns `RESULTS.successful`, or a code that says why the model cannot handle this step.

        The filter calls it at each step, for the states `x` of a few arbitrary particles.
        """
        return fail_if(has_uneven_steps(self, ctx), RESULTS.uneven_times)

    def preview_series(self, ys: PyTree, contexts: Context, length: Int[Array, ""]) -> PyTree:
        """Precomputes something from the whole series, before the filter starts.

        Override it to use later observations, as a backward recurrent encoder does. Return any
        PyTree with time as the first axis. Each step can then read its own row with
        `ctx.preview(self)`. Gradients pass through the result.

        Only the first `length` rows of `ys` and `contexts` are real. Any later rows are padding,
        and repeat the last real row.
        """
        return None

    def add_previews(self, ys: PyTree, contexts: Context, length: Int[Array, ""]) -> Context:
        """Returns `contexts` with the previews of the field `model`, of proposals, and its own."""
        inner = wrapped(self)
        if isinstance(inner, AbstractFeynmanKac):
            contexts = inner.add_previews(ys, contexts, length)
        for proposal in _proposals(self):
            preview = functools.partial(proposal.preview_series, self.state_space_model)
            contexts = with_preview(proposal, preview, ys, contexts, length)
        return with_preview(self, self.preview_series, ys, contexts, length)

    def for_filtering(self) -> "AbstractFeynmanKac":
        """Returns a model with the same state and target, which later observations do not steer.

        Predictions and predictive checks use it, and so do the means of [`dsmc.smc`][]. They refuse
        a result that still `sees_future`. By default it is applied to the field `model`.
        """
        inner = wrapped(self)
        if not (isinstance(inner, AbstractFeynmanKac) and inner.sees_future):
            return self
        return eqx.tree_at(wrapped, self, inner.for_filtering())

    def for_jumps(self, x: PyTree, ctx: Context) -> "AbstractFeynmanKac | None":
        """Returns a model with the same values, which supplies a better gradient across a jump.

        The filter asks for it if every part of the state `x` leads to a jump. It may be `None`.
        """
        return None

    def replace_filter(self, build: Callable) -> "Model | None":
        """Returns this model with `build(old)` in place of the filter `old` that draws its states.

        That is how [`dsmc.fit`][] tries `Twisted` inside a wrapper. The default, `None`, refuses.
        """
        return None

    def marginals(self, particles: Particles, *, key: PRNGKeyArray) -> Particles:
        """Returns particles of the state that is reported, if the filter's own are something else.

        [`dsmc.RaoBlackwellised`][] draws the entries that it has integrated out.
        """
        return particles

    def moments(self, particles: Particles) -> tuple[PyTree, PyTree]:
        """Returns the mean and the variance of the state that is reported."""
        return particles.mean, particles.variance

    def backward(self, x: PyTree, later: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        """Makes one step of smoothing, from the reported state `later` back to the particle `x`.

        It returns a reported state for `x`, and the log-density of `later` given `x`. By default
        these are `x` itself, and the density of the transition of `state_space_model`.
        """
        if self.state_space_model is None:
            raise NoDensityError(f"`{type(self).__name__}` has no `backward`.")
        return x, log_transition(self.state_space_model, x, later, ctx)

    def state_support(self) -> PyTree:
        """Declares where the state lies, as in [`dsmc.AbstractStateSpaceModel.state_support`][].

        By default it is what the field `model` declares.
        """
        return declared_support(wrapped(self))

    def inferred_support(self, x: PyTree, ctx: Context) -> list:
        """For each leaf of the state `x`, the support of the distribution that draws it, or `None`.

        It applies wherever `state_support` declares none.
        """
        return [None] * len(jax.tree.leaves(x))


Model = AbstractFeynmanKac | AbstractStateSpaceModel
_IMPLIED = {
    "after_observation": "has_after_observation",
    "preview_series": "sees_future",
    "init_cloud": "interacts",
    "step_cloud": "interacts",
}


def wrapped(model: AbstractFeynmanKac) -> Model | None:
    inner = getattr(model, "model", None)
    return inner if isinstance(inner, Model) else None


def _proposals(model: AbstractFeynmanKac) -> list[AbstractProposal]:
    return [part for part in vars(model).values() if isinstance(part, AbstractProposal)]


def declared_support(model: Model | None) -> PyTree:
    """A class may give `state_support` as a plain attribute."""
    declared = getattr(model, "state_support", None)
    return declared() if callable(declared) else declared


def has_uneven_steps(model: Model, contexts: Context) -> Bool[Array, "*time"]:
    """Where the time step is not 1, in a model that needs it to be."""
    needed = getattr(model.state_space_model, "needs_unit_steps", False)
    return contexts.has_transition & (jnp.abs(contexts.dt - 1) > 1e-4) & needed


def checked_move(move: Move, method: str) -> tuple[PyTree, Array]:
    if not isinstance(move, tuple) or len(move) != 2:
        raise TypeError(
            f"`{method}` returned a value of type {type(move).__name__}; expected a pair "
            "`(new_x, log_potential)`."
        )
    return jax.tree.map(jnp.asarray, move[0]), checked_log(move[1], method, "a log-potential")


def checked_log(value: PyTree, method: str, what: str = "a value") -> Real[Array, ""]:
    if shapes(value) != ():
        raise ValueError(
            f"`{method}` returned {what} of shape {shapes(value)}; expected (). "
            "Sum it over the elements of the observation."
        )
    return jnp.asarray(value)
