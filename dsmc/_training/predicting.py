"""Objectives that let the model run ahead of the data, so that its slow dynamics must be right."""

import abc
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._core.checks import Count, check_count
from .._core.context import Context
from .._core.particles import Particles
from .._core.results import RESULTS, fail_if, first_failure
from .._distributions import trees
from .._distributions.score import add_score
from .._feynman_kac.base import Model
from .._feynman_kac.bootstrap import Bootstrap
from .._feynman_kac.observing import fold, observe
from .._feynman_kac.rao_blackwellised import own_particles
from .._feynman_kac.state_space import AbstractStateSpaceModel, method_name
from .._feynman_kac.twisting.twisted import for_filtering
from .._inference.guards import state_space_model
from .._inference.scan import Rows, Start, prepare_rows, scan_rows
from .._numerics import random
from .data import plain
from .likelihood import Attempt, Length, ParticleLikelihood


class AbstractPrediction(ParticleLikelihood):
    """Scores each observation by particles that left the filter at an earlier step."""

    has_unbiased_likelihood = False  # pyright: ignore[reportAssignmentType]

    def check(self, model: Model) -> None:
        state_space_model(model, type(self).__name__)
        super().check(model)

    @abc.abstractmethod
    def _origins(self, contexts: Context, key: PRNGKeyArray) -> Bool[Array, " time"]:
        """The steps after which the running particles are replaced by the filter's."""

    @abc.abstractmethod
    def _score(
        self, model: AbstractStateSpaceModel, run: Particles, drawn: PyTree, y: PyTree, ctx: Context
    ) -> Float[Array, ""]:
        """A step's term, from the particles before its observation, and their draws of that."""

    def _finish(self, filtered: Array, ahead: Array, contexts: Context, length: Array) -> Array:
        # The first row has no earlier particles.
        return jnp.where(contexts.index == 0, filtered, ahead)

    def _run(
        self, model: Model, rows: Rows, length: Length, key: PRNGKeyArray, start: Start | None
    ) -> tuple[Attempt, Particles]:
        inner = state_space_model(model, type(self).__name__)
        pf = self._filter(for_filtering(model), rows[1])
        filter_key, origin_key, run_key = jr.split(key, 3)
        ys, contexts = prepare_rows(pf, *rows, length)
        draw_key = lambda state: random.fold_in(state.key, state.index)
        record = lambda x: (x.increment, own_particles(model, x.particles, draw_key(x)))
        last, (filtered, history) = scan_rows(
            pf, (ys, contexts), length, filter_key, self.checkpoint_steps, record, start
        )

        def step(run: Particles, row: PyTree) -> tuple[Particles, Array]:
            y, ctx, is_origin, fresh = row
            keys = random.split(random.fold_in(run_key, ctx.index), pf.num_particles)
            move = lambda x, key: _move(inner, x, y, ctx, key)
            moved, folded, drawn, (scores, later) = jax.vmap(move)(run.values, keys)
            run = dataclasses.replace(run, log_weights=add_score(run.log_weights, scores))
            score = self._score(inner, dataclasses.replace(run, values=moved), drawn, y, ctx)
            run = Particles(folded, add_score(run.log_weights, later), run.support)
            return jax.tree.map(lambda a, b: jnp.where(is_origin, a, b), fresh, run), score

        rest = ys, contexts, self._origins(contexts, origin_key), history
        first, rest = jax.tree.map(lambda x: x[0], history), jax.tree.map(lambda x: x[1:], rest)
        ahead = jnp.pad(jax.lax.scan(step, first, rest)[1], (1, 0)).astype(filtered.dtype)
        length = jnp.asarray(len(ahead), "int32") if length is None else length
        found = self._finish(filtered, ahead, contexts, length)
        found = jnp.where(contexts.index < length, found, 0)
        failed = ~jnp.isfinite(found)
        result = first_failure(last.result, fail_if(failed.any(), RESULTS.nan_from_model))
        failed_step = jnp.where(failed.any(), failed.argmax(), -1).astype("int32")
        failed_step = jnp.where(last.failed_step < 0, failed_step, last.failed_step)
        found = jnp.where(last.failed_step < 0, found, jnp.nan)
        return (found, result, failed_step), last.particles


def _move(
    model: AbstractStateSpaceModel, x: PyTree, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> PyTree:
    """A step that never sees `y`: the state, that state after its own draw of y, and the draw."""
    move_key, draw_key = random.split(key)
    method = method_name(model, "transition")
    x, score = trees.sample_scored(model.transition(x, ctx), move_key, method, like=x)
    drawn, later = observe(model, x, ctx, y, draw_key)
    folded = fold(model, x, jax.tree.map(lambda a, b: a.astype(b.dtype), drawn, y), ctx)
    return x, folded, drawn, (score, later if folded is not x else jnp.zeros_like(later))


class MultiStepLikelihood(AbstractPrediction):
    """An objective that scores predictions made from 1 to `horizon` steps ahead.

    The ordinary likelihood rewards only one-step predictions, and a model can do well at those
    while getting its slow dynamics wrong. Use this objective when longer forecasts matter.

    A copy of the filter's particles runs forward without seeing the data, and each observation is
    scored by its log-density under that copy. The copy is reset to the filter's particles every
    `horizon` steps, starting at a random offset. It costs about twice as much as the filter.

    **Arguments:**

    - `horizon`: the furthest ahead that a prediction is made, in steps. With `horizon=1`, this
        estimates the ordinary log-likelihood.
    - The other arguments are as in [`dsmc.ParticleLikelihood`][].
    """

    horizon: Count = eqx.field(kw_only=True, converter=plain)  # pyright: ignore[reportGeneralTypeIssues]

    def __check_init__(self):
        check_count("horizon", self.horizon)

    def _origins(self, contexts: Context, key: PRNGKeyArray) -> Bool[Array, " time"]:
        return contexts.index % self.horizon == jr.randint(key, (), 0, self.horizon, "int32")

    def _score(
        self, model: AbstractStateSpaceModel, run: Particles, drawn: PyTree, y: PyTree, ctx: Context
    ) -> Float[Array, ""]:
        densities = jax.vmap(lambda x: Bootstrap(model).log_observation(x, y, ctx))(run.values)
        return jax.nn.logsumexp(run.log_weights + densities.astype(run.log_weights.dtype))


class FreeRunError(AbstractPrediction):
    """An objective that scores a simulation driven only by the inputs, by its squared error.

    The filter runs on the first `warm_up` rows to estimate the state. The model then runs forward
    without seeing any more observations, and its mean prediction is compared with the data. System
    identification calls this the *simulation error*.

    The value is the negative of the squared error, so that larger is better. As the
    `validation_likelihood` of [`dsmc.fit`][], it makes the validation loss per time step equal to
    the mean squared error, summed over the elements of an observation.

    **Arguments:**

    - `warm_up`: how many rows at the start are filtered. They are not scored.
    - The other arguments are as in [`dsmc.ParticleLikelihood`][].
    """

    warm_up: Count = eqx.field(default=1, kw_only=True, converter=plain)  # pyright: ignore[reportGeneralTypeIssues]

    def __check_init__(self):
        check_count("warm_up", self.warm_up)

    def _origins(self, contexts: Context, key: PRNGKeyArray) -> Bool[Array, " time"]:
        if len(contexts.index) <= self.warm_up:
            raise ValueError(
                f"`warm_up` is {self.warm_up}, which leaves none of the {len(contexts.index)} rows "
                "to score. Lower it."
            )
        return contexts.index < self.warm_up

    def _score(
        self, model: AbstractStateSpaceModel, run: Particles, drawn: PyTree, y: PyTree, ctx: Context
    ) -> Float[Array, ""]:
        def squares(mean: Array, y: Array) -> Array:
            y = y.astype(mean.dtype)
            return jnp.sum((mean - jnp.where(jnp.isnan(y), mean, y)) ** 2)

        means = Particles(drawn, run.log_weights).mean
        return -jnp.stack(jax.tree.leaves(jax.tree.map(squares, means, y))).sum()

    def _finish(self, filtered: Array, ahead: Array, contexts: Context, length: Array) -> Array:
        # So that the sum over the number of rows is the mean over those that are scored.
        factor = length.astype(ahead.dtype) / jnp.maximum(length - self.warm_up, 1).astype(
            ahead.dtype
        )
        return jnp.where(contexts.index < self.warm_up, 0, factor * ahead)
