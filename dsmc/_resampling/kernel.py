import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._core import random
from .._core.attention import attend
from .._core.checks import check_choice, check_number, typechecked
from .._core.context import Context
from .._core.particles import Particles
from .._core.score import derivative_only
from .ancestors import take
from .base import AbstractResampler, discount_gradient
from .flat import flatten_cloud
from .schemes import SCHEMES
from .whitening import whiten_auto


class KernelResampler(AbstractResampler):
    """Copies particles and jitters them: draws from a Gaussian kernel estimate of the cloud.

    The copies are first shrunk towards the mean, so the cloud keeps its covariance (Liu and West,
    2001). The derivative of the mean and covariance passes through the new values. That of the
    cloud's remaining shape passes through the new weights, as the score of the kernel estimate
    (Younis and Sudderth, 2023). The likelihood is consistent, not unbiased. A value takes O(N)
    time and a gradient O(N²), in memory linear in N.

    **Arguments:**

    - `bandwidth`: in (0, 1]. The jitter, as a share of the cloud's spread. Less blurs less, and
        gives a noisier gradient. The default is Silverman's, (4 / ((d + 2) N))^(1 / (d + 4)).
    - `gradient_discount`: in [0, 1]. Scales the derivative through each resampling.
    - `scheme`: `"systematic"`, `"stratified"`, `"residual"` or `"multinomial"`.
    """

    bandwidth: float | None = None
    gradient_discount: float = 1.0
    scheme: str = "systematic"

    def __check_init__(self):
        if self.bandwidth is not None:
            check_number("bandwidth", self.bandwidth, 0, 1, "(]")
        check_number("gradient_discount", self.gradient_discount, 0, 1)
        check_choice("scheme", self.scheme, SCHEMES)

    @typechecked
    def __call__(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> Particles:
        return self._resample(particles, ctx, key)

    @eqx.filter_jit
    def _resample(self, particles: Particles, ctx: Context | None, key: PRNGKeyArray) -> Particles:
        x, log_weights, unflatten = flatten_cloud(particles, self)
        z, restore = whiten_auto(x, log_weights)
        bandwidth = _silverman(*x.shape) if self.bandwidth is None else float(self.bandwidth)
        centres = math.sqrt(1 - bandwidth**2) * z

        choice_key, jitter_key = random.split(key)
        copies = take(centres, SCHEMES[self.scheme](log_weights, choice_key))
        u = jax.lax.stop_gradient(copies + bandwidth * random.normal(jitter_key, z.shape, z.dtype))

        # The kernel estimate's log-density at u, but for terms that have no derivative.
        bias = log_weights - jnp.sum(centres**2, axis=1) / (2 * bandwidth**2)
        mesh = None if ctx is None else ctx.mesh
        _, log_density = attend(u / bandwidth**2, centres, bias, z[:, :0], mesh=mesh)

        moved, score = discount_gradient(
            (restore(u), derivative_only(log_density)), self.gradient_discount
        )
        new = unflatten(moved)
        return Particles(new.values, new.log_weights + score.astype(new.log_weights.dtype))


def _silverman(n: int, d: int) -> float:
    return min((4 / ((d + 2) * n)) ** (1 / (d + 4)), 1.0)
