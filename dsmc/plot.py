"""Plots of filters, forecasts and fits, drawn with Matplotlib.

Each function draws on the axes `ax`, or on a new figure if none is given, and returns the axes.
Save a plot with `ax.figure.savefig(path)`.

Several functions share these arguments:

- `element`: which element of the state or the observation to show. Give its position, or the name
    that [`dsmc.to_frame`][] uses for it.
- `data`: values to draw as dots, one for each step. NaNs are skipped.
- `index`: labels for the time axis, such as dates, to use instead of the times.
- `levels`: the probability that each central band contains, such as `(0.5, 0.9)`.
- `label`: the label of the vertical axis. It is shown as plain text, never as mathematics.
"""

from ._reporting.estimation_plots import posterior, profile, starts
from ._reporting.plots import bands, ess, forecast, likelihood_slice, loss, smoothed

__all__ = [
    "bands",
    "ess",
    "forecast",
    "likelihood_slice",
    "loss",
    "posterior",
    "profile",
    "smoothed",
    "starts",
]
