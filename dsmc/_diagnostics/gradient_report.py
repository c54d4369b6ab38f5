"""A comparison of gradient estimators, as a table and advice."""

import dataclasses
import math
import textwrap
from typing import Any

import numpy as np

from .._resampling.base import AbstractResampler
from .._training.likelihood import AbstractLikelihood
from .measurement import GradientRow

_MOST_COMPONENTS = 8


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GradientReport:
    """The result of [`dsmc.diagnose_gradients`][]. Print it to see a table and advice.

    All gradients are of the log-likelihood less any penalty, with respect to the unconstrained
    parameters that [`dsmc.fit`][] trains.

    **Attributes:**

    - `recommended`: the name of the estimator to use, or `None` if none is usable.
    - `model`, `resampler`: the recommended estimator, ready to pass to [`dsmc.fit`][]. If it is not
        a particle filter, `resampler` holds its likelihood.
    - `exploding`: the names of the estimators whose gradients explode.
    - `advice`: the recommendation and its reasons, as text.
    - `reference`: the name of the estimator that biases were measured against, or `None`.
    - `not_applicable`: for each estimator that cannot run on this model, the reason.
    - `rows`: a dict from each estimator's name to a named tuple of its measurements.

    **Fields of a row:**

    - `model`, `resampler`: the estimator.
    - `log_likelihood`, `likelihood_std`: the log-likelihood's mean and standard deviation over
        keys.
    - `mean`: the mean gradient, as a dict keyed by parameter name.
    - `std`: the root-mean-square distance of a gradient from that mean.
    - `clipped_mean`, `clipped_std`: the same after clipping the farthest tenth of the gradients, so
        that a few outliers do not dominate.
    - `tail`: the greatest distance from the median gradient, divided by the median distance. It is
        about 4 for Gaussian noise.
    - `bias`: the distance from `clipped_mean` to that of the reference.
    - `error`: the bias and the noise combined, when every estimator is given the same time.
    - `exploding`: whether the gradients are so heavy-tailed as to be useless.
    - `num_failed`: how many keys gave no finite gradient.
    - `seconds`: the time for one value and gradient.
    """

    rows: dict[str, GradientRow]
    recommended: str | None
    reference: str | None
    not_applicable: dict[str, str]
    advice: str

    @property
    def exploding(self) -> tuple[str, ...]:
        return tuple(name for name, row in self.rows.items() if row.exploding)

    @property
    def model(self) -> Any:
        return self._chosen().model

    @property
    def resampler(self) -> AbstractResampler | AbstractLikelihood:
        return self._chosen().resampler

    def _chosen(self) -> GradientRow:
        if self.recommended is None:
            raise ValueError(self.advice)
        return self.rows[self.recommended]

    def __repr__(self) -> str:
        columns = {name: _cells(row) for name, row in self.rows.items()}
        labels = list(next(iter(columns.values())))
        lines = [["", *columns], *([x, *(cells[x] for cells in columns.values())] for x in labels)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        table = [
            "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for label, *cells in lines
        ]
        advice = [textwrap.fill(line, 88) for line in self.advice.splitlines()]
        return "\n".join([*table, "", *advice])


def _cells(row: GradientRow) -> dict[str, str]:
    figures = {"likelihood std": row.likelihood_std}
    if len(row.clipped_mean) <= _MOST_COMPONENTS:
        for name, mean in row.mean.items():
            figures |= {f"mean gradient: {name}{list(i) or ''}": x for i, x in np.ndenumerate(mean)}
    else:
        figures["norm of the mean gradient"] = math.hypot(*map(np.linalg.norm, row.mean.values()))
    figures |= {"gradient std": row.std, "the same, clipped": row.clipped_std}
    figures |= {"gradient tail": row.tail, "bias": row.bias, "error at equal time": row.error}
    return {
        "log-likelihood": f"{row.log_likelihood:.2f}",
        **{label: f"{figure:.3g}" for label, figure in figures.items()},
        "exploding": "yes" if row.exploding else "no",
        "failed keys": str(row.num_failed),
        "time (ms)": f"{1000 * row.seconds:.1f}",
    }
