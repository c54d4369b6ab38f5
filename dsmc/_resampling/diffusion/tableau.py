"""A solver's whole run on the Ornstein–Uhlenbeck flow, as a table for the native kernel.

The drift is linear in the point u and in its denoised point D. So on a fixed grid, every point that
a solver visits is a fixed combination of the noise and of the denoised points so far. Here the
solvers step those coefficients. The Diffrax solvers define them, and tests hold these to those.
"""

import math

import numpy as np
from jaxtyping import Float

from .schedule import Schedule
from .solvers import AdamsBashforth, EulerMaruyama, JentzenKloeden, LordRougemont, Tweedie

# The table grows as the square of this.
_MOST_STEPS = 256


def _phi(z: float) -> float:
    return math.expm1(z) / z


# The next u, from the step h, the drift, the drift less u, and the noise's increment.
_STEPS = {
    EulerMaruyama: lambda h, u, drift, f, kick: u + h * drift + kick,
    AdamsBashforth: lambda h, u, drift, f, kick: u + h * drift + kick,
    JentzenKloeden: lambda h, u, drift, f, kick: (
        math.exp(h) * u + math.expm1(h) * f + math.sqrt(_phi(2 * h)) * kick
    ),
    LordRougemont: lambda h, u, drift, f, kick: math.exp(h) * (u + h * f + kick),
    Tweedie: lambda h, u, drift, f, kick: (
        math.exp(h) * (u + h * _phi(-2 * h) * f) + math.sqrt(_phi(-2 * h)) * kick
    ),
}


def has_tableau(schedule: Schedule) -> bool:
    return type(schedule.solver) in _STEPS and len(schedule.grid) - 1 <= _MOST_STEPS


def tableau(schedule: Schedule) -> dict[str, Float[np.ndarray, "..."]]:
    """Each stage's α and σ², and a row of coefficients for each stage's point and for the end.

    The columns are the start, any Brownian increments, and each stage's denoised point.
    """
    grid = schedule.grid.astype(float)
    steps, times = np.diff(grid), schedule.start - grid[:-1]
    if schedule.in_angle:
        alphas, variances = np.sin(grid[:-1]), np.sin(times) ** 2
    else:
        alphas, variances = np.exp(-times), -np.expm1(-2 * times)
    draws = 1 + schedule.stochastic * len(steps)
    basis = np.eye(draws + len(steps) + bool(schedule.sharpening))
    rows, last = [basis[0]], None
    for k, (h, alpha, variance) in enumerate(zip(steps, alphas, variances, strict=True)):
        u, denoised = rows[-1], basis[draws + k]
        if schedule.in_angle:
            drift = (denoised - alpha * u) / math.sqrt(variance)
        else:
            drift = u + (1 + schedule.stochastic) / variance * (alpha * denoised - u)
        slope = drift
        if type(schedule.solver) is AdamsBashforth and last is not None:
            slope = drift + h / (2 * steps[k - 1]) * (drift - last)
        kick = math.sqrt(2) * basis[1 + k] if schedule.stochastic else 0
        rows.append(_STEPS[type(schedule.solver)](h, u, slope, drift - u, kick))
        last = drift
    if schedule.sharpening:
        rows.append(rows[-1])
        variances = np.append(variances, schedule.bandwidth**2)
        alphas = np.append(alphas, math.sqrt(1 - variances[-1]))
    return {"table": np.ravel(rows), "alphas": alphas, "variances": variances}
