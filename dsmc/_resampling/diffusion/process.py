"""The reverse diffusion as Diffrax terms."""

import abc
import math

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._numerics import random
from ..._numerics.attention import matmul
from .ensemble import AbstractDenoiser, Ensemble, SpanEnsemble
from .noise import latin_hypercube, noise_term
from .schedule import Clock, Schedule
from .semilinear import SemilinearTerm, Time


class AbstractProcess(eqx.Module):
    """A Langevin diffusion that carries an ensemble to a reference distribution."""

    @abc.abstractmethod
    def reverse(self, schedule: Schedule, key: PRNGKeyArray) -> Float[Array, "n d"]:
        """Draws from the reference, and runs the diffusion backwards."""


class OrnsteinUhlenbeck(AbstractProcess):
    """dZ = −Z dt + √2 dW, for whitened particles. By time t, z is αz + σξ with α = e⁻ᵗ."""

    ensemble: Ensemble

    def reverse(self, schedule: Schedule, key: PRNGKeyArray) -> Float[Array, "n d"]:
        ensemble, z = self.ensemble, self.ensemble.z
        draw = latin_hypercube if schedule.quasi_random else random.normal
        if schedule.stochastic:
            key, noise_key = random.split(key)
            drift = SemilinearTerm(1.0, _Score(ensemble, schedule.clock, multiple=2))
            terms = dfx.MultiTerm(drift, noise_term(math.sqrt(2), schedule, z, noise_key))
            return schedule.solve(terms, draw(key, z.shape, z.dtype))
        start = draw(key, z.shape, z.dtype)
        if len(z) > z.shape[1] or ensemble.mesh is not None:
            return _flow(ensemble, schedule, start)
        span = SpanEnsemble(ensemble, start)
        coefficients = _flow(span, schedule, span.start())
        return coefficients[:, :1] * start + matmul(coefficients[:, 1:], z)


def _flow(denoiser: AbstractDenoiser, schedule: Schedule, start: Array) -> Array:
    """Solves the probability-flow ODE."""
    if not schedule.in_angle:
        drift = SemilinearTerm(1.0, _Score(denoiser, schedule.clock, multiple=1))
        return schedule.solve(drift, start)
    at_start = dfx.ODETerm(lambda t, u, args: jnp.broadcast_to(denoiser.mean(), u.shape))
    return schedule.solve(dfx.ODETerm(_AngleDrift(denoiser, schedule.clock)), start, at_start)


class _Score(eqx.Module):
    denoiser: AbstractDenoiser
    clock: Clock
    multiple: int = eqx.field(static=True)

    def __call__(self, t: Time, u: Float[Array, "n d"], args: None) -> Float[Array, "n d"]:
        t = self.clock(t, u)
        alpha, variance = jnp.exp(-t), -jnp.expm1(-2 * t)
        return self.multiple / variance * (alpha * self.denoiser.denoise(u, alpha, variance) - u)


class _AngleDrift(eqx.Module):
    """The flow on the clock α = cos φ, σ = sin φ, where φ = π/2 is time ∞."""

    denoiser: AbstractDenoiser
    clock: Clock

    def __call__(self, t: Time, u: Float[Array, "n d"], args: None) -> Float[Array, "n d"]:
        angle = self.clock(t, u)
        alpha, sigma = jnp.cos(angle), jnp.sin(angle)
        return (self.denoiser.denoise(u, alpha, sigma**2) - alpha * u) / sigma
