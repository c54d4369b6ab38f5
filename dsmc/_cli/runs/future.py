"""The times and the inputs of the steps to forecast."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._tables import Table, read_series
from ..config.schema import Config

DEFAULT_STEPS = 12


class Future(NamedTuple):
    stamps: pd.Index
    times: Float[np.ndarray, " steps"] | None
    inputs: Float[np.ndarray, "steps inputs"] | None = None


def read_futures(config: Config, tables: list[Table]) -> list[Future]:
    """One for each series."""
    path, names = config.forecast.inputs, config.data.inputs
    if not names:
        if path is not None:
            raise ValueError("The model has no `data.inputs`, so leave out the future's.")
        return [Future(*x.future(config.forecast.num_steps or DEFAULT_STEPS)) for x in tables]
    if path is None:
        wanted = [name for name in config.data.names if name not in config.data.columns]
        raise ValueError(
            "The model has inputs, so a forecast needs their future values. Pass --inputs FILE, "
            f"with a row for each step ahead and the columns {', '.join(map(repr, wanted))}."
        )
    keys = {"columns": names, "inputs": [], "gaps": "keep" if config.data.time else None}
    found = {x.label: x for x in read_series(config.other_data(path).model_copy(update=keys))}
    if absent := [table.label for table in tables if table.label not in found]:
        raise ValueError(f"{path} has no rows for the series {absent[0]!r}. Add them.")
    return [_future(config, table, found[table.label]) for table in tables]


def _future(config: Config, past: Table, given: Table) -> Future:
    path, steps = config.forecast.inputs, config.forecast.num_steps or len(given.ys)
    inputs = given.ys.reshape(len(given.ys), -1)[:steps]
    if len(inputs) < steps:
        raise ValueError(f"{path} has inputs for only {len(inputs)} of the {steps} steps ahead.")
    if np.isnan(inputs).any():
        stamp = given.stamps[np.isnan(inputs).any(axis=1).argmax()]
        raise ValueError(f"{path} lacks an input at time {stamp}. Fill the cell in.")
    usual, stamps = past.future(steps), given.stamps[:steps]
    if not (config.data.time or stamps.name == past.stamps.name != "step"):
        return Future(*usual, inputs)
    if stamps[0] <= past.stamps[-1]:
        raise ValueError(
            f"{path} starts at {stamps[0]}, but the data run to {past.stamps[-1]}. Keep only the "
            "rows that come after them."
        )
    if past.times is not None:
        return Future(stamps, past.clock.times(stamps), inputs)
    if config.data.gaps != "ignore" and (stamps != usual[0]).any():
        raise ValueError(
            f"The times in {path} should go on evenly from the data's, starting at {usual[0][0]}."
        )
    return Future(stamps, None, inputs)
