"""What is fitted: a model's log-likelihood on a series, or anything that stands in for it."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._core.checks import Count, check_count, check_number, overrides
from .._core.context import Context
from .._core.errors import throw_if_failed, warn_if
from .._core.particles import Particles
from .._core.results import RESULTS, fail_if
from .._core.series import as_rows
from .._core.warnings import ConvergenceWarning, warn
from .._feynman_kac.base import Model, layers
from .._inference.guards import state_space_model
from .._inference.kalman import kalman_increments
from .._inference.replay import explain_row
from .._inference.scan import Rows, Start, prepare_rows, repeat_last_real_row, scan_rows
from .._inference.settings import Filter, with_float_counts
from .._inference.smc import smc
from .._inference.whole_numbers import large_counts, running_out
from .._resampling.base import AbstractResampler, check_resampler
from .._resampling.classical import SystematicResampler
from .data import Series, as_series, plain
from .panel import check_num_series, for_series

Length = Int[Array, ""] | None
Increments = Float[Array, " time"]
Attempt = tuple[Increments, RESULTS, Int[Array, ""]]


class AbstractLikelihood(eqx.Module):
    """The objective of a fit: a log-likelihood, or any other sum over time steps to maximise.

    Pass one as `likelihood=` to [`dsmc.fit`][], [`dsmc.standard_errors`][],
    [`dsmc.fit_multistart`][], [`dsmc.profile_likelihood`][], [`dsmc.sample_posterior`][] or
    [`dsmc.likelihood_error`][]. You can also call it, as `likelihood(model, ys, key=key)`.

    A subclass implements `increments`. It should also declare its properties by setting the
    attributes below, which those functions read. `None` means unknown.

    **Attributes:**

    - `is_exact`: the value is the true log-likelihood, and does not depend on the key.
    - `has_unbiased_likelihood`: the exponential of the value is an unbiased estimate of the
        likelihood, as posterior sampling requires.
    - `has_consistent_gradient`: the gradient converges to the true gradient with more computation,
        such as more particles.
    - `is_smooth`: at a fixed key, the value is a smooth function of the parameters.
    - `needs_forward_mode`: it can be differentiated by `jax.jvp`, but not by `jax.grad`.
    """

    is_exact: ClassVar[bool] = False
    has_unbiased_likelihood: ClassVar[bool | None] = None
    has_consistent_gradient: ClassVar[bool | None] = None
    is_smooth: ClassVar[bool | None] = None
    needs_forward_mode: ClassVar[bool] = False

    @abc.abstractmethod
    def increments(
        self, model: Model, ys: PyTree, contexts: Context, *, length: Length, key: PRNGKeyArray
    ) -> Increments:
        """Returns one term for each step, usually log p(yₜ | y₀, …, yₜ₋₁).

        A term that is not finite counts as a failure.

        `ys` and `contexts` have time as their first axis, so `jax.lax.scan` can run over both. When
        series of different lengths are batched, only the first `length` rows are real. The others
        repeat the last real row, and their terms are ignored. `length` is `None` if there is no
        padding.
        """

    def attempt(
        self, model: Model, ys: PyTree, contexts: Context, *, length: Length, key: PRNGKeyArray
    ) -> Attempt:
        """Computes the increments, and reports any failure instead of raising an error.

        **Returns:** the increments, a [`dsmc.RESULTS`][] code, and the index of the first step that
        failed, or −1 if none did.
        """
        if length is not None:
            ys, contexts = repeat_last_real_row(ys, contexts, length)
        found = jnp.asarray(self.increments(model, ys, contexts, length=length, key=key))
        if found.shape != contexts.index.shape:
            raise ValueError(
                f"`{type(self).__name__}.increments` returned an array of shape {found.shape}; "
                f"expected shape {contexts.index.shape}, with one term for each step."
            )
        found = found if length is None else jnp.where(contexts.index < length, found, 0)
        failed = ~jnp.isfinite(found)
        step = jnp.where(failed.any(), failed.argmax(), -1).astype("int32")
        return found, fail_if(failed.any(), RESULTS.nan_from_model), step

    def check(self, model: Model) -> None:
        """Override this to raise an error for an unsuitable model, before anything is compiled."""

    def __call__(
        self,
        model: Model,
        ys: PyTree,
        *,
        inputs: PyTree = None,
        times: PyTree = None,
        initial_time: ArrayLike | None = None,
        key: PRNGKeyArray | None = None,
        **options: Any,
    ) -> Float[Array, ""]:
        """Returns the total log-likelihood of `ys`, in any form that [`dsmc.fit`][] accepts."""
        if key is None and not self.is_exact:
            raise TypeError(f"`{type(self).__name__}` is random. Give it a `key`.")
        key = jr.key(0) if key is None else key
        series, totals = as_series("ys", ys, inputs, times, initial_time), []
        check_num_series(model, len(series))
        for index, one in enumerate(series):
            own_key = key if len(series) == 1 else jr.fold_in(key, index)
            totals.append(self._total(for_series(model, index), one, own_key, **options))
        return jnp.stack(totals).sum()

    def _total(self, model: Model, series: Series, key: PRNGKeyArray, throw: bool = True) -> Array:
        self.check(model)
        rows = as_rows(model, series.ys, series.inputs, series.times, series.initial_time)
        increments, result, step = eqx.filter_jit(self.attempt)(model, *rows, length=None, key=key)
        return throw_if_failed(increments.sum(), result, step) if throw else increments.sum()

    def _explain(
        self, model: Model, rows: tuple[PyTree, Context, Length], key: PRNGKeyArray, row: int
    ) -> str:
        """Which method of the model gave NaN at this row, if that can be found."""
        return ""

    def _copying(self, **changes: Any) -> "AbstractLikelihood":
        """The same likelihood from a filter that copies particles, if it has particles."""
        return self


def _declared(flag: str, by_default: bool | None = None) -> Any:
    """Without resampling, the filter is importance sampling, which has all three virtues."""

    def declared(self: "ParticleLikelihood") -> bool | None:
        resampler = self._options["resampler"]
        return self.ess_threshold == 0 or (getattr(resampler, flag) if resampler else by_default)

    return property(declared)


class ParticleLikelihood(AbstractLikelihood):
    """The particle filter's estimate of the log-likelihood.

    It bundles the filter's settings, so that you can pass the same ones to several functions.
    Whether it is unbiased, consistent or smooth depends on its resampler.

    **Arguments:**

    - `num_particles`, `ess_threshold`, `checkpoint_steps`: as in [`dsmc.smc`][].
    - `resampler`: a resampler, `None` or `"auto"`. With `None`, each function that uses this
        likelihood applies its own default, and moves to a stronger filter if the plain one is too
        noisy. `"auto"` is the same as `None`.
    """

    num_particles: Count = eqx.field(converter=plain)  # pyright: ignore[reportGeneralTypeIssues]
    resampler: AbstractResampler | Literal["auto"] | None = None
    ess_threshold: float = eqx.field(default=1.0, converter=float)
    checkpoint_steps: bool = False

    has_unbiased_likelihood = _declared("has_unbiased_likelihood", by_default=True)
    has_consistent_gradient = _declared("has_consistent_gradient")
    is_smooth = _declared("is_smooth")

    @property
    def needs_forward_mode(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return getattr(self.resampler, "needs_forward_mode", False)

    def __check_init__(self):
        check_count("num_particles", self.num_particles)
        check_number("ess_threshold", self.ess_threshold, 0, 1)
        if self.resampler not in (None, "auto"):
            check_resampler(self.resampler)

    def increments(
        self, model: Model, ys: PyTree, contexts: Context, *, length: Length, key: PRNGKeyArray
    ) -> Increments:
        return self._run(model, (ys, contexts), length, key, None)[0][0]

    def attempt(
        self, model: Model, ys: PyTree, contexts: Context, *, length: Length, key: PRNGKeyArray
    ) -> Attempt:
        if overrides(self, ParticleLikelihood, "increments"):
            return super().attempt(model, ys, contexts, length=length, key=key)
        return self._run(model, (ys, contexts), length, key, None)[0]

    def check(self, model: Model) -> None:
        self._filter(model, None)

    @property
    def _options(self) -> dict[str, Any]:
        """As the keywords of `smc`."""
        names = "num_particles", "ess_threshold", "checkpoint_steps"
        resampler = None if isinstance(self.resampler, str) else self.resampler
        return {name: getattr(self, name) for name in names} | {"resampler": resampler}

    def _filter(self, model: Model, contexts: Context | None) -> Filter:
        mesh, resampler = contexts and contexts.mesh, self._options["resampler"]
        return Filter(model, self.num_particles, resampler, self.ess_threshold, mesh)

    def _total(self, model: Model, series: Series, key: PRNGKeyArray, **options: Any) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        if overrides(self, ParticleLikelihood, "increments", "attempt", "_run"):
            return super()._total(model, series, key, **options)
        return smc(model, **vars(series), key=key, **self._options, **options).log_likelihood

    def _explain(
        self, model: Model, rows: tuple[PyTree, Context, Length], key: PRNGKeyArray, row: int
    ) -> str:
        if overrides(self, ParticleLikelihood, "increments", "attempt", "_run"):
            return ""
        return explain_row(self._filter(model, rows[1]), *rows, key, row)

    def _copying(self, **changes: Any) -> AbstractLikelihood:
        # The default copies already, and a named resampler would lose its proposal.
        resampler = self._options["resampler"] and SystematicResampler()
        return dataclasses.replace(self, resampler=resampler, **changes)

    # Compiled apart, so that the value, the gradient and a line search share one trace.
    @eqx.filter_jit
    def _run(
        self, model: Model, rows: Rows, length: Length, key: PRNGKeyArray, start: Start | None
    ) -> tuple[Attempt, Particles]:
        """An attempt, and the last particles."""
        pf = with_float_counts(self._filter(model, rows[1]))
        record = lambda state: (state.increment, large_counts(state.particles))
        rows = prepare_rows(pf, *rows, length)
        last, records = scan_rows(pf, rows, length, key, self.checkpoint_steps, record, start)
        increments, large = records
        if large is not None:
            names = jax.tree.map(lambda _: 0, last.particles.values)
            increments = warn_if(
                increments, large.any(), functools.partial(running_out, names), large
            )
        return (increments, last.result, last.failed_step), last.particles


class KalmanLikelihood(AbstractLikelihood):
    """The exact log-likelihood of a linear Gaussian model, from [`dsmc.kalman_filter`][].

    Passing `exact=True` to a function is shorthand for passing this likelihood.

    It ignores wrappers that change only how particles are drawn, such as `Guided`, and uses the
    model inside. It raises a `TypeError` for a wrapper that changes the likelihood, such as
    `Tempered`.
    """

    is_exact = has_unbiased_likelihood = has_consistent_gradient = is_smooth = True

    def increments(
        self, model: Model, ys: PyTree, contexts: Context, *, length: Length, key: PRNGKeyArray
    ) -> Increments:
        return kalman_increments(model, ys, contexts, length)[0]

    def attempt(
        self, model: Model, ys: PyTree, contexts: Context, *, length: Length, key: PRNGKeyArray
    ) -> Attempt:
        if overrides(self, KalmanLikelihood, "increments"):
            return super().attempt(model, ys, contexts, length=length, key=key)
        if length is not None:
            ys, contexts = repeat_last_real_row(ys, contexts, length)
        return kalman_increments(model, ys, contexts, length)

    def check(self, model: Model) -> None:
        state_space_model(model, "KalmanLikelihood")
        for layer in layers(model)[:-1]:
            name, keeps = type(layer).__name__, getattr(layer, "keeps_likelihood", None)
            if keeps is False:
                raise TypeError(
                    f"`{name}` changes the likelihood, and the Kalman filter would ignore it. Pass "
                    "the model that it wraps, or use a particle filter."
                )
            if keeps is None:
                message = (
                    f"The Kalman filter ignores `{name}`, and sees only the model that it wraps. "
                    "If the likelihood is the same, set `keeps_likelihood = True` on the class."
                )
                warn(ConvergenceWarning(message))


def as_likelihood(
    caller: str,
    likelihood: AbstractLikelihood | None = None,
    *,
    exact: bool = False,
    num_particles: Count | None = None,
    resampler: AbstractResampler | Literal["auto"] | None = None,
    ess_threshold: float = 1.0,
    checkpoint_steps: bool = False,
) -> AbstractLikelihood:
    """The likelihood that was given, or the one that the keywords stand for."""
    if likelihood is not None:
        if exact or num_particles or resampler or ess_threshold != 1 or checkpoint_steps:
            raise TypeError(
                f"Give `{caller}` either a `likelihood`, or the keywords that build one: `exact`, "
                "`num_particles`, `resampler`, `ess_threshold` and `checkpoint_steps`."
            )
        return likelihood
    if exact:
        return KalmanLikelihood()
    if num_particles is None:
        raise TypeError(
            f"`{caller}` needs `num_particles` or a `likelihood`, unless the model is linear and "
            "Gaussian and you pass `exact=True`."
        )
    return ParticleLikelihood(num_particles, resampler, ess_threshold, checkpoint_steps)


def take_likelihood(caller: str, options: dict[str, Any], **given: Any) -> AbstractLikelihood:
    """As `as_likelihood`, with any of its keywords that it finds in `options` and removes."""
    names = options.keys() & {"exact", "resampler", "ess_threshold", "checkpoint_steps"}
    return as_likelihood(caller, **given, **{name: options.pop(name) for name in names})
