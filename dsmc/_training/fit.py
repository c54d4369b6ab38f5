"""Maximum likelihood by stochastic gradients through the filter."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Literal

import jax.random as jr
import optax
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._core.checks import Count, check_choice, check_count, typechecked
from .._feynman_kac.base import Model
from .._inference.default import default_resampler
from .._numerics.blocks import with_automatic_axes
from .._numerics.random import as_key
from .._resampling.base import AbstractResampler
from .._resampling.classical import SystematicResampler
from .choosing import choose_estimator, using
from .data import Batching, Dataset, as_series, validation_data
from .devices import is_first_process
from .estimators import Choice, candidates
from .loop import Callback, Loop
from .objective import Objective
from .parameters import Free, split_parameters
from .progress import say
from .result import FitError, FitResult
from .step import first_state
from .storage.atomic import FilePath
from .storage.checkpoints import Checkpoint, identify, stored_estimator

_NEWTON_STEPS = 100


@typechecked
def fit(
    model: Model,
    ys: PyTree,
    optimiser: optax.GradientTransformation | None = None,
    *,
    num_steps: Count | None = None,
    num_particles: Count | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
    resampler: AbstractResampler | Literal["auto"] | None = None,
    exact: bool = False,
    ess_threshold: float = 1.0,
    inputs: PyTree = None,
    times: PyTree = None,
    initial_time: ArrayLike | None = None,
    checkpoint_steps: bool = False,
    constraints: Mapping | None = None,
    frozen: Collection[str] = (),
    unfrozen: Collection[str] = (),
    penalty: Callable[..., ArrayLike] | None = None,
    num_keys: Count = 1,
    fixed_key: bool = False,
    batch_size: Count | None = None,
    window: Count | None = None,
    burn_in: Count = 0,
    validation: PyTree = None,
    validate_every: Count = 10,
    patience: Count | None = None,
    callbacks: Sequence[Callback] = (),
    checkpoint_file: FilePath | None = None,
    save_every: Count = 25,
    max_skipped: Count = 10,
    throw: bool = True,
    check_bias: bool = True,
    mesh: Mesh | None = None,
    shard: Literal["batch", "particles"] | None = None,
    spread: str = "batch",
) -> FitResult:
    """Trains a model's float arrays to maximise the filter's log-likelihood.

    **Arguments:**

    - `model`: a state-space or Feynman–Kac model, with its parameters at their starting values.
    - `ys`: observations as in [`dsmc.smc`][], a [`dsmc.Series`][], or a list of those.
    - `optimiser`: any of Optax's. It sees a dict of unconstrained arrays, by dotted name.
    - `num_steps`: how many updates to make at most, counting those in a checkpoint.
    - `key`: the source of all randomness. Each step derives its own from it.
    - `progress`: show a bar on standard error, or a few lines if that is not a terminal.
    - `num_particles`, `ess_threshold`, `inputs`, `times`, `initial_time`, `checkpoint_steps`: as in
        [`dsmc.smc`][].
    - `resampler`: likewise, or `"auto"` to measure the gradient estimators and use the best.
    - `exact`: use the Kalman filter's likelihood, for a linear Gaussian model. `num_particles` and
        `resampler` are then ignored, and only `model` and `ys` are required: without an
        `optimiser`, Newton's method runs until it converges, or for 100 steps.
    - `constraints`: a bijection such as `dsmc.Positive()`, or `None`, for each name to constrain
        otherwise than the model declares. Names are those of [`dsmc.named_parameters`][], and the
        part before a dot stands for all that is below it.
    - `frozen`, `unfrozen`: names to leave alone, and names to train though declared frozen.
    - `penalty`: a function of the model to add to the loss, such as a negative log-prior.
    - `num_keys`: how many independent filters to average over, for each series at each step.
    - `fixed_key`: use the same random numbers at every step, as `optax.lbfgs` needs.
    - `batch_size`: how many series, or windows, a step uses. The default is the number of series.
    - `window`: filter random segments of this many rows, each from the initial distribution.
    - `burn_in`: how many of a window's first rows only warm up the filter, and are not scored.
    - `validation`: held-out data, in any form that `ys` takes. The model that scores best on it
        is returned.
    - `validate_every`: the number of steps between validations.
    - `patience`: stop after this many validations in a row that are no better than the best.
    - `callbacks`: each gets a [`dsmc.FitStep`][] after every step, and may return `True` to stop.
    - `checkpoint_file`: where to keep the fit's state. If the file exists, the fit resumes from it.
    - `save_every`: the number of steps between checkpoints.
    - `max_skipped`: a step that is not finite is skipped, and this many in a row end the fit.
    - `throw`: then raise [`dsmc.FitError`][]. If `False`, read the result's `stop_reason`.
    - `check_bias`: if the resampler's likelihood may be biased, compare it at the end with that of
        one that copies particles, and warn if they differ.
    - `mesh`: a `jax.sharding.Mesh` of devices to work on.
    - `shard`: the `"batch"` of series and keys (the default), or the `"particles"`. `spread` is
        its older name.

    **Returns:** a [`dsmc.FitResult`][], whose `model` is the fitted model.
    """
    if exact:
        # One particle and a classical resampler leave no setting of theirs to check or to store.
        num_particles, resampler = 1, SystematicResampler()
        num_steps = _NEWTON_STEPS if num_steps is None else num_steps
        key = jr.key(0) if key is None else key
        if optimiser is None and (window or batch_size):
            raise ValueError(
                "Newton's method needs all the data at every step. Give an `optimiser`."
            )
    if num_steps is None or num_particles is None or key is None or not (optimiser or exact):
        raise TypeError(
            "`fit` needs an `optimiser`, `num_steps`, `num_particles` and a `key`, unless the "
            "model is linear and Gaussian and you pass `exact=True`."
        )
    counts = {"num_steps": num_steps, "num_particles": num_particles, "num_keys": num_keys}
    counts |= {"validate_every": validate_every, "save_every": save_every}
    counts |= {"max_skipped": max_skipped} | ({} if patience is None else {"patience": patience})
    for name, count in counts.items():
        check_count(name, count)
    if patience is not None and validation is None:
        raise ValueError("`patience` counts validations. Give `validation` data too.")
    check_choice("shard" if shard else "spread", shard or spread, ("batch", "particles"))
    mesh = None if mesh is None else with_automatic_axes(mesh)

    free, rebuild = split_parameters(model, constraints, frozen, unfrozen)
    training_key, validation_key = jr.split(as_key(key))
    objective = Objective(
        rebuild=rebuild,
        data=Dataset(as_series("ys", ys, inputs, times, initial_time), model),
        key=training_key,
        num_particles=int(num_particles),
        resampler=resampler if isinstance(resampler, AbstractResampler) else SystematicResampler(),
        ess_threshold=float(ess_threshold),
        checkpoint_steps=checkpoint_steps,
        batching=Batching(batch_size, window, int(burn_in)),
        num_keys=int(num_keys),
        fixed_key=fixed_key,
        penalty=penalty,
        batch_mesh=mesh if (shard or spread) == "batch" else None,
        particle_mesh=mesh if (shard or spread) == "particles" and not exact else None,
        exact=exact,
    )
    objective.check(free)
    held_out = None if validation is None else validation_data(validation, objective.data, model)
    path, choice = None if checkpoint_file is None else Path(checkpoint_file), None
    if not isinstance(resampler, AbstractResampler):
        objective, choice = _settle_resampler(objective, free, resampler == "auto", path, progress)
        if choice is not None and progress and is_first_process(mesh):
            say(choice.reason)
    if held_out is not None:
        held_out = dataclasses.replace(
            objective, data=held_out, key=validation_key, batching=Batching(), penalty=None
        )
    checkpoint = None
    if path is not None:
        every, auto = None if validation is None else int(validate_every), resampler == "auto"
        identity = identify(model, free, objective, held_out, auto=auto, validate_every=every)
        checkpoint = Checkpoint(path, identity, optimiser, objective.penalty_at, choice)

    result = Loop(
        objective=objective,
        validation=held_out,
        optimiser=optimiser,
        num_steps=int(num_steps),
        validate_every=int(validate_every),
        patience=None if patience is None else int(patience),
        max_skipped=int(max_skipped) if optimiser else 1,  # Newton's step would only fail again.
        callbacks=callbacks,
        checkpoint=checkpoint,
        save_every=int(save_every),
        mesh=mesh,
        progress=progress,
        check_bias=check_bias,
    ).run(first_state(free, optimiser))
    used = None if exact else objective.resampler
    result = dataclasses.replace(result, resampler=used, choice=choice)
    if throw and result.stop_reason == "failed":
        count = min(max_skipped, num_steps) if optimiser else 1
        after = f", after {count} in a row that were not finite" if count > 1 else ""
        raise FitError(
            f"The fit stopped at step {result.num_steps}{after}. {result.failure}", result
        )
    return result


def _settle_resampler(
    objective: Objective, free: Free, auto: bool, path: Path | None, progress: bool
) -> tuple[Objective, Choice | None]:
    """Puts in the default resampler, or the best. A resumed fit keeps the one it began with."""
    n, resuming = objective.num_particles, path is not None and path.exists()
    default, choice = stored_estimator(path, n) if path and resuming else (None, None)
    default = default or default_resampler(objective.model(free), n, *objective.data.first_row)
    if auto and not resuming:
        if objective.fixed_key and default.is_smooth:
            reason = "Use 'diffusion': `fixed_key` calls for a loss that is smooth at a fixed key."
            choice = candidates(n)["diffusion"]._replace(reason=reason)
        else:
            choice = choose_estimator(objective, free, progress)
    if auto and choice is not None:
        return using(objective, choice), choice
    return dataclasses.replace(objective, resampler=default), None
