"""The loss of one training step and its gradient, on one device or many."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._core.errors import FilterError
from .._core.results import RESULTS, filter_error
from .._feynman_kac.base import Model
from .._inference.filter import FilterState, ParticleFilter, explain
from .._inference.kalman import kalman_increments
from .._inference.smc import scan_filter
from .._resampling.base import AbstractResampler
from .data import Batching, Dataset, Keys, Runs
from .devices import sum_over_devices
from .estimators import with_marginal
from .panel import check_num_series, for_series
from .parameters import Free, Rebuild

# An array, since `jit` would compile afresh for each Python number.
Step = Array | np.int32
# So that the value, the gradient and a line search share one trace.
_scan_filter = eqx.filter_jit(scan_filter)


def fresh_steps(count: int) -> list[np.int32]:
    """Steps whose keys differ from each other, even with `fixed_key`, and from those of a fit."""
    return [np.int32(-1 - index) for index in range(count)]


def gradient_norm(grad: Free) -> float:
    return math.hypot(*(np.linalg.norm(np.asarray(x, float)) for x in grad.values()))


class Failure(eqx.Module):
    """How each run of a batch ended, and where in which series."""

    result: RESULTS
    series: Int[ArrayLike, "*batch"]
    row: Int[ArrayLike, "*batch"]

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
    num_particles: int
    resampler: AbstractResampler
    ess_threshold: float = 1.0
    checkpoint_steps: bool = False
    batching: Batching = eqx.field(default_factory=Batching)
    num_keys: int = 1
    fixed_key: bool = False
    penalty: Callable[..., ArrayLike] | None = None
    batch_mesh: Mesh | None = eqx.field(default=None, static=True)
    particle_mesh: Mesh | None = eqx.field(default=None, static=True)
    # Whether the filter, though not the penalty, sees the model in `Marginal`. `None` is as given.
    marginal: bool | None = None
    # Whether a Kalman filter stands in for the particle filter.
    exact: bool = False

    def check(self, free: Free) -> None:
        """Refuses bad settings before anything is compiled."""
        check_num_series(self.rebuild(free), len(self.data.lengths))
        self.filter(free)
        self.batching.check(self.data)
        if self.penalty is not None and jnp.shape(self.penalty(self.rebuild(free))) != ():
            raise ValueError("`penalty` must return a scalar. Sum it over its elements.")
        alone = self.batching.size(self.data) * self.num_keys == 1
        if alone and self.batch_mesh is not None and self.batch_mesh.size > 1:
            raise ValueError(
                f"One series and one key leave nothing for {self.batch_mesh.size} devices to "
                "share. Give more series, raise `num_keys`, or pass `shard='particles'`."
            )

    def model(self, free: Free, series: int | Int[Array, ""] = 0) -> Model:
        """The model that filters one series."""
        model = for_series(self.rebuild(free), series)
        return model if self.marginal is None else with_marginal(model, self.marginal)

    def penalty_at(self, free: Free) -> float:
        return 0.0 if self.penalty is None else float(np.sum(self.penalty(self.rebuild(free))))

    def filter(self, free: Free, series: int | Int[Array, ""] = 0) -> ParticleFilter:
        return ParticleFilter(
            self.model(free, series),
            num_particles=self.num_particles,
            resampler=self.resampler,
            ess_threshold=self.ess_threshold,
            mesh=self.particle_mesh,
            throw=False,
        )

    def draw(self, step: Step) -> tuple[Runs, Keys]:
        """The step's runs, each repeated `num_keys` times, and a key for every one."""
        step = jnp.asarray(jnp.minimum(step, 0) if self.fixed_key else step, "int32")
        batch_key, filter_key = jr.split(self.key)
        runs = self.batching.draw(self.data, step, batch_key)
        runs = eqx.tree_at(lambda r: r.weight, runs, runs.weight / self.num_keys)
        runs = jax.tree.map(lambda x: jnp.repeat(x, self.num_keys), runs)
        return runs, jr.split(jr.fold_in(filter_key, step), len(runs.series))

    @eqx.filter_jit
    def value(self, free: Free, step: Step) -> tuple[Float[Array, ""], Failure]:
        """The loss without its penalty."""
        return sum_over_devices(_loss, (free, self), *self.draw(step), self.batch_mesh)

    @eqx.filter_jit
    def value_and_grad(self, free: Free, step: Step) -> tuple[Float[Array, ""], Free, Failure]:
        total = sum_over_devices(_loss_and_grad, (free, self), *self.draw(step), self.batch_mesh)
        (loss, grad), failure = total
        if (penalty := self.penalty) is not None:
            extra = jax.value_and_grad(lambda free: penalty(self.rebuild(free)))(free)
            loss, grad = jax.tree.map(lambda a, b: a + b.astype(a.dtype), (loss, grad), extra)
        return loss, grad, failure

    def locate_nan(self, free: Free, step: Step) -> str:
        """Which method of the model returned NaN in the step's first failed run, if one did."""
        failure = self.value_and_grad(free, step)[2]
        failed = np.asarray(failure.result == RESULTS.nan_from_model)
        if self.exact or self.batch_mesh or not failed.any():
            return ""
        pick = lambda tree, index: jax.tree.map(lambda x: x[index], tree)
        (run, key), row = pick((self.draw(step), failure.row), failed.argmax())
        pf, row = self.filter(free, run.series), int(row - run.start)
        rows = self.data.cut(run, self.batching.rows(self.data))[:2]
        (ys, contexts), (y, ctx) = pick(rows, slice(row)), pick(rows, row)
        before = _scan_filter(pf, ys, contexts, None, key, False, _increment)[0] if row else None
        return explain(pf, before, y, ctx, key)


def _loss(shared: tuple[Free, Objective], runs: Runs, keys: Keys) -> tuple[Array, Failure]:
    free, objective = shared
    one = functools.partial(_loss_of_run, objective, free)
    if len(keys) == 1:
        # Under `vmap`, adaptive resampling would pay for the resampler at every step.
        loss, failure = one(*jax.tree.map(lambda x: x[0], (runs, keys)))
        return loss, jax.tree.map(lambda x: x[None], failure)
    losses, failure = jax.vmap(one)(runs, keys)
    return losses.sum(), failure


def _loss_of_run(
    objective: Objective, free: Free, run: Runs, key: PRNGKeyArray
) -> tuple[Array, Failure]:
    ys, contexts, length = objective.data.cut(run, objective.batching.rows(objective.data))
    pf = objective.filter(free, run.series)
    if objective.exact:
        increments, result, failed_step = kalman_increments(pf.model, ys, contexts, length)
    else:
        options = key, objective.checkpoint_steps, _increment
        last, increments = _scan_filter(pf, ys, contexts, length, *options)
        result, failed_step = last.result, last.failed_step
    scored = (run.first <= contexts.index) & (contexts.index < run.last)
    loss = -run.weight.astype(increments.dtype) * jnp.sum(increments, where=scored)
    return loss, Failure(result, run.series, run.start + failed_step)


def _increment(state: FilterState) -> Float[Array, ""]:
    return state.increment


def _loss_and_grad(
    shared: tuple[Free, Objective], runs: Runs, keys: Keys
) -> tuple[PyTree, Failure]:
    free, objective = shared

    def loss(free: Free) -> tuple[Array, tuple[Array, Failure]]:
        value, failure = _loss((free, objective), runs, keys)
        return value, (value, failure)

    differentiate = jax.jacfwd if objective.resampler.needs_forward_mode else jax.grad
    grad, (value, failure) = differentiate(loss, has_aux=True)(free)
    return (value, jax.tree.map(lambda g, x: g.astype(x.dtype), grad, free)), failure
