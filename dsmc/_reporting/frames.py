"""Results as pandas data frames."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from .._core.solution import Solution
from .._diagnostics.predictive import PredictiveCheck
from .._inference.paths import Levels, Paths, check_levels
from .._training.result import FitResult
from .columns import AnySolution, Labels, Names, column_supports, columns, real_rows, summarise


def to_frame(
    result: AnySolution | Paths | PredictiveCheck | FitResult | Mapping,
    *,
    index: Labels = None,
    state_names: Names = None,
    observation_names: Names = None,
    quantiles: Levels | None = None,
) -> pd.DataFrame:
    """Converts a result to a pandas data frame.

    Each element of a state or an observation gets its own columns. The table shows their names for
    a scalar state and a scalar observation.

    | `result` | One row per | Columns |
    |---|---|---|
    | `Solution` | time | `state_mean`, `state_sd`, `increment`, `ess` |
    | `KalmanSolution` | time | `state_mean`, `state_sd`, `increment` |
    | `Paths` | path and time | `state`, `observation` |
    | `Paths`, with `quantiles` | time | `state_mean`, `state_sd`, `state_q0.05`, … |
    | `PredictiveCheck` | time | `observation_pit`, `observation_residual` |
    | `FitResult` | step | `loss`, `gradient_norm`, and `validation_loss` if measured |
    | a dict of parameters or standard errors | element | `value` |

    **Arguments:**

    - `result`: any of the above.
    - `index`: labels to use for the rows instead of the times, such as the dates of the data.
    - `state_names`, `observation_names`: a name for each element, to replace `state[0]`, `state[1]`
        and so on.
    - `quantiles`: levels, such as `(0.05, 0.95)`. If they are given, a `Paths` is summarised over
        its paths by the mean, the standard deviation and these quantiles.
    """
    if quantiles is not None and getattr(result, "num_paths", None) is None:
        raise ValueError("`quantiles` summarise a `dsmc.Paths` of many paths. Leave them out.")
    if isinstance(result, AnySolution):
        return _solution_frame(result, index, state_names)
    if isinstance(result, Paths):
        return _paths_frame(result, index, state_names, observation_names, quantiles)
    if isinstance(result, PredictiveCheck):
        pit = columns(result.pit, "observation", observation_names)
        residual = columns(result.residuals, "observation", observation_names)
        table = _side_by_side(pit=pit, residual=residual)
        return pd.DataFrame(table, time_index(result.times, index))
    if isinstance(result, FitResult):
        return _fit_frame(result)
    if isinstance(result, Mapping):
        values = {k: v for name in result for k, v in columns(result[name], name, axes=0).items()}
        return pd.Series(values, dtype=float).rename_axis("parameter").to_frame("value")
    raise TypeError(
        f"`to_frame` does not take a {type(result).__name__}. Pass a solution, paths, a predictive "
        "check, a fit or a dict of parameters. For smoothing, use `dsmc.smooth_paths`."
    )


def _solution_frame(solution: AnySolution, index: Labels, names: Names) -> pd.DataFrame:
    rows = real_rows(solution)
    mean, variance = (columns(x, "state", names) for x in (solution.mean, solution.variance))
    table = _side_by_side(mean=mean, sd={name: np.sqrt(x) for name, x in variance.items()})
    table["increment"] = np.asarray(solution.increments)
    if isinstance(solution, Solution):
        table["ess"] = np.asarray(solution.ess)
    table = {name: x[rows] for name, x in table.items()}
    return pd.DataFrame(table, time_index(solution.contexts.time[rows], index))


def _paths_frame(
    paths: Paths, index: Labels, state_names: Names, y_names: Names, quantiles: Levels | None
) -> pd.DataFrame:
    axes = 1 if paths.num_paths is None else 2
    states = columns(paths.states, "state", state_names, axes=axes)
    seen = columns(paths.observations, "observation", y_names, axes=axes)
    if states.keys() & seen.keys():
        states = {f"state.{name}": x for name, x in states.items()}
        seen = {f"observation.{name}": x for name, x in seen.items()}
    table, times = states | seen, time_index(paths.times, index)
    if paths.num_paths is None:
        return pd.DataFrame(table, times)
    if quantiles is None:
        rows = pd.MultiIndex.from_product([pd.RangeIndex(paths.num_paths, name="path"), times])
        return pd.DataFrame({name: x.ravel() for name, x in table.items()}, rows)
    supports = column_supports(paths.states, paths.state_support, axes=2)
    supports += column_supports(paths.observations, paths.observation_support, axes=2)
    levels, pairs = check_levels(quantiles), zip(table.values(), supports, strict=True)
    found = [np.vstack(summarise(x, support, levels)) for x, support in pairs]
    kinds = ["mean", "sd", *(f"q{level:g}" for level in levels)]
    return pd.DataFrame(np.vstack(found).T, times, [f"{x}_{kind}" for x in table for kind in kinds])


def _fit_frame(result: FitResult) -> pd.DataFrame:
    """Row k describes the model after k updates."""
    table = {"loss": pd.Series(result.losses), "gradient_norm": pd.Series(result.gradient_norms)}
    if len(result.validation_steps):
        table["validation_loss"] = pd.Series(result.validation_losses, result.validation_steps)
    return pd.DataFrame(table).rename_axis("step")


def _side_by_side(**summaries: dict) -> dict:
    names = next(iter(summaries.values()))
    return {f"{name}_{kind}": summaries[kind][name] for name in names for kind in summaries}


def time_index(times: ArrayLike, index: Labels) -> pd.Index:
    if index is None:
        return pd.Index(np.asarray(times), name="time")
    if len(index) != np.size(times):
        raise ValueError(f"`index` has {len(index)} labels, but there are {np.size(times)} steps.")
    return index if isinstance(index, pd.Index) else pd.Index(list(index))
