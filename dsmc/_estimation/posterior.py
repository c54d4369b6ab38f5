"""Exact posterior samples of a model's parameters."""

import math
from collections.abc import Callable, Mapping
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from blackjax import diagnostics
from blackjax.mcmc.hmc import HMCState
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from .._core.checks import Count, check_choice, check_count, typechecked
from .._feynman_kac.base import Model
from .._numerics.random import as_key
from .._resampling.base import AbstractResampler
from .._training.choosing import by_default
from .._training.data import as_series
from .._training.likelihood import AbstractLikelihood
from .._training.objective import Objective
from .._training.parameters import Free
from .._training.progress import show_progress
from .._training.storage.atomic import FilePath
from .batches import Batches
from .chains import BLOCK, Steps, Target, first_root, join, run_block, tune
from .posterior_paths import PathSampler
from .results import Posterior, by_element, warn
from .study import Study
from .surface import Points, Surface

Method = Literal["auto", "langevin", "random_walk"]

# From this many parameters on, a gradient is worth what it costs.
_LANGEVIN_FROM = 8
# Half the range of the logarithm of a step's random size.
_WARMUP_JITTER, _JITTER = 0.8, 0.3


@typechecked
def sample_posterior(
    model: Model,
    ys: PyTree,
    log_prior: Callable[[Model], PyTree],
    *,
    num_samples: Count,
    num_particles: Count | None = None,
    num_warmup: Count = 500,
    num_chains: Count = 4,
    starts: Mapping[str, PyTree] | None = None,
    method: Method | str = "auto",
    resampler: AbstractResampler | Literal["auto"] | None = None,
    likelihood: AbstractLikelihood | None = None,
    num_paths: Count | None = None,
    forecast: Mapping[str, PyTree] | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    checkpoint_file: FilePath | None = None,
    key: PRNGKeyArray,
    **options: PyTree,
) -> Posterior:
    """Samples the posterior of the trained parameters, exactly at any number of particles.

    It is particle marginal Metropolis–Hastings, with random-walk or Langevin proposals (Nemeth,
    Sherlock and Fearnhead, 2016). It warns if the chains stick or disagree.

    **Arguments:**

    - `model`: where the chains start. A fitted model shortens the warm-up.
    - `log_prior`: takes a model like `model`, and gives the log-density of its trained parameters
        in natural units, up to a constant. That of a covariance matrix is over its lower triangle.
    - `num_samples`: for each chain, after the warm-up.
    - `num_particles`: best where [`dsmc.likelihood_error`][] gives a `std` of 1 to 1.5.
    - `num_warmup`: the steps in which each chain finds the posterior, and the proposal is tuned.
    - `starts`: arrays by name, with one row for each chain, in place of `num_chains` equal starts.
    - `method`: `"langevin"` or `"random_walk"`. `"auto"` is the first for 8 or more scalars.
    - `resampler`: one whose likelihood is unbiased. A bias in its gradient costs only speed.
    - `num_paths`: also draw this many paths of the latent state, each at its own sample of the
        parameters. Each costs one more run of the filter, and has that filter's bias, of order 1/N.
    - `forecast`: also draw `num_paths` forecasts, at the same samples. Give a dict with any of the
        `num_steps`, `times` and `inputs` of [`dsmc.forecast`][], such as `{"num_steps": 10}`.
    - The rest are those of [`dsmc.fit_multistart`][].

    **Returns:** a [`dsmc.Posterior`][].
    """
    check_count("num_samples", num_samples, minimum=4)
    check_count("num_warmup", num_warmup)
    check_count("num_chains", num_chains)
    check_choice("method", method, get_args(Method))
    given = {"likelihood": likelihood, "num_particles": num_particles, "resampler": resampler}
    study = Study("sample_posterior", model, ys, options, mesh, progress, checkpoint_file, **given)
    surface = study.surface
    _check_unbiased(surface.objective)
    if method == "auto":
        method = "langevin" if len(surface.used) >= _LANGEVIN_FROM else "random_walk"
    points = np.tile(surface.origin, (int(num_chains), 1))
    points = points if starts is None else surface.locate("starts", starts)
    _check_prior(surface, log_prior, points)
    surface = study.choose_filter()
    if method == "random_walk" and by_default(study.likelihood):
        surface = surface.copying(surface.objective.num_particles)
    target = Target(surface, log_prior, method == "langevin")
    draw_paths = None
    if num_paths is not None:
        check_count("num_paths", num_paths)
        timing = (options.get(name) for name in ("inputs", "times", "initial_time"))
        draw_paths = PathSampler(surface, as_series("ys", ys, *timing), forecast)
    elif forecast is not None:
        raise ValueError("`forecast` needs `num_paths`, the number of forecasts to draw.")

    counts = math.ceil(num_warmup / BLOCK), math.ceil(num_samples / BLOCK)
    settings = {"num_warmup": num_warmup, "num_samples": num_samples, "method": method}
    # Away from the start, where a prior may well be 0.
    settings["log_prior"] = np.asarray(log_prior(surface.model(jnp.asarray(points[0] + 0.1))))
    with study.running(len(points), key, starts=points, **settings) as batches:
        steps = _run(target, points, *counts, batches, progress, as_key(key))
    steps = jax.tree.map(lambda x: x[:, :num_samples], steps)
    samples = surface.natural(steps.position)
    r_hat, ess = ({k: np.asarray(found[k]) for k in samples} for found in _diagnose(samples))
    paths = []
    if draw_paths is not None and num_paths is not None:
        # The chains fold small numbers into the same key.
        paths_key = jr.fold_in(as_key(key), 2**31 - 1)
        paths = draw_paths(steps.position.reshape(-1, points.shape[1]), int(num_paths), paths_key)
    posterior = Posterior(samples, r_hat, ess, steps.accepted.mean(axis=1), method, *paths)
    _warn_of_trouble(posterior, steps)
    return posterior


def _run(
    target: Target,
    points: Points,
    num_warmup_blocks: int,
    num_blocks: int,
    batches: Batches,
    progress: bool,
    key: PRNGKeyArray,
) -> Steps:
    dtype, total = points.dtype, num_warmup_blocks + num_blocks
    state = HMCState(points, np.full(len(points), -np.inf, dtype), np.zeros_like(points))  # pyright: ignore[reportArgumentType]
    with show_progress(progress, "Sampling", BLOCK * total) as show:
        root, blocks = first_root(target, points[0], batches, jr.fold_in(key, total)), []
        for block in range(total):
            warming = block < num_warmup_blocks
            jitter = np.asarray(_WARMUP_JITTER if warming else _JITTER, dtype)
            shared = target, root.astype(dtype), jitter
            state, steps = batches.map(run_block, shared, state, jr.fold_in(key, block))
            blocks.append(steps)
            if not (finite := np.isfinite(state.logdensity)).all():
                chain = np.argmin(finite)
                cause = target.surface.explain_failure(points[chain])
                raise ValueError(f"Chain {chain} has no finite likelihood at its start. {cause}")
            if warming:
                root = tune(root, blocks, num_warmup_blocks, target.use_gradient)
            show(
                BLOCK * (block + 1),
                "warm-up" if warming else f"accepted {steps.accepted.mean():.0%}",
            )
    return join(blocks[num_warmup_blocks:])


def _check_unbiased(objective: Objective) -> None:
    name = type(objective.resampler or objective.likelihood).__name__
    if objective.likelihood.has_unbiased_likelihood is None:
        warn(
            f"`{name}` does not declare `has_unbiased_likelihood`. The samples are exact only if "
            "that is true."
        )
    elif not objective.likelihood.has_unbiased_likelihood:
        raise ValueError(
            f"The likelihood from `{name}` is biased, and the posterior would be too. Use a "
            "particle filter, and leave `resampler` at its default."
        )


def _check_prior(surface: Surface, log_prior: Callable[[Model], PyTree], points: Points) -> None:
    for point in np.unique(points, axis=0):
        density = np.asarray(log_prior(surface.model(jnp.asarray(point))))
        if density.dtype.kind not in "fiu":
            raise TypeError(f"`log_prior` returned {density}; expected a log-density. Return one.")
        if density.shape != ():
            raise ValueError("`log_prior` must give a scalar. Sum it over its elements.")
        if not np.isfinite(density):
            raise ValueError(f"`log_prior` is {density} at the start. Start where it is finite.")


@jax.jit
def _diagnose(samples: Free) -> list[Free]:
    """Every element's R-hat and effective sample size."""
    draws = jax.vmap(jax.vmap(lambda draw: ravel_pytree(draw)[0]))(samples)
    unravel = ravel_pytree(jax.tree.map(lambda x: x[0, 0], samples))[1]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # for BlackJAX
        found = diagnostics.rhat(draws), diagnostics.ess_bulk(draws)
    return [unravel(x.reshape(-1).astype(draws.dtype)) for x in found]


def _warn_of_trouble(posterior: Posterior, steps: Steps) -> None:
    if (share := steps.undefined.mean()) > 0.01:
        warn(
            f"The prior or the likelihood was NaN at {share:.0%} of the proposals, which were "
            "rejected. Declare the parameters' constraints, or have `log_prior` give -inf there."
        )
    length = steps.accepted.shape[1]
    stay = max(np.diff(np.flatnonzero([True, *moved, True])).max() - 1 for moved in steps.accepted)
    if stay > max(100, length / 10) or posterior.acceptance_rate.min() < 0.02:
        warn(
            f"A chain stuck for {stay} of {length} steps, as happens when the likelihood is noisy. "
            "Raise `num_particles` until `dsmc.likelihood_error` gives a `std` of about 1."
        )
    r_hat, ess = by_element(posterior.r_hat, 0), by_element(posterior.ess, 0)
    worst = max(r_hat, key=lambda name: float(np.nan_to_num(r_hat[name], nan=np.inf)))
    fewest = min(ess, key=lambda name: float(ess[name]))
    if not r_hat[worst] <= 1.05:
        warn(
            f"The chains disagree: R-hat is {r_hat[worst]:.2f} for {worst!r}. Raise `num_warmup` "
            "and `num_samples`. If it persists, look for several modes with `dsmc.fit_multistart`."
        )
    elif ess[fewest] < 100:
        warn(f"The effective sample size of {fewest!r} is {ess[fewest]:.0f}. Raise `num_samples`.")
