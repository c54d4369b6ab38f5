import functools
import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.checks import check_choice, check_number, typechecked
from .._core.context import Context
from .._core.particles import Particles
from .._numerics import random
from .._numerics.attention import attend
from .._numerics.score import derivative_only
from .._numerics.whitening import whiten_diagonal, whiten_full
from .ancestors import SCHEMES, Scheme, take
from .base import AbstractResampler, derived, discount_gradient
from .flat import flatten_particles


class KernelResampler(AbstractResampler):
    """Draws new particles from a Gaussian kernel density estimate of the old ones.

    It copies particles, shrinks them towards their mean, and adds Gaussian noise. The shrinking
    offsets the noise, so the covariance is preserved (Liu and West, 2001). Each new weight carries
    the derivative of the kernel density at its particle.

    With the default settings, the likelihood and the gradient are consistent, but not unbiased. The
    likelihood takes O(N) time and the gradient O(N²), with memory linear in N.

    **Arguments:**

    - `bandwidth`: the size of the noise, as a fraction in (0, 1] of the particles' standard
        deviation. A smaller value blurs the distribution less, but gives a noisier gradient. The
        default is Silverman's rule, `(4 / ((d + 2) * N)) ** (1 / (d + 4))`.
    - `gradient`: how the derivative of the old particles' positions is passed on. With
        `"pathwise"`, it passes through the new positions. With `"score"`, it passes through the new
        weights (Younis and Sudderth, 2023). That is more stable on chaotic and multimodal models,
        but noisier if the process noise is small.
    - `gradient_discount`: a factor in [0, 1] that multiplies the derivative at each resampling. A
        value below 1 trades noise for bias.
    - `scheme`: how to choose the ancestors: `"systematic"`, `"stratified"`, `"residual"` or
        `"multinomial"`.
    """

    bandwidth: float | None = None
    gradient: Literal["pathwise", "score"] = "pathwise"
    gradient_discount: float = 1.0
    scheme: Scheme = "systematic"

    has_unbiased_likelihood = False
    is_smooth = False
    copies_particles = False

    @derived
    def has_consistent_gradient(self) -> bool:
        return self.gradient_discount == 1 and self.bandwidth is None

    def __check_init__(self):
        if self.bandwidth is not None:
            check_number("bandwidth", self.bandwidth, 0, 1, "(]")
        check_choice("gradient", self.gradient, ("pathwise", "score"))
        check_number("gradient_discount", self.gradient_discount, 0, 1)
        check_choice("scheme", self.scheme, SCHEMES)

    @eqx.filter_jit
    @typechecked
    def __call__(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> Particles:
        x, log_weights, unflatten = flatten_particles(particles, self, ctx)
        n, d = x.shape
        whiten = whiten_full if n >= 8 * d else whiten_diagonal
        z, restore = whiten(x, log_weights)
        bandwidth = _silverman(n, d) if self.bandwidth is None else float(self.bandwidth)
        centres = math.sqrt(1 - bandwidth**2) * z

        choice_key, jitter_key = random.split(key)
        copies = take(centres, SCHEMES[self.scheme](log_weights, choice_key))
        u = copies + bandwidth * random.normal(jitter_key, z.shape, z.dtype)
        moved = restore(u)

        mesh = None if ctx is None else ctx.mesh
        score = functools.partial(_score, log_weights=log_weights, bandwidth=bandwidth, mesh=mesh)
        if self.gradient == "pathwise":
            scores = score(*jax.lax.stop_gradient((u, centres)))
        else:
            fixed = jax.lax.stop_gradient(moved)
            # Joined to the particle set with no weight, the fixed draws get its moving coordinates.
            weightless = jnp.pad(log_weights, (0, n), constant_values=-jnp.inf)
            scores = score(whiten(jnp.concatenate([x, fixed]), weightless)[0][n:], centres)
            # Normalising supplies the Jacobian's term, which all particles share.
            scores -= derivative_only(jax.nn.logsumexp(scores))
            # A coordinate of variance 0 has no density, so its derivative must stay in its value.
            moved = jnp.where(jnp.all(x == x[:1], axis=0, keepdims=True), moved, fixed)

        moved, scores = discount_gradient((moved, scores), self.gradient_discount)
        new = unflatten(moved)
        return Particles(new.values, new.log_weights + scores.astype(new.log_weights.dtype))


def _score(
    u: Array, centres: Array, *, log_weights: Array, bandwidth: float, mesh: Mesh | None
) -> Float[Array, " n"]:
    """Zero, with the derivative of the kernel estimate's log-density at each row of `u`."""
    exponent = lambda points: -jnp.sum(points**2, axis=1) / (2 * bandwidth**2)
    bias = log_weights + exponent(centres)
    _, log_sums = attend(u / bandwidth**2, centres, bias, centres[:, :0], mesh=mesh)
    return derivative_only(log_sums + exponent(u))


def _silverman(n: int, d: int) -> float:
    return min((4 / ((d + 2) * n)) ** (1 / (d + 4)), 1.0)
