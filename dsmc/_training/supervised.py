"""Scores a filter's particles against true states."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Literal

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._core.checks import Count, check_choice, check_number, shapes
from .._core.particles import Particles, is_negligible, replace_negligible
from .._core.supports import AbstractSupport, Circular, is_fixed, map_supports
from .._feynman_kac.base import Model, checked_log
from .._resampling.base import AbstractResampler
from .likelihood import AbstractParticleLikelihood, LikelihoodRun, Segment

Loss = Literal["log_density", "squared_error"] | Callable[[Particles, PyTree], ArrayLike]

# Multiples of Scott's bandwidth, and their shares of the kernel. Narrow ones suit separate modes.
# The widest keep a filter that has lost the state from swamping the rest of a batch.
_WIDTHS = {1 / 16: 0.199, 1 / 4: 0.199, 1 / 2: 0.199, 1: 0.199, 4: 0.199, 32: 0.004, 512: 0.001}
# The share of a discrete element's kernel that lies on each wrong value.
_MISMATCH = 1e-4


class SupervisedLoss(AbstractParticleLikelihood):
    """An objective that scores each step's weighted particles against the true state.

    Pass it as the `likelihood` of [`dsmc.fit`][], with data whose [`dsmc.Series`][] have `states`.
    The loss is summed over the labelled steps. As with any likelihood, calling it gives the value
    to maximise, which is the negative of the loss.

    **Arguments:**

    - `loss`: how to score a step. Unlabelled elements are left out, and an angle's error wraps.
        - `"log_density"`: the negative log of the particles' kernel density at the true state. It
            rewards a filter for keeping several hypotheses, where the data allow several.
        - `"squared_error"`: the squared distance from the particles' mean to the true state.
        - A function `(particles, true_state)` that returns a scalar. It is called at steps with any
            label, and the other elements of `true_state` are NaN.
    - `likelihood_weight`: the negative log-likelihood is added with this weight.
    - `bandwidth`: the kernel's standard deviation, as one number or a PyTree like the state. To
        learn it, give a function that reads it from the model, such as `lambda model: model.width`.
        By default the kernel is a mixture of many widths, scaled to the spread of the particles.
    - The other arguments are as in [`dsmc.ParticleLikelihood`][].
    """

    loss: Loss = "log_density"
    likelihood_weight: float = 0.0
    bandwidth: PyTree = None

    def __init__(
        self,
        num_particles: Count,
        loss: Loss = "log_density",
        likelihood_weight: float = 0.0,
        resampler: AbstractResampler | None = None,
        *,
        bandwidth: PyTree = None,
        ess_threshold: float = 1.0,
        checkpoint_steps: bool = False,
    ):
        if not callable(loss):
            check_choice("loss", loss, ("log_density", "squared_error"), "a function")
        check_number("likelihood_weight", likelihood_weight, 0, ends="[)")
        if bandwidth is not None and loss != "log_density":
            raise ValueError("A `bandwidth` applies only to `loss='log_density'`. Leave it out.")
        super().__init__(int(num_particles), resampler, ess_threshold, checkpoint_steps)
        self.loss, self.likelihood_weight, self.bandwidth = loss, likelihood_weight, bandwidth

    def run(self, model: Model, segment: Segment, *, key: PRNGKeyArray) -> LikelihoodRun:
        if segment.states is None:
            raise ValueError("`SupervisedLoss` needs true states: `dsmc.Series(ys, states=...)`.")
        width = self.bandwidth
        width = width(model.state_space_model or model) if callable(width) else width

        def score(particles: Particles, index: Int[Array, ""]) -> Float[Array, ""]:
            # A particle of no weight may hold `inf`.
            values = replace_negligible(particles, is_negligible(particles.log_weights))
            particles = dataclasses.replace(particles, values=values)
            labels = jax.tree.map(lambda x: x[index], segment.states)
            truth = _like_the_state(labels, particles.mean)
            is_labelled = ~jnp.isnan(ravel_pytree(truth)[0])
            if callable(loss := self.loss):
                # With no label at all, its derivative would be NaN.
                fill = lambda label, mean: jnp.where(is_labelled.any(), label, mean + 1)
                found = checked_log(
                    loss(particles, jax.tree.map(fill, truth, particles.mean)), "loss"
                )
            elif loss == "squared_error":
                found = jnp.sum(_errors(particles, particles.mean, truth) ** 2)
            else:
                found = -_log_density(particles, truth, is_labelled, width)
            return jnp.where(is_labelled.any(), found, 0)

        run, losses = self.filter(model, segment, score, key=key)
        terms = -losses.astype(run.increments.dtype)
        if self.likelihood_weight:
            terms += self.likelihood_weight * run.increments
        return dataclasses.replace(run, increments=terms)


def _like_the_state(labels: PyTree, mean: PyTree) -> PyTree:
    """With NaN for each entry of a dict that has no labels."""
    if labels is None:
        return jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), mean)
    if isinstance(labels, Mapping) and isinstance(mean, Mapping) and labels.keys() <= mean.keys():
        return {name: _like_the_state(labels.get(name), x) for name, x in mean.items()}
    if shapes(labels) != shapes(mean):
        raise ValueError(
            f"A row of `states` has shape {shapes(labels)}, where the model's state has "
            f"{shapes(mean)}. Shape it as the state, with time first and NaN where it is unknown."
        )
    return jax.tree.map(lambda label, x: label.astype(x.dtype), labels, mean)


def _errors(particles: Particles, x: PyTree, truth: PyTree) -> Float[Array, " d"]:
    """One state less the truth, the short way round for an angle, and 0 where there is no label."""

    def error(support: AbstractSupport, x: Array, label: Array) -> Array:
        x, known = x.astype(label.dtype), jnp.nan_to_num(label)
        x = support.nearest(x, known) if isinstance(support, Circular) else x
        return jnp.where(jnp.isnan(label), 0, x - known)

    return ravel_pytree(map_supports(error, particles.support, x, truth))[0]


def _log_density(
    particles: Particles, truth: PyTree, is_labelled: Bool[Array, " d"], bandwidth: PyTree
) -> Float[Array, ""]:
    """Of a Gaussian kernel in each labelled element, or a nearly exact match in a discrete one."""
    errors = jax.vmap(lambda x: _errors(particles, x, truth))(particles.values)
    mark = lambda support, x: jnp.full(x.shape[1:], is_fixed(support))
    is_discrete = ravel_pytree(map_supports(mark, particles.support, particles.values))[0]
    is_real, n, dtype = is_labelled & ~is_discrete, particles.num_particles, errors.dtype
    size = is_real.sum(dtype=dtype)
    if bandwidth is None:
        # Without the weights, which may all lie on one particle.
        even = dataclasses.replace(particles, log_weights=jnp.zeros_like(particles.log_weights))
        least = (1e-3 * jnp.nan_to_num(ravel_pytree(truth)[0])) ** 2 + 1e-12
        scales = jnp.sqrt(ravel_pytree(even.variance)[0] + least) * n ** (-1 / (size + 4))
    else:
        spread = lambda width, part: jax.tree.map(lambda x: jnp.zeros_like(x) + width, part)
        scales = ravel_pytree(jax.tree.map(spread, bandwidth, truth))[0]
    scales = jnp.where(is_real, scales, 1)
    mixture = _WIDTHS if bandwidth is None else {1: 1}
    widths, shares = jnp.asarray([*mixture.items()], dtype).T[..., None]
    squares = jnp.sum((errors / scales[None]) ** 2, axis=1, where=is_real[None])
    misses = jnp.sum(is_discrete[None] & (errors != 0), axis=1, dtype=dtype)
    prior = particles.log_weights.astype(dtype) + math.log(_MISMATCH) * misses
    logits = prior[None] - squares[None] / (2 * widths**2) - size * jnp.log(widths)
    logits += jnp.log(shares)
    constant = jnp.sum(jnp.log(scales)) + size * math.log(2 * math.pi) / 2
    return jax.nn.logsumexp(logits) - constant
