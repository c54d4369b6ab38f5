"""Objectives that let the model run ahead of the data, so that its slow dynamics must be right."""

import abc
import dataclasses

import jax
import jax.numpy as jnp
import jax.random as jr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._core.checks import check_count
from .._core.context import Context
from .._core.particles import Particles
from .._distributions.score import add_score
from .._feynman_kac.base import Model
from .._feynman_kac.bootstrap import Bootstrap
from .._feynman_kac.observing import fold, observe
from .._feynman_kac.state_space import AbstractStateSpaceModel, draw_state
from .._inference.guards import state_space_model, without_future
from .._numerics import random
from .data import count_field
from .likelihood import AbstractParticleLikelihood, Increments, LikelihoodRun, Segment


class AbstractPrediction(AbstractParticleLikelihood):
    """Scores each observation by particles that left the filter at an earlier step."""

    def check(self, model: Model) -> None:
        state_space_model(model, type(self).__name__)
        super().check(without_future(model, type(self).__name__))

    @abc.abstractmethod
    def _origins(self, contexts: Context, key: PRNGKeyArray) -> Bool[Array, " time"]:
        """The steps after which the running particles are replaced by the filter's."""

    @abc.abstractmethod
    def _score(
        self, model: AbstractStateSpaceModel, run: Particles, drawn: PyTree, y: PyTree, ctx: Context
    ) -> Array:
        """From the particles before a step's observation, and their draws of that."""

    @abc.abstractmethod
    def _terms(self, filtered: Increments, scores: Array, segment: Segment) -> Increments:
        """From the filter's increments, and the scores of every row but the first."""

    def run(self, model: Model, segment: Segment, *, key: PRNGKeyArray) -> LikelihoodRun:
        inner = state_space_model(model, type(self).__name__)
        filter_key, origin_key, run_key = jr.split(key, 3)
        found, history = self.filter(model, segment, lambda own, _: own, key=filter_key)

        def step(run: Particles, row: PyTree) -> tuple[Particles, Array]:
            y, ctx, is_origin, fresh = row
            keys = random.split(random.fold_in(run_key, ctx.index), self.num_particles)
            move = lambda x, key: _move(inner, x, y, ctx, key)
            moved, folded, drawn, (scores, later) = jax.vmap(move)(run.values, keys)
            run = dataclasses.replace(run, log_weights=add_score(run.log_weights, scores))
            score = self._score(inner, dataclasses.replace(run, values=moved), drawn, y, ctx)
            run = Particles(folded, add_score(run.log_weights, later), run.support)
            return jax.tree.map(lambda a, b: jnp.where(is_origin, a, b), fresh, run), score

        rest = segment.ys, segment.contexts, self._origins(segment.contexts, origin_key), history
        first, rest = jax.tree.map(lambda x: x[0], history), jax.tree.map(lambda x: x[1:], rest)
        scores = jax.lax.scan(step, first, rest)[1].astype(found.increments.dtype)
        return dataclasses.replace(found, increments=self._terms(found.increments, scores, segment))


def _move(
    model: AbstractStateSpaceModel, x: PyTree, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> PyTree:
    """A step that never sees `y`: the state, that state after its own draw of y, and the draw."""
    move_key, draw_key = random.split(key)
    x, score = draw_state(model, x, ctx, move_key)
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

    horizon: int = count_field(kw_only=True)

    def __check_init__(self):
        check_count("horizon", self.horizon)

    def _origins(self, contexts: Context, key: PRNGKeyArray) -> Bool[Array, " time"]:
        return contexts.index % self.horizon == jr.randint(key, (), 0, self.horizon, "int32")

    def _score(
        self, model: AbstractStateSpaceModel, run: Particles, drawn: PyTree, y: PyTree, ctx: Context
    ) -> Float[Array, ""]:
        densities = jax.vmap(lambda x: Bootstrap(model).log_observation(x, y, ctx))(run.values)
        return jax.nn.logsumexp(run.log_weights + densities.astype(run.log_weights.dtype))

    def _terms(self, filtered: Increments, scores: Array, segment: Segment) -> Increments:
        return jnp.concatenate([filtered[:1], scores])


class FreeRunError(AbstractPrediction):
    """An objective that scores a simulation driven only by the inputs, by its squared error.

    The filter runs on the first `warm_up` rows to estimate the state. The model then runs forward
    without seeing any more observations, and its mean prediction is compared with the data. System
    identification calls this the *simulation error*.

    The value is the negative of the squared error, so that larger is better. As the
    `validation_likelihood` of [`dsmc.fit`][], it makes the validation loss per time step equal to
    the mean squared error, summed over the elements of an observation. Each element's mean is over
    the rows in which it is not missing.

    **Arguments:**

    - `warm_up`: how many rows at the start are filtered. They are not scored.
    - The other arguments are as in [`dsmc.ParticleLikelihood`][].
    """

    warm_up: int = count_field(default=1, kw_only=True)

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
    ) -> Float[Array, " elements"]:
        def squares(mean: Array, y: Array) -> Array:
            y = y.astype(mean.dtype)
            return (mean - jnp.where(jnp.isnan(y), mean, y)) ** 2

        return ravel_pytree(jax.tree.map(squares, Particles(drawn, run.log_weights).mean, y))[0]

    def _terms(self, filtered: Increments, scores: Array, segment: Segment) -> Increments:
        index = segment.contexts.index
        length = jnp.asarray(len(index) if segment.length is None else segment.length, "int32")
        missing = jax.vmap(lambda y: ravel_pytree(jax.tree.map(jnp.isnan, y))[0])(segment.ys)
        scored = (~missing & ((self.warm_up <= index) & (index < length))[:, None])[1:]
        # So that the sum over the number of rows is the mean over those that are scored.
        counts = jnp.maximum(scored.sum(axis=0, keepdims=True), 1).astype(scores.dtype)
        means = jnp.where(scored, scores, 0) / counts
        return jnp.pad(-length.astype(scores.dtype) * means.sum(axis=1), (1, 0))
