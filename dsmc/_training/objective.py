"""The loss of one training step and its gradient, on one device or many."""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._core.errors import FilterError, filter_error
from .._core.results import RESULTS
from .._feynman_kac.base import Model
from .._numerics import random
from .._numerics.compiling import call_small
from .._resampling.base import AbstractResampler
from .data import Batching, Dataset, Keys, Runs
from .devices import over_devices, over_rows
from .estimators import Choice, Sampler, with_sampler
from .likelihood import (
    AbstractLikelihood,
    Segment,
    checked_run,
    resampler_of,
    spoilt_if_failed,
    with_filter,
)
from .panel import for_series
from .parameters import Free, Rebuild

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
    carry: PyTree = None

    def first_failure(self) -> list[int] | None:
        """The code, the row and the series of the first run that failed, if any did."""
        (codes,), (success,) = jax.tree.leaves(self.result), jax.tree.leaves(RESULTS.successful)
        columns = np.stack([codes, self.row, self.series], axis=1)
        return next((run.tolist() for run in columns if run[0] != success), None)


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
    # With `carry_state`: what each run left at the step before. An array of NaN means nothing.
    carried: PyTree = None

    @property
    def resampler(self) -> AbstractResampler | None:
        return resampler_of(self.likelihood)

    @property
    def num_particles(self) -> int:
        return getattr(self.likelihood, "num_particles", 1)

    @property
    def num_runs(self) -> int:
        return self.batching.size(self.data) * self.num_keys

    def with_filter(self, **changes: object) -> "Objective":
        return dataclasses.replace(self, likelihood=with_filter(self.likelihood, **changes))

    def using(self, choice: Choice | None) -> "Objective":
        if choice is None:
            return self
        changed = self.with_filter(resampler=choice.resampler)
        return dataclasses.replace(changed, sampler=choice.sampler)

    def carrying(self, carried: PyTree) -> "Objective":
        return self if carried is None else dataclasses.replace(self, carried=carried)

    def model(self, free: Free, series: int | Int[Array, ""] = 0, step: Step = _LATE) -> Model:
        """The model that filters one series. The checks of a fit see the end of any schedule."""
        model = for_series(self.rebuild(free), series)
        if self.schedule is not None:
            model = self.schedule(model, jnp.where(step < 0, _LATE, step))
            if not isinstance(model, Model):
                raise TypeError(f"`schedule` returned a {type(model).__name__}; expected a model.")
        return with_sampler(model, self.sampler)

    def penalty_of(self, free: Free) -> Float[Array, ""]:
        found = 0 if self.penalty is None else self.penalty(self.rebuild(free))
        return jnp.asarray(found, next(iter(free.values())).dtype)

    def segment(self, run: Runs, key: PRNGKeyArray) -> Segment:
        size = self.batching.rows(self.data)
        ys, contexts, length, states = self.data.cut(run, size, ragged=self.batching.carry_state)
        # The filter folds small numbers into the same key.
        keys = random.split(random.fold_in(key, 2**31 - 1), size) if self.training else None
        contexts = dataclasses.replace(contexts, mesh=self.particle_mesh, dropout_key=keys)
        spoilt = [jnp.isnan(x).all() for x in jax.tree.leaves(run.carried) if x.size]
        continues = bool(spoilt) and (run.start > 0) & ~jnp.stack(spoilt).any()
        return Segment(ys, contexts, length, run.carried, continues, states)

    def draw(self, step: Step) -> tuple[Runs, Keys]:
        """The step's runs, each repeated `num_keys` times, and a key for every one."""
        step = jnp.asarray(jnp.minimum(step, 0) if self.fixed_key else step, "int32")
        batch_key, filter_key = random.split(self.key)
        batch = jnp.where(step < -_LATE, (-_LATE - 1 - step) // _NUM_REPEATS, step)
        runs = self.batching.draw(self.data, batch, batch_key)
        runs = eqx.tree_at(lambda r: r.weight, runs, runs.weight / self.num_keys)
        runs = jax.tree.map(lambda x: jnp.repeat(x, self.num_keys), runs)
        runs = dataclasses.replace(runs, carried=self.carried)
        return runs, random.split(random.fold_in(filter_key, step), self.num_runs)

    def losses(self, free: Free, step: Step, run: Runs, key: PRNGKeyArray) -> tuple[Array, Ending]:
        """Each row's part of the loss."""
        segment, model = self.segment(run, key), self.model(free, run.series, step)
        found, index = checked_run(self.likelihood, model, segment, key), segment.contexts.index
        terms = jnp.where((run.first <= index) & (index < run.last), found.increments, 0)
        carry = found.carry if self.batching.carry_state else None
        ending = Ending(found.result, run.series, run.start + found.failed_step, carry)
        return -run.weight.astype(terms.dtype) * spoilt_if_failed(terms, found), ending

    def sum_over_batch(self, function: Callable, free: Free, step: Step) -> tuple[PyTree, Ending]:
        """Sums `function(objective, free, step, (runs, keys))` over the devices' shares."""
        (runs, keys), count, mesh = self.draw(step), self.num_runs, self.batch_mesh
        if mesh is not None:
            # Copies of the last run, of no weight, fill the devices evenly.
            index = np.arange(count + -count % mesh.size)
            runs, keys = jax.tree.map(lambda x: x[np.minimum(index, count - 1)], (runs, keys))
            runs = eqx.tree_at(lambda r: r.weight, runs, jnp.where(index < count, runs.weight, 0))
        share = lambda shared, rows: function(*shared, rows)
        total, ending = over_devices(share, (self, free, step), (runs, keys), mesh)
        return total, jax.tree.map(lambda x: x[:count], ending)

    def value(self, free: Free, step: Step) -> tuple[Float[Array, ""], Ending]:
        return self._call(_value, free, step)

    def value_and_grad(self, free: Free, step: Step) -> tuple[Float[Array, ""], Free, Ending]:
        return self._call(_value_and_grad, free, step)

    def attempt(self, free: Free, step: Step, gradient: bool) -> tuple[float, Ending]:
        """The loss, by the program that the caller needs anyway."""
        loss, *grad, ending = (self.value_and_grad if gradient else self.value)(free, step)
        # A stronger filter is of no use without a gradient. The plain one is judged by its value.
        useless = self.sampler and grad and not math.isfinite(gradient_norm(*grad))
        return math.nan if useless else float(np.asarray(loss)), ending

    def _call(self, function: Callable, *arguments: PyTree) -> PyTree:
        small = self.num_particles * self.num_runs <= _FEW_PARTICLES
        return call_small(function, self, *arguments) if small else function(self, *arguments)

    def error(self, failure: list[int] | None) -> FilterError | None:
        """The error for an `Ending.first_failure`."""
        if failure is None:
            return None
        code, row, series = failure
        result = jax.tree.map(lambda x: np.asarray(code, x.dtype), RESULTS.successful)
        error = filter_error(result, row)
        if len(self.data.lengths) > 1:
            error.series = series
            error.args = (f"The filter failed at step {row} of series {series}. {RESULTS[result]}",)
        return error

    def locate_nan(self, free: Free, step: Step) -> str:
        """Which method of the model returned NaN in the step's first failed run, if one did."""
        ending = self.value_and_grad(free, step)[2]
        failed = np.asarray(ending.result == RESULTS.nan_from_model)
        if self.batch_mesh or self.batching.carry_state or not failed.any():
            return ""
        (run, key), row = jax.tree.map(lambda x: x[failed.argmax()], (self.draw(step), ending.row))
        model = self.model(free, run.series, step)
        return self.likelihood.explain(model, self.segment(run, key), key, int(row - run.start))


def _loss(objective: Objective, free: Free, step: Step, rows: tuple) -> tuple[Array, Ending]:
    losses, ending = over_rows(functools.partial(objective.losses, free, step), rows)
    return losses.sum(), ending


def _loss_and_grad(objective: Objective, free: Free, step: Step, rows: tuple) -> tuple:
    def loss(free: Free) -> tuple[Array, tuple[Array, Ending]]:
        found = _loss(objective, free, step, rows)
        return found[0], found

    differentiate = jax.jacfwd if objective.likelihood.needs_forward_mode else jax.grad
    grad, (value, ending) = differentiate(loss, has_aux=True)(free)
    return (value, jax.tree.map(lambda g, x: g.astype(x.dtype), grad, free)), ending


@eqx.filter_jit
def _value(objective: Objective, free: Free, step: Step) -> tuple[Float[Array, ""], Ending]:
    loss, ending = objective.sum_over_batch(_loss, free, step)
    return loss + objective.penalty_of(free).astype(loss.dtype), ending


@eqx.filter_jit
def _value_and_grad(objective: Objective, free: Free, step: Step) -> tuple[Array, Free, Ending]:
    total, ending = objective.sum_over_batch(_loss_and_grad, free, step)
    extra = jax.value_and_grad(objective.penalty_of)(free)
    return *jax.tree.map(lambda a, b: a + b.astype(a.dtype), total, extra), ending
