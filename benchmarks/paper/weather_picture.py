"""Draws one forecast below what came to pass."""

import numpy as np
from matplotlib.figure import Figure


def draw(path, truth, observed, forecast):
    """`truth` is the window's record, `observed` its first field as seen, `forecast` the rest."""
    shown = np.concatenate([observed[None], forecast])
    columns = np.unique(np.linspace(0, len(shown) - 1, 5).round().astype(int))
    figure = Figure(figsize=(2 * len(columns) + 1, 3.4), layout="constrained")
    axes = figure.subplots(2, len(columns), subplot_kw={"xticks": [], "yticks": []})
    colours = {"cmap": "viridis", "vmin": truth.fields.min(), "vmax": truth.fields.max()}
    for (above, below), row in zip(axes.T, columns, strict=True):
        image = above.imshow(truth.fields[row], **colours)
        below.imshow(shown[row], **colours)
        above.set_title(f"{truth.times[row].astype('datetime64[m]').item():%d %b %H:%M}", size=10)
        below.set_title(f"forecast, +{6 * row} h" if row else "observed", size=10)
    axes[0, 0].set_ylabel("truth")
    axes[1, 0].set_ylabel("model")
    figure.colorbar(image, ax=axes, label="temperature, K", shrink=0.9)
    figure.savefig(path, dpi=90)
