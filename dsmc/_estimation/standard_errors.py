"""Standard errors of fitted parameters."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.checks import Count, typechecked
from .._feynman_kac.bootstrap import as_feynman_kac
from .._numerics.blocks import with_automatic_axes
from .._numerics.random import as_key
from .._resampling.projected import ProjectedResampler
from .._training.choosing import choose_at
from .._training.curvature import (
    Matrix,
    Measure,
    by_gradients,
    by_values,
    first_steps,
    probe_gradients,
    refine,
)
from .._training.job import until_interrupted
from .._training.problem import Subject, check_counts, pose
from .batches import Batches
from .delta import TARGET_ERROR, Estimate, delta_method, is_settled, monte_carlo_error
from .results import warn
from .surface import Points, Surface, make_surface, passes_gradient

# Each parameter costs 20 or more gradients of the filter.
_MAX_PARAMETERS = 200
# A quadratic through values costs some 20 runs of the filter for each pair of parameters.
_MAX_FOR_QUADRATIC = 24
# A filter's gradient has heavy tails, so one round of repeats is sometimes an outlier.
_MOST_ROUNDS = 4
# The logarithm of an unbiased estimate is too low by half its variance, which must not bend it.
_WANTED_NOISE = 0.4
_MOST_GROWTH, _MOST_PARTICLES = 64, 2**16


@typechecked
def standard_errors(
    model: Subject,
    ys: PyTree = None,
    *,
    num_keys: Count = 8,
    mesh: Mesh | None = None,
    key: PRNGKeyArray | None = None,
    **settings: Any,
) -> dict[str, Float[Array, "..."]]:
    """Estimates the standard errors of a fitted model's parameters.

    They come from the curvature of the log-likelihood at its maximum, so they assume that it is
    roughly quadratic there. If it is not, use [`dsmc.profile_likelihood`][].

    The curvature is estimated by finite differences of the filter's gradient in the unconstrained
    parameters, using the same random numbers on both sides of each difference. If that is too
    noisy, and there are at most 24 parameters, a quadratic is fitted to values of the
    log-likelihood instead, using up to 64 times as many particles. The model may have at most 200
    trained scalars.

    It warns if the model is not at the maximum, or if the Monte Carlo error remains above a tenth
    of a standard error. If the curvature is not positive definite, it raises a `ValueError` that
    names the parameters involved, and says whether the cause is the fit or the noise.

    **Arguments:**

    - `model`: the result of a fit, which stands for its model, data and settings. Or else give a
        fitted model, with the `ys` and `settings` that you gave to [`dsmc.fit`][]. A penalty counts
        in the curvature, and a proposal's own parameters are left out.
    - `num_keys`: how many estimates of the curvature to average. Each costs two gradients per
        parameter. While the Monte Carlo error is above 4%, up to three more rounds are added.
    - `mesh`: devices to shard the particles over, as in [`dsmc.smc`][].
    - `key`: the source of randomness. An exact likelihood does not need one.

    A resampler that declares a biased gradient is replaced by the default, with a warning.

    **Returns:** a dict from the name of each trained parameter to its standard error, in the
    parameter's own shape and natural units.
    """
    problem = pose("standard_errors", model, ys, settings, passes_gradient)
    check_counts(3, num_keys=num_keys)
    if key is None and not problem.likelihood.is_exact:
        raise TypeError("`standard_errors` needs a `key`, unless the likelihood is exact.")
    key = jr.key(0) if key is None else as_key(key)
    surface = make_surface(problem, key, particle_mesh=mesh and with_automatic_axes(mesh))
    if (size := sum(x.size for x in surface.free.values())) > _MAX_PARAMETERS:
        raise ValueError(
            f"The model has {size} trained scalars, and the limit is {_MAX_PARAMETERS}. "
            "Name the parts that you need no errors for, such as networks, in `frozen`."
        )
    surface, free = consistent(surface), surface.free
    choice = problem.first_choice(surface.objective, free)
    surface = surface.using(choose_at(surface.objective, free, choice, gradient=True))
    objective, origin = surface.objective, surface.origin
    if error := objective.error(objective.value_and_grad(free, np.int32(0))[2].first_failure()):
        raise error

    count = 2 if problem.likelihood.is_exact else int(num_keys)
    estimates, particles = _measure(surface, count, key)
    natural = lambda point: ravel_pytree(objective.rebuild.natural(surface.unflatten(point)))[0]
    jacobian = np.asarray(jax.jacfwd(natural)(jnp.asarray(origin)), float)
    errors = delta_method(estimates, jacobian, surface.per_name(str).tolist(), particles)
    by_name = ravel_pytree(free)[1](jnp.asarray(errors, origin.dtype))
    return {name: by_name[name] for name in surface.names}


def _measure(surface: Surface, count: int, key: PRNGKeyArray) -> tuple[list[Estimate], int | None]:
    """Independent estimates of the curvature, and the number of particles that they used."""
    point, bounded = surface.origin.astype(float), surface.constrained
    likelihood, keys = surface.objective.likelihood, (jr.fold_in(key, i) for i in itertools.count())
    particles = getattr(likelihood, "num_particles", None)

    def gradients(key: PRNGKeyArray, points: Points) -> Points:
        pairs = (surface.value_and_grad(x, key) for x in points.astype(surface.origin.dtype))
        return np.array([np.where(np.isfinite(value), grad, np.nan) for value, grad in pairs])

    def values(num_particles: int, points: Points) -> np.ndarray:
        copying, points = surface.copying(num_particles), points.astype(surface.origin.dtype)
        rows = 1 if surface.objective.particle_mesh else 4
        batches = Batches.plan(rows, num_particles * surface.objective.num_runs, None)
        return batches.map(Surface.value, copying, points, next(keys)).astype(float)

    # Both sides of a difference share their random numbers.
    keyed = lambda: functools.partial(gradients, next(keys))
    root = np.diag(first_steps(point, bounded))
    root *= probe_gradients(keyed(), point, root, bounded)[0]
    estimates: list[Estimate] = []
    with until_interrupted(estimates, 3):
        repeat(lambda root: by_gradients(keyed(), point)(root), root, count, estimates, 2)
        information, score = map(np.array, zip(*estimates, strict=True))
        surface.check_zero_gradient(zero := ~np.any([*score, np.diag(information[0])], axis=0))
        affordable = len(point) <= _MAX_FOR_QUADRATIC and not (likelihood.is_exact or zero.any())
        if affordable and np.isfinite(information).all() and not is_settled(information):
            rng, given = np.random.default_rng(np.asarray(jr.key_data(key))), particles or 1
            measure, root, used = quadratic(values, point, 2 * root, bounded, given, rng)
            particles, estimates[:] = particles and used, []
            repeat(measure, root, count, estimates, math.inf)
    return estimates, particles


def repeat(measure: Measure, root: Matrix, count: int, found: list[Estimate], hope: float) -> None:
    """Adds rounds of estimates until their error is small, or would stay `hope` times too large."""
    back = np.linalg.inv(root)
    for rounds in range(1, _MOST_ROUNDS + 1):
        for _ in range(count):
            information, score = measure(root)
            with np.errstate(invalid="ignore"):
                found.append((_back(back, (information + information.T) / 2), _back(back, score)))
        excess = monte_carlo_error(np.array([x for x, _ in found])) / TARGET_ERROR
        if not 1 < excess < hope * math.sqrt(_MOST_ROUNDS / rounds):
            return


def _back(back: Matrix, x: np.ndarray) -> np.ndarray:
    """Out of the root's coordinates. One that is NaN spoils only the parameters that it moves."""
    change = lambda back, x: back.T @ x @ back if x.ndim == 2 else back.T @ x
    bad = ~np.isfinite(x)
    return np.where(change(np.abs(back), bad) > 0, np.nan, change(back, np.where(bad, 0, x)))


def quadratic(
    values: Callable[[int, Points], np.ndarray],
    point: Float[np.ndarray, " p"],
    root: Matrix,
    constrained: np.ndarray,
    num_particles: int,
    rng: np.random.Generator,
) -> tuple[Measure, Matrix, int]:
    """A measure by values alone, the region to use it over, and the particles that it needs."""
    with np.errstate(invalid="ignore"):
        growth = values(num_particles, np.tile(point, (16, 1))).var(ddof=1) / _WANTED_NOISE**2
    growth = 2 ** math.ceil(math.log2(max(np.fmin(growth, _MOST_GROWTH), 1)))
    count = max(min(num_particles * growth, _MOST_PARTICLES), num_particles)
    # In standard errors: near enough for a quadratic, and far enough for it to stand out.
    radius = max(1.2, 0.6 * math.sqrt(len(point)))
    scaled = by_values(lambda points: values(count, points) / radius**2, point, rng)
    for _ in range(4):
        root = refine(scaled, root, constrained.astype(float), least=1 / 9)
    return by_values(functools.partial(values, count), point, rng), root, count


def consistent(surface: Surface) -> Surface:
    """With the default resampler in place of one that declares a biased gradient."""
    surface.check_gradient()
    objective, given = surface.objective, surface.objective.resampler
    if objective.likelihood.has_consistent_gradient is not False or given == ProjectedResampler():
        return surface
    if given is None:
        name = type(objective.likelihood).__name__
        raise ValueError(f"The gradient of `{name}` is biased. Use `dsmc.profile_likelihood`.")
    if as_feynman_kac(objective.model(surface.free)).supplies_gradient:
        return surface
    warn(
        f"The gradient of this `{type(given).__name__}` is biased, so the standard errors use the "
        "default resampler instead."
    )
    return dataclasses.replace(surface, objective=objective.with_filter(resampler=None))
