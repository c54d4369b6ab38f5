"""Runs the Kalman recursions over each series, in place of a particle filter."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from statistics import NormalDist

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ..._core.errors import FilterError
from ..._core.results import RESULTS
from ..._inference.kalman import KalmanSolution, kalman_filter, kalman_smoother
from ..._reporting.columns import Names, columns
from ..._tables import Table
from ..._training.result import FitError
from ..errors import place_in_user_code
from ..output.terminal import Report
from . import shapes
from .filtering import locating
from .future import Future
from .memory import check_memory
from .prepare import Setup
from .results import QUANTILES
from .times import initial_time

# A forecast of up to this many steps runs the program that scored the fit, from the cache.
_ROOM_AHEAD = 24
# How many square matrices a step keeps, as counted by the compiler.
_MATRICES, _MATRICES_FOR_GRADIENT = 8, 32
# For a mean under a standard Gaussian, of a function with a kink.
_NODES = np.linspace(-8, 8, 801)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


@dataclasses.dataclass(frozen=True)
class ExactFiltering:
    setup: Setup
    smooth: bool = False

    def check(self, task: str, *, ahead: int = 0, gradient: bool = False) -> None:
        setup, lengths = self.setup, [len(table.ys) for table in self.setup.tables]
        width = shapes.state_size(setup.model, setup.tables[0]) + len(setup.config.data.columns)
        matrices = _MATRICES * _padded_length(max(lengths), ahead)
        if gradient:
            matrices = _MATRICES_FOR_GRADIENT * max(lengths) * len(lengths)
        remedy = "Use fewer rows or a smaller state, or a particle filter on windows."
        check_memory(setup.config, task, 8 * matrices * width**2, remedy)

    def solutions(self) -> Iterator[tuple[Table, KalmanSolution, None]]:
        return ((table, self.solve(table), None) for table in self.setup.tables)

    def solve(self, table: Table, future: Future | None = None) -> KalmanSolution:
        """Of the series and then its `future`, in NumPy arrays."""
        ahead = len(future.stamps) if future else 0
        length, size = len(table.ys) + ahead, _padded_length(len(table.ys), ahead)
        run = kalman_smoother if self.smooth else kalman_filter
        start = initial_time(self.setup.config, table)
        run = functools.partial(run, self.setup.model, initial_time=start)
        with locating([table]), explaining_exactness():
            solution = jax.device_get(run(**_rows(table, future, size), throw=False))
            if solution.failed_step >= 0:
                # The padding may be at fault, in a model that reads its time.
                solution = jax.device_get(run(**_rows(table, future, length)))
        return take_rows(solution, slice(length))

    def report_likelihood(self, report: Report) -> None:
        value = sum(float(np.sum(x.increments, dtype=float)) for _, x, _ in self.solutions())
        lines = f"log-likelihood: {value:.3f}", "(exact, by the Kalman filter)"
        report.add(*lines, log_likelihood=value, log_likelihood_error=0.0)

    def residuals(self, table: Table) -> np.ndarray:
        return self.solve(table).residuals


@contextlib.contextmanager
def explaining_exactness() -> Iterator[None]:
    try:
        yield
    except (TypeError, FilterError, FitError) as error:
        cause = error.result.error if isinstance(error, FitError) else error
        nonlinear = isinstance(cause, FilterError) and bool(cause.result == RESULTS.not_linear)
        if not nonlinear and (not isinstance(error, TypeError) or place_in_user_code(error)):
            raise
        # The config is at fault, whether a fit or a filter found it.
        advice = "For a particle filter, set `exact = false` in the config."
        raise ValueError(f"{cause}\n{advice}") from error


def take_rows(solution: KalmanSolution, rows: slice) -> KalmanSolution:
    over_time = lambda x: np.shape(x)[:1] == solution.increments.shape
    return jax.tree.map(lambda x: x[rows] if over_time(x) else x, solution)


def gaussian_frame(
    loc: PyTree,
    scale: PyTree,
    index: pd.Index,
    names: Names = None,
    *,
    log: bool = False,
    minimum: float = -np.inf,
) -> pd.DataFrame:
    """The columns that `to_frame` gives for many paths. With `log`, of a log-normal.

    Values below `minimum` count as `minimum`.
    """
    table, scales = {}, columns(scale, "state", names)
    for name, centre in columns(loc, "state", names).items():
        value = lambda z: np.maximum(np.exp(z) if log else z, minimum)
        mean, sd = centre, scales[name]
        quantiles = {f"q{p:g}": value(centre + sd * NormalDist().inv_cdf(p)) for p in QUANTILES}
        if minimum > (0 if log else -np.inf):
            values = value(centre + np.multiply.outer(_NODES, sd))
            mean = _WEIGHTS @ values
            sd = np.sqrt(_WEIGHTS @ (values - mean) ** 2)
        elif log:
            mean = np.exp(centre + sd**2 / 2)
            sd = mean * np.sqrt(np.expm1(sd**2))
        table |= {f"{name}_{k}": x for k, x in ({"mean": mean, "sd": sd} | quantiles).items()}
    return pd.DataFrame(table, index)


def state_frame(solution: KalmanSolution, index: pd.Index) -> pd.DataFrame:
    return gaussian_frame(solution.mean, jax.tree.map(np.sqrt, solution.variance), index)


def _padded_length(length: int, ahead: int) -> int:
    """Series of many lengths share a few compiled programs."""
    return 1 << (length + max(ahead, _ROOM_AHEAD) - 1).bit_length()


def _rows(table: Table, future: Future | None, size: int) -> dict[str, PyTree]:
    """The series, then missing observations at the future's times and inputs, then more."""
    ys = np.full((size, *table.ys.shape[1:]), np.nan)
    ys[: len(table.ys)] = table.ys
    rows: dict[str, np.ndarray | None] = {"ys": ys}
    for name in "inputs", "times":
        if (known := getattr(table, name)) is not None:
            known = np.concatenate([known, getattr(future, name)]) if future else known
            beyond = np.maximum(np.arange(size) - len(known) + 1, 0)
            known = known[np.arange(size) - beyond]
            rows[name] = known + beyond if name == "times" else known
    return rows
