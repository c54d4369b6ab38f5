from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.checks import check_choice, check_count, check_flag, check_number, typechecked
from .._core.context import Context
from .._core.errors import throw_if_failed
from .._core.particles import Particles
from .._core.results import RESULTS, fail_if
from .._numerics.whitening import whiten_diagonal
from .base import AbstractResampler, discount_gradient
from .flat import flatten_particles
from .sinkhorn import Problem, solve_implicit, solve_unrolled

_SOLVERS = {"implicit": solve_implicit, "unrolled": solve_unrolled}


class OptimalTransportResampler(AbstractResampler):
    """Differentiable resampling by entropy-regularised optimal transport.

    The Sinkhorn algorithm finds a transport plan from the weighted particles to the same particles
    with equal weights. Each particle then moves to the mean of the mass that the plan sends to it.

    It uses no randomness, is smooth in the parameters, and preserves the particles' mean. It
    shrinks their variance by a fraction of about εd/2 in d dimensions, however many particles there
    are, so the likelihood and the gradient are biased. Each Sinkhorn step takes O(N²d) time, and
    memory is O(Nd).

    If the algorithm does not converge, the filter fails with `RESULTS.resampler_not_converged`, and
    a direct call raises [`dsmc.FilterError`][].

    From Corenflos, Thornton, Deligiannidis and Doucet (2021).

    **Arguments:**

    - `epsilon`: ε, the strength of the entropy regularisation. A lower value gives less bias, but
        needs more Sinkhorn steps.
    - `relative`: whether the transport cost is independent of the state's units. If `True`, each
        coordinate is standardised, and the cost is the mean squared difference over coordinates. If
        `False`, it is the plain squared distance.
    - `gradient`: `"implicit"` differentiates the converged solution by a linear solve. `"unrolled"`
        differentiates through the Sinkhorn steps, and in `jax.shard_map` needs `check_vma=False`.
    - `tolerance`: stop when the plan misplaces less than this fraction of the mass.
    - `max_steps`: the maximum number of Sinkhorn steps.
    - `gradient_discount`: a factor in [0, 1] that multiplies the derivative at each resampling. A
        value below 1 trades noise for bias.
    """

    epsilon: float = 0.1
    relative: bool = True
    gradient: Literal["implicit", "unrolled"] = "implicit"
    tolerance: float = 1e-3
    max_steps: int = 2000
    gradient_discount: float = 1.0

    has_unbiased_likelihood = False
    has_consistent_gradient = False
    is_smooth = True
    copies_particles = False

    def __check_init__(self):
        check_number("epsilon", self.epsilon, 0, ends="()")
        check_flag("relative", self.relative)
        check_choice("gradient", self.gradient, _SOLVERS)
        check_number("tolerance", self.tolerance, 0, 1, "()")
        check_count("max_steps", self.max_steps)
        check_number("gradient_discount", self.gradient_discount, 0, 1)

    def __call__(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> Particles:
        return throw_if_failed(*self.attempt(particles, ctx, key=key))

    @eqx.filter_jit
    @typechecked
    def attempt(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> tuple[Particles, RESULTS]:
        x, log_weights, unflatten = flatten_particles(particles, self, ctx)
        origin = jax.lax.stop_gradient(x[jnp.argmax(log_weights)])[None]
        # Zero-weight particles give no mass but do receive it, so they need their own places.
        places = flatten_particles(particles, self, ctx, keep_negligible=True)[0]
        places = _without_outliers(places - origin, x - origin)
        problem = self._problem(places, log_weights, ctx)
        tolerance = float(self.tolerance)
        potential, error = _SOLVERS[self.gradient](problem, tolerance, int(self.max_steps))
        moved = origin + problem.over_sources(potential, x - origin)[0]

        # NaN that came in goes out again, and is no failure of the iteration.
        sound = jnp.isfinite(x).all() & jnp.isfinite(log_weights.max())
        result = fail_if(sound & ~(error <= tolerance), RESULTS.resampler_not_converged)
        return unflatten(discount_gradient(moved, self.gradient_discount)), result

    def _problem(
        self, places: Float[Array, "n d"], log_weights: Float[Array, " n"], ctx: Context | None
    ) -> Problem:
        """Of the squared distance only the cross term matters, so each side is centred alone."""
        n, d = places.shape
        weights = jnp.exp(log_weights)[:, None]
        gain = 2 / float(self.epsilon)
        if self.relative:
            places, _ = whiten_diagonal(places, jax.nn.log_softmax(jnp.zeros_like(log_weights)))
        targets = places - jnp.mean(places, axis=0, keepdims=True)
        sources = places - jnp.sum(weights * places, axis=0, keepdims=True)
        if self.relative:
            # Scaled by their own variance, sharply weighted particles lose no more of it than
            # others. The floor keeps the logits within float32's digits when one particle has the
            # mass.
            sources /= jnp.sqrt(jnp.sum(weights * sources**2, axis=0, keepdims=True) + 1 / n)
            gain /= d
        guess = -gain / 2 * jnp.sum(sources**2, axis=1)
        mesh = None if ctx is None else ctx.mesh
        return Problem(gain * targets, sources, log_weights, guess, mesh)


def _without_outliers(
    places: Float[Array, "n d"], live: Float[Array, "n d"]
) -> Float[Array, "n d"]:
    """Puts at 0 each zero-weight particle that is far enough off to set the others' scale."""
    distance = jnp.abs(jax.lax.stop_gradient(places))
    typical = jnp.nanmedian(jnp.where(jnp.isfinite(distance), distance, jnp.nan), axis=0)
    reach = 10 * jnp.maximum(typical, jnp.max(jnp.abs(live), axis=0))
    return jnp.where(distance <= reach[None], places, 0)
