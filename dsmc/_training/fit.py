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
from .._numerics.blocks import with_automatic_axes
from .._numerics.random import as_key
from .._resampling.base import AbstractResampler
from .._resampling.diffusion.resampler import DiffusionResampler
from .data import Batching, Dataset, as_series
from .loop import Callback, Loop
from .objective import Objective
from .parameters import split_parameters
from .result import FitError, FitResult
from .step import first_state
from .storage.atomic import FilePath
from .storage.checkpoints import Checkpoint, identify


@typechecked
def fit(
    model: Model,
    ys: PyTree,
    optimiser: optax.GradientTransformation,
    *,
    num_steps: Count,
    num_particles: Count,
    key: PRNGKeyArray,
    progress: bool = True,
    resampler: AbstractResampler = DiffusionResampler(),
    ess_threshold: float = 1.0,
    inputs: PyTree = None,
    times: PyTree = None,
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
    - `num_particles`, `resampler`, `ess_threshold`, `inputs`, `times`, `checkpoint_steps`: as in
        [`dsmc.smc`][].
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
    - `mesh`: a `jax.sharding.Mesh` of devices to work on.
    - `shard`: the `"batch"` of series and keys (the default), or the `"particles"`. `spread` is
        its older name.

    **Returns:** a [`dsmc.FitResult`][], whose `model` is the fitted model.
    """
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
        data=Dataset(as_series("ys", ys, inputs, times), model),
        key=training_key,
        num_particles=int(num_particles),
        resampler=resampler,
        ess_threshold=float(ess_threshold),
        checkpoint_steps=checkpoint_steps,
        batching=Batching(batch_size, window, int(burn_in)),
        num_keys=int(num_keys),
        fixed_key=fixed_key,
        penalty=penalty,
        batch_mesh=mesh if (shard or spread) == "batch" else None,
        particle_mesh=mesh if (shard or spread) == "particles" else None,
    )
    objective.check(free)
    held_out = None
    if validation is not None:
        data = Dataset(as_series("validation", validation), model)
        if data.layout != objective.data.layout:
            raise ValueError(
                f"A row of `validation` has shapes {data.layout}, but one of the training data has "
                f"{objective.data.layout}. To give it inputs, wrap it in a `dsmc.Series`."
            )
        held_out = dataclasses.replace(
            objective, data=data, key=validation_key, batching=Batching(), penalty=None
        )
    checkpoint = None
    if checkpoint_file is not None:
        every = None if validation is None else int(validate_every)
        identity = identify(model, free, objective, held_out, validate_every=every)
        checkpoint = Checkpoint(Path(checkpoint_file), identity, optimiser)

    result = Loop(
        objective=objective,
        validation=held_out,
        optimiser=optimiser,
        num_steps=int(num_steps),
        validate_every=int(validate_every),
        patience=None if patience is None else int(patience),
        max_skipped=int(max_skipped),
        callbacks=callbacks,
        checkpoint=checkpoint,
        save_every=int(save_every),
        mesh=mesh,
        progress=progress,
    ).run(first_state(free, optimiser))
    if throw and result.stop_reason == "failed":
        raise FitError(
            f"The fit stopped at step {result.num_steps}, after {min(max_skipped, num_steps)} in a "
            f"row that were not finite. {result.failure}",
            result,
        )
    return result
