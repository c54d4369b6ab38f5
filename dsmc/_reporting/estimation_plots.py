"""The functions of `dsmc.plot` for searches, profiles and posteriors."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from .._core.checks import check_choice
from .._estimation.results import MultistartResult, Posterior, Profile, by_element
from .plots import BLUE, INK, ORANGE, finish, given_or_new, logarithmic_if_wide


def starts(result: MultistartResult, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plots the progress of every start of [`dsmc.fit_multistart`][].

    By default it shows the log-likelihood at each step. Starts whose lines end at the same height
    have probably found the same maximum. If the estimates are noisy, each line is smoothed over
    neighbouring steps, and the axis label says so. The raw values are in
    `result.log_likelihood_paths`.

    The dots on the right are the final scores that rank the starts, with bars of two standard
    errors. They come from larger filters, so they lie above the lines if the search used few
    particles.

    **Arguments:**

    - `name`: a parameter, or one element of it, to show instead of the log-likelihood. Its values
        are never smoothed.
    """
    kept = len(result.models)
    if name is None:
        paths, label = result.log_likelihood_paths.astype(float), "log-likelihood"
        paths = np.where(np.isfinite(paths), paths, np.nan)
        if _noise(paths[:kept]) > 0.1:  # any less hides no difference that matters
            paths, label = _smoothed(paths), "log-likelihood (smoothed)"
    else:
        check_choice("name", name, elements := by_element(result.paths, 2))
        paths, label = elements[name], name
    ax = given_or_new(ax)
    groups = [
        (paths[kept:], "dropped", INK, 0.3, 0.8),
        (paths[1:kept], "kept", BLUE, 0.8, 1.2),
        (paths[:1], "best", ORANGE, 1, 1.8),
    ]
    for rows, group, colour, alpha, width in groups:
        if len(rows):
            ax.plot(rows.T, color=colour, alpha=alpha, linewidth=width)[0].set_label(group)
    if name is None:
        _add_scores(ax, result, paths)
    else:
        logarithmic_if_wide(ax, "y", paths)
    return finish(ax, "step", label)


def _noise(paths: Float[np.ndarray, "run step"]) -> float:
    """The standard deviation of the noise in the paths' second half, whatever their slope."""
    bends = np.abs(np.diff(paths[:, paths.shape[1] // 2 :], 2))
    bends = bends[np.isfinite(bends)]
    # For unit Gaussian noise, the median size of a second difference is 0.674 √6.
    return float(np.median(bends)) / 1.65 if bends.size else 0.0


def _smoothed(paths: Float[np.ndarray, "run step"]) -> Float[np.ndarray, "run step"]:
    """A running median, which ignores a filter that lost the state, and then a running mean."""
    table, steps = np.ma.masked_invalid(paths), np.arange(paths.shape[1])
    # The window starts narrow, so that it does not flatten the first steep climb.
    reaches = np.minimum(steps // 4, max(len(steps) // 10, 2))
    windows = list(map(slice, steps - reaches, steps + reaches + 1))
    for average in np.ma.median, np.ma.mean:
        table = np.ma.column_stack([average(table[:, window], axis=1) for window in windows])
        table[np.isnan(paths)] = np.ma.masked
    return table.filled(np.nan)


def _add_scores(ax: Axes, result: MultistartResult, paths: Float[np.ndarray, "run step"]) -> None:
    """Draws the final scores after the last step, and fits the vertical axis to the search."""
    scores, errors = result.log_likelihoods, 2 * np.nan_to_num(result.standard_errors)
    kept, steps = len(scores), paths.shape[1]
    places = steps * (1 + 0.08 * np.arange(1, kept + 1) / kept)
    colours = [ORANGE] + [BLUE] * (kept - 1)
    ax.vlines(places, scores - errors, scores + errors, colors=colours, linewidth=1)
    ax.scatter(places, scores, s=12, c=colours, label="final score")
    # The first steps from a poor start would flatten all the rest, so the lowest are cut off.
    shown = np.nanquantile(paths, [0.15, 1]), paths[:kept, -1], scores - errors, scores + errors
    finite = np.ma.masked_invalid(np.concatenate(shown))
    margin = 1 + 0.05 * (finite.max() - finite.min())
    ax.set_ylim(finite.min() - margin, finite.max() + margin)


def profile(result: Profile, *, ax: Axes | None = None) -> Axes:
    """Plots the result of [`dsmc.profile_likelihood`][].

    Each point has error bars of two Monte Carlo standard errors. The curve is the smoothed profile,
    the dashed line is the cutoff, and the shaded region is the confidence set.
    """
    ax, (fine, curve) = given_or_new(ax), result.curve
    errors = 2 * result.standard_errors
    ax.errorbar(result.values, result.log_likelihoods, errors, fmt=".", color=INK, label="profile")
    ax.plot(fine, curve, color=BLUE, label="smoothed")
    ax.axhline(curve.max() - result.cutoff, color=ORANGE, linewidth=0.8, linestyle="--")
    for number, piece in enumerate(result.pieces or [result.interval]):
        low, high = np.where(np.isnan(piece), [fine.min(), fine.max()], piece)
        label = None if number else f"{100 * result.level:g}% interval"
        ax.axvspan(low, high, color=ORANGE, alpha=0.12, label=label)
    logarithmic_if_wide(ax, "x", np.asarray(result.values))
    return finish(ax, result.name, "log-likelihood")


def posterior(result: Posterior, name: str, *, ax: Axes | None = None) -> Axes:
    """Plots a histogram of the posterior samples of the parameter `name`, for each chain.

    If the chains have mixed, their histograms agree.
    """
    check_choice("name", name, elements := by_element(result.samples, 2))
    ax, draws = given_or_new(ax), elements[name].astype(float)
    edges = np.histogram_bin_edges(draws, 30).tolist()
    for chain, row in enumerate(draws):
        ax.hist(row, edges, density=True, histtype="step", label=f"chain {chain}")
    return finish(ax, name, "posterior density")
