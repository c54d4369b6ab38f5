"""Algorithm 1 of Andersson and Zhao (2025) in full: any reference with a known transition."""

from collections.abc import Callable

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from ...._core.checks import check_number
from ...._core.context import Context
from ...._distributions import trees
from ...._distributions.base import Distribution
from ...._numerics import random
from ...._numerics.blocks import map_rows
from ...._numerics.whitening import Whitened
from ..ensemble import Ensemble
from ..noise import brownian_path, noise_term
from ..process import AbstractProcess
from ..schedule import Clock, Schedule
from ..semilinear import Time
from .base import AbstractReference


class LangevinReference(AbstractReference):
    """A general reference π, reached by the Langevin diffusion dX = b² ∇log π(X) dt + √2 b dW.

    This is the general form of Algorithm 1 in Andersson and Zhao (2025). You must know the
    diffusion's transition distribution. Use it as `DiffusionResampler.paper(reference=...)`, since
    it does not work with the default settings.

    It cannot use the fast routine for Gaussian scores, so it is several times slower than the other
    references. Its memory is still linear in the number of particles.

    **Arguments:**

    - `score`: a function that returns ∇log π(x) for one flattened state `x`.
    - `sample`: a function that takes a key, and returns one draw from π.
    - `transition`: a function `(x, t)` that returns the distribution of X(t) given X(0) = x, for
        b = 1. The distribution must have a `log_prob`.
    - `diffusion`: the coefficient b. It only rescales time, so `transition` is called with b²t.
    """

    score: Callable[[Float[Array, " d"]], Float[Array, " d"]]
    sample: Callable[[PRNGKeyArray], Float[Array, " d"]]
    transition: Callable[[Float[Array, " d"], Float[Array, ""]], Distribution]
    diffusion: float = 1.0

    def __check_init__(self):
        check_number("diffusion", self.diffusion, 0, ends="()")

    def whiten(
        self, x: Float[Array, "n d"], log_weights: Float[Array, " n"], ctx: Context | None
    ) -> Whitened:
        return x, lambda u: u

    def process(self, ensemble: Ensemble) -> AbstractProcess:
        return _Langevin(self, ensemble)


class _Langevin(AbstractProcess):
    reference: LangevinReference
    ensemble: Ensemble

    def reverse(self, schedule: Schedule, key: PRNGKeyArray) -> Float[Array, "n d"]:
        reference, z = self.reference, self.ensemble.z
        key, noise_key = random.split(key)
        start = jax.vmap(reference.sample)(random.split(key, len(z)))
        if start.size != z.size:
            raise ValueError(
                f"The reference's `sample` returned shape {start.shape[1:]}; "
                f"expected {z.shape[1:]}."
            )
        multiple = 2 if schedule.stochastic else 1
        terms = dfx.ODETerm(_Drift(reference, self.ensemble, schedule.clock, multiple))
        if schedule.stochastic:
            noise = noise_term(2**0.5 * reference.diffusion, brownian_path(schedule, z, noise_key))
            terms = dfx.MultiTerm(terms, noise)
        return schedule.solve(terms, start.reshape(z.shape).astype(z.dtype))


class _Drift(eqx.Module):
    reference: LangevinReference
    ensemble: Ensemble
    clock: Clock
    multiple: int = eqx.field(static=True)

    def __call__(self, t: Time, u: Float[Array, "n d"], args: None) -> Float[Array, "n d"]:
        rate = self.reference.diffusion**2
        arrays, rest = eqx.partition(self.reference.transition, eqx.is_array)

        def log_density(point: Array, shared: tuple) -> Array:
            z, log_weights, t, arrays = shared
            transition = eqx.combine(arrays, rest)
            one = lambda start: trees.log_density(transition(start, t), point, "transition")
            return logsumexp(log_weights + jax.vmap(one)(z).astype(u.dtype))

        shared = self.ensemble.z, self.ensemble.log_weights, rate * self.clock(t, u), arrays
        score = map_rows(jax.grad(log_density), u, shared, mesh=self.ensemble.mesh)
        pull = jnp.asarray(jax.vmap(self.reference.score)(u), u.dtype)
        return rate * (self.multiple * score - pull)
