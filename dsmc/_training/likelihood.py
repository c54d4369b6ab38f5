"""What is fitted: a model's log-likelihood on a series, or anything that stands in for it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._core.checks import Count, check_count, check_number
from .._core.context import Context
from .._core.errors import throw_if_failed
from .._core.particles import Particles
from .._core.results import RESULTS, fail_if, first_failure
from .._feynman_kac.base import Model
from .._feynman_kac.bootstrap import as_feynman_kac
from .._inference.filter import reported
from .._inference.guards import state_space_model, without_future
from .._inference.kalman import kalman_increments
from .._inference.replay import explain_row
from .._inference.scan import prepare_rows, repeat_last_real_row, scan_rows
from .._inference.settings import Filter
from .._inference.state import FilterState
from .._resampling.base import AbstractResampler, check_resampler
from .._resampling.classical import SystematicResampler
from .data import as_series, count_field, rows_of, true_states
from .panel import Panel, check_num_series, for_series

Length = Int[Array, ""] | None
Increments = Float[Array, " time"]


class Segment(eqx.Module):
    """The rows that one run of a likelihood scores: a whole series, or a window of one.

    **Attributes:**

    - `ys`, `contexts`: each step's observation and [`dsmc.Context`][], with time as the first axis.
    - `length`: the number of real rows, or `None` if there is no padding. Any later rows repeat the
        last real one, and their terms are ignored.
    - `carry`: the `carry` of the run on the window before, or `None`.
    - `continues`: whether to start from `carry`. It is false at the start of a series.
    - `states`: each row's true state, as given to [`dsmc.Series`][], or `None`.
    """

    ys: PyTree
    contexts: Context
    length: Length = None
    carry: PyTree = None
    continues: Bool[ArrayLike, ""] = False
    states: PyTree = None


class LikelihoodRun(eqx.Module):
    """What [`dsmc.AbstractLikelihood.run`][] returns.

    **Attributes:**

    - `increments`: one term for each row. A term that is not finite counts as a failure.
    - `result`, `failed_step`: as in a [`dsmc.Solution`][].
    - `carry`: what the run on the next window starts from, such as the last particles.
    """

    increments: Increments
    result: RESULTS = eqx.field(default_factory=lambda: RESULTS.successful)
    failed_step: Int[ArrayLike, ""] = -1
    carry: PyTree = None


class AbstractLikelihood(eqx.Module):
    """The objective of a fit: a log-likelihood, or any other sum over time steps to maximise.

    Pass one as `likelihood=` to [`dsmc.fit`][] or to any analysis. You can also call it, as
    `likelihood(model, ys, key=key)`.

    A subclass implements `increments`. To build an objective on the particle filter, subclass
    [`dsmc.AbstractParticleLikelihood`][] instead. It should also declare its properties by setting
    the attributes below. `None` means unknown.

    **Attributes:**

    - `is_exact`: the value is the true log-likelihood, and does not depend on the key.
    - `has_unbiased_likelihood`: the exponential of the value is an unbiased estimate of the
        likelihood, as posterior sampling requires.
    - `has_consistent_gradient`: the gradient converges to the true gradient with more computation,
        such as more particles.
    - `is_smooth`: at a fixed key, the value is a smooth function of the parameters.
    - `needs_forward_mode`: it can be differentiated by `jax.jvp`, but not by `jax.grad`.
    - `can_carry`: its `run` returns a `carry` and can start from one, so windows can follow on.
    """

    is_exact: ClassVar[bool] = False
    has_unbiased_likelihood: ClassVar[bool | None] = None
    has_consistent_gradient: ClassVar[bool | None] = None
    is_smooth: ClassVar[bool | None] = None
    needs_forward_mode: ClassVar[bool] = False
    can_carry: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any):
        super().__init_subclass__(**options)
        own = vars(cls)
        if "increments" in own and "run" not in own and cls.run is not AbstractLikelihood.run:
            raise TypeError(f"A fit would never call `{cls.__name__}.increments`. Override `run`.")

    @abc.abstractmethod
    def increments(
        self, model: Model, ys: PyTree, contexts: Context, *, length: Length, key: PRNGKeyArray
    ) -> Increments:
        """Returns one term for each step, usually log p(yₜ | y₀, …, yₜ₋₁).

        A term that is not finite counts as a failure. `ys`, `contexts` and `length` are as in a
        [`dsmc.Segment`][], so `jax.lax.scan` can run over the first two.
        """

    def run(self, model: Model, segment: Segment, *, key: PRNGKeyArray) -> LikelihoodRun:
        """Scores a segment. Fits and analyses call only this, and by default it calls `increments`.

        Override it to say why a run failed, or to carry a state from one window to the next.
        """
        found = self.increments(model, segment.ys, segment.contexts, length=segment.length, key=key)
        return LikelihoodRun(jnp.asarray(found))

    def check(self, model: Model) -> None:
        """Override this to raise an error for an unsuitable model, before anything is compiled."""

    def explain(self, model: Model, segment: Segment, key: PRNGKeyArray, row: int) -> str:
        """Names the method of the model that gave NaN at this row, if that can be found."""
        return ""

    def __call__(
        self,
        model: Model | Panel,
        ys: PyTree,
        *,
        key: PRNGKeyArray | None = None,
        throw: bool = True,
        length: Count | Int[Array, ""] | None = None,
        mesh: Mesh | None = None,
        **timing: Any,
    ) -> Float[Array, ""]:
        """Returns the total log-likelihood of `ys`, in any form that [`dsmc.fit`][] accepts.

        It works under `jax.jit` and `jax.grad`. The other arguments, with `inputs`, `times` and
        `initial_time`, are as in [`dsmc.smc`][].
        """
        if key is None and not self.is_exact:
            raise TypeError(f"`{type(self).__name__}` is random. Give it a `key`.")
        key, series = jr.key(0) if key is None else key, as_series("ys", ys, **timing)
        check_num_series(model, len(series))
        length = None if length is None else jnp.asarray(length, "int32")

        def total(index: int, key: PRNGKeyArray) -> Array:
            self.check(own := for_series(model, index))
            ys, contexts = rows_of(series[index], own)
            states = jax.device_put(true_states([series[index]], [len(contexts.index)]))
            segment = Segment(ys, dataclasses.replace(contexts, mesh=mesh), length, states=states)
            found, result, row = _total(self, own, segment, key)
            explain = lambda row: self.explain(own, segment, key, row)
            return throw_if_failed(found, result, row, explain=explain) if throw else found

        keys = [key] if len(series) == 1 else [jr.fold_in(key, i) for i in range(len(series))]
        return jnp.stack([total(*pair) for pair in enumerate(keys)]).sum()


@eqx.filter_jit
def _total(*arguments: Any) -> tuple[Float[Array, ""], RESULTS, Any]:
    run = checked_run(*arguments)
    return spoilt_if_failed(run.increments.sum(), run), run.result, run.failed_step


# Compiled apart, so that the value, the gradient and a line search share one trace.
@eqx.filter_jit
def checked_run(
    likelihood: AbstractLikelihood, model: Model, segment: Segment, key: PRNGKeyArray
) -> LikelihoodRun:
    """Its padding adds nothing, and a term that is not finite is a failure."""
    index, length = segment.contexts.index, segment.length
    if length is not None:
        ys, contexts = repeat_last_real_row(segment.ys, segment.contexts, length)
        segment = dataclasses.replace(segment, ys=ys, contexts=contexts)
    run = likelihood.run(model, segment, key=key)
    if run.increments.shape != index.shape:
        raise ValueError(
            f"`{type(likelihood).__name__}` returned increments of shape {run.increments.shape}; "
            f"expected shape {index.shape}, with one term for each step."
        )
    found = run.increments if length is None else jnp.where(index < length, run.increments, 0)
    bad, ran = ~jnp.isfinite(found), run.result == RESULTS.successful
    step = jnp.where(ran, jnp.where(bad.any(), bad.argmax(), -1).astype("int32"), run.failed_step)
    result = first_failure(run.result, fail_if(bad.any(), RESULTS.nan_from_model))
    return LikelihoodRun(found, result, step, run.carry)


def spoilt_if_failed(terms: Array, run: LikelihoodRun) -> Array:
    """A likelihood of 0 stays as it is, since a chain can rightly reject that."""
    return jnp.where((run.result == RESULTS.successful) | jnp.isinf(terms).any(), terms, jnp.nan)


def _from_resampler(flag: str, by_default: bool | None = None, unresampled: bool = True) -> Any:
    """Without resampling, the filter is importance sampling, which has all three virtues."""

    def declared(self: "AbstractParticleLikelihood") -> bool | None:
        return unresampled if self.ess_threshold == 0 else getattr(self.resampler, flag, by_default)

    return property(declared)


def _none_for_auto(resampler: AbstractResampler | Literal["auto"] | None) -> Any:
    return None if isinstance(resampler, str) and resampler == "auto" else resampler


class AbstractParticleLikelihood(AbstractLikelihood):
    """A base class for objectives that are computed from a particle filter.

    A subclass implements `run`. It calls `filter`, and returns that run with its own terms in place
    of the `increments`. Windows then carry their particles, and [`dsmc.diagnose_gradients`][] can
    try every gradient estimator on it. Its fields are those of [`dsmc.ParticleLikelihood`][].
    """

    num_particles: int = count_field()
    resampler: AbstractResampler | None = eqx.field(default=None, converter=_none_for_auto)
    ess_threshold: float = eqx.field(default=1.0, converter=float)
    checkpoint_steps: bool = False

    has_unbiased_likelihood, can_carry = False, True
    has_consistent_gradient = _from_resampler("has_consistent_gradient")
    is_smooth = _from_resampler("is_smooth")
    needs_forward_mode = _from_resampler("needs_forward_mode", False, unresampled=False)

    def __check_init__(self):
        check_count("num_particles", self.num_particles)
        check_number("ess_threshold", self.ess_threshold, 0, 1)
        if self.resampler is not None:
            check_resampler(self.resampler)

    def increments(
        self, model: Model, ys: PyTree, contexts: Context, *, length: Length, key: PRNGKeyArray
    ) -> Increments:
        return self.run(model, Segment(ys, contexts, length), key=key).increments

    @abc.abstractmethod
    def run(self, model: Model, segment: Segment, *, key: PRNGKeyArray) -> LikelihoodRun: ...

    def filter(
        self,
        model: Model,
        segment: Segment,
        record: Callable[[Particles, Int[Array, ""]], PyTree] | None = None,
        *,
        key: PRNGKeyArray,
    ) -> tuple[LikelihoodRun, PyTree]:
        """Runs the filter. Returns the run of its log-likelihood, and each step's record.

        `record(particles, index)` receives the weighted particles of the model's own state, given
        the observations up to row `index` and no later ones. Its results are stacked, time first.
        """
        model = model if record is None else without_future(model, type(self).__name__)
        pf, length = self.as_filter(model, segment.contexts.mesh), segment.length

        def each(state: FilterState) -> tuple[Array, PyTree]:
            return state.increment, record and record(reported(pf, state), state.index)

        def start(fresh: Particles) -> Particles:
            choose = lambda old, new: jnp.where(segment.continues, old, new)
            return fresh if segment.carry is None else jax.tree.map(choose, segment.carry, fresh)

        rows = prepare_rows(pf, segment.ys, segment.contexts, length)
        last, (terms, kept) = scan_rows(pf, rows, length, key, self.checkpoint_steps, each, start)
        return LikelihoodRun(terms, last.result, last.failed_step, last.particles), kept

    def check(self, model: Model) -> None:
        self.as_filter(model)

    def explain(self, model: Model, segment: Segment, key: PRNGKeyArray, row: int) -> str:
        pf = self.as_filter(model, segment.contexts.mesh)
        return explain_row(pf, segment.ys, segment.contexts, segment.length, key, row)

    def as_filter(self, model: Model, mesh: Mesh | None = None) -> Filter:
        return Filter(model, self.num_particles, self.resampler, self.ess_threshold, mesh)


class ParticleLikelihood(AbstractParticleLikelihood):
    """The particle filter's estimate of the log-likelihood.

    It bundles the filter's settings, so that you can pass the same ones to several functions.
    Whether it is unbiased, consistent or smooth depends on its resampler.

    **Arguments:**

    - `num_particles`, `ess_threshold`, `checkpoint_steps`: as in [`dsmc.smc`][].
    - `resampler`: a resampler, `None` or `"auto"`. With `None`, each function that uses this
        likelihood applies its own default, and moves to a stronger filter if the plain one is too
        noisy. `"auto"` is the same as `None`.
    """

    has_unbiased_likelihood = _from_resampler("has_unbiased_likelihood", by_default=True)

    def run(self, model: Model, segment: Segment, *, key: PRNGKeyArray) -> LikelihoodRun:
        return self.filter(model, segment, key=key)[0]


class KalmanLikelihood(AbstractLikelihood):
    """The exact log-likelihood of a linear Gaussian model, from [`dsmc.kalman_filter`][].

    Passing `exact=True` to a function is shorthand for passing this likelihood.

    It ignores wrappers that change only how particles are drawn, such as `Guided`, and uses the
    model inside. It raises a `TypeError` for any wrapper that does not declare
    `keeps_likelihood = True`, such as `Tempered`.
    """

    is_exact = has_unbiased_likelihood = has_consistent_gradient = is_smooth = True

    def increments(
        self, model: Model, ys: PyTree, contexts: Context, *, length: Length, key: PRNGKeyArray
    ) -> Increments:
        return self.run(model, Segment(ys, contexts, length), key=key).increments

    def run(self, model: Model, segment: Segment, *, key: PRNGKeyArray) -> LikelihoodRun:
        found = kalman_increments(model, segment.ys, segment.contexts, segment.length)
        return LikelihoodRun(*found)

    def check(self, model: Model) -> None:
        check_wrappers_can_be_skipped(model, "KalmanLikelihood")


def check_wrappers_can_be_skipped(model: Model, caller: str) -> None:
    state_space_model(model, caller)
    if not (keeps := as_feynman_kac(model).estimates_likelihood):
        raise TypeError(
            f"`{type(model).__name__}` {'may change' if keeps is None else 'changes'} the "
            f"likelihood, and `{caller}` would ignore it. Pass the model that it wraps, or set "
            "`keeps_likelihood = True` on a wrapper that changes only how particles are drawn."
        )


def resampler_of(likelihood: AbstractLikelihood) -> AbstractResampler | None:
    """The one that it names, if it has particles."""
    return likelihood.resampler if isinstance(likelihood, AbstractParticleLikelihood) else None


def by_default(likelihood: AbstractLikelihood) -> bool:
    """Whether it has particles, and names no resampler."""
    return isinstance(likelihood, AbstractParticleLikelihood) and likelihood.resampler is None


def with_filter(likelihood: AbstractLikelihood, **changes: object) -> AbstractLikelihood:
    """With other settings for its filter, if it has one. A subclass may have its own `__init__`."""
    if not isinstance(likelihood, AbstractParticleLikelihood):
        return likelihood
    fields = lambda own: [getattr(own, name) for name in changes]
    return eqx.tree_at(fields, likelihood, [*changes.values()], is_leaf=lambda x: x is None)


def copying(likelihood: AbstractLikelihood, **changes: object) -> AbstractLikelihood:
    """From a filter that copies particles. The default does already, and keeps its proposal."""
    resampler = resampler_of(likelihood) and SystematicResampler()
    return with_filter(likelihood, resampler=resampler, **changes)
