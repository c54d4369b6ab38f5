"""Runs a model's filter over each series, with the default resampler, which adds no bias."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator

import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..._core.errors import FilterError, TimesError
from ..._core.solution import Solution
from ..._diagnostics.likelihood import likelihood_error
from ..._diagnostics.predictive import predictive_check
from ..._inference.smc import smc
from ..._tables import Table
from ..._training.result import FitError
from ..config.build import build_sampler
from ..config.overrides import Keys
from ..errors import Advice
from ..output.terminal import Report, warn
from .memory import check_memory, trace_cost
from .prepare import Setup
from .times import initial_time

# The residuals' filter keeps every step's particles.
_MOST_CHECKED_ROWS, _MOST_CHECKED_PARTICLES = 2000, 512


@dataclasses.dataclass(frozen=True)
class Filtering:
    setup: Setup
    num_particles: int
    save_history: bool = False

    def check(
        self,
        task: str,
        remedy: str,
        then: Callable[[Solution], PyTree] = lambda x: x,
        extra: int = 0,
        runs: int = 1,
    ) -> float:
        """Refuses if the longest series, and `then` after it, would need too much memory.

        Returns roughly the seconds that `runs` of that take over all the series.
        """
        config, longest = self.setup.config, max(self.setup.tables, key=lambda x: len(x.ys))
        check_memory(config, task, 32 * self.num_particles + extra, remedy)
        work = lambda key: then(smc(**self._options(longest, key), throw=False))
        cost = trace_cost(work, self.setup.key(1))
        check_memory(config, task, cost.bytes, remedy)
        return runs * cost.seconds * sum(len(x.ys) for x in self.setup.tables) / len(longest.ys)

    def solutions(self) -> Iterator[tuple[Table, Solution, PRNGKeyArray]]:
        """Each series with its solution, and a key for what follows."""
        for table, key in self._keyed():
            filter_key, key = jr.split(key)
            with locating([table]):
                solution = smc(**self._options(table, filter_key))
            yield table, solution, key

    def report_likelihood(self, report: Report) -> None:
        repeats, estimates = self.setup.config.evaluation.num_repeats, []
        for table, key in self._keyed():
            with locating([table]):
                estimates.append(likelihood_error(**self._options(table, key), num_keys=repeats))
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
        config, rows = self.setup.config, slice(_MOST_CHECKED_ROWS)
        cut = {x: getattr(table, x) for x in ("ys", "inputs", "times")}
        options: dict = self._options(table, self.setup.key(1)) | {"length": None}
        options |= {name: None if x is None else x[rows] for name, x in cut.items()}
        options["num_particles"] = min(config.evaluation.num_particles, _MOST_CHECKED_PARTICLES)
        with locating([table]):
            return np.asarray(predictive_check(**options).residuals)

    def _keyed(self) -> Iterator[tuple[Table, PRNGKeyArray]]:
        tables = self.setup.tables
        return zip(tables, jr.split(self.setup.key(1), len(tables)), strict=True)

    def _options(self, table: Table, key: PRNGKeyArray) -> Keys:
        # Series padded to a few lengths share a few compiled filters.
        size = max(len(x.ys) for x in self.setup.tables)
        while size >= 8 * max(len(table.ys), 16):
            size //= 8
        rows = np.minimum(np.arange(size), len(table.ys) - 1)
        padded = {name: getattr(table, name) for name in ("ys", "inputs", "times")}
        return {name: None if x is None else x[rows] for name, x in padded.items()} | {
            "model": build_sampler(self.setup.config, self.setup.model),
            "length": len(table.ys) if len(self.setup.tables) > 1 else None,
            "num_particles": self.num_particles,
            "initial_time": initial_time(self.setup.config, table),
            "save_history": self.save_history,
            "key": key,
        }


@contextlib.contextmanager
def locating(tables: list[Table]) -> Iterator[None]:
    """Adds to a filter's failure where in the user's data its step is."""
    try:
        yield
    except (FilterError, FitError) as error:
        # Times that fail inside a filter are a failed computation, not bad input.
        failure = FilterError(*error.args) if isinstance(error, TimesError) else error
        table = tables[error.series or 0]
        if (row := error.step) is not None and row < len(table.ys):
            series = "" if table.label is None else f" of series {table.label!r}"
            place = f"Step {row}{series} is at time {table.stamps[row]}"
            failure.add_note(Advice(f"{place}, where the data are {table.ys[row].tolist()}."))
        raise failure from None
