"""Gaussian references."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._core.checks import check_choice, check_number
from ...._core.context import Context
from ...._distributions.built_in import MultivariateNormal, Normal
from ...._distributions.gaussians import as_gaussian
from ...._numerics.attention import matmul
from ...._numerics.whitening import Whitened, whiten_cautiously, whiten_diagonal, whiten_full
from .base import AbstractReference

_WHITENINGS = {"auto": whiten_cautiously, "diagonal": whiten_diagonal, "full": whiten_full}


class GaussianReference(AbstractReference):
    """The Gaussian with the particles' weighted mean and covariance. It is the default reference.

    **Arguments:**

    - `covariance`: `"diagonal"` ignores correlations, and `"full"` keeps them as they are. `"auto"`
        is diagonal if there are fewer than 8 particles for each element of the state. Otherwise it
        keeps the correlations, but shrinks them towards 0 when they could be due to sampling noise.
    """

    covariance: Literal["auto", "diagonal", "full"] = "auto"
    fits_any_scale = True

    def __check_init__(self):
        check_choice("covariance", self.covariance, _WHITENINGS)

    def whiten(
        self, x: Float[Array, "n d"], log_weights: Float[Array, " n"], ctx: Context | None
    ) -> Whitened:
        return _WHITENINGS[self.covariance](x, log_weights)


class ShrinkageReference(AbstractReference):
    """A Gaussian reference whose correlations are shrunk towards 0.

    Choose it for a correlated state when the number of particles is close to or below the state's
    dimension d, so that the sample covariance is unreliable. Each resampling costs an extra O(d³).

    **Arguments:**

    - `shrinkage`: how far to shrink, in (0, 1], where 1 gives a diagonal covariance. By default it
        is estimated from the particles, as the fraction of the squared correlations that is due to
        sampling noise (Schäfer and Strimmer, 2005).
    """

    shrinkage: float | None = None
    fits_any_scale = True

    def __check_init__(self):
        if self.shrinkage is not None:
            check_number("shrinkage", self.shrinkage, 0, 1, "(]")

    def whiten(
        self, x: Float[Array, "n d"], log_weights: Float[Array, " n"], ctx: Context | None
    ) -> Whitened:
        if (given := self.shrinkage) is not None:
            return whiten_full(x, log_weights, lambda _: given)
        weights = jnp.exp(log_weights)[:, None]
        z, _ = whiten_diagonal(x, log_weights)
        share = weights * z
        correlation = matmul(share.T, z)
        # Σᵢ wᵢ² (zᵢⱼzᵢₖ − rⱼₖ)², the variance of each correlation, with the square multiplied out.
        noise = (
            matmul((share * z).T, share * z)
            - 2 * correlation * matmul(share.T, share)
            + correlation**2 * jnp.sum(weights**2)
        )
        between = 1 - jnp.eye(x.shape[1], dtype=x.dtype)
        signal = jnp.sum(between * correlation**2) + jnp.finfo(x.dtype).eps
        # The estimate is 0 for two particles, though their covariance has rank 1.
        least = jnp.sum(weights**2) / 2
        share = jnp.clip(jnp.sum(between * noise) / signal, least, 1)
        return whiten_full(x, log_weights, lambda _: share)


class SuppliedReference(AbstractReference):
    """A Gaussian reference that you supply for each step, as from an extended Kalman filter.

    **Arguments:**

    - `law`: a function from a [`dsmc.Context`][] to a `dsmc.Normal` or a `dsmc.MultivariateNormal`
        over the flattened state. The context is that of the step about to be taken, so the Gaussian
        should approximate the filtering distribution at step `ctx.index - 1`.
    """

    law: Callable[[Context | None], Normal | MultivariateNormal]

    def __check_init__(self):
        if not callable(self.law):
            raise TypeError(
                "`law` must be a function, such as `lambda ctx: dsmc.Normal(mean, scale)`, "
                f"not {type(self.law).__name__}."
            )

    def whiten(
        self, x: Float[Array, "n d"], log_weights: Float[Array, " n"], ctx: Context | None
    ) -> Whitened:
        law = self.law(ctx)
        if type(law) not in (Normal, MultivariateNormal):
            raise TypeError(
                f"The reference's `law` returned a value of type {type(law).__name__}; "
                "expected a `dsmc.Normal` or a `dsmc.MultivariateNormal`."
            )

        sizes = {jnp.size(law.loc)}
        if isinstance(law, Normal):
            sizes = {*sizes, jnp.size(law.scale)} - {1}
        if wrong := sizes - {x.shape[1]}:
            raise ValueError(
                f"The reference's `law` returned a Gaussian over {wrong.pop()} elements, but the "
                f"state has {x.shape[1]}."
            )
        gaussian = as_gaussian(law, x[0])
        assert gaussian is not None
        return jax.vmap(gaussian.whiten)(x), jax.vmap(gaussian.colour)
