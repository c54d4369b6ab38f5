"""Runs a model's filter over each series: a particle filter, or the Kalman recursions."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator

import jax
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

import dsmc

from ..._tables import Table
from ..config.build import build_filter
from ..config.toml import Keys
from ..errors import Advice, place_in_user_code
from ..output.terminal import Report, warn
from . import memory
from .future import Future
from .prepare import Setup

# The residuals' filter keeps every step's particles.
_MOST_CHECKED_ROWS, _MOST_CHECKED_PARTICLES = 2000, 512
# A forecast of up to this many steps runs the program that scored the fit, from the cache.
_ROOM_AHEAD = 24


@dataclasses.dataclass(frozen=True)
class ParticleFiltering:
    """With the default resampler, which adds no bias."""

    setup: Setup
    num_particles: int
    save_history: bool = False

    def check(
        self, task: str, remedy: str, then: Callable[..., PyTree] = lambda x: x, drawn: int = 0
    ) -> None:
        """Refuses if the filter would need too much memory, or `then`, which has states `drawn`."""
        config, longest = self.setup.config, self.setup.longest
        num_states = self.num_particles * len(longest.ys) ** self.save_history + drawn
        memory.check_memory(config, task, 32 * self.num_particles + 16 * num_states, remedy)
        if not memory.is_small(config, self.setup.model, num_states):
            options: Keys = {"save_history": self.save_history, "throw": False}
            work = lambda key: then(dsmc.smc(**self._options(longest, key), **options))
            memory.check_memory(config, task, memory.compiled_bytes(work, jr.key(0)), remedy)

    def solutions(self) -> Iterator[tuple[Table, dsmc.Solution]]:
        return self._each(dsmc.smc, save_history=self.save_history)

    def report_likelihood(self, report: Report) -> None:
        repeats = self.setup.config.evaluation.num_repeats
        estimates = [x for _, x in self._each(dsmc.likelihood_error, num_keys=repeats)]
        value = sum(estimate.log_likelihood for estimate in estimates)
        error = math.hypot(*(estimate.standard_error for estimate in estimates))
        report.add(
            f"log-likelihood: {value:.3f} ± {error:.3f}",
            f"(Monte Carlo standard error; {repeats} filters of {self.num_particles} particles)",
            log_likelihood=value,
            log_likelihood_error=error,
        )
        if (std := max(estimate.std for estimate in estimates)) > 2:
            warn(
                f"The filters' log-likelihoods differ by about {std:.3g}, so the estimate is "
                "too low and its error too small. Raise `evaluation.num_particles`, or look for "
                "outliers where `dsmc filter` shows the effective sample size falling."
            )

    def residuals(self, table: Table) -> np.ndarray:
        """The one-step errors, as standard Gaussians."""
        options = self._options(table, self.setup.key(1))
        options |= self.setup.rows(table, slice(_MOST_CHECKED_ROWS))
        options.update(length=None, num_particles=min(self.num_particles, _MOST_CHECKED_PARTICLES))
        with locating([table]):
            return np.asarray(dsmc.predictive_check(**options).residuals)

    def _each(self, run: Callable, **options: object) -> Iterator[tuple[Table, PyTree]]:
        tables = self.setup.tables
        for table, key in zip(tables, jr.split(self.setup.key(1), len(tables)), strict=True):
            with locating([table]):
                found = run(**self._options(table, key), **options)
            yield table, found

    def _options(self, table: Table, key: PRNGKeyArray) -> Keys:
        # Series padded to a few lengths share a few compiled filters.
        size = len(self.setup.longest.ys)
        while size >= 8 * max(len(table.ys), 16):
            size //= 8
        return self.setup.rows(table, np.minimum(np.arange(size), len(table.ys) - 1)) | {
            "model": build_filter(self.setup.config, self.setup.model),
            "length": len(table.ys) if len(self.setup.tables) > 1 else None,
            "num_particles": self.num_particles,
            "key": key,
        }


@dataclasses.dataclass(frozen=True)
class ExactFiltering:
    setup: Setup
    smooth: bool = False

    def check(self, task: str, *, ahead: int = 0, gradient: bool = False) -> None:
        """A step keeps 8 square matrices, or 32 for a gradient, as counted by the compiler."""
        setup, rows = self.setup, len(self.setup.longest.ys)
        width = setup.state_size + len(setup.config.data.columns)
        matrices = 32 * rows * len(setup.tables) if gradient else 8 * _padded_length(rows, ahead)
        remedy = "Use fewer rows or a smaller state, or a particle filter on windows."
        memory.check_memory(setup.config, task, 8 * matrices * width**2, remedy)

    def solutions(self) -> Iterator[tuple[Table, dsmc.KalmanSolution]]:
        return ((table, self.solve(table)) for table in self.setup.tables)

    def solve(self, table: Table, future: Future | None = None) -> dsmc.KalmanSolution:
        """Of the series and then its `future`, in NumPy arrays."""
        ahead = len(future.stamps) if future else 0
        length, size = len(table.ys) + ahead, _padded_length(len(table.ys), ahead)
        run = dsmc.kalman_smoother if self.smooth else dsmc.kalman_filter
        rows = lambda size: self.setup.rows(table) | _extended(table, future, size)
        with locating([table], exact=True):
            solution = jax.device_get(run(self.setup.model, **rows(size), throw=False))
            if solution.failed_step >= 0:
                # The padding may be at fault, in a model that reads its time.
                solution = jax.device_get(run(self.setup.model, **rows(length)))
        return take_rows(solution, slice(length))

    def report_likelihood(self, report: Report) -> None:
        value = sum(float(np.sum(x.increments, dtype=float)) for _, x in self.solutions())
        lines = f"log-likelihood: {value:.3f}", "(exact, by the Kalman filter)"
        report.add(*lines, log_likelihood=value, log_likelihood_error=0.0)

    def residuals(self, table: Table) -> np.ndarray:
        return self.solve(table).residuals


def evaluation(setup: Setup, task: str) -> ParticleFiltering | ExactFiltering:
    """The filter that scores a model, once it is known to fit in memory."""
    if setup.config.evaluates_exactly:
        (filtering := ExactFiltering(setup)).check(task)
    else:
        filtering = ParticleFiltering(setup, setup.config.evaluation.num_particles)
        filtering.check(task, "Lower `evaluation.num_particles`.")
    return filtering


def take_rows(solution: dsmc.KalmanSolution, rows: slice) -> dsmc.KalmanSolution:
    over_time = lambda x: np.shape(x)[:1] == solution.increments.shape
    return jax.tree.map(lambda x: x[rows] if over_time(x) else x, solution)


@contextlib.contextmanager
def locating(tables: list[Table], exact: bool = False) -> Iterator[None]:
    """Says where in the user's data a filter failed, and which failures the config is to mend."""
    inexact = "For a particle filter, set `exact = false` in the config."
    try:
        yield
    except TypeError as error:
        if exact and not place_in_user_code(error):
            error.add_note(Advice(inexact))
        raise
    except (dsmc.FilterError, dsmc.FitError) as error:
        cause = error.result.error if isinstance(error, dsmc.FitError) else error
        result, table, place = getattr(cause, "result", None), tables[error.series or 0], ""
        if (row := error.step) is not None and row < len(table.ys):
            series = "" if table.label is None else f" of series {table.label!r}"
            place = f"Step {row}{series} is at time {table.stamps[row]}"
            error.add_note(Advice(f"{place}, where the data are {table.ys[row].tolist()}."))
        if result is not None and result == dsmc.RESULTS.uneven_times:
            ignore = 'To take each row as one step, set `data.gaps = "ignore"`.'
            raise ValueError(f"{cause}\n{place}. {ignore}") from error
        if exact and result is not None and result == dsmc.RESULTS.not_linear:
            raise ValueError(f"{cause}\n{inexact}") from error
        raise


def _padded_length(length: int, ahead: int) -> int:
    """Series of many lengths share a few compiled programs."""
    return 1 << (length + max(ahead, _ROOM_AHEAD) - 1).bit_length()


def _extended(table: Table, future: Future | None, size: int) -> Keys:
    """The series, then missing observations at the future's times and inputs, then more."""
    rows = {"ys": np.full((size, *table.ys.shape[1:]), np.nan)}
    rows["ys"][: len(table.ys)] = table.ys
    for name in "inputs", "times":
        if (known := getattr(table, name)) is not None:
            known = np.concatenate([known, getattr(future, name)]) if future else known
            beyond = np.maximum(np.arange(size) - len(known) + 1, 0)
            known = known[np.arange(size) - beyond]
            rows[name] = known + beyond if name == "times" else known
    return rows
