"""Maximum likelihood by stochastic gradients through the filter."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Literal

import jax.random as jr
import optax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._core.checks import Count, check_choice, check_count, typechecked
from .._feynman_kac.base import Model
from .._numerics.blocks import with_automatic_axes
from .._numerics.random import as_key
from .._resampling.base import AbstractResampler
from .._resampling.classical import SystematicResampler
from .choosing import using
from .data import Batching, Dataset, as_series, validation_data
from .likelihood import AbstractLikelihood, as_likelihood
from .loop import Callback, Loop
from .objective import Objective, can_carry, make_objective
from .parameters import Free
from .result import FitError, FitResult
from .step import first_state
from .storage.atomic import FilePath
from .storage.checkpoints import Checkpoint, as_begun, identify, stored_carry_state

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
    likelihood: AbstractLikelihood | None = None,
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
    schedule: Callable[[Model, Array], Model] | None = None,
    num_keys: Count = 1,
    fixed_key: bool = False,
    batch_size: Count | None = None,
    window: Count | None = None,
    burn_in: Count = 0,
    carry_state: bool | None = None,
    validation: PyTree = None,
    validation_likelihood: AbstractLikelihood | None = None,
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
    """Fits a model's parameters by maximising the log-likelihood, with gradients from the filter.

    ```python
    result = dsmc.fit(model, ys, optax.adam(0.05), num_steps=200, num_particles=256, key=key)
    ```

    Every float array in the model is trained, unless it is frozen. The loss is the negative
    log-likelihood of all the data. For a linear Gaussian model, `dsmc.fit(model, ys, exact=True)`
    is enough.

    **Main arguments:**

    - `model`: a state-space or Feynman–Kac model, with its parameters at their starting values.
    - `ys`: the data. It is one series as in [`dsmc.smc`][], a [`dsmc.Series`][], or a list of
        `Series`.
    - `optimiser`: any Optax optimiser. It works on a dict of unconstrained arrays, keyed by the
        names from [`dsmc.named_parameters`][].
    - `num_steps`: the maximum number of updates, including any made before a checkpoint that the
        fit resumes from.
    - `key`: the source of all randomness. Each step derives its own key from it.
    - `progress`: whether to show progress on standard error. It is a bar in a terminal, and a few
        lines of text elsewhere.

    **The likelihood and its gradient:**

    - `num_particles`, `ess_threshold`, `inputs`, `times`, `initial_time`, `checkpoint_steps`: as in
        [`dsmc.smc`][].
    - `resampler`: as in [`dsmc.smc`][]. If you name none, the fit watches the noise in the
        log-likelihood, and moves to [`dsmc.Twisted`][] where that is too large and twisting mends
        it. `result.choice` says which filter it took. `"auto"` is the same as `None`.
    - `exact`: whether to use the Kalman filter's exact likelihood, for a linear Gaussian model.
        `num_particles` and `resampler` are then ignored. If there is no `optimiser`, Newton's
        method runs until it converges, for at most 100 steps by default.
    - `likelihood`: a [`dsmc.AbstractLikelihood`][] to maximise. It replaces `exact`,
        `num_particles`, `resampler`, `ess_threshold` and `checkpoint_steps`, which are shorthand
        for a [`dsmc.KalmanLikelihood`][] or a [`dsmc.ParticleLikelihood`][].
    - `num_keys`: how many independent runs of the filter to average, for each series at each step.
    - `fixed_key`: whether to use the same random numbers at every step, which makes the loss
        deterministic. `optax.lbfgs` needs this. With no `resampler`, it selects
        [`dsmc.DiffusionResampler`][] for a continuous state, which makes the loss smooth too.

    **What is trained:**

    - `constraints`: a dict from parameter names to constraints, such as
        `{"scale": dsmc.Positive()}`. These override the model's own, and `None` removes a
        constraint. A name such as `"network"` covers every parameter inside that field.
    - `frozen`: the names of parameters to hold fixed.
    - `unfrozen`: the names of parameters to train although the model declares them frozen.
    - `penalty`: a function of the model whose value is added to the loss, such as a negative
        log-prior.
    - `schedule`: a function `(model, step)` that returns the model to use at that training step.
        Use it for annealing, for example by wrapping the model in [`dsmc.Tempered`][]. `step` is
        traced. Validation uses the model without the schedule.

    **Minibatches and long series:**

    - `batch_size`: how many series, or windows, each step uses. The default is the number of
        series.
    - `window`: train on segments of this many rows, instead of whole series. The segments are taken
        in order, and each starts from the final particles of the one before. No gradient passes
        between them, as in truncated backpropagation through time. A likelihood that has no
        particles to carry, or a `fixed_key`, uses whole series unless you give a `burn_in`.
    - `burn_in`: place the windows at random instead, and start each from the model's initial
        distribution. This many rows at its start only warm up the filter, and are not scored.
    - `carry_state`: `False` starts each window from the initial distribution even with no
        `burn_in`. `True` raises an error if the state cannot be carried.

    **Validation and callbacks:**

    - `validation`: held-out data, in any form that `ys` accepts. If it is given, the fit returns
        the model that scored best on it.
    - `validation_likelihood`: how to score the held-out data. The default is the training
        likelihood, from a filter that copies particles. Pass one with more particles for a less
        noisy score, or a [`dsmc.FreeRunError`][].
    - `validate_every`: the number of steps between validations.
    - `patience`: stop early after this many validations in a row without a new best score.
    - `callbacks`: functions to call after every step with a [`dsmc.FitStep`][]. The fit stops if
        one returns `True`.

    **Checkpoints and failures:**

    - `checkpoint_file`: a file in which to save the state of the fit. If it exists, the fit resumes
        from it.
    - `save_every`: the number of steps between checkpoints.
    - `max_skipped`: a step whose loss or gradient is not finite is skipped. The fit fails after
        this many skipped steps in a row.
    - `throw`: whether a failed fit raises [`dsmc.FitError`][]. If `False`, check
        `result.stop_reason`.
    - `check_bias`: whether to check for bias, and warn of it. If the resampler's likelihood may be
        biased, it is compared with that of systematic resampling at the end of the fit. The fit
        also warns if no gradient passes through the resampler, if `burn_in` is too short, or if the
        default filter ends far too noisy.

    **Several devices:**

    - `mesh`: a `jax.sharding.Mesh` of devices to run on.
    - `shard`: what to divide among the devices. `"batch"`, the default, divides the series and
        keys. `"particles"` divides the particles of each filter.
    - `spread`: an older name for `shard`. Use `shard`.

    **Returns:** a [`dsmc.FitResult`][], whose `model` is the fitted model.
    """
    filtering = {"ess_threshold": ess_threshold, "checkpoint_steps": checkpoint_steps}
    likelihood = as_likelihood(
        "fit",
        likelihood,
        exact=exact,
        num_particles=num_particles,
        resampler=resampler,
        **filtering,
    )
    if likelihood.is_exact:
        num_steps = _NEWTON_STEPS if num_steps is None else num_steps
        key = jr.key(0) if key is None else key
        if optimiser is None and (window or batch_size):
            raise ValueError(
                "Newton's method needs all the data at every step. Give an `optimiser`."
            )
    if num_steps is None or key is None or not (optimiser or likelihood.is_exact):
        raise TypeError(
            "`fit` needs an `optimiser`, `num_steps`, `num_particles` and a `key`, unless the "
            "model is linear and Gaussian and you pass `exact=True`."
        )
    counts = {"num_steps": num_steps, "num_keys": num_keys}
    counts |= {"validate_every": validate_every, "save_every": save_every}
    counts |= {"max_skipped": max_skipped} | ({} if patience is None else {"patience": patience})
    for name, count in counts.items():
        check_count(name, count)
    if patience is not None and validation is None:
        raise ValueError("`patience` counts validations. Give `validation` data too.")
    if validation_likelihood is not None and validation is None:
        raise ValueError(
            "`validation_likelihood` has nothing to score. Give `validation` data too."
        )
    check_choice("shard" if shard else "spread", shard or spread, ("batch", "particles"))
    mesh = None if mesh is None else with_automatic_axes(mesh)

    by_batch = (shard or spread) == "batch"
    training_key, validation_key = jr.split(as_key(key))
    path = None if checkpoint_file is None else Path(checkpoint_file)
    carry_state = stored_carry_state(path) if carry_state is None and window else carry_state
    if carry_state is None and window and not burn_in:
        check_count("window", window)
        carry_state = can_carry(likelihood) and not fixed_key
        if not carry_state:  # A window would start from the wrong state.
            window, batch_size = None, batch_size and min(batch_size, len(as_series("ys", ys)))
    objective, free = make_objective(
        model,
        ys,
        likelihood,
        training_key,
        inputs=inputs,
        times=times,
        initial_time=initial_time,
        constraints=constraints,
        frozen=frozen,
        unfrozen=unfrozen,
        batching=Batching(batch_size, window, int(burn_in), bool(carry_state)),
        schedule=schedule,
        training=True,
        num_keys=int(num_keys),
        fixed_key=fixed_key,
        penalty=penalty,
        batch_mesh=mesh if by_batch else None,
        particle_mesh=None if by_batch or likelihood.is_exact else mesh,
    )
    held_out = None if validation is None else validation_data(validation, objective.data, model)
    objective, choice = as_begun(objective, free, path)
    if held_out is not None:
        named = choice is None
        held_out = _validating(
            objective, free, held_out, validation_key, validation_likelihood, named
        )
    checkpoint = None
    if path is not None:
        every = None if validation is None else int(validate_every)
        settings = {"validate_every": every, "validation_likelihood": validation_likelihood}
        identity = identify(model, free, objective, held_out, auto=choice is not None, **settings)
        checkpoint = Checkpoint(path, identity, optimiser, objective.penalty_at)

    first = first_state(free, optimiser, using(objective, choice).nothing_carried(free))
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
    ).run(dataclasses.replace(first, choice=choice))
    if throw and result.stop_reason == "failed":
        count = min(max_skipped, num_steps) if optimiser else 1
        after = f", after {count} in a row that were not finite" if count > 1 else ""
        raise FitError(
            f"The fit stopped at step {result.num_steps}{after}. {result.failure}", result
        )
    return result


def _validating(
    training: Objective,
    free: Free,
    data: Dataset,
    key: PRNGKeyArray,
    likelihood: AbstractLikelihood | None,
    named: bool,
) -> Objective:
    plain = {"batching": Batching(), "penalty": None, "schedule": None, "training": False}
    objective = dataclasses.replace(training, data=data, key=key, **plain)
    if likelihood is not None:
        likelihood.check(objective.model(free))
        return dataclasses.replace(objective, likelihood=likelihood)
    if objective.resampler is None or (named and objective.resampler.has_unbiased_likelihood):
        return objective
    # A score needs no gradient, so it comes from an unbiased filter whatever trains the model.
    return objective.with_filter(resampler=SystematicResampler() if named else None)
