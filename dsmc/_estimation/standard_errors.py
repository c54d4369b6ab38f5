"""Standard errors of fitted parameters."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._core.checks import Count, check_count, typechecked
from .._core.results import throw_if_failed
from .._core.series import Times
from .._core.solution import Solution
from .._feynman_kac.base import Model, supplies_gradient
from .._inference.default import default_resampler
from .._inference.smc import smc
from .._resampling.base import AbstractResampler
from .._resampling.diffusion.resampler import DiffusionResampler
from .._resampling.stop_gradient import StopGradientResampler
from .._training.data import Dataset, Series, as_series
from .._training.panel import check_num_series, for_series
from .._training.parameters import Constraints
from .curvature import delta_method, measure_curvature
from .results import warn
from .surface import check_has_gradient, split_likelihood_parameters

# Each parameter costs 20 or more gradients of the filter.
_MAX_PARAMETERS = 200


@typechecked
def standard_errors(
    model: Model,
    ys: PyTree,
    *,
    num_particles: Count,
    num_keys: Count | None = None,
    num_repeats: Count = 8,
    resampler: AbstractResampler | None = None,
    inputs: PyTree = None,
    times: Times | None = None,
    initial_time: ArrayLike | None = None,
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
    - `num_keys`: how many estimates of the curvature to average, 8 by default. Each takes two
        gradients for each parameter. Up to three more rounds follow while Monte Carlo error is
        above 4%. `num_repeats` is its older name.
    - `resampler`: the default is `DiffusionResampler()`, or `StopGradientResampler()` for a state
        with a discrete part. A resampler that declares a biased gradient is replaced by one of
        these, with a warning. The classical ones, which pass no gradient, are refused.
    - `ys`, `inputs`, `times`, `initial_time`, `constraints`, `frozen`, `unfrozen`: as given to
        [`dsmc.fit`][].
    - The rest are those of [`dsmc.smc`][].
    """
    argument, count = ("num_repeats", num_repeats) if num_keys is None else ("num_keys", num_keys)
    check_count(argument, count, minimum=3)
    check_has_gradient(model, resampler, options.get("ess_threshold", 1))
    free, rebuild = split_likelihood_parameters(model, constraints, frozen, unfrozen)
    point, unravel = ravel_pytree(free)
    if len(point) > _MAX_PARAMETERS:
        raise ValueError(
            f"The model has {len(point)} trained scalars, and the limit is {_MAX_PARAMETERS}. "
            "Name the parts that you need no errors for, such as networks, in `frozen`."
        )
    all_series = as_series("ys", ys, inputs, times, initial_time)
    check_num_series(model, len(all_series))
    if options.get("ess_threshold") != 0 and not supplies_gradient(model):
        resampler = _consistent(resampler, for_series(model, 0), all_series[0])
    options = options | {"num_particles": num_particles, "resampler": resampler, "throw": False}

    def run(point: Array, i: int, key: PRNGKeyArray) -> tuple[Array, Solution]:
        moved, series = for_series(rebuild(unravel(point)), i), all_series[i]
        timing = {"times": series.times, "initial_time": series.initial_time}
        solution = smc(moved, series.ys, inputs=series.inputs, key=key, **timing, **options)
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
        gradient, np.asarray(point, float), used, constrained, int(count), key
    )
    errors = delta_method(curvature, jacobian[:, used], [names[i] for i in used])
    by_name = unravel(jnp.asarray(errors, point.dtype))
    return {name: by_name[name] for name in free}


def _consistent(given: AbstractResampler | None, model: Model, series: Series) -> AbstractResampler:
    """A resampler whose gradient has no declared bias, and that suits the same states."""
    resampler = given or default_resampler(model, 1, *Dataset([series], model).first_row)
    if resampler.has_consistent_gradient is not False:
        return resampler
    substitute = StopGradientResampler() if resampler.copies_particles else DiffusionResampler()
    if given is not None:
        warn(
            f"The gradient of this `{type(given).__name__}` is biased, so the standard errors use "
            f"`{type(substitute).__name__}()` instead. If that is too noisy, pass "
            "`dsmc.Marginal(model, block_size=8)`, or use `dsmc.profile_likelihood`."
        )
    return substitute
