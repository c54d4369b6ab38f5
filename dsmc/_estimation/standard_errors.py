"""Standard errors of fitted parameters."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.checks import Count, check_count, typechecked
from .._core.results import throw_if_failed
from .._core.series import Times
from .._core.solution import Solution
from .._feynman_kac.base import Model
from .._inference.smc import smc
from .._training.data import as_series
from .._training.panel import check_num_series, for_series
from .._training.parameters import Constraints
from .curvature import delta_method, measure_curvature
from .surface import check_has_gradient, split_likelihood_parameters

# Each parameter costs 20 or more gradients of the filter.
_MAX_PARAMETERS = 200


@typechecked
def standard_errors(
    model: Model,
    ys: PyTree,
    *,
    num_particles: Count,
    num_repeats: Count = 8,
    inputs: PyTree = None,
    times: Times | None = None,
    constraints: Constraints | None = None,
    frozen: Collection[str] = (),
    unfrozen: Collection[str] = (),
    key: PRNGKeyArray,
    **options: PyTree,
) -> dict[str, Float[Array, "..."]]:
    """The standard errors of a fitted model's trained parameters, in natural units and by name.

    They come from the log-likelihood's curvature: differences of the filter's gradient, taken with
    common random numbers in the unconstrained parameters. It raises `ValueError`, naming the
    parameters, if the curvature is not positive definite beyond Monte Carlo error. It warns if the
    model is not at the maximum, or if Monte Carlo error is above a tenth of a standard error.

    **Arguments:**

    - `model`: at the likelihood's maximum. A proposal's own parameters are left out.
    - `num_repeats`: how many estimates of the curvature to average. Each takes two gradients for
        each parameter. Up to three more rounds follow while Monte Carlo error is above 4%.
    - `ys`, `inputs`, `times`, `constraints`, `frozen`, `unfrozen`: as given to [`dsmc.fit`][].
    - The rest are those of [`dsmc.smc`][]. For a state with integers, pass `dsmc.Marginal(model)`
        and `resampler=dsmc.SystematicResampler()`.
    """
    check_count("num_repeats", num_repeats, minimum=3)
    check_has_gradient(model, options.get("resampler"), options.get("ess_threshold", 1))
    free, rebuild = split_likelihood_parameters(model, constraints, frozen, unfrozen)
    point, unravel = ravel_pytree(free)
    if len(point) > _MAX_PARAMETERS:
        raise ValueError(
            f"The model has {len(point)} trained scalars, and the limit is {_MAX_PARAMETERS}. "
            "Name the parts that you need no errors for, such as networks, in `frozen`."
        )
    all_series = as_series("ys", ys, inputs, times)
    check_num_series(model, len(all_series))
    options = options | {"num_particles": num_particles, "throw": False}

    def run(point: Array, i: int, key: PRNGKeyArray) -> tuple[Array, Solution]:
        moved, series = for_series(rebuild(unravel(point)), i), all_series[i]
        solution = smc(
            moved, series.ys, inputs=series.inputs, times=series.times, key=key, **options
        )
        return solution.log_likelihood, solution

    def gradient(at: np.ndarray, key: PRNGKeyArray, throw: bool = False) -> np.ndarray:
        total = np.zeros(len(point))
        for i in range(len(all_series)):
            grad, solution = jax.grad(run, has_aux=True)(
                at.astype(point.dtype), i, jr.fold_in(key, i)
            )
            if throw:
                throw_if_failed(None, solution.result, solution.failed_step)
            total += np.asarray(grad) if solution.failed_step < 0 else np.nan
        return total

    gradient(np.asarray(point), key, throw=True)
    natural = lambda point: ravel_pytree(rebuild.natural(unravel(point)))[0]
    jacobian = np.asarray(jax.jacfwd(natural)(point), float)
    # `ravel_pytree` lays a dict out in sorted order.
    names = [name for name in sorted(free) for _ in range(free[name].size)]
    # A covariance's upper triangle, for one, has no effect on the model.
    used = np.flatnonzero(np.any(jacobian != 0, axis=0))
    constrained = np.array([rebuild.constraints[name] is not None for name in names])
    curvature = measure_curvature(
        gradient, np.asarray(point, float), used, constrained, int(num_repeats), key
    )
    errors = delta_method(curvature, jacobian[:, used], [names[i] for i in used])
    by_name = unravel(jnp.asarray(errors, point.dtype))
    return {name: by_name[name] for name in free}
