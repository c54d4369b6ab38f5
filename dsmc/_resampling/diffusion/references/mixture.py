import math

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ...._core.checks import check_count, check_number
from ...._core.context import Context
from ...._numerics.attention import matmul
from ...._numerics.whitening import Whitened, whiten_diagonal
from .base import AbstractReference
from .rosenblatt import Mixture

# The broad component's standard deviation, in units of the particles'.
_BROAD_SCALE = 2.0


class MixtureReference(AbstractReference):
    """A Gaussian mixture fitted to the particles, for distributions with narrow, separate modes.

    With a Gaussian reference, a fixed `bandwidth` or a finite `horizon` blurs each mode in
    proportion to the spread of all the particles. With a mixture, the blur is in proportion to the
    width of that mode, so the likelihood is less biased. However, the gradient can be far noisier,
    because particles cross between modes as the parameters change. To train a multimodal model,
    prefer [`dsmc.ProjectedResampler`][].

    The mixture is fitted by expectation–maximisation (EM). Each EM step takes O(Nd²) time per
    component, for N particles of dimension d.

    **Arguments:**

    - `num_components`: at least the number of modes that you expect.
    - `num_steps`: the number of EM steps. The gradient passes through all of them.
    - `background`: the weight, in (0, 1), of an extra, broad component. It keeps derivatives
        bounded in the gaps between modes. About this fraction of the new particles land in those
        gaps.
    """

    num_components: int = 2
    num_steps: int = 8
    background: float = 0.02
    fits_any_scale = True

    def __check_init__(self):
        check_count("num_components", self.num_components)
        check_count("num_steps", self.num_steps)
        check_number("background", self.background, 0, 1, "()")

    def whiten(
        self, x: Float[Array, "n d"], log_weights: Float[Array, " n"], ctx: Context | None
    ) -> Whitened:
        x, unscale = whiten_diagonal(x, log_weights)
        mixture = self._with_background(self._fit(x, jnp.exp(log_weights)))
        # The fit is not exact, and the diffusion keeps only moments that start as 0 and 1.
        z, restore = whiten_diagonal(mixture.to_gaussian(x), log_weights)
        return z, lambda u: unscale(mixture.from_gaussian(restore(u)))

    def _fit(self, x: Float[Array, "n d"], weights: Float[Array, " n"]) -> Mixture:
        def step(shares: Array, _: None) -> tuple[Array, Mixture]:
            mixture = _maximise(x, weights, shares)
            return mixture.responsibilities(x), mixture

        shares = _first_shares(x, weights, int(self.num_components))
        _, mixtures = jax.lax.scan(step, shares, length=self.num_steps)
        return jax.tree.map(lambda steps: steps[-1], mixtures)

    def _with_background(self, mixture: Mixture) -> Mixture:
        log_shares, means, roots = mixture
        broad = _BROAD_SCALE * jnp.eye(means.shape[1], dtype=means.dtype)
        faint = jnp.full(1, math.log(self.background), means.dtype)
        return Mixture(
            jnp.concatenate([log_shares + math.log1p(-self.background), faint]),
            jnp.concatenate([means, jnp.zeros_like(means[:1])]),
            jnp.concatenate([roots, broad[None]]),
        )


def _first_shares(
    x: Float[Array, "n d"], weights: Float[Array, " n"], count: int
) -> Float[Array, "k n"]:
    """Shares the particles among seeds, each the worst served by the seeds before it."""
    distances = []
    nearest = jnp.sum(x**2, axis=1)
    for _ in range(count):
        seed = x[jnp.argmax(weights * nearest)]
        distances.append(jnp.sum((x - seed[None]) ** 2, axis=1))
        nearest = jnp.min(jnp.stack(distances), axis=0)
    return jax.nn.softmax(-2 * count * jnp.stack(distances), axis=0)


def _maximise(
    x: Float[Array, "n d"], weights: Float[Array, " n"], shares: Float[Array, "k n"]
) -> Mixture:
    d, eps = x.shape[1], float(jnp.finfo(x.dtype).eps)
    ess = 1 / jnp.sum(weights**2)
    # A trace of every particle keeps an empty component defined.
    joint = (shares + eps) * weights[None]
    mass = jnp.sum(joint, axis=1)
    within = joint / mass[:, None]
    means = matmul(within, x)
    centred = x[None] - means[:, None]
    scatter = matmul(jnp.swapaxes(within[..., None] * centred, 1, 2), centred)

    # A component that rests on few particles borrows its shape from the rest, and none may be
    # narrower than the gaps between particles, or than rounding allows.
    pooled = jnp.diag(jnp.sum(mass[:, None] * jnp.diagonal(scatter, axis1=1, axis2=2), axis=0))
    borrowed = (d / (d + ess * mass))[:, None, None]
    floor = (ess**-2 + 16 * d * eps) * jnp.eye(d, dtype=x.dtype)
    covariances = (1 - borrowed) * scatter + borrowed * pooled[None] + floor[None]
    log_mass = jnp.log(mass)
    return Mixture(log_mass - logsumexp(log_mass), means, jnp.linalg.cholesky(covariances))
