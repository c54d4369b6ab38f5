"""The reverse diffusion as Diffrax terms."""

import abc
import dataclasses
import math

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._native.kernel import can_run, differentiable
from ..._numerics import random
from ..._numerics.attention import matmul
from .bandwidth import contraction
from .ensemble import AbstractDenoiser, Ensemble, SpanEnsemble
from .noise import GridBrownianPath, brownian_path, latin_hypercube, noise_term
from .schedule import Clock, Schedule
from .semilinear import SemilinearTerm, Time
from .sharpening import LEAST_EXPECTED, LEAST_SLOPE, sharpened
from .tableau import has_tableau, tableau

# The kernel saves its stages for this many points together: `kGroup` in native/flow_problem.h.
_GROUP = 32
# With fewer particles than coordinates, and more coordinates than this, the span is faster.
_MOST_WIDE = 128
_SECONDS_AN_OPERATION = 2e-11


class AbstractProcess(eqx.Module):
    """A Langevin diffusion that carries an ensemble to a reference distribution."""

    @abc.abstractmethod
    def reverse(self, schedule: Schedule, key: PRNGKeyArray) -> Float[Array, "n d"]:
        """Draws from the reference, and runs the diffusion backwards."""


class OrnsteinUhlenbeck(AbstractProcess):
    """dZ = −Z dt + √2 dW, for whitened particles. By time t, z is αz + σξ with α = e⁻ᵗ."""

    ensemble: Ensemble

    def reverse(self, schedule: Schedule, key: PRNGKeyArray) -> Float[Array, "n d"]:
        ensemble, z, path = self.ensemble, self.ensemble.z, None
        if schedule.stochastic:
            key, path_key = random.split(key)
            path = brownian_path(schedule, z, path_key)
        draw = latin_hypercube if schedule.quasi_random else random.normal
        start = draw(key, z.shape, z.dtype)
        run = _solve_natively if _suits_kernel(ensemble, schedule) else _solve
        return run(ensemble, schedule, start, path)


def _solve(
    ensemble: Ensemble,
    schedule: Schedule,
    start: Float[Array, "n d"],
    path: dfx.AbstractBrownianPath | None,
) -> Float[Array, "n d"]:
    """Contracts the particles, runs the diffusion, and sharpens its end."""
    bandwidth, needed = schedule.bandwidth, schedule.needed_ess
    ess = 1 / jnp.sum(jnp.exp(2 * ensemble.log_weights))
    factor = 1.0 if needed is None else contraction(ess, needed, len(start), bandwidth)
    ensemble = dataclasses.replace(ensemble, z=factor * ensemble.z)
    end = _diffuse(ensemble, schedule, start, path)
    signal = (1 - bandwidth**2) * factor**2
    variance = signal + bandwidth**2
    u = end * variance**-0.5
    if not schedule.sharpening:
        return u
    sharp, is_needed = sharpened(ensemble, end, bandwidth, signal / variance, ess)
    share = schedule.sharpening * (is_needed if schedule.adapts_sharpening else 1)
    return u + share * (sharp / factor - u)


def _solve_natively(
    ensemble: Ensemble,
    schedule: Schedule,
    start: Float[Array, "n d"],
    path: dfx.AbstractBrownianPath | None,
) -> Float[Array, "n d"]:
    """As `_solve`, by the kernels of native/flow.h and native/finish.h."""
    adapts = schedule.needed_ess is not None
    # `twin` outlives this trace, so it may hold none of its arrays.
    needed, schedule = schedule.needed_ess, dataclasses.replace(schedule, needed_ess=None)

    def twin(z: Array, log_weights: Array, needed: Array, noise: Array) -> Array:
        given = dataclasses.replace(schedule, needed_ess=needed) if adapts else schedule
        grid = jnp.asarray(schedule.grid)
        own = GridBrownianPath(grid, noise[1:]) if schedule.stochastic else None  # pyright: ignore[reportCallIssue]
        return _solve(Ensemble(z, log_weights, None, True), given, noise[0], own)

    (n, d), settings = start.shape, tableau(schedule)
    # In the order of `Blur` in native/finish.h.
    blur = schedule.bandwidth**2, schedule.sharpening, schedule.adapts_sharpening
    settings["blur"] = np.array([*blur, LEAST_SLOPE, LEAST_EXPECTED])
    noise = start[None]
    if path is not None:
        assert isinstance(path, GridBrownianPath)  # no solver with a tableau takes Lévy areas
        noise = jnp.concatenate([noise, path.increments])
    # As `saved_size` in native/flow_problem.h.
    saved = n * (3 * d + 1 if schedule.sharpening else d)
    saved += (n + -n % _GROUP) * len(settings["alphas"]) * (d + 2)
    results = [jax.ShapeDtypeStruct(shape, start.dtype) for shape in ((n, d), (saved,))]
    operands = ensemble.z, ensemble.log_weights, jnp.asarray(needed if adapts else 0, start.dtype)
    seconds = n * n * len(settings["alphas"]) * (2 * d + 11) * _SECONDS_AN_OPERATION
    return differentiable("flow", twin, (*operands, noise), 3, results, settings, seconds)


def _suits_kernel(ensemble: Ensemble, schedule: Schedule) -> bool:
    z = ensemble.z
    return (
        schedule.adjoint == "scan"
        and has_tableau(schedule)
        and ensemble.mesh is None
        and z.dtype == ensemble.log_weights.dtype
        and z.dtype in (np.float32, np.float64)
        and (schedule.stochastic or z.shape[1] <= max(len(z), _MOST_WIDE))
        and can_run(z, ensemble.log_weights)
    )


def _diffuse(
    ensemble: Ensemble,
    schedule: Schedule,
    start: Float[Array, "n d"],
    path: dfx.AbstractBrownianPath | None,
) -> Float[Array, "n d"]:
    z = ensemble.z
    if path is not None:
        drift = SemilinearTerm(1.0, _Score(ensemble, schedule.clock, multiple=2))
        return schedule.solve(dfx.MultiTerm(drift, noise_term(math.sqrt(2), path)), start)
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
