"""Tries gradient estimators on a model and its data."""

import math
import time
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._core.checks import Count, check_count, typechecked
from .._core.errors import FilterError
from .._feynman_kac.base import AbstractFeynmanKac, Model, supplies_gradient
from .._feynman_kac.bootstrap import Bootstrap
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
from .gradient_report import GradientReport as GradientReport
from .gradient_report import GradientRow, compare


class _Estimator(NamedTuple):
    model: Model
    resampler: AbstractResampler


@typechecked
def diagnose_gradients(
    model: Model,
    ys: PyTree,
    *,
    num_particles: Count,
    key: PRNGKeyArray,
    estimators: Mapping[str, object] | Sequence[object] | None = None,
    num_keys: Count = 64,
    ess_threshold: float = 1.0,
    inputs: PyTree = None,
    times: PyTree = None,
    checkpoint_steps: bool = False,
    constraints: Mapping | None = None,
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

    def measure(estimator: _Estimator) -> tuple[GradientRow, FilterError | None]:
        free, rebuild = split_parameters(estimator.model, constraints, frozen, unfrozen)
        options = (estimator.resampler, float(ess_threshold), checkpoint_steps)
        objective = Objective(rebuild, data, as_key(key), int(num_particles), *options)
        return _measure(estimator, objective, free, trained, int(num_keys))

    chosen = _usual(model) if estimators is None else _named(model, estimators)
    # Stop-gradient runs on any model, so it serves as a reference. By default it also goes first,
    # where an error must be the model's own.
    tried = dict(chosen)
    if not any(map(_is_consistent, chosen.values())):
        tried["stop_gradient (as a yardstick)"] = _Estimator(model, StopGradientResampler())
    rows, not_applicable, failure = {}, {}, None
    for name, estimator in tried.items():
        try:
            rows[name], failed = measure(estimator)
            failure = failure or failed
        except (TypeError, ValueError) as error:
            if estimators is not None or not rows:
                raise
            not_applicable[name] = str(error)
    if failure and all(math.isnan(row.log_likelihood) for row in rows.values()):
        raise failure
    # Those that assume the least come first.
    rank = lambda x: (not supplies_gradient(rows[x].model), not rows[x].resampler.copies_particles)
    consistent = sorted((name for name in rows if _is_consistent(tried[name])), key=rank)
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


def _named(model: Model, given: Mapping[str, object] | Sequence[object]) -> dict[str, _Estimator]:
    if not given or isinstance(given, str):
        raise ValueError("Set `estimators` to a list or a dict of resamplers, or leave it out.")
    if isinstance(given, Mapping):
        return {name: _as_estimator(model, item) for name, item in given.items()}
    named = {}
    for index, item in enumerate(given):
        own, how = estimator = _as_estimator(model, item)
        name = "Marginal" if supplies_gradient(own) else type(how).__name__
        named[f"{name} [{index}]" if name in named else name] = estimator
    return named


def _as_estimator(model: Model, item: object) -> _Estimator:
    match item:
        case AbstractResampler():
            return _Estimator(model, item)
        case Marginal():
            return _Estimator(item, SystematicResampler())
        case (AbstractFeynmanKac() | AbstractStateSpaceModel() as own, AbstractResampler() as how):
            return _Estimator(own, how)
    raise TypeError(f"An estimator is a resampler, or a pair of a model and one, not {item!r}.")


def _is_consistent(estimator: _Estimator) -> bool:
    return supplies_gradient(estimator.model) or bool(estimator.resampler.has_consistent_gradient)


def _measure(
    estimator: _Estimator, objective: Objective, free: Free, names: Collection[str], num_keys: int
) -> tuple[GradientRow, FilterError | None]:
    if absent := [name for name in names if name not in free]:
        raise ValueError(
            f"An estimator's model has no parameter {absent[0]!r}. Wrap `model` itself."
        )
    losses, gradients, seconds, cause = [], [], [], None
    for index in range(num_keys):
        start = time.perf_counter()
        loss, grad, failure = jax.device_get(objective.value_and_grad(free, np.int32(index)))
        seconds.append(time.perf_counter() - start)
        losses.append(loss)
        gradients.append(grad)
        cause = cause or failure.error(len(objective.data.lengths))
    stacked = {name: -np.array([grad[name] for grad in gradients], float) for name in names}
    flat, losses = np.hstack([x.reshape(len(x), -1) for x in stacked.values()]), np.array(losses)
    ran = np.isfinite(losses)
    good = ran & np.isfinite(flat).all(axis=1)
    log_likelihood, likelihood_std = _moments(-losses[ran].astype(float))
    exploding, tail, flat = bool(np.isinf(flat[ran]).any()), math.nan, flat[good]
    clipped = flat
    if good.any():
        exploding |= has_heavy_tails(losses[good], np.linalg.norm(flat, axis=1))
        centre = np.median(flat, axis=0)
        distances = np.maximum(np.linalg.norm(flat - centre, axis=1, keepdims=True), 1e-30)
        tail = float(distances.max() / np.median(distances))
        clipped = centre + (flat - centre) * np.minimum(np.quantile(distances, 0.9) / distances, 1)
    clipped_mean, clipped_std = _moments(clipped)
    return GradientRow(
        *estimator,
        log_likelihood=float(log_likelihood),
        likelihood_spread=float(likelihood_std),
        mean={name: _moments(x[good])[0] for name, x in stacked.items()},
        spread=float(np.linalg.norm(_moments(flat)[1])),
        clipped_mean=clipped_mean,
        clipped_spread=float(np.linalg.norm(clipped_std)),
        tail=tail,
        exploding=exploding,
        num_failed=int((~good).sum()),
        seconds=float(np.median(seconds)),  # which leaves out the call that compiled
    ), cause


def _moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation over keys, or NaN if too few are left."""
    if len(x) < 2:
        return np.full(x.shape[1:], np.nan), np.full(x.shape[1:], np.nan)
    return np.asarray(x.mean(axis=0)), np.asarray(x.std(axis=0, ddof=1))
