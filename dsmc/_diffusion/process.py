"""The reverse diffusion as Diffrax terms.

A solver's time runs forwards from 0, where the cloud is pure noise. The diffusion's own time is
`end` minus that.
"""

import abc
import math
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._core import random
from .._core.attention import attend, matmul
from .noise import latin_hypercube
from .semilinear import SemilinearTerm


class Ensemble(eqx.Module):
    """The weighted cloud that the diffusion is steered towards."""

    z: Float[Array, "n d"]
    log_weights: Float[Array, " n"]
    mesh: Mesh | None = eqx.field(static=True)
    forward_mode: bool = eqx.field(static=True)

    def expect(
        self, values: Float[Array, "n e"], u: Float[Array, "n d"], alpha: Any, variance: Any
    ) -> Float[Array, "n e"]:
        """The mean of each particle's `values`, given that αz + σξ came out as a row of `u`.

        The |u|² in the Gaussian's exponent cancels in the softmax, and what is left is attention.
        """
        gain = alpha / variance
        bias = self.log_weights - gain * alpha / 2 * jnp.sum(self.z**2, axis=1)
        options: dict[str, Any] = {"mesh": self.mesh, "forward_mode": self.forward_mode}
        return attend(gain * u, self.z, bias, values, **options)[0]


class Clock(eqx.Module):
    """Turns a solver's time into the diffusion's."""

    end: float = eqx.field(static=True)
    # The score is singular at time 0, where a solver's last stage may ask for it.
    earliest: float = eqx.field(static=True)

    def __call__(self, t: Any, like: Array) -> Float[Array, ""]:
        return jnp.maximum(self.end - jnp.asarray(t, like.dtype), self.earliest)


class AbstractProcess(eqx.Module):
    """A Langevin diffusion that carries the ensemble to a reference law, run backwards."""

    @abc.abstractmethod
    def sample_reference(self, quasi_random: bool, key: PRNGKeyArray) -> Float[Array, "n d"]: ...

    @abc.abstractmethod
    def drift(self, clock: Clock, stochastic: bool) -> dfx.ODETerm: ...

    @abc.abstractmethod
    def noise_scale(self) -> Array | float: ...


class OrnsteinUhlenbeck(AbstractProcess):
    """dZ = −Z dt + √2 dW, for a whitened cloud. By time t, z has become αz + σξ with α = e⁻ᵗ."""

    ensemble: Ensemble

    def sample_reference(self, quasi_random: bool, key: PRNGKeyArray) -> Float[Array, "n d"]:
        z = self.ensemble.z
        if quasi_random:
            return latin_hypercube(key, *z.shape, z.dtype)
        return random.normal(key, z.shape, z.dtype)

    def drift(self, clock: Clock, stochastic: bool) -> dfx.ODETerm:
        return SemilinearTerm(1.0, _Score(self.ensemble, clock, 2 if stochastic else 1))

    def noise_scale(self) -> float:
        return math.sqrt(2)


class _Score(eqx.Module):
    ensemble: Ensemble
    clock: Clock
    multiple: int = eqx.field(static=True)

    def __call__(self, t: Any, u: Float[Array, "n d"], args: None) -> Float[Array, "n d"]:
        t = self.clock(t, u)
        alpha, variance = jnp.exp(-t), -jnp.expm1(-2 * t)
        denoised = self.ensemble.expect(self.ensemble.z, u, alpha, variance)
        return (self.multiple / variance) * (alpha * denoised - u)


class AngleDrift(eqx.Module):
    """The probability flow on the clock α = cos φ, σ = sin φ, where φ = π/2 is time ∞."""

    ensemble: Ensemble
    clock: Clock

    def __call__(self, t: Any, u: Float[Array, "n d"], args: None) -> Float[Array, "n d"]:
        angle = self.clock(t, u)
        alpha, sigma = jnp.cos(angle), jnp.sin(angle)
        return (self.ensemble.expect(self.ensemble.z, u, alpha, sigma**2) - alpha * u) / sigma

    def at_start(self, t: Any, u: Float[Array, "n d"], args: None) -> Float[Array, "n d"]:
        """At π/2 the noise says nothing of the particle, so the drift is the cloud's mean."""
        mean = matmul(jnp.exp(self.ensemble.log_weights)[None], self.ensemble.z)
        return jnp.broadcast_to(mean, u.shape)
