"""Pictures of results, with Matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes. Save one with
`ax.figure.savefig(path)`. These arguments mean the same throughout:

- `element`: which element of a state or an observation to show, by its position or by the name
    that [`dsmc.to_frame`][] gives it.
- `data`: values to show as dots, one for each step. NaN is left out.
- `index`: positions on the time axis in place of the times, such as dates.
- `levels`: the probability inside each central band.
- `label`: for the vertical axis. It is shown as it is, never read as mathematics.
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
