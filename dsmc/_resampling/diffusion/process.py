"""The reverse diffusion as Diffrax terms."""

import abc
import dataclasses
import math

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._native.kernel import Kernel, can_run, differentiable
from ..._numerics import random
from ..._numerics.attention import matmul
from .ensemble import Ensemble, Level, SpanEnsemble
from .noise import GridBrownianPath, brownian_path, latin_hypercube, noise_term
from .schedule import Clock, Schedule
from .semilinear import SemilinearTerm, Time
from .tableau import follow, has_tableau, tableau

# The kernel saves its stages for this many points together: `kGroup` in native/flow_problem.h.
_GROUP = 32
# With fewer particles than coordinates, and more coordinates than this, the span is faster.
_MOST_WIDE = 128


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
        if (axes := schedule.axes) is None:
            return run(ensemble, schedule, start, path)
        # The start turns with the particles, so that the axes' order and signs do not matter.
        turned = dataclasses.replace(ensemble, z=matmul(z, axes))
        return matmul(run(turned, schedule, matmul(start, axes), path), axes.T)


def _solve_natively(
    ensemble: Ensemble,
    schedule: Schedule,
    start: Float[Array, "n d"],
    path: dfx.AbstractBrownianPath | None,
) -> Float[Array, "n d"]:
    """As `_solve`, by the kernel of native/flow.h."""
    n, d = start.shape
    table, kick = tableau(schedule, d)
    kicks = jnp.zeros((0, n, d), start.dtype)
    if path is not None:
        assert isinstance(path, GridBrownianPath)  # no solver with a tableau takes Lévy areas
        kicks = path.increments * kick
    # As `saved_size` in native/flow_problem.h.
    saved = (n + -n % _GROUP) * len(table) * (d + 2)
    results = [jax.ShapeDtypeStruct(shape, start.dtype) for shape in ((n, d), (saved,))]
    shapes = [(n, d), (n,), (n, d), (len(table), 7, d), (0 if path is None else len(table), n, d)]
    kernel = Kernel("flow", lambda *given: [follow(*given)], shapes, results)
    return differentiable(kernel, 4, ensemble.z, ensemble.log_weights, start, table, kicks)


def _suits_kernel(ensemble: Ensemble, schedule: Schedule) -> bool:
    z = ensemble.z
    return (
        schedule.adjoint == "scan"
        and has_tableau(schedule)
        and ensemble.mesh is None
        and z.dtype == ensemble.log_weights.dtype
        and (schedule.stochastic or z.shape[1] <= max(len(z), _MOST_WIDE))
        and can_run(z, ensemble.log_weights)
    )


def _solve(
    ensemble: Ensemble,
    schedule: Schedule,
    start: Float[Array, "n d"],
    path: dfx.AbstractBrownianPath | None,
) -> Float[Array, "n d"]:
    z = ensemble.z
    if path is not None:
        drift = SemilinearTerm(1.0, _Score(ensemble, schedule.clock, multiple=2))
        return schedule.solve(dfx.MultiTerm(drift, noise_term(math.sqrt(2), path)), start)
    if len(z) > z.shape[1] or ensemble.mesh is not None or jnp.ndim(schedule.stop):
        return _flow(ensemble, schedule, start)
    span = SpanEnsemble(ensemble, start)
    coefficients = _flow(span, schedule, span.start())
    return coefficients[:, :1] * start + matmul(coefficients[:, 1:], z)


def _flow(denoiser: Ensemble | SpanEnsemble, schedule: Schedule, start: Array) -> Array:
    """Solves the probability-flow ODE."""
    if not schedule.in_angle:
        drift = SemilinearTerm(1.0, _Score(denoiser, schedule.clock, multiple=1))
        return schedule.solve(drift, start)
    drift = _AngleDrift(denoiser, schedule.clock, schedule.stop, schedule.pace)
    return schedule.solve(dfx.ODETerm(drift), start)


class _Score(eqx.Module):
    denoiser: Ensemble | SpanEnsemble
    clock: Clock
    multiple: int = eqx.field(static=True)

    def __call__(self, t: Time, u: Float[Array, "n d"], args: None) -> Float[Array, "n d"]:
        t = self.clock(t, u)
        alpha, variance = jnp.exp(-t), -jnp.expm1(-2 * t)
        return self.multiple / variance * (alpha * self.denoiser.denoise(u, alpha, variance) - u)


class _AngleDrift(eqx.Module):
    """The flow on the clock α = cos φ, σ = sin φ, where φ = π/2 is time ∞."""

    denoiser: Ensemble | SpanEnsemble
    clock: Clock
    stop: Level
    pace: Level

    def __call__(self, t: Time, u: Float[Array, "n d"], args: None) -> Float[Array, "n d"]:
        angle = self.stop + self.pace * self.clock(t, u)
        alpha, sigma = jnp.cos(angle), jnp.sin(angle)
        return self.pace / sigma * (self.denoiser.denoise(u, alpha, sigma**2) - alpha * u)
