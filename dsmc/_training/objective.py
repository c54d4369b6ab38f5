"""The loss of one training step and its gradient, on one device or many."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._core.checks import overrides
from .._core.context import Context
from .._core.errors import FilterError, filter_error
from .._core.particles import Particles
from .._core.results import RESULTS
from .._feynman_kac.base import Model
from .._numerics import random
from .._numerics.compiling import call_small
from .._numerics.random import as_key
from .._resampling.base import AbstractResampler
from .data import Batching, Dataset, Keys, Runs, as_series
from .devices import sum_over_devices
from .estimators import Sampler, with_sampler
from .likelihood import AbstractLikelihood, Length, ParticleLikelihood
from .panel import check_num_series, for_series
from .parameters import Free, Rebuild, split_parameters

# An array, since `jit` would compile afresh for each Python number.
Step = Array | np.int32
_LATE = np.int32(2**30)
_NUM_REPEATS = 16
# With more in a batch, the time to run matters more than the time to compile.
_FEW_PARTICLES = 256


def fresh_steps(count: int) -> list[np.int32]:
    """Steps whose keys differ from each other, even with `fixed_key`, and from those of a fit."""
    return [np.int32(-1 - index) for index in range(count)]


def repeats(step: int) -> list[np.int32]:
    """Fresh steps that all take this step's batch, which any carried particles lead up to."""
    return [fresh - _LATE - np.int32(_NUM_REPEATS * step) for fresh in fresh_steps(_NUM_REPEATS)]


def gradient_norm(grad: Free) -> float:
    return math.hypot(*(np.linalg.norm(np.asarray(x, float)) for x in grad.values()))


class Ending(eqx.Module):
    """How each run of a batch ended, where in which series, and with what to carry on."""

    result: RESULTS
    series: Int[ArrayLike, "*batch"]
    row: Int[ArrayLike, "*batch"]
    particles: Particles | None = None

    def error(self, num_series: int) -> FilterError | None:
        """The error of the first run that failed, if any did."""
        (codes,), (success,) = jax.tree.leaves(self.result), jax.tree.leaves(RESULTS.successful)
        if not (failed := np.asarray(codes) != success).any():
            return None
        first = jax.tree.map(lambda x: np.asarray(np.asarray(x)[failed.argmax()]), self)
        error = filter_error(first.result, int(first.row))
        if num_series > 1:
            error.series = int(first.series)
            place = f"step {error.step} of series {error.series}"
            error.args = (f"The filter failed at {place}. {RESULTS[first.result]}",)
        return error


class Objective(eqx.Module):
    """The negative log-likelihood of all the data, estimated afresh for each step's number."""

    rebuild: Rebuild
    data: Dataset
    key: PRNGKeyArray
    likelihood: AbstractLikelihood
    batching: Batching = eqx.field(default_factory=Batching)
    num_keys: int = 1
    fixed_key: bool = False
    penalty: Callable[..., ArrayLike] | None = None
    batch_mesh: Mesh | None = eqx.field(default=None, static=True)
    particle_mesh: Mesh | None = eqx.field(default=None, static=True)
    # The wrapper in which the filter, though not the penalty, sees the model. `None` is as given.
    sampler: Sampler | None = None
    schedule: Callable[[Model, Array], Model] | None = None
    # Whether dropout is on.
    training: bool = False
    # With `carry_state`: each run's last particles at the step before. NaN weights mean none.
    carried: Particles | None = None

    @property
    def resampler(self) -> AbstractResampler | None:
        """The particle filter's, if the likelihood is one's and it is not left to the default."""
        if isinstance(self.likelihood, ParticleLikelihood):
            return self.likelihood._options["resampler"]
        return None

    @property
    def num_particles(self) -> int:
        return getattr(self.likelihood, "num_particles", 1)

    def with_filter(self, **changes: object) -> "Objective":
        return dataclasses.replace(self, likelihood=dataclasses.replace(self.likelihood, **changes))

    def check(self, free: Free) -> None:
        """Refuses bad settings before anything is compiled."""
        check_num_series(self.rebuild(free), len(self.data.lengths))
        self.likelihood.check(self.model(free))
        self.batching.check(self.data)
        if self.batching.carry_state and (self.fixed_key or not can_carry(self.likelihood)):
            raise ValueError(
                "`carry_state` needs a particle filter's likelihood, and a new window at each "
                "step, so no `fixed_key`."
            )
        if self.penalty is not None and jnp.shape(self.penalty(self.rebuild(free))) != ():
            raise ValueError("`penalty` must return a scalar. Sum it over its elements.")
        alone = self.batching.size(self.data) * self.num_keys == 1
        if alone and self.batch_mesh is not None and self.batch_mesh.size > 1:
            raise ValueError(
                f"One series and one key leave nothing for {self.batch_mesh.size} devices to "
                "share. Give more series, raise `num_keys`, or pass `shard='particles'`."
            )

    def model(self, free: Free, series: int | Int[Array, ""] = 0, step: Step = _LATE) -> Model:
        """The model that filters one series. The checks of a fit see the end of any schedule."""
        model = for_series(self.rebuild(free), series)
        if self.schedule is not None:
            model = self.schedule(model, jnp.where(step < 0, _LATE, step))
            if not isinstance(model, Model):
                raise TypeError(f"`schedule` returned a {type(model).__name__}; expected a model.")
        return with_sampler(model, self.sampler)

    def carrying(self, carried: Particles | None) -> "Objective":
        return self if carried is None else dataclasses.replace(self, carried=carried)

    def nothing_carried(self, free: Free) -> Particles | None:
        """Particles of the right shape, which no run will take up."""
        if not self.batching.carry_state:
            return None
        count = self.batching.size(self.data) * self.num_keys
        like = eqx.filter_eval_shape(self.value, free, np.int32(0))[1].particles
        blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), like)
        return dataclasses.replace(blank, log_weights=jnp.full_like(blank.log_weights, jnp.nan))

    def left_by(self, ending: Ending) -> Particles | None:
        """The particles to carry on with, less those of runs that only filled the devices."""
        count = self.batching.size(self.data) * self.num_keys
        return jax.tree.map(lambda x: x[:count], ending.particles)

    def penalty_at(self, free: Free) -> float:
        return 0.0 if self.penalty is None else float(np.sum(self.penalty(self.rebuild(free))))

    def rows(self, run: Runs, key: PRNGKeyArray) -> tuple[PyTree, Context, Length]:
        size = self.batching.rows(self.data)
        ys, contexts, length = self.data.cut(run, size, ragged=self.batching.carry_state)
        # The filter folds small numbers into the same key.
        keys = random.split(random.fold_in(key, 2**31 - 1), size) if self.training else None
        return ys, dataclasses.replace(contexts, mesh=self.particle_mesh, dropout_key=keys), length

    def draw(self, step: Step) -> tuple[Runs, Keys]:
        """The step's runs, each repeated `num_keys` times, and a key for every one."""
        step = jnp.asarray(jnp.minimum(step, 0) if self.fixed_key else step, "int32")
        batch_key, filter_key = jr.split(self.key)
        batch = jnp.where(step < -_LATE, (-_LATE - 1 - step) // _NUM_REPEATS, step)
        runs = self.batching.draw(self.data, batch, batch_key)
        runs = eqx.tree_at(lambda r: r.weight, runs, runs.weight / self.num_keys)
        runs = jax.tree.map(lambda x: jnp.repeat(x, self.num_keys), runs)
        if self.carried is not None:
            runs = dataclasses.replace(runs, carried=self.carried)
        return runs, jr.split(jr.fold_in(filter_key, step), len(runs.series))

    def value(self, free: Free, step: Step) -> tuple[Float[Array, ""], Ending]:
        """The loss without its penalty."""
        return self._call(Objective._value, free, step)

    def value_and_grad(self, free: Free, step: Step) -> tuple[Float[Array, ""], Free, Ending]:
        return self._call(Objective._value_and_grad, free, step)

    def attempt(self, free: Free, step: Step, gradient: bool) -> tuple[float, Ending]:
        """The loss, by the program that the caller needs anyway."""
        if not gradient:
            loss, ending = self.value(free, step)
            return float(np.asarray(loss)), ending
        loss, grad, ending = self.value_and_grad(free, step)
        # A stronger filter is of no use without a gradient. The plain one is judged by its value.
        useless = self.sampler is not None and not math.isfinite(gradient_norm(grad))
        return math.nan if useless else float(np.asarray(loss)), ending

    def _call(self, method: Callable, *arguments: PyTree) -> PyTree:
        at_once = self.num_particles * self.batching.size(self.data) * self.num_keys
        small = at_once <= _FEW_PARTICLES
        return call_small(method, self, *arguments) if small else method(self, *arguments)

    @eqx.filter_jit
    def _value(self, free: Free, step: Step) -> tuple[Float[Array, ""], Ending]:
        return sum_over_devices(_loss, (free, self, step), *self.draw(step), self.batch_mesh)

    @eqx.filter_jit
    def _value_and_grad(self, free: Free, step: Step) -> tuple[Float[Array, ""], Free, Ending]:
        shared = free, self, step
        total = sum_over_devices(_loss_and_grad, shared, *self.draw(step), self.batch_mesh)
        (loss, grad), failure = total
        if (penalty := self.penalty) is not None:
            extra = jax.value_and_grad(lambda free: penalty(self.rebuild(free)))(free)
            loss, grad = jax.tree.map(lambda a, b: a + b.astype(a.dtype), (loss, grad), extra)
        return loss, grad, failure

    def locate_nan(self, free: Free, step: Step) -> str:
        """Which method of the model returned NaN in the step's first failed run, if one did."""
        failure = self.value_and_grad(free, step)[2]
        failed = np.asarray(failure.result == RESULTS.nan_from_model)
        if self.batch_mesh or self.batching.carry_state or not failed.any():
            return ""
        pick = lambda tree, index: jax.tree.map(lambda x: x[index], tree)
        (run, key), row = pick((self.draw(step), failure.row), failed.argmax())
        model = self.model(free, run.series, step)
        return self.likelihood._explain(model, self.rows(run, key), key, int(row - run.start))


def make_objective(
    model: Model,
    ys: PyTree,
    likelihood: AbstractLikelihood,
    key: PRNGKeyArray,
    *,
    inputs: PyTree = None,
    times: PyTree = None,
    initial_time: ArrayLike | None = None,
    constraints: Mapping | None = None,
    frozen: Collection[str] = (),
    unfrozen: Collection[str] = (),
    **fields: Any,
) -> tuple[Objective, Free]:
    """The checked objective for the keywords that every entry point shares, and its start."""
    free, rebuild = split_parameters(model, constraints, frozen, unfrozen)
    data = Dataset(as_series("ys", ys, inputs, times, initial_time), model)
    objective = Objective(rebuild, data, as_key(key), likelihood, **fields)
    objective.check(free)
    return objective, free


def _loss(shared: tuple[Free, Objective, Step], runs: Runs, keys: Keys) -> tuple[Array, Ending]:
    free, objective, step = shared

    def one(run: Runs, key: PRNGKeyArray) -> tuple[Array, Ending]:
        losses, ending = losses_of_run(objective, free, step, run, key)
        return losses.sum(), ending

    return sum_over_runs(one, runs, keys)


def sum_over_runs(one: Callable, runs: Runs, keys: Keys) -> tuple[PyTree, Ending]:
    """Calls `one(run, key)` for each run. Sums its first outputs and stacks its second."""
    if len(keys) == 1:
        # Under `vmap`, adaptive resampling would pay for the resampler at every step.
        total, ending = one(*jax.tree.map(lambda x: x[0], (runs, keys)))
        return total, jax.tree.map(lambda x: x[None], ending)
    terms, ending = jax.vmap(one)(runs, keys)
    return jax.tree.map(lambda x: x.sum(axis=0), terms), ending


def losses_of_run(
    objective: Objective, free: Free, step: Step, run: Runs, key: PRNGKeyArray
) -> tuple[Array, Ending]:
    """Each row's part of the loss."""
    ys, contexts, length = objective.rows(run, key)
    model = objective.model(free, run.series, step)
    likelihood, particles = objective.likelihood, None
    if objective.batching.carry_state and isinstance(likelihood, ParticleLikelihood):
        start = None if run.carried is None else eqx.Partial(_take_up, run)
        attempt, particles = likelihood._run(model, (ys, contexts), length, key, start)
    else:
        attempt = likelihood.attempt(model, ys, contexts, length=length, key=key)
    increments, result, failed_step = attempt
    scored = (run.first <= contexts.index) & (contexts.index < run.last)
    losses = -run.weight.astype(increments.dtype) * jnp.where(scored, increments, 0)
    return losses, Ending(result, run.series, run.start + failed_step, particles)


def _take_up(run: Runs, fresh: Particles) -> Particles:
    goes_on = (run.start > 0) & ~jnp.isnan(run.carried.log_weights).any()
    return jax.tree.map(lambda old, new: jnp.where(goes_on, old, new), run.carried, fresh)


def can_carry(likelihood: AbstractLikelihood) -> bool:
    return isinstance(likelihood, ParticleLikelihood) and not overrides(
        likelihood, ParticleLikelihood, "increments", "attempt"
    )


def _loss_and_grad(
    shared: tuple[Free, Objective, Step], runs: Runs, keys: Keys
) -> tuple[PyTree, Ending]:
    free, objective, step = shared

    def loss(free: Free) -> tuple[Array, tuple[Array, Ending]]:
        value, failure = _loss((free, objective, step), runs, keys)
        return value, (value, failure)

    differentiate = jax.jacfwd if objective.likelihood.needs_forward_mode else jax.grad
    grad, (value, failure) = differentiate(loss, has_aux=True)(free)
    return (value, jax.tree.map(lambda g, x: g.astype(x.dtype), grad, free)), failure
