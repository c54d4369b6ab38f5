"""What a search, a profile and a posterior sample return, and their warning."""

import dataclasses
import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._core import warnings
from .._feynman_kac.base import Model
from .._inference.paths import Paths
from .._training.panel import Panel
from .._training.problem import AbstractResult

Named = dict[str, Float[np.ndarray, "..."]]


def warn(message: str) -> None:
    warnings.warn(warnings.ConvergenceWarning(message))


def by_element(arrays: Mapping[str, np.ndarray], axes: int) -> Named:
    """Splits each array, past its first `axes`, into elements with names such as `"mean[0]"`."""
    return {
        name + (str(list(index)) if index else ""): array[(..., *index)]
        for name, array in arrays.items()
        for index in np.ndindex(array.shape[axes:])
    }


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MultistartResult(AbstractResult):
    """What [`dsmc.fit_multistart`][] returns. The starts that were kept are ranked, best first.

    Like a [`dsmc.FitResult`][], it stands for its model, data and settings in any analysis.

    **Attributes:**

    - `model`: the best fit.
    - `models`: all that were kept.
    - `parameters`: their trained parameters by name, with one row for each.
    - `log_likelihoods`, `standard_errors`: their final scores, less any penalty, and the Monte
        Carlo error of each.
    - `paths`: each parameter at every step, with shape (starts, steps, ...). The ranked starts
        come first, and then the dropped ones. NaN after a start was dropped, or where it failed.
    - `log_likelihood_paths`: the estimates along those paths.
    """

    models: list[Model | Panel]
    parameters: Named
    log_likelihoods: Float[np.ndarray, " kept"]
    standard_errors: Float[np.ndarray, " kept"]
    paths: Named
    log_likelihood_paths: Float[np.ndarray, "starts steps"]

    @property
    def model(self) -> Model | Panel:
        return self.models[0]

    def summary(self) -> pd.DataFrame:
        """A row for each start that was kept."""
        scores = {"log_likelihood": self.log_likelihoods, "standard_error": self.standard_errors}
        return pd.concat(map(pd.DataFrame, (scores, by_element(self.parameters, 1))), axis=1)

    def __repr__(self) -> str:
        return self.summary().to_string(max_rows=40, float_format="{:.6g}".format)


@dataclasses.dataclass(frozen=True, eq=False)
class IteratedFilteringResult(AbstractResult):
    """What [`dsmc.iterated_filtering`][] returns.

    Like a [`dsmc.FitResult`][], it stands for its model, data and settings in a fit or an analysis.

    **Attributes:**

    - `model`: the model at the final estimate.
    - `paths`: each trained parameter by name, with one row for each iteration.
    - `log_likelihoods`: one for each iteration. They are those of the model whose parameters take
        random steps, so filter `model` itself for a value to report.
    """

    model: Model
    paths: Named = dataclasses.field(repr=False)
    log_likelihoods: Float[np.ndarray, " iterations"] = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """What [`dsmc.profile_likelihood`][] returns.

    **Attributes:**

    - `name`: of the parameter or its element.
    - `estimate`: where the smoothed profile is highest.
    - `interval`: the confidence interval. An end that lies beyond `values` is NaN.
    - `pieces`: the confidence set as separate intervals. If the profile has several peaks there may
        be more than one, and `interval` then spans them all.
    - `level`: its confidence level.
    - `cutoff`: how far the profile has fallen at its ends. With no Monte Carlo error, this is 1.92
        at the level 0.95.
    - `values`: the grid, in increasing order.
    - `log_likelihoods`, `standard_errors`: the profile there, and its Monte Carlo error.
    - `parameters`: all the trained parameters by name, with one row for each of `values`.
    - `curve`: a fine grid of values, and the smoothed profile on it.
    """

    name: str
    estimate: float
    interval: tuple[float, float]
    level: float
    cutoff: float
    values: Float[np.ndarray, " n"] = dataclasses.field(repr=False)
    log_likelihoods: Float[np.ndarray, " n"] = dataclasses.field(repr=False)
    standard_errors: Float[np.ndarray, " n"] = dataclasses.field(repr=False)
    parameters: Named = dataclasses.field(repr=False)
    curve: Float[np.ndarray, "2 fine"] = dataclasses.field(repr=False)
    pieces: tuple[tuple[float, float], ...] = ()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What [`dsmc.sample_posterior`][] returns.

    **Attributes:**

    - `samples`: each trained parameter by name, in natural units. The first two axes are
        the chain and the sample.
    - `r_hat`, `ess`: by name, the rank-normalised split R-hat and the bulk effective sample size.
    - `acceptance_rate`: of each chain.
    - `method`: the proposal that was used.
    - `paths`, `forecast`: if they were asked for, the latent paths and the forecasts, as
        [`dsmc.Paths`][] whose spread includes that of the parameters. Otherwise `None`.
    """

    samples: Named
    r_hat: Named
    ess: Named
    acceptance_rate: Float[np.ndarray, " chains"]
    method: str
    paths: Paths | None = None
    forecast: Paths | None = None

    def summary(self) -> pd.DataFrame:
        """A row for each element: its mean, standard deviation, quantiles, ESS and R-hat."""
        draws = pd.DataFrame({k: x.ravel() for k, x in by_element(self.samples, 2).items()})
        table = draws.astype(float).describe([0.025, 0.5, 0.975]).drop(["count", "min", "max"]).T
        column = lambda arrays: np.array(list(by_element(arrays, 0).values()))
        return table.assign(ess=column(self.ess), r_hat=column(self.r_hat))

    def to_arviz(self) -> Any:
        """The samples as ArviZ's own data. It needs `pip install arviz`."""
        arviz = importlib.import_module("arviz")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=self.samples)
        return arviz.from_dict({"posterior": self.samples})

    def __repr__(self) -> str:
        return self.summary().to_string(max_rows=40, float_format="{:.4g}".format)
