"""Standard errors of fitted parameters."""

import dataclasses
from collections.abc import Collection
from typing import Literal

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._core.checks import Count, check_count, typechecked
from .._core.series import Times, as_arrays
from .._feynman_kac.base import Model
from .._numerics.blocks import with_automatic_axes
from .._numerics.random import as_key
from .._resampling.base import AbstractResampler
from .._resampling.projected import ProjectedResampler
from .._training.comparison import is_consistent
from .._training.data import Series, as_series
from .._training.likelihood import AbstractLikelihood, take_likelihood
from .._training.parameters import Constraints
from .batches import Batches
from .curvature import delta_method, is_settled, measure_curvature
from .quadratic import fit_quadratics
from .results import warn
from .surface import Points, Surface, make_surface

# Each parameter costs 20 or more gradients of the filter.
_MAX_PARAMETERS = 200
# A quadratic through values costs some 20 runs of the filter for each pair of parameters.
_MAX_FOR_QUADRATIC = 24


@typechecked
def standard_errors(
    model: Model,
    ys: PyTree,
    *,
    num_particles: Count | None = None,
    num_keys: Count | None = None,
    num_repeats: Count = 8,
    resampler: AbstractResampler | Literal["auto"] | None = None,
    likelihood: AbstractLikelihood | None = None,
    inputs: PyTree = None,
    times: Times | None = None,
    initial_time: ArrayLike | None = None,
    constraints: Constraints | None = None,
    frozen: Collection[str] = (),
    unfrozen: Collection[str] = (),
    key: PRNGKeyArray | None = None,
    **options: PyTree,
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

    - `model`: a fitted model. If it has a proposal, the proposal's own parameters are left out.
    - `num_keys`: how many estimates of the curvature to average. The default is 8. Each costs two
        gradients per parameter. While the Monte Carlo error is above 4%, up to three more rounds of
        estimates are added.
    - `num_repeats`: an older name for `num_keys`. Use `num_keys`.
    - `resampler`: as in [`dsmc.fit`][]. A resampler that declares a biased gradient is replaced by
        the default, with a warning, and the classical resamplers are refused.
    - `ys`, `likelihood`, `exact`, `inputs`, `times`, `initial_time`, `constraints`, `frozen`,
        `unfrozen`: pass the values that you gave to [`dsmc.fit`][].
    - `key`: the source of randomness. An exact likelihood does not need one.
    - The other arguments are as in [`dsmc.smc`][].

    **Returns:** a dict from the name of each trained parameter to its standard error, in the
    parameter's own shape and natural units.
    """
    argument, count = ("num_repeats", num_repeats) if num_keys is None else ("num_keys", num_keys)
    check_count(argument, count, minimum=3)
    given = {"likelihood": likelihood, "num_particles": num_particles, "resampler": resampler}
    likelihood = take_likelihood("standard_errors", options, **given)
    if key is None and not likelihood.is_exact:
        raise TypeError("`standard_errors` needs a `key`, unless the likelihood is exact.")
    series = as_series("ys", ys, inputs, times, initial_time)
    if (length := options.pop("length", None)) is not None:
        series = [_head(one, int(length)) for one in series]
    mesh = options.pop("mesh", None)
    options = {name: x for name, x in options.items() if name not in ("throw", "save_history")}
    options |= {"constraints": constraints, "frozen": frozen, "unfrozen": unfrozen}
    surface, _ = make_surface(
        "standard_errors",
        model,
        series,
        likelihood,
        options,
        particle_mesh=mesh and with_automatic_axes(mesh),
    )
    surface.check_gradient()
    surface, origin = consistent(surface), surface.origin
    if (size := sum(x.size for x in surface.free.values())) > _MAX_PARAMETERS:
        raise ValueError(
            f"The model has {size} trained scalars, and the limit is {_MAX_PARAMETERS}. "
            "Name the parts that you need no errors for, such as networks, in `frozen`."
        )
    if found := surface.stronger_at(origin, gradient=True):
        surface = found[0]
    objective = surface.objective
    if error := objective.value_and_grad(surface.free, np.int32(0))[2].error(len(series)):
        raise error

    def gradients(points: Points, key: PRNGKeyArray) -> Points:
        at = lambda point: surface.value_and_grad(jnp.asarray(point, origin.dtype), key)
        return np.array(
            [np.where(np.isfinite(value), grad, np.nan) for value, grad in map(at, points)]
        )

    key, count = (jr.key(0), 2) if key is None or likelihood.is_exact else (as_key(key), int(count))
    curvature = measure_curvature(gradients, origin.astype(float), surface.constrained, count, key)
    zero = (curvature.score == 0).all(axis=0) & ~curvature.information.any(axis=(0, 1))
    surface.warn_of_zero_gradient(zero)
    particles = getattr(likelihood, "num_particles", None)
    affordable = len(origin) <= _MAX_FOR_QUADRATIC and not (likelihood.is_exact or zero.any())
    if affordable and np.isfinite(curvature.information).all() and not is_settled(curvature):

        def values(points: Points, num_particles: int, key: PRNGKeyArray) -> np.ndarray:
            copying = surface.copying(num_particles)
            batches = Batches.plan(1 if mesh else 4, copying.total_particles, None)
            return batches.map(Surface.value, copying, points.astype(origin.dtype), key).astype(
                float
            )

        start = origin.astype(float), surface.constrained, objective.num_particles
        curvature, used = fit_quadratics(values, *start, count, jr.fold_in(key, 1))
        particles = particles and used
    natural = lambda point: ravel_pytree(objective.rebuild.natural(surface.unflatten(point)))[0]
    jacobian = np.asarray(jax.jacfwd(natural)(jnp.asarray(origin)), float)
    # `ravel_pytree` lays a dict out in sorted order.
    names = [name for name in sorted(surface.free) for _ in range(surface.free[name].size)]
    errors = delta_method(curvature, jacobian, [names[i] for i in surface.used], particles)
    by_name = ravel_pytree(surface.free)[1](jnp.asarray(errors, origin.dtype))
    return {name: by_name[name] for name in surface.names}


def _head(series: Series, length: int) -> Series:
    rows = as_arrays("ys", series.ys), as_arrays("inputs", series.inputs)
    ys, inputs = jax.tree.map(lambda x: x[:length], rows)
    times = None if series.times is None else np.asarray(series.times)[:length]
    return Series(ys, inputs=inputs, times=times, initial_time=series.initial_time)


def consistent(surface: Surface) -> Surface:
    """With the default resampler in place of one that declares a biased gradient."""
    objective, given = surface.objective, surface.objective.resampler
    if objective.likelihood.has_consistent_gradient is not False:
        return surface
    if given is None:
        warn(
            f"The gradient of `{type(objective.likelihood).__name__}` is biased, so these are too."
        )
    if given is None or is_consistent(objective.model(surface.free), given):
        return surface
    if given == ProjectedResampler():
        return surface
    warn(
        f"The gradient of this `{type(given).__name__}` is biased, so the standard errors use the "
        "default resampler instead."
    )
    return dataclasses.replace(surface, objective=objective.with_filter(resampler=None))
