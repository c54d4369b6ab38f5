import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._core.context import Context
from ..._core.errors import warn_if
from ..._core.loops import varying_with
from ..._core.series import float_dtype
from ..._core.warnings import ConvergenceWarning
from ..._distributions.gaussians import Gaussian, unflatten
from ..._numerics import random
from ..._numerics.fixed_point import follow
from ..._numerics.score import held_fixed
from ..base import CloudMove, Move
from ..bootstrap import AbstractStateSpaceFilter, Bootstrap
from ..held import hold
from ..state_space import AbstractStateSpaceModel, prior_of
from .chain import Chain, gaussian_initial, gaussian_transition
from .guess import Marginals, improve, search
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
    [`dsmc.ConvergenceWarning`][]. Expect that on a model with several modes.

    From Guarniero, Johansen and Lee (2017) and Heng, Bishop, Deligiannidis and Doucet (2020).

    **Arguments:**

    - `model`: a state-space model.
    - `sees_future`: if `False`, each step is steered towards its own observation only.
    """

    model: AbstractStateSpaceModel
    _most_numbers: int | None = eqx.field(default=None, kw_only=True, static=True, repr=False)
    sees_future: bool = eqx.field(default=True, kw_only=True, static=True)

    def preview_series(self, ys: PyTree, contexts: Context, length: Int[Array, ""]) -> PyTree:
        chain = Chain(self.model, *varying_with((ys, contexts, length), self))
        if self._most_numbers and len(contexts.index) * chain.state_size**2 > self._most_numbers:
            raise TypeError("Its guess would be slow on so long a series of so large a state.")
        fixed = held_fixed(chain)
        marginals, guess, converged = search(fixed)
        misses_mode, is_worse = judge(fixed, guess)

        def round_(old: Marginals) -> tuple[Marginals, tuple[Quadratic, Quadratic]]:
            # A guess that has not converged is no fixed point, so it gets no derivative.
            free = lambda new: jax.tree.map(lambda a, b: jnp.where(converged, a, b), new, marginals)
            found = improve(chain, free(old))
            return free(found.marginals), found[:2]

        unused, flat = misses_mode | is_worse, lambda: (guess.flattened(),) * 2
        now, ahead = jax.lax.cond(unused, flat, lambda: follow(round_, marginals))
        rows = lambda psi, at: jax.tree.map(lambda x: x[at], psi)
        before = rows(ahead, slice(-1)) if chain.lead else None
        now, ahead = rows((now, ahead), slice(chain.lead, None))
        preview = _Preview(now, ahead, before)
        return warn_if(preview, unused, _not_used, misses_mode) if contexts.may_warn else preview

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        prior, like = gaussian_initial(self.model, ctx)
        if prior is None:
            return Bootstrap(self.model).init(y, ctx, key=key)
        return self._weigh(None, *_draw(prior, self._psi(ctx), like, key), y, ctx)

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        drawn = _draw(gaussian_transition(self.model, x, ctx), self._psi(ctx), x, key)
        return self._weigh(x, *drawn, y, ctx)

    def log_tilt(self, x: PyTree, y: PyTree, ctx: Context) -> Float[Array, ""]:
        return twist(gaussian_transition(self.model, x, ctx), self._psi(ctx)).log_mean

    def init_unobserved(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        prior, like = gaussian_initial(self.model, ctx)
        if prior is None or not self.sees_future:
            return super().init_unobserved(y, ctx, num_particles, key=key)
        draw = lambda key: _draw(prior, ctx.preview(self).before, like, key)
        x, log_ratios = jax.vmap(draw)(random.split(key, num_particles))
        return x, log_ratios.astype(float_dtype(ctx.time, x))

    def for_filtering(self) -> "Twisted":
        return dataclasses.replace(self, sees_future=False)

    def _weigh(self, last: PyTree, x: PyTree, log_ratio: Array, y: PyTree, ctx: Context) -> Move:
        if ctx.by_density:
            prior, method = prior_of(self.model, last, ctx)
            x, log_ratio = hold(prior, x, log_ratio, method)
        return x, log_ratio + self.log_observation(x, y, ctx).astype(log_ratio.dtype)

    def _psi(self, ctx: Context) -> Quadratic:
        preview = ctx.preview(self)
        return preview.ahead if self.sees_future else preview.now


def _draw(prior: Gaussian, psi: Quadratic, like: PyTree, key: PRNGKeyArray) -> tuple[PyTree, Array]:
    x, log_ratio = twist(prior, psi).draw(random.normal(key, prior.loc.shape, prior.loc.dtype))
    return unflatten(x, like), log_ratio


def _not_used(misses_mode: Bool[np.ndarray, ""]) -> ConvergenceWarning:
    cause = (
        "the observations leave the state with more than one mode, and a Gaussian guess covers one"
        if misses_mode
        else "its Gaussian guess did no better in a trial, as happens far from a Gaussian"
    )
    return ConvergenceWarning(
        f"{FELL_BACK}, because {cause}. Use as many particles as that filter needs. To save the "
        "guess's time, filter the model without `Twisted`."
    )
