"""The functions of `dsmc.plot` for searches, profiles and posteriors."""

import numpy as np
from matplotlib.axes import Axes

from .._core.checks import check_choice
from .._estimation.results import MultistartResult, Posterior, Profile, by_element
from .plots import _BLUE, _INK, _ORANGE, _axes, _finish, _plain_ticks


def starts(result: MultistartResult, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each start's log-likelihood at every step, or its value of the parameter `name`."""
    paths = result.log_likelihood_paths
    if name is not None:
        check_choice("name", name, elements := by_element(result.paths, 2))
        paths = elements[name]
    ax, kept = _axes(ax), len(result.models)
    groups = [
        (paths[kept:], "dropped", _INK, 0.3),
        (paths[1:kept], "kept", _BLUE, 0.8),
        (paths[:1], "best", _ORANGE, 1),
    ]
    for rows, label, colour, alpha in groups:
        if len(rows):
            ax.plot(rows.T, color=colour, alpha=alpha, linewidth=1)[0].set_label(label)
    if name is None:
        # The first steps from a poor start would otherwise flatten all the rest.
        top, low = np.nanmax(paths), np.nanquantile(paths, 0.15)
        ax.set_ylim(low - 1, top + 1 + 0.05 * (top - low))
    return _finish(ax, "step", name or "log-likelihood")


def profile(result: Profile, *, ax: Axes | None = None) -> Axes:
    """Plots the result of [`dsmc.profile_likelihood`][].

    Each point has error bars of two Monte Carlo standard errors. The curve is the smoothed profile,
    the dashed line is the cutoff, and the shaded region is the confidence set.
    """
    ax, (fine, curve) = _axes(ax), result.curve
    errors = 2 * result.standard_errors
    ax.errorbar(result.values, result.log_likelihoods, errors, fmt=".", color=_INK, label="profile")
    ax.plot(fine, curve, color=_BLUE, label="smoothed")
    ax.axhline(curve.max() - result.cutoff, color=_ORANGE, linewidth=0.8, linestyle="--")
    for number, piece in enumerate(result.pieces or [result.interval]):
        low, high = np.where(np.isnan(piece), [fine.min(), fine.max()], piece)
        label = None if number else f"{100 * result.level:g}% interval"
        ax.axvspan(low, high, color=_ORANGE, alpha=0.12, label=label)
    if 0 < 10 * result.values[0] <= result.values[-1]:
        ax.set_xscale("log")
        _plain_ticks(ax.xaxis)
    return _finish(ax, result.name, "log-likelihood")


def posterior(result: Posterior, name: str, *, ax: Axes | None = None) -> Axes:
    """Plots a histogram of the posterior samples of the parameter `name`, for each chain.

    If the chains have mixed, their histograms agree.
    """
    check_choice("name", name, elements := by_element(result.samples, 2))
    ax, draws = _axes(ax), elements[name].astype(float)
    edges = np.histogram_bin_edges(draws, 30).tolist()
    for chain, row in enumerate(draws):
        ax.hist(row, edges, density=True, histtype="step", label=f"chain {chain}")
    return _finish(ax, name, "posterior density")
