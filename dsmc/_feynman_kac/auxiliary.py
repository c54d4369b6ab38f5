import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._core.checks import shapes
from .._core.context import Context
from .._core.particles import Particles, replace_negligible
from .._numerics import random
from .._numerics.score import held_fixed
from .base import AbstractFeynmanKac, CloudMove
from .missing import fill_missing
from .state_space import AbstractStateSpaceModel
from .wrapper import AbstractWrapper

_TRIAL_MOVES = 8


class Auxiliary(AbstractWrapper):
    """The auxiliary particle filter: resampling favours particles that suit the next observation.

    Before resampling, each weight is multiplied by a look-ahead factor that approximates the
    probability of the next observation. The factor is divided out after the move, so the filter
    estimates the same likelihood and moments as the wrapped model. It helps most when the process
    noise is small compared with the uncertainty about the state.

    The filter's `ess_threshold` applies to the weights that include the look-ahead.

    From Pitt and Shephard (1999).

    **Arguments:**

    - `model`: a Feynman–Kac model or a state-space model.
    - `look_ahead`: a function `(x, y, ctx)` that approximates log p(y | x), where `x` is the
        previous state and `y` is the new observation. An approximation that is too broad is safer
        than one that is too narrow. It is skipped at any step with a missing value, so it never
        receives NaN.

    Without a `look_ahead`, each particle makes 8 trial moves, and the factor is the mean of their
    potentials. That factor is normalised and averaged with 1, so that dividing by a poor guess can
    at most double a weight.
    """

    model: AbstractFeynmanKac | AbstractStateSpaceModel
    look_ahead: Callable[[PyTree, PyTree, Context], ArrayLike] | None = None
    keeps_likelihood = True
    suits_marginal = True  # pyright: ignore[reportIncompatibleMethodOverride, reportAssignmentType]  # pyright: ignore[reportAssignmentType]
    _sampler_fields = ("look_ahead",)

    def __check_init__(self):
        if self.look_ahead is not None and not callable(self.look_ahead):
            raise TypeError(
                "`look_ahead` must be a function `(x, y, ctx)` that gives a log-density, not "
                f"{type(self.look_ahead).__name__}."
            )

    def before_resampling(self, particles: Particles, y: PyTree, ctx: Context) -> Particles:
        particles = self._inner().before_resampling(particles, y, ctx)
        log_auxiliary = self._auxiliary_weight(particles, y, ctx)(_finite_values(particles))
        return Particles(particles.values, particles.log_weights + log_auxiliary)

    def step_cloud(
        self,
        ancestors: Particles,
        previous: Particles,
        y: PyTree,
        ctx: Context,
        *,
        key: PRNGKeyArray,
    ) -> CloudMove:
        inner = self._inner()
        x, log_potentials = inner.step_cloud(ancestors, previous, y, ctx, key=key)
        # Evaluated afresh, since a resampler may have moved the particles.
        auxiliary_weight = self._auxiliary_weight(inner.before_resampling(previous, y, ctx), y, ctx)
        log_auxiliary = auxiliary_weight(ancestors.values)
        corrected = log_potentials.astype(log_auxiliary.dtype) - log_auxiliary
        return x, jnp.where(log_auxiliary == -jnp.inf, -jnp.inf, corrected)

    def _auxiliary_weight(
        self, cloud: Particles, y: PyTree, ctx: Context
    ) -> Callable[[PyTree], Array]:
        """A function from states to log-factors, which average to 1 over the particle set."""

        # `Marginal` supplies the whole derivative, so the look-ahead must add none.
        fix = held_fixed if self.supplies_gradient else lambda tree: tree
        own, y, ctx = fix((self, y, ctx))

        def guess(values: PyTree) -> Float[Array, " n"]:
            one = own._by_trial if self.look_ahead is None else own._as_given
            guesses = jax.vmap(lambda x: one(x, y, ctx))(fix(values))
            return fix(guesses.astype(cloud.log_weights.dtype))

        log_mean = _log_sum(cloud.log_weights + guess(_finite_values(cloud)))

        def auxiliary_weight(values: PyTree) -> Float[Array, " n"]:
            # If no particle has any promise, the move itself decides.
            relative = jnp.where(log_mean == -jnp.inf, 0, guess(values) - log_mean)
            if self.look_ahead is None:
                return jax.nn.softplus(relative) - math.log(2)
            return relative

        return auxiliary_weight

    def _by_trial(self, x: PyTree, y: PyTree, ctx: Context) -> Float[Array, ""]:
        # All particles share the keys, which makes this a smooth function of `x` alone.
        keys = random.split(random.fold_in(jr.key(0), ctx.index), _TRIAL_MOVES)
        trial = lambda key: jnp.asarray(self._inner().step(x, y, ctx, key=key)[1], ctx.time.dtype)
        return _log_sum(jax.vmap(trial)(keys))

    def _as_given(self, x: PyTree, y: PyTree, ctx: Context) -> Float[Array, ""]:
        is_missing, filled = fill_missing(y)

        def guess() -> Float[Array, ""]:
            value = self.look_ahead(x, filled, ctx)  # pyright: ignore[reportOptionalCall]
            if shapes(value) != ():
                raise ValueError(
                    f"`look_ahead` returned a value of shape {shapes(value)}; expected (). "
                    "Give a log-density, summed over the elements of the observation."
                )
            return jnp.asarray(value, ctx.time.dtype)

        return jax.lax.cond(is_missing, lambda: jnp.zeros_like(ctx.time), guess)


def _finite_values(cloud: Particles) -> PyTree:
    return replace_negligible(cloud, cloud.log_weights == -jnp.inf)


def _log_sum(terms: Float[Array, " n"]) -> Float[Array, ""]:
    """As `logsumexp`, but with a derivative of 0 in place of NaN when every term is `-inf`."""
    empty = jnp.all(terms == -jnp.inf)
    return jnp.where(empty, -jnp.inf, logsumexp(jnp.where(empty, 0, terms)))
