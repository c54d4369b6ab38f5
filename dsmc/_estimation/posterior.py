"""Exact posterior samples of a model's parameters."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.random as jr
import numpy as np
from blackjax import diagnostics
from blackjax.mcmc.hmc import HMCState
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from .._core.checks import Count, check_choice, typechecked
from .._numerics.random import as_key
from .._training.job import Job
from .._training.likelihood import by_default
from .._training.objective import Objective
from .._training.parameters import Free
from .._training.problem import Subject, check_counts, pose, ys_may_be_left_out
from .._training.storage.atomic import FilePath
from .chains import BLOCK, Root, Steps, Target, run_block, set_out, tune
from .posterior_paths import PathSampler
from .results import Posterior, by_element, warn
from .surface import Points, Surface, at_each, make_surface, start_job

Method = Literal["auto", "langevin", "random_walk"]

# From this many parameters on, a gradient is worth what it costs.
_LANGEVIN_FROM = 8
# Half the range of the logarithm of a step's random size.
_WARMUP_JITTER, _JITTER = 0.8, 0.3


@ys_may_be_left_out
@typechecked
def sample_posterior(
    model: Subject,
    ys: PyTree = None,
    log_prior: Callable[[Any], PyTree] | None = None,
    *,
    num_samples: Count,
    num_warmup: Count = 500,
    num_chains: Count = 4,
    starts: Mapping[str, PyTree] | None = None,
    method: Method | str = "auto",
    num_paths: Count | None = None,
    forecast: Mapping[str, PyTree] | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    checkpoint_file: FilePath | None = None,
    key: PRNGKeyArray,
    **settings: Any,
) -> Posterior:
    """Samples the posterior of the trained parameters, exactly at any number of particles.

    It is particle marginal Metropolis–Hastings, with random-walk or Langevin proposals (Nemeth,
    Sherlock and Fearnhead, 2016). It warns if the chains stick or disagree.

    **Arguments:**

    - `model`: the chains start apart, around it. A fitted model shortens the warm-up. With a fit's
        result in its place, leave out `ys`: `sample_posterior(result, log_prior, ...)`.
    - `log_prior`: takes a model like `model`, and gives the log-density of its trained parameters
        in natural units, up to a constant. That of a covariance matrix is over its lower triangle.
        It takes the place of a result's `penalty`, whose negative is the default.
    - `num_samples`: for each chain, after the warm-up.
    - `num_particles`: best where [`dsmc.likelihood_error`][] gives a `std` of 1 to 1.5.
    - `num_warmup`: the steps in which each chain finds the posterior, and the proposal is tuned.
    - `starts`: arrays by name, with one row for each chain, in place of `num_chains`.
    - `method`: `"langevin"` or `"random_walk"`. `"auto"` is the first for 8 or more scalars.
    - `resampler`: one whose likelihood is unbiased. A bias in its gradient costs only speed.
    - `num_paths`: also draw this many paths of the latent state, each at its own sample of the
        parameters. Each costs one more run of the filter, and has that filter's bias, of order 1/N.
    - `forecast`: also draw `num_paths` forecasts, at the same samples. Give a dict with any of the
        `num_steps`, `times` and `inputs` of [`dsmc.forecast`][], such as `{"num_steps": 10}`.
    - The rest are those of [`dsmc.fit_multistart`][].

    **Returns:** a [`dsmc.Posterior`][].
    """
    problem = pose("sample_posterior", model, ys, settings, lambda x: x.has_unbiased_likelihood)
    if log_prior is None and (penalty := problem.penalty) is not None:
        log_prior = lambda model: -penalty(model)
    elif log_prior is None or settings.get("penalty"):
        raise TypeError("Give `sample_posterior` either a `log_prior` or a `penalty`.")
    surface = make_surface(dataclasses.replace(problem, penalty=None), key)
    if forecast is not None and num_paths is None:
        raise ValueError("`forecast` needs `num_paths`, the number of forecasts to draw.")
    draw_paths = None if num_paths is None else PathSampler(surface, problem.series, forecast)
    check_counts(num_warmup=num_warmup, num_chains=num_chains, num_paths=num_paths)
    check_counts(4, num_samples=num_samples)
    check_choice("method", method, get_args(Method))
    _check_unbiased(surface.objective)
    if method == "auto":
        method = "langevin" if len(surface.used) >= _LANGEVIN_FROM else "random_walk"
    points = np.tile(surface.origin, (int(num_chains), 1))
    points = points if starts is None else surface.locate("starts", starts)
    check_counts(num_chains=len(points))
    _check_prior(surface, log_prior, points)

    own = {"num_warmup": num_warmup, "method": method, "starts": points, "apart": starts is None}
    own["log_prior"] = np.asarray(log_prior(surface.model(points[0] + 0.1)))
    job = start_job("sample_posterior", problem, surface, checkpoint_file, mesh, progress, **own)
    surface = surface.using(job.choice)
    if getattr(surface.objective.model(surface.unflatten(points[0])), "is_approximate", False):
        if surface.objective.sampler is not None or draw_paths is not None:
            raise ValueError(
                "Only an approximate filter follows this state. To sample with its likelihood, "
                "pass `dsmc.EnsembleKalman(model)`, and no `num_paths`, since it cannot smooth."
            )
        warn("This filter's likelihood is approximate, so the samples are not exact.")
    if method == "random_walk" and by_default(problem.likelihood):
        surface = surface.copying(surface.objective.num_particles)
    target = Target(surface, log_prior, method == "langevin")
    warming, sampling = math.ceil(num_warmup / BLOCK), math.ceil(num_samples / BLOCK)
    blocks = _run(job, target, points, starts is None, warming, warming + sampling, as_key(key))
    if len(blocks) <= warming:
        warn("The chains were interrupted in their warm-up, so the samples are not yet valid.")
    steps = jax.tree.map(lambda x: x[:, :num_samples], Steps.unpack(blocks[warming:] or blocks))
    samples, paths = surface.natural(steps.position), []
    r_hat, ess = ({k: np.asarray(found[k]) for k in samples} for found in _diagnose(samples))
    if draw_paths is not None and num_paths is not None:
        with job.interruptible():
            paths = draw_paths(surface.objective.sampler, steps.position, int(num_paths), key)
    posterior = Posterior(samples, r_hat, ess, steps.accepted.mean(axis=1), method, *paths)
    _warn_of_trouble(posterior, steps)
    return posterior


class _State(NamedTuple):
    chains: tuple
    root: Root


def _run(
    job: Job,
    target: Target,
    points: Points,
    apart: bool,
    warming: int,
    total: int,
    key: PRNGKeyArray,
) -> list[np.ndarray]:
    """The packed `Steps` of each of `total` blocks, of which the first `warming` tune the root."""
    (n, p), dtype, batches = points.shape, points.dtype, target.surface.batches(len(points), job)

    def audit(_: _State) -> dict[str, np.ndarray]:
        """With the same prior at every proposal, the chains would take the same steps again."""
        proposals = Steps.unpack(job.rows).proposal if job.rows else points
        return {"log_prior": at_each(Target.prior, target, proposals.reshape(-1, p))}

    def advance(state: _State, block: int) -> tuple[_State, np.ndarray]:
        (position, *estimates), root = state
        if not block:
            position, root = set_out(target, points, apart, batches, jr.fold_in(key, 2**31 - 2))
        jitter = np.asarray(_WARMUP_JITTER if block < warming else _JITTER, dtype)
        shared, chains = (target, root.astype(dtype), jitter), HMCState(position, *estimates)
        chains, steps = batches.map(run_block, shared, chains, jr.fold_in(key, block))
        if not (finite := np.isfinite(chains.logdensity)).all():
            cause = target.surface.explain_failure(position[chain := np.argmin(finite)])
            raise ValueError(f"Chain {chain} has no finite likelihood at its start. {cause}")
        if block < warming:
            root = tune(root, [*blocks, steps.pack()], warming, target.use_gradient)
        return _State(tuple(chains), root), steps.pack()

    def report(_: _State) -> str:
        share = Steps.unpack(blocks[-1:]).accepted.mean()
        return "warm-up" if len(blocks) <= warming else f"accepted {share:.0%}"

    fresh = _State((points, np.full(n, -np.inf, dtype), np.zeros_like(points)), np.eye(p))
    state, blocks = job.begin("blocks", fresh, audit)
    job.run(f"Sampling, {BLOCK} draws a step", total, state, advance, report)
    return blocks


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


def _check_prior(surface: Surface, log_prior: Callable[[Any], PyTree], points: Points) -> None:
    for point in np.unique(points, axis=0):
        density = np.asarray(log_prior(surface.model(point)))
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
