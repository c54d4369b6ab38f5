import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._core.context import Context
from ..._core.errors import warn_if
from ..._core.particles import Particles, replace_negligible
from ..._core.series import float_dtype
from ..._core.warnings import ConvergenceWarning
from ..._distributions.gaussians import Gaussian, unflatten
from ..._numerics import random
from ..._numerics.fixed_point import follow
from ..._numerics.score import held_fixed
from ..base import CloudMove, Model, Move
from ..bootstrap import AbstractStateSpaceFilter, Bootstrap
from ..held import hold
from ..state_space import AbstractStateSpaceModel
from .chain import Chain, gaussian_initial, gaussian_transition
from .guess import improve, search
from .pilot import judge
from .quadratic import Quadratic, twist

FELL_BACK = "`Twisted` fell back to the bootstrap filter"


class _Preview(NamedTuple):
    """A step's quadratics: for its observation, for all from it on, and for an earlier start."""

    now: Quadratic
    ahead: Quadratic
    before: Quadratic | None


class Twisted(AbstractStateSpaceFilter):
    """A filter that steers the particles towards all future observations, and not just the next.

    Before filtering, it fits a Gaussian approximation to the likelihood of the future observations,
    as a function of each step's state. It uses that both to propose and to resample particles, and
    corrects the weights to match. This can greatly reduce the noise in the likelihood and its
    gradient. The likelihood stays unbiased if the resampler's is, and on a linear Gaussian model a
    single particle gives it exactly.

    The transition must be Gaussian. Its mean and covariance may depend on the state in any way, and
    the covariance may be singular. The observation may have any density that is smooth in the
    state. For a state with d elements, the approximation takes O(d³) time per step, whatever the
    number of particles.

    The approximation is first tested with two small filters. If it misses a second mode, or does no
    better than the bootstrap filter, `Twisted` falls back to the bootstrap filter and gives a
    [`dsmc.ConvergenceWarning`][]. Expect that on chaotic and multimodal models.

    From Guarniero, Johansen and Lee (2017) and Heng, Bishop, Deligiannidis and Doucet (2020).

    **Arguments:**

    - `model`: a state-space model.
    """

    model: AbstractStateSpaceModel
    _most_numbers: int | None = eqx.field(default=None, kw_only=True, static=True, repr=False)
    _sees_future: bool = eqx.field(default=True, kw_only=True, static=True, repr=False)

    def preview_series(self, ys: PyTree, contexts: Context, length: Int[Array, ""]) -> PyTree:
        chain = Chain(self.model, ys, contexts, length)
        if self._most_numbers and len(contexts.index) * chain.state_size**2 > self._most_numbers:
            raise TypeError("Its guess would be slow on so long a series of so large a state.")
        fixed = held_fixed(chain)
        marginals, guess, converged = search(fixed)
        misses_mode, is_worse = judge(fixed, guess)

        def with_derivative() -> tuple[Quadratic, Quadratic]:
            moving = follow(lambda old: improve(chain, old).marginals, marginals)
            moving = jax.tree.map(lambda a, b: jnp.where(converged, a, b), moving, marginals)
            return improve(chain, moving)[:2]

        unused = misses_mode | is_worse
        now, ahead = jax.lax.cond(unused, lambda: (guess.flattened(),) * 2, with_derivative)
        rows = lambda psi, at: jax.tree.map(lambda x: x[at], psi)
        before = rows(ahead, slice(-1)) if chain.lead else None
        now, ahead = rows((now, ahead), slice(chain.lead, None))
        preview = _Preview(now, ahead, before)
        return warn_if(preview, unused, _not_used, misses_mode)

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        prior, like = gaussian_initial(self.model, ctx)
        if prior is None:
            return Bootstrap(self.model).init(y, ctx, key=key)
        return self._weigh(None, *_draw(prior, self._psi(ctx), like, key), y, ctx)

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        drawn = _draw(gaussian_transition(self.model, x, ctx), self._psi(ctx), x, key)
        return self._weigh(x, *drawn, y, ctx)

    def _weigh(self, last: PyTree, x: PyTree, log_ratio: Array, y: PyTree, ctx: Context) -> Move:
        if ctx._by_density:
            prior = self.model.initial(ctx) if last is None else self.model.transition(last, ctx)
            x, log_ratio = hold(prior, x, log_ratio, type(self.model).__name__)
        return x, log_ratio + self.log_observation(x, y, ctx).astype(log_ratio.dtype)

    def before_resampling(self, particles: Particles, y: PyTree, ctx: Context) -> Particles:
        tilted = self._tilted(particles, ctx)
        return Particles(particles.values, jax.nn.log_softmax(tilted))

    def step_cloud(
        self,
        ancestors: Particles,
        previous: Particles,
        y: PyTree,
        ctx: Context,
        *,
        key: PRNGKeyArray,
    ) -> CloudMove:
        x, log_potentials = super().step_cloud(ancestors, previous, y, ctx, key=key)
        # The look-ahead is divided out again, so the weights are those of the model's own filter.
        log_mean = jax.nn.logsumexp(self._tilted(previous, ctx))
        tilts = self._tilts(ancestors.values, ctx).astype(log_mean.dtype)
        return x, log_potentials.astype(log_mean.dtype) - (tilts - log_mean)

    def _tilts(self, values: PyTree, ctx: Context) -> Float[Array, " n"]:
        """The log of each state's guessed probability of the observations from this step on."""
        one = lambda x: twist(gaussian_transition(self.model, x, ctx), self._psi(ctx)).log_mean
        return jax.vmap(one)(values)

    def _tilted(self, cloud: Particles, ctx: Context) -> Float[Array, " n"]:
        values = replace_negligible(cloud, cloud.log_weights == -jnp.inf)
        return cloud.log_weights + self._tilts(values, ctx).astype(cloud.log_weights.dtype)

    def _psi(self, ctx: Context) -> Quadratic:
        preview = ctx.preview(self)
        return preview.ahead if self._sees_future else preview.now

    def _init_unobserved(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        prior, like = gaussian_initial(self.model, ctx)
        if prior is None or not self._sees_future:
            return super()._init_unobserved(y, ctx, num_particles, key=key)
        draw = lambda key: _draw(prior, ctx.preview(self).before, like, key)
        x, log_ratios = jax.vmap(draw)(random.split(key, num_particles))
        return x, log_ratios.astype(float_dtype(ctx.time, x))


def for_filtering(model: Model) -> Model:
    """`model`, with no particle steered by a later observation. If none is, `model` itself.

    Twisted particles lie where the smoother needs them, and few may be where the filter does.
    """
    looks_ahead = lambda node: isinstance(node, Twisted) and node._sees_future
    if not any(map(looks_ahead, jax.tree.leaves(model, is_leaf=looks_ahead))):
        return model
    one = lambda node: dataclasses.replace(node, _sees_future=False) if looks_ahead(node) else node
    return jax.tree.map(one, model, is_leaf=looks_ahead)


def _draw(prior: Gaussian, psi: Quadratic, like: PyTree, key: PRNGKeyArray) -> tuple[PyTree, Array]:
    x, log_ratio = twist(prior, psi).draw(random.normal(key, prior.loc.shape, prior.loc.dtype))
    return unflatten(x, like), log_ratio


def _not_used(misses_mode: Bool[np.ndarray, ""]) -> ConvergenceWarning:
    cause = (
        "the observations leave the state with more than one mode, and a Gaussian guess covers one"
        if misses_mode
        else "its Gaussian guess did no better in a trial, as happens under chaos or several modes"
    )
    return ConvergenceWarning(
        f"{FELL_BACK}, because {cause}. Use as many particles as that filter needs. To save the "
        "guess's time, filter the model without `Twisted`."
    )
