"""The one description of what is estimated, which every fit and analysis starts from."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PRNGKeyArray, PyTree

from .._core.checks import Count, check_count
from .._core.series import as_arrays, series_length
from .._feynman_kac.base import Model
from .._numerics.random import as_key
from .._resampling.base import AbstractResampler
from .choosing import first_choice
from .data import Dataset, Series, as_series
from .estimators import STRONGER, Choice
from .likelihood import (
    AbstractLikelihood,
    AbstractParticleLikelihood,
    KalmanLikelihood,
    ParticleLikelihood,
    by_default,
    resampler_of,
    with_filter,
)
from .objective import Objective
from .panel import Panel, check_num_series, for_series
from .parameters import Constraints, Free, sampler_parameters, split_parameters

_TIMING = "inputs", "times", "initial_time"
_FILTER = "num_particles", "resampler", "ess_threshold", "checkpoint_steps"
_TRAINING = "constraints", "frozen", "unfrozen", "penalty"
_ESTIMATORS = "fit", "fit_multistart", "iterated_filtering", "sample_posterior"
# Far above real use. Keys are derived from a step's number, which must fit in 32 bits.
_LIMITS = {"num_starts": 10**5, "num_chains": 10**4, "num_keys": 10**6, "num_paths": 10**6}
_MOST_STEPS = 5 * 10**7

_Function = TypeVar("_Function", bound=Callable)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A model, its data, what is trained, and by which likelihood and filter."""

    model: Model | Panel
    series: list[Series]
    likelihood: AbstractLikelihood
    constraints: Constraints | None = None
    frozen: Collection[str] = ()
    unfrozen: Collection[str] = ()
    penalty: Callable[..., Any] | None = None
    # The stronger filter that an earlier job moved to.
    choice: Choice | None = None

    def objective(self, key: PRNGKeyArray, **fields: Any) -> tuple[Objective, Free]:
        """The loss and its start. Bad settings are refused before anything is compiled."""
        free, rebuild = split_parameters(self.model, self.constraints, self.frozen, self.unfrozen)
        data, fields = Dataset(self.series, self.model), fields | {"penalty": self.penalty}
        objective = Objective(rebuild, data, as_key(key), self.likelihood, **fields)
        self.likelihood.check(objective.model(free))
        objective.batching.check(data)
        if jnp.shape(objective.penalty_of(free)) != ():
            raise ValueError("`penalty` must return a scalar. Sum it over its elements.")
        return objective, free

    def first_choice(self, objective: Objective, free: Free) -> Choice | None:
        return (not objective.fixed_key and self.choice) or first_choice(objective, free)

    def ending_with(self, choice: Choice | None) -> "Problem":
        stronger = choice and STRONGER.get(choice.sampler)
        kept = stronger._replace(reason=choice.reason, final=True) if choice and stronger else None
        return dataclasses.replace(self, choice=kept)

    def without_sampler(self) -> "Problem":
        """With the parameters of proposals frozen, since the likelihood does not depend on them."""
        names = sampler_parameters(for_series(self.model, 0))
        frozen = self.frozen if isinstance(self.frozen, str) else [*self.frozen, *names]
        return dataclasses.replace(self, frozen=frozen)


@dataclasses.dataclass(frozen=True, eq=False)
class AbstractResult:
    """A result that has a `model`, and remembers the problem that it was estimated in."""

    problem: Problem | None = dataclasses.field(default=None, kw_only=True, repr=False)


Subject = Model | Panel | AbstractResult


def pose(
    caller: str,
    subject: Any,
    ys: PyTree,
    settings: Mapping[str, Any],
    suits: Callable[[AbstractResampler], object] = lambda resampler: True,
) -> Problem:
    """The problem of a model and its data, or else that of a result, changed by the `settings`.

    A resampler that only the result names gives way to the default, unless it `suits` the caller.
    """
    if unknown := sorted(settings.keys() - {"likelihood", "exact", *_TIMING, *_FILTER, *_TRAINING}):
        raise TypeError(f"`{caller}` got an unexpected keyword argument {unknown[0]!r}.")
    pick = lambda names: {name: settings[name] for name in names if name in settings}
    model, old, fields = subject, None, {}
    if isinstance(subject, AbstractResult):
        model, old = cast(Any, subject).model, subject.problem
    if old is not None:
        fields = {name: getattr(old, name) for name in (*_TRAINING, "choice")}
    if ys is not None:
        # A copy, since a result outlives whatever the caller does to the arrays.
        own = lambda x: x if isinstance(x, jax.Array) else copy.copy(x)
        series = [jax.tree.map(own, one) for one in as_series("ys", ys, **pick(_TIMING))]
    elif old is not None and not pick(_TIMING):
        series = old.series
    else:
        raise TypeError(f"`{caller}` needs the data `ys`, unless it takes them all from a result.")
    check_num_series(model, len(series))
    may_move = settings.get("unfrozen") or series[0].initial_time is not None
    inner = getattr(for_series(model, 0), "state_space_model", None)
    if caller in _ESTIMATORS and old is None and inner is not None and not may_move:
        arrays = as_arrays("ys", series[0].ys, is_series=False)
        series_length("ys", arrays)
        inner.check_data(arrays)
    inherited = old and old.likelihood
    if inherited and (resampler := resampler_of(inherited)) and not suits(resampler):
        inherited = with_filter(inherited, resampler=None)
    likelihood = _likelihood(caller, inherited, **pick(("likelihood", "exact", *_FILTER)))
    fields |= pick(_TRAINING) | ({} if by_default(likelihood) else {"choice": None})
    return Problem(model, series, likelihood, **fields)


def _likelihood(
    caller: str,
    inherited: AbstractLikelihood | None,
    likelihood: AbstractLikelihood | None = None,
    exact: bool | None = None,
    **filtering: Any,
) -> AbstractLikelihood:
    if filtering.get("num_particles") is None:
        filtering.pop("num_particles", None)
    if likelihood is not None:
        usual = {"resampler": None, "ess_threshold": 1, "checkpoint_steps": False}
        if exact or any(value != usual.get(name) for name, value in filtering.items()):
            raise TypeError(
                f"Give `{caller}` either a `likelihood`, or the keywords that build one: `exact`, "
                "`num_particles`, `resampler`, `ess_threshold` and `checkpoint_steps`."
            )
        if not isinstance(likelihood, AbstractLikelihood):
            raise TypeError(
                f"`likelihood` must be a `dsmc.AbstractLikelihood`, not {likelihood!r}."
            )
        return likelihood
    if exact:
        return KalmanLikelihood()
    if isinstance(inherited, AbstractParticleLikelihood):
        checked = ParticleLikelihood(**{x: getattr(inherited, x) for x in _FILTER} | filtering)
        return with_filter(inherited, **vars(checked))
    if inherited is not None and not filtering and exact is None:
        return inherited
    if "num_particles" not in filtering:
        raise TypeError(
            f"`{caller}` needs `num_particles` or a `likelihood`, unless the model is linear and "
            "Gaussian and you pass `exact=True`."
        )
    return ParticleLikelihood(**filtering)


def ys_may_be_left_out(function: _Function) -> _Function:
    """Lets the arguments after `ys` follow a result directly. None of them can pass for data."""

    @functools.wraps(function)
    def call(model: Subject, *args: Any, **options: Any) -> Any:
        second = args[0] if args and isinstance(model, AbstractResult) else None
        if callable(second) or isinstance(second, str | optax.GradientTransformation):
            args = options.pop("ys", None), *args
        return function(model, *args, **options)

    return cast(_Function, call)


def check_counts(minimum: int = 1, **counts: Count | None) -> None:
    """Refuses each count that is given and is out of range."""
    for name, count in counts.items():
        if count is not None:
            check_count(name, count, minimum, _LIMITS.get(name, _MOST_STEPS))
