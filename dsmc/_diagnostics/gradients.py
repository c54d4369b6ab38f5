"""Tries gradient estimators on a model and its data."""

import math
import time
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._core.checks import Count, check_count, typechecked
from .._core.errors import FilterError
from .._feynman_kac.base import AbstractFeynmanKac
from .._feynman_kac.bootstrap import AbstractStateSpaceFilter, Bootstrap
from .._feynman_kac.guided import Guided
from .._feynman_kac.marginal import Marginal
from .._feynman_kac.state_space import AbstractStateSpaceModel
from .._feynman_kac.tempered import Tempered
from .._numerics.random import as_key
from .._resampling.base import AbstractResampler
from .._resampling.classical import SystematicResampler
from .._resampling.diffusion.resampler import DiffusionResampler
from .._resampling.stop_gradient import StopGradientResampler
from .._training.data import Dataset, as_series
from .._training.explosion import has_heavy_tails
from .._training.objective import Objective
from .._training.parameters import Free, split_parameters
from .._training.step import explain
from .gradient_report import GradientReport as GradientReport
from .gradient_report import GradientRow, compare

Model = AbstractFeynmanKac | AbstractStateSpaceModel


class _Estimator(NamedTuple):
    model: Model
    resampler: AbstractResampler


class _Draws(NamedTuple):
    log_likelihoods: Float[np.ndarray, " keys"]
    gradients: dict[str, Float[np.ndarray, "keys ..."]]
    seconds: float
    failure: str | None


@typechecked
def diagnose_gradients(
    model: Model,
    ys: Any,
    *,
    num_particles: Count,
    key: PRNGKeyArray,
    estimators: Mapping[str, Any] | Sequence[Any] | None = None,
    num_keys: Count = 64,
    ess_threshold: float = 1.0,
    inputs: PyTree = None,
    times: Any = None,
    checkpoint_steps: bool = False,
    constraints: Mapping[str, Any] | None = None,
    frozen: Collection[str] = (),
    unfrozen: Collection[str] = (),
) -> GradientReport:
    """Measures each gradient estimator's noise, tails, bias and time, and recommends one.

    **Arguments:**

    - `estimators`: a list, or a dict by name, of resamplers, or of pairs such as
        `(dsmc.Marginal(model), dsmc.SystematicResampler())`. The default is whichever apply of
        diffusion, stop-gradient, each of those with a discount, and `Marginal`.
    - `num_keys`: how many gradients to draw from each, at least 8.
    - The rest are those of [`dsmc.fit`][].

    **Returns:** a [`dsmc.GradientReport`][].
    """
    check_count("num_particles", num_particles)
    check_count("num_keys", num_keys, minimum=8)
    data = Dataset(as_series("ys", ys, inputs, times), model)
    trained, _ = split_parameters(model, constraints, frozen, unfrozen)

    def draw(estimator: _Estimator) -> _Draws:
        free, rebuild = split_parameters(estimator.model, constraints, frozen, unfrozen)
        options = (estimator.resampler, float(ess_threshold), checkpoint_steps)
        objective = Objective(rebuild, data, as_key(key), int(num_particles), *options)
        return _draw(objective, free, trained, int(num_keys))

    chosen = _usual(model) if estimators is None else _named(model, estimators)
    # Stop-gradient runs on any model, so it serves as a yardstick. By default it also goes first,
    # where an error must be the model's own.
    tried = dict(chosen)
    if all(_distrust(estimator) == math.inf for estimator in chosen.values()):
        tried["stop_gradient (as a yardstick)"] = _Estimator(model, StopGradientResampler())
    rows, not_applicable, failure = {}, {}, None
    for name, estimator in tried.items():
        try:
            draws = draw(estimator)
        except (TypeError, ValueError) as error:
            if estimators is not None or not rows:
                raise
            not_applicable[name] = str(error)
        else:
            rows[name], failure = _summarise(estimator, draws), failure or draws.failure
    if failure and all(math.isnan(row.log_likelihood) for row in rows.values()):
        raise FilterError(failure)
    trusted = sorted(rows, key=lambda name: _distrust(tried[name]))
    consistent = [name for name in trusted if _distrust(tried[name]) < math.inf]
    shown = [name for name in chosen if name in rows]
    return compare(rows, shown, consistent, not_applicable, int(num_keys))


def _usual(model: Model) -> dict[str, _Estimator]:
    pathwise = _with_marginal(model, False) or model
    estimators = {
        "stop_gradient": _Estimator(pathwise, StopGradientResampler()),
        "stop_gradient 0.9": _Estimator(pathwise, StopGradientResampler(gradient_discount=0.9)),
        "diffusion": _Estimator(pathwise, DiffusionResampler()),
        "diffusion 0.1": _Estimator(pathwise, DiffusionResampler(gradient_discount=0.1)),
    }
    if marginal := _with_marginal(model, True):
        estimators["Marginal"] = _Estimator(marginal, SystematicResampler())
    return estimators


def _with_marginal(model: Model, marginal: bool) -> Model | None:
    """The same filter with `Marginal`'s gradient or without it, if there is such a one."""
    if isinstance(model, Tempered):
        inner = _with_marginal(model.model, marginal)
        return inner and Tempered(inner, model.power)
    if isinstance(model, AbstractStateSpaceModel):
        return Marginal(model) if marginal else model
    if not isinstance(model, Bootstrap | Guided | Marginal):
        return None
    proposal = getattr(model, "proposal", None)
    if marginal:
        return Marginal(model.model, proposal)
    return model.model if proposal is None else Guided(model.model, proposal)


def _is_marginal(model: Any) -> bool:
    if isinstance(model, AbstractStateSpaceFilter | AbstractStateSpaceModel | None):
        return isinstance(model, Marginal)
    return _is_marginal(getattr(model, "model", None))


def _named(model: Model, given: Mapping[str, Any] | Sequence[Any]) -> dict[str, _Estimator]:
    if not given or isinstance(given, str):
        raise ValueError("Set `estimators` to a list or a dict of resamplers, or leave it out.")
    if isinstance(given, Mapping):
        return {name: _as_estimator(model, item) for name, item in given.items()}
    named = {}
    for index, item in enumerate(given):
        estimator = _as_estimator(model, item)
        name = "Marginal" if _is_marginal(estimator.model) else type(estimator.resampler).__name__
        named[f"{name} [{index}]" if name in named else name] = estimator
    return named


def _as_estimator(model: Model, item: Any) -> _Estimator:
    match item:
        case AbstractResampler():
            return _Estimator(model, item)
        case Marginal():
            return _Estimator(item, SystematicResampler())
        case (AbstractFeynmanKac() | AbstractStateSpaceModel() as own, AbstractResampler() as how):
            return _Estimator(own, how)
    raise TypeError(f"An estimator is a resampler, or a pair of a model and one, not {item!r}.")


def _distrust(estimator: _Estimator) -> float:
    """Ranks estimators by how much they assume. Infinite for one not known to be consistent."""
    resampler = estimator.resampler
    if _is_marginal(estimator.model):
        return 0
    if getattr(resampler, "gradient_discount", 1) < 1:
        return math.inf
    if isinstance(resampler, StopGradientResampler):
        return 1
    if isinstance(resampler, DiffusionResampler) and resampler.horizon == math.inf:
        return math.inf if resampler.bandwidth else 2
    return math.inf


def _draw(objective: Objective, free: Free, names: Collection[str], num_keys: int) -> _Draws:
    if absent := [name for name in names if name not in free]:
        raise ValueError(
            f"An estimator's model has no parameter {absent[0]!r}. Wrap `model` itself."
        )
    losses, gradients, seconds, cause = [], [], [], None
    for index in range(num_keys):
        start = time.perf_counter()
        step = np.int32(index)
        loss, grad, failure = jax.device_get(objective.value_and_grad(free, step))
        seconds.append(time.perf_counter() - start)
        losses.append(loss)
        gradients.append(grad)
        cause = cause or explain(failure, len(objective.data.lengths))
    stacked = {name: -np.array([grad[name] for grad in gradients], float) for name in names}
    # The median leaves out the call that compiled.
    return _Draws(-np.array(losses, float), stacked, float(np.median(seconds)), cause)


def _summarise(estimator: _Estimator, draws: _Draws) -> GradientRow:
    flat = np.hstack([x.reshape(len(x), -1) for x in draws.gradients.values()])
    ran = np.isfinite(draws.log_likelihoods)
    good = ran & np.isfinite(flat).all(axis=1)
    log_likelihood, likelihood_spread = _moments(draws.log_likelihoods[ran])
    exploding, tail, flat = bool(np.isinf(flat[ran]).any()), math.nan, flat[good]
    clipped = flat
    if good.any():
        exploding |= has_heavy_tails(-draws.log_likelihoods[good], np.linalg.norm(flat, axis=1))
        centre = np.median(flat, axis=0)
        distances = np.maximum(np.linalg.norm(flat - centre, axis=1, keepdims=True), 1e-30)
        tail = float(distances.max() / np.median(distances))
        clipped = centre + (flat - centre) * np.minimum(np.quantile(distances, 0.9) / distances, 1)
    clipped_mean, clipped_spread = _moments(clipped)
    return GradientRow(
        *estimator,
        log_likelihood=float(log_likelihood),
        likelihood_spread=float(likelihood_spread),
        mean={name: _moments(x[good])[0] for name, x in draws.gradients.items()},
        spread=float(np.linalg.norm(_moments(flat)[1])),
        clipped_mean=clipped_mean,
        clipped_spread=float(np.linalg.norm(clipped_spread)),
        tail=tail,
        exploding=exploding,
        num_failed=int((~good).sum()),
        seconds=draws.seconds,
    )


def _moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation over keys, or NaN if too few are left."""
    if len(x) < 2:
        return np.full(x.shape[1:], np.nan), np.full(x.shape[1:], np.nan)
    return np.asarray(x.mean(axis=0)), np.asarray(x.std(axis=0, ddof=1))
