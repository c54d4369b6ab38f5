"""Maximum likelihood by stochastic gradients through the filter."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.random as jr
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._core.checks import Count, check_choice, check_count, typechecked
from .._feynman_kac.base import Model
from .._numerics.blocks import with_automatic_axes
from .._numerics.random import as_key, split
from .data import Batching, validation_data
from .job import Job
from .likelihood import AbstractLikelihood, copying
from .loop import Callback, Loop
from .objective import Objective
from .parameters import Free
from .problem import Problem, Subject, check_counts, pose, ys_may_be_left_out
from .result import FitError, FitResult
from .storage.atomic import FilePath
from .storage.checkpoints import stored_carry_state

_NEWTON_STEPS = 100


@ys_may_be_left_out
@typechecked
def fit(
    model: Subject,
    ys: PyTree = None,
    optimiser: optax.GradientTransformation | None = None,
    *,
    num_steps: Count | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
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
    shard: Literal["batch", "particles"] = "batch",
    **settings: Any,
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
        It may also be the result of a fit or a search, which stands for its model, its data and
        its `settings`. You can then leave out `ys`, and any setting that you give overrides it.
    - `ys`: the data. It is one series as in [`dsmc.smc`][], a [`dsmc.Series`][], or a list of
        `Series`.
    - `optimiser`: any Optax optimiser. It works on a dict of unconstrained arrays, keyed by the
        names from [`dsmc.named_parameters`][].
    - `num_steps`: the maximum number of updates, including any made before a checkpoint that the
        fit resumes from.
    - `key`: the source of all randomness. Each step derives its own key from it.
    - `progress`: whether to show progress on standard error. It is a bar in a terminal, and a few
        lines of text elsewhere.

    **The `settings` of the problem,** which every analysis takes too:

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
    - `constraints`: a dict from parameter names to constraints, such as
        `{"scale": dsmc.Positive()}`. These override the model's own, and `None` removes a
        constraint. A name such as `"network"` covers every parameter inside that field.
    - `frozen`: the names of parameters to hold fixed.
    - `unfrozen`: the names of parameters to train although the model declares them frozen.
    - `penalty`: a function of the model whose value is added to the loss, such as a negative
        log-prior.

    **Each step's loss:**

    - `num_keys`: how many independent runs of the filter to average, for each series at each step.
    - `fixed_key`: whether to use the same random numbers at every step, which makes the loss
        deterministic. `optax.lbfgs` needs this. With no `resampler`, it selects
        [`dsmc.DiffusionResampler`][] for a continuous state, which makes the loss smooth too.
    - `schedule`: a function `(model, step)` that returns the model to use at that training step.
        Use it for annealing, for example by wrapping the model in [`dsmc.Tempered`][]. `step` is
        traced. Validation uses the model without the schedule.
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
        from it. Without one, Ctrl-C returns the result so far.
    - `save_every`: the number of steps between checkpoints.
    - `max_skipped`: a step whose loss or gradient is not finite is skipped, and so is one on a
        plateau far above the last loss. The fit fails after this many skipped steps in a row.
    - `throw`: whether a failed fit raises [`dsmc.FitError`][]. If `False`, check
        `result.stop_reason`.
    - `check_bias`: whether to check for bias, and warn of it. If the resampler's likelihood may be
        biased, it is compared with that of systematic resampling at the end of the fit. The fit
        also warns if no gradient passes through the resampler, or if the default filter ends far
        too noisy.

    **Several devices:**

    - `mesh`: a `jax.sharding.Mesh` of devices to run on.
    - `shard`: what to divide among the devices. `"batch"`, the default, divides the series and
        keys. `"particles"` divides the particles of each filter.

    **Returns:** a [`dsmc.FitResult`][], whose `model` is the fitted model.
    """
    problem = pose("fit", model, ys, settings)
    if problem.likelihood.is_exact:
        num_steps = _NEWTON_STEPS if num_steps is None else num_steps
        key = jr.key(0) if key is None else key
    if num_steps is None or key is None or not (optimiser or problem.likelihood.is_exact):
        raise TypeError(
            "`fit` needs an `optimiser`, `num_steps`, `num_particles` and a `key`, unless the "
            "model is linear and Gaussian and you pass `exact=True`."
        )
    if optimiser is None and (window or batch_size):
        raise ValueError("Newton's method needs all the data at every step. Give an `optimiser`.")
    if validation is None and (patience is not None or validation_likelihood is not None):
        raise ValueError("Give `validation` data too, for `patience` or `validation_likelihood`.")
    check_counts(num_steps=num_steps, num_keys=num_keys, max_skipped=max_skipped)
    check_counts(validate_every=validate_every, patience=patience, save_every=save_every)

    if carry_state is None and window:
        carry_state = stored_carry_state(checkpoint_file)
    batching = _batching(problem, fixed_key, Batching(batch_size, window, burn_in), carry_state)
    mesh, (own_key, validation_key) = mesh and with_automatic_axes(mesh), _two_keys(as_key(key))
    steps = {"batching": batching, "num_keys": int(num_keys), "fixed_key": fixed_key}
    start = objective, free = problem.objective(own_key, schedule=schedule, training=True, **steps)
    scoring = _scoring(*start, validation, validation_likelihood, validation_key)
    scored = {"held_out": scoring and scoring.data, "validation_likelihood": validation_likelihood}
    scored["validate_every"] = scoring and validate_every
    job = Job("fit", problem, start, checkpoint_file, mesh, progress, **scored)

    # Newton's step would only fail again.
    most = min(int(max_skipped), int(num_steps)) if optimiser else 1
    limits = int(num_steps), int(validate_every), patience, most
    objective, scoring = _sharded(objective, scoring, mesh, shard)
    loop = Loop(problem, job, objective, scoring, optimiser, *limits, callbacks, check_bias)
    result = loop.run(free, int(save_every))
    if throw and result.stop_reason == "failed":
        after = f", after {most} in a row that were not finite" if most > 1 else ""
        message = f"The fit stopped at step {result.num_steps}{after}. {result.failure}"
        raise FitError(message, result)
    return result


@jax.jit
def _two_keys(key: PRNGKeyArray) -> tuple[PRNGKeyArray, ...]:
    return tuple(split(key))


def _batching(problem: Problem, fixed_key: bool, given: Batching, carry: bool | None) -> Batching:
    can_carry = problem.likelihood.can_carry and not fixed_key
    if carry and not can_carry:
        raise ValueError(
            "`carry_state` needs a particle filter's likelihood, and a new window at each step, so "
            "no `fixed_key`."
        )
    if carry is None and given.window and not given.burn_in:
        check_count("window", given.window)
        if not (carry := can_carry):  # A window would start from the wrong state.
            return Batching(given.batch_size and min(given.batch_size, len(problem.series)))
    return dataclasses.replace(given, carry_state=bool(carry))


def _scoring(
    training: Objective,
    free: Free,
    validation: PyTree,
    likelihood: AbstractLikelihood | None,
    key: PRNGKeyArray,
) -> Objective | None:
    if validation is None:
        return None
    if likelihood is None:
        # A score needs no gradient, so it comes from an unbiased filter whatever trains the model.
        is_unbiased = getattr(training.resampler, "has_unbiased_likelihood", True)
        likelihood = training.likelihood if is_unbiased else copying(training.likelihood)
    data = validation_data(validation, training.data, training.rebuild(free))
    scoring = Objective(training.rebuild, data, key, likelihood, num_keys=training.num_keys)
    likelihood.check(scoring.model(free))
    return scoring


def _sharded(
    training: Objective, scoring: Objective | None, mesh: Mesh | None, shard: str
) -> tuple[Objective, Objective | None]:
    check_choice("shard", shard, ("batch", "particles"))
    if mesh is not None and shard == "batch" and mesh.size > training.num_runs == 1:
        raise ValueError(
            f"One series and one key leave nothing for {mesh.size} devices to share. Give more "
            "series, raise `num_keys`, or pass `shard='particles'`."
        )
    field = {"batch_mesh" if shard == "batch" else "particle_mesh": mesh}
    return dataclasses.replace(training, **field), scoring and dataclasses.replace(scoring, **field)
