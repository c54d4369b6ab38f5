"""The functions of `dsmc.plot`, whose docstring describes their shared arguments."""

from collections.abc import Sequence
from statistics import NormalDist

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jaxtyping import PyTree
from matplotlib import ticker
from matplotlib.axes import Axes

from .._core.bijections import Interval, Positive
from .._core.checks import check_choice, check_number
from .._core.series import Numbers
from .._core.solution import Solution
from .._core.supports import Circular, NonNegative, Simplex, Support, Supports
from .._inference.paths import Paths
from .._training.result import FitResult
from .columns import AnySolution, Labels, column_supports, columns, real_rows, summarise
from .frames import time_index

_LEVELS = (0.5, 0.9)
BLUE, ORANGE, INK = "#2166ac", "#d95f02", "#333333"


def bands(
    solution: AnySolution,
    *,
    element: int | str = 0,
    data: Numbers | None = None,
    index: Labels = None,
    levels: Sequence[float] = _LEVELS,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plots the mean of the state over time, with bands for its uncertainty.

    `solution` may come from a particle filter, or from a Kalman filter or smoother. If it has a
    history, the bands are quantiles of the weighted particles. Otherwise they are approximated from
    the mean and variance: by a log-normal for a positive state, and by a Gaussian, clipped to any
    bounds, for other states.
    """
    rows, tails = real_rows(solution), _tails(levels)
    name, mean, support = _pick(solution.mean, _supports(solution), "state", element)
    if isinstance(solution, Solution) and solution.history is not None:
        values = _pick(solution.history.values, None, "state", element, axes=2)[1]
        # A failed step has NaN weights, and is left blank.
        weights = np.nan_to_num(np.asarray(solution.history.weights, float), nan=1)
        values = np.where(weights > 0, values, mean[:, None])
        centre, _, edges = summarise(values.T, support, tails, weights.T)
        edges = np.where(np.isnan(mean), np.nan, edges + _turns(centre, mean, support))
    else:
        variance = _pick(solution.variance, None, "state", element)[1]
        edges = _quantiles_from_moments(mean, variance, support, tails)
    times = _times(solution.contexts.time[rows], index)
    ax = _fan(ax, times, mean[rows], edges[..., rows], tails, support, data)
    return finish(ax, times.name, label or name)


def smoothed(
    paths: Paths | PyTree,
    solution: AnySolution,
    *,
    element: int | str = 0,
    data: Numbers | None = None,
    index: Labels = None,
    levels: Sequence[float] = _LEVELS,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plots the mean of smoothed state paths over time, with quantile bands.

    `paths` are the smoothed paths, and `solution` is the filter's result that they were drawn from.
    """
    rows, tails = real_rows(solution), _tails(levels)
    states = paths.states if isinstance(paths, Paths) else paths
    name, draws, support = _pick(states, _supports(solution), "state", element, axes=2)
    mean, _, edges = summarise(draws[:, rows], support, tails)
    times = _times(solution.contexts.time[rows], index)
    return finish(_fan(ax, times, mean, edges, tails, support, data), times.name, label or name)


def forecast(
    paths: Paths,
    solution: AnySolution | None = None,
    *,
    element: int | str = 0,
    index: Labels = None,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plots a fan chart of the observations in `paths`: their median, with quantile bands.

    If `solution` is given, its observations are drawn before the fan. `index` must then have labels
    for the past steps, followed by labels for the future ones.
    """
    if paths.num_paths is None:
        raise ValueError("A fan needs many paths. Simulate with `num_paths`.")
    tails, supports = _tails(levels), paths.observation_support
    name, draws, support = _pick(paths.observations, supports, "observation", element, axes=2)
    past = np.zeros(0) if solution is None else solution.contexts.time[real_rows(solution)]
    times, now = _times(np.concatenate([past, paths.times]), index), len(past)
    median, edges = (summarise(draws, support, levels)[2] for levels in (np.array(0.5), tails))
    ax = _fan(ax, times[now:], median, edges, tails, support, None, "median", ORANGE)
    if solution is not None:
        seen = _pick(solution.observations, None, "observation", element)[1][:now]
        # Angles are followed back from the fan, so that they lead into it.
        back = np.flatnonzero(~np.isnan(seen))[::-1]
        seen[back] = _unwrapped(np.append(median[0], seen[back]), support)[1:]
        ax.plot(times[:now], seen, color=INK, linewidth=0.6, alpha=0.4)
        _dots(ax, times[:now], seen)
    return finish(ax, times.name, label or name)


def ess(solution: Solution, *, index: Labels = None, ax: Axes | None = None) -> Axes:
    """Plots the effective sample size at each step of a particle filter.

    A dip marks an observation that few particles could explain.
    """
    rows, n, ax = real_rows(solution), solution.particles.num_particles, given_or_new(ax)
    times = _times(solution.contexts.time[rows], index)
    ax.plot(times, np.asarray(solution.ess)[rows], color=BLUE, linewidth=1.2, label="ESS")
    ax.axhline(n, color=INK, linewidth=0.8, linestyle="--", label=f"{n} particles")
    ax.set_ylim(0, 1.05 * n)
    return finish(ax, times.name, "effective sample size")


def loss(result: FitResult, *, ax: Axes | None = None) -> Axes:
    """Plots the loss at each step of a fit, with any validation losses and skipped steps."""
    ax = given_or_new(ax)
    ax.plot(result.losses, color=BLUE, linewidth=1.2, label="training")
    if len(result.validation_steps):
        steps, losses = result.validation_steps, result.validation_losses
        ax.plot(steps, losses, "o-", color=ORANGE, markersize=3, label="validation")
    if len(skipped := np.flatnonzero(np.isnan(result.losses))):
        along_top = {"transform": ax.get_xaxis_transform(), "label": "skipped"}
        ax.plot(skipped, np.full(len(skipped), 0.97), "x", color=INK, **along_top)
    logarithmic_if_wide(ax, "y", np.concatenate([result.losses, result.validation_losses]))
    return finish(ax, "step", "negative log-likelihood")


def likelihood_slice(
    values: Numbers, log_likelihoods: Numbers, *, label: str = "parameter", ax: Axes | None = None
) -> Axes:
    """Plots log-likelihoods against the values of one parameter, and marks the highest.

    **Arguments:**

    - `values`: the values of the parameter.
    - `log_likelihoods`: the log-likelihood at each value. To show several runs and their mean, pass
        an array of shape `(runs, values)`.
    - `label`: the name of the parameter, for the horizontal axis.
    """
    values, runs = np.asarray(values, float), np.atleast_2d(np.asarray(log_likelihoods, float))
    if runs.ndim != 2 or runs.shape[1:] != values.shape:
        raise ValueError(
            f"`log_likelihoods` has shape {np.shape(log_likelihoods)} and `values` {values.shape}. "
            "Give one for each value, or a row of them for each key."
        )
    ax, mean = given_or_new(ax), runs.mean(axis=0)
    if len(runs) > 1:
        ax.plot(values, runs.T, color=BLUE, linewidth=0.7, alpha=0.35)[0].set_label("each key")
    ax.plot(values, mean, color=BLUE, linewidth=2, label="mean" if len(runs) > 1 else "estimate")
    best = np.argmax(np.nan_to_num(mean, nan=-np.inf))
    ax.plot(values[best], mean[best], "o", color=ORANGE, label=f"highest at {values[best]:.4g}")
    logarithmic_if_wide(ax, "x", values)
    return finish(ax, label, "log-likelihood")


def _supports(solution: AnySolution) -> Supports:
    return solution.particles.support if isinstance(solution, Solution) else None


def _pick(
    tree: PyTree, supports: Supports, root: str, element: int | str, axes: int = 1
) -> tuple[str, np.ndarray, Support]:
    found = columns(tree, root, axes=axes)
    name = element if isinstance(element, str) else dict(enumerate(found)).get(element, "")
    if name not in found:
        check_choice("element", element, list(found)[:8], f"a position below {len(found)}")
    support = column_supports(tree, supports, axes=axes)[list(found).index(name)]
    return name, found[name].astype(float), support


def _quantiles_from_moments(
    mean: np.ndarray, variance: np.ndarray, support: Support, tails: np.ndarray
) -> np.ndarray:
    scores = np.vectorize(NormalDist().inv_cdf)(tails)[..., None]
    if isinstance(support, Positive) and not np.any(mean <= 0):
        log_variance = np.log1p(variance / mean**2)
        return mean * np.exp(np.sqrt(log_variance) * scores - log_variance / 2)
    edges = mean + np.sqrt(variance) * scores
    if isinstance(support, Interval):
        return np.clip(edges, support.lower, support.upper)
    if isinstance(support, NonNegative | Simplex):
        return np.clip(edges, 0, 1 if isinstance(support, Simplex) else np.inf)
    return edges


def _turns(x: np.ndarray, centre: np.ndarray, support: Support) -> np.ndarray | float:
    """What to add to angles to bring them nearest to `centre`."""
    if not isinstance(support, Circular):
        return 0.0
    return support.period * np.nan_to_num(np.round((centre - x) / support.period))


def _unwrapped(x: np.ndarray, support: Support) -> np.ndarray:
    """An angle's line goes on past the end of its range."""
    return np.unwrap(x, period=support.period) if isinstance(support, Circular) else x


def _tails(levels: Sequence[float]) -> np.ndarray:
    """The quantile levels of each band's two edges, widest first."""
    for level in levels:
        check_number("levels", level, 0, 1, "()")
    return 0.5 + np.outer(sorted(levels, reverse=True), [-0.5, 0.5])


def _times(times: Numbers, index: Labels) -> pd.Index:
    labels = time_index(np.asarray(times), index)
    return labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels


def given_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(7, 3.2), layout="constrained")[1] if ax is None else ax


def _fan(
    ax: Axes | None,
    times: pd.Index,
    centre: np.ndarray,
    edges: np.ndarray,
    tails: np.ndarray,
    support: Support,
    data: Numbers | None,
    name: str = "mean",
    colour: str = BLUE,
) -> Axes:
    ax, line = given_or_new(ax), _unwrapped(centre, support)
    # One step has no width to fill, so it gets a dot and bars.
    single, edges = len(times) == 1, edges + _turns(centre, line, support)
    ax.plot(times, line, "o" if single else "-", color=colour, linewidth=1.5, label=name)
    for depth, ((low, high), (start, end)) in enumerate(zip(edges, tails, strict=True)):
        style = {"color": colour, "alpha": 0.15 + 0.08 * depth, "linewidth": 6 if single else 0}
        ax.fill_between(times, low, high, label=f"{100 * (end - start):g}%", **style)
    if data is not None:
        if len(values := np.asarray(data, float).ravel()) != len(times):
            raise ValueError(f"`data` has shape {np.shape(data)}; expected ({len(times)},).")
        _dots(ax, times, values + _turns(values, line, support))
    return ax


def _dots(ax: Axes, times: pd.Index, values: np.ndarray) -> None:
    ax.plot(times, values, ".", color=INK, ms=4 if len(times) < 300 else 1.5, label="data")


def logarithmic_if_wide(ax: Axes, name: str, values: np.ndarray) -> None:
    """Or the first steps from a poor start would flatten all the rest."""
    values, axis = values[np.isfinite(values)], getattr(ax, f"{name}axis")
    if values.size and 0 < 10 * values.min() <= values.max():
        ax.set(**{f"{name}scale": "log"})
        # Over a short logarithmic axis, Matplotlib's own labels run into each other.
        if values.max() < 300 * values.min():
            axis.set(major_locator=ticker.LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
            axis.set_minor_formatter(ticker.NullFormatter())


def finish(ax: Axes, across: object, up: str) -> Axes:
    ax.set_xlabel(str(across or "time"), parse_math=False, usetex=False)
    ax.set_ylabel(up, parse_math=False, usetex=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.2)
    # Above the axes, where it can hide no data.
    above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    ax.legend(ncols=6, frameon=False, fontsize="small", **above)
    return ax
