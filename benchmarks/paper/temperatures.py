"""Reads temperature fields from ERA5's or WeatherBench's NetCDF files, and splits them in time."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

HOUR = np.timedelta64(1, "h")
STEP = 6 * HOUR
VARIABLES = ("t2m", "t")
LEVEL = 850
NAMES = {"valid_time": "time", "latitude": "lat", "longitude": "lon", "pressure_level": "level"}
TRAINING_YEARS, VALIDATION_YEAR, TEST_YEAR = (2010, 2011, 2012, 2013, 2015, 2017, 2018), 2016, 2014


class Record(NamedTuple):
    """Fields in kelvins, `(time, lat, lon)` with north first, and their rising times."""

    fields: np.ndarray
    times: np.ndarray

    def take(self, rows):
        return Record(self.fields[rows], self.times[rows])

    @property
    def hours(self):
        return (self.times - self.times.astype("datetime64[D]")) / HOUR


def read(path):
    """One file, or all in a folder, as WeatherBench has one for each year."""
    path = Path(path)
    files = sorted(path.glob("*.nc")) if path.is_dir() else [path]
    if not files or not files[0].is_file():
        raise ValueError(
            f"There is no NetCDF file at {path}. Give a .nc file, or a folder of them."
        )
    data = xr.concat([_read_file(file) for file in files], "time", join="exact").sortby("time")
    if not data.indexes["time"].is_unique:
        raise ValueError(f"{path} holds some times twice. Keep one variable, and each time once.")
    return Record(data.to_numpy().astype("float32"), data["time"].to_numpy())


def _read_file(path):
    try:
        file = xr.open_dataset(path)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not NetCDF. Fetch it again.") from error
    with file:
        name = next((name for name in VARIABLES if name in file), None)
        if name is None:
            raise ValueError(f"{path} holds {list(file)}, but a temperature {VARIABLES} is due.")
        data = file[name].rename({old: new for old, new in NAMES.items() if old in file[name].dims})
        if "level" in data.dims and LEVEL in data["level"]:
            data = data.sel(level=LEVEL)
        if name == "t" and not np.all(data.coords.get("level", LEVEL) == LEVEL):
            raise ValueError(f"`t` in {path} is at other levels. Give a file with {LEVEL} hPa.")
        if set(data.dims) != {"time", "lat", "lon"} or data["time"].dtype.kind != "M":
            raise ValueError(
                f"`{name}` in {path} has the axes {data.dims}, but dates, latitudes and longitudes "
                "are due. Select one value of any other."
            )
        data = data.reset_coords(drop=True).transpose("time", "lat", "lon").load()
    if not np.isfinite(data).all():
        raise ValueError(f"`{name}` in {path} has gaps. Forecasts are scored on whole fields.")
    return data.sortby("lat", ascending=False)


def split_by_days(record, validate):
    """The first 70% of the days to train on, and the last 20%, or to `validate` those between."""
    days, day = np.unique(record.times.astype("datetime64[D]"), return_inverse=True)
    first, second = round(0.7 * len(days)), round(0.8 * len(days))
    held_out = (first <= day) & (day < second) if validate else second <= day
    return record.take(day < first), record.take(held_out)


def split_by_years(record, validate, january=False):
    """The paper's years at every sixth hour, whole or only the first 8 days of January."""
    starts = record.times.astype("datetime64[Y]")
    years, held_out = starts.astype(int) + 1970, VALIDATION_YEAR if validate else TEST_YEAR
    if missing := sorted({*TRAINING_YEARS, held_out} - set(years)):
        raise ValueError(
            f"The paper's size needs the years {missing} too. Give WeatherBench's folder "
            "temperature_850, or use `--size small`."
        )
    kept = record.hours % 6 == 0
    if january:
        kept &= record.times - starts < 8 * 24 * HOUR
    train = kept & np.isin(years, TRAINING_YEARS)
    return record.take(train), record.take(kept & (years == held_out))


def chains(record, shortest):
    """The rows of every unbroken six-hourly series that is long enough. Hourly data hold six."""
    phase = (record.times - record.times[:1]) % STEP
    found = []
    for value in np.unique(phase):
        (rows,) = np.nonzero(phase == value)
        found += np.split(rows, 1 + np.flatnonzero(np.diff(record.times[rows]) != STEP))
    if not (found := [rows for rows in found if len(rows) >= shortest]):
        raise ValueError(
            f"The training and the held-out times must each hold {shortest} fields in a row, six "
            "hours apart. Give a longer record."
        )
    return found


def cases(record, length, most):
    """The rows of up to `most` windows, whose starts are evenly spread."""
    slide = np.lib.stride_tricks.sliding_window_view
    windows = np.concatenate([slide(rows, length) for rows in chains(record, length)])
    windows = windows[np.argsort(windows[:, 0])]
    return windows[np.linspace(0, len(windows) - 1, min(most, len(windows))).round().astype(int)]
