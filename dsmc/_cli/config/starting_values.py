"""Starting values for each ready-made model, from the scale of the data."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, PositiveFloat, PositiveInt

from ..._numerics.structure import are_counts, find_structure
from ..._tables import Table
from ..._tables.config import Section, listed
from ..runs.times import calendar_periods
from .schema import validate
from .toml import Keys, Noted

_PRECISE = ("initial_level", "input_mean", "damping", "persistence")
_STRUCTURE_NOTES = {
    "noise": "gaussian, lognormal, student_t, poisson or negative_binomial",
    "periods": "the seasons' lengths, in units of time",
    "harmonics": "how many sinusoids make each season",
    "autoregressive": "a part for bursts that die away",
    "level_scale": "each scale is a standard deviation, over one unit of time",
    "initial_level": "of the first state",
}


class Start(NamedTuple):
    model: Keys
    exact: bool = False
    guided: bool = True
    marginal: bool = False
    frozen: Noted | None = None
    unfrozen: list[str] | None = None
    learning_rate: float = 0.1
    num_steps: int = 100


class Sample:
    """All the series' rows together. `structure` has a structural model's arguments, if any.

    `before`, `after`, `dts` and `inputs` are of each pair of whole rows in turn.
    """

    def __init__(self, tables: list[Table], structure: Keys):
        self.tables, self.structure = tables, structure
        self.ys = np.concatenate([x.ys.reshape(len(x.ys), -1) for x in tables])
        self.series = np.repeat(range(len(tables)), [len(x.ys) for x in tables])
        untimed = lambda x: np.arange(len(x.ys), dtype=float)
        self.times = np.concatenate([untimed(x) if x.times is None else x.times for x in tables])
        self.first = np.asarray(pd.DataFrame(self.ys).groupby(self.series).first().mean())
        self.variance = np.where((variance := np.nanvar(self.ys, axis=0)) > 0, variance, 1.0)
        seen = np.flatnonzero(~np.isnan(self.ys).any(axis=1))
        moves = (np.diff(self.series[seen]) == 0) & (np.diff(self.times[seen]) > 0)
        before, after = seen[:-1][moves], seen[1:][moves]
        self.before, self.after = self.ys[before], self.ys[after]
        self.dts = self.times[after] - self.times[before]
        self.dt = np.median(self.dts) if len(self.dts) else 1.0
        inputs = [x.inputs for x in tables if x.inputs is not None]
        self.inputs = np.concatenate(inputs)[after] if inputs else None


class _StructureKeys(Section, frozen=True):
    noise: str | None = None
    trend: bool | None = None
    periods: Annotated[list[PositiveFloat], BeforeValidator(listed)] | None = None
    harmonics: Annotated[list[PositiveInt], BeforeValidator(listed)] | None = None
    autoregressive: bool | None = None
    time_step: PositiveFloat | None = None


STRUCTURE_KEYS = _StructureKeys.model_fields.keys()


def local_level(sample: Sample) -> Start:
    noise, drift = _noise_and_drift(sample, 0)
    model = {
        "observation_variance": _noted(noise, "of the noise on each observation"),
        "state_variance": _noted(drift, "of the level's change in one unit of time"),
    }
    return Start(model | _initial_state(sample, "initial_variance", 0), exact=True)


def find_sample_structure(tables: list[Table], given: Keys) -> Keys:
    """From the longest series. Those of `STRUCTURE_KEYS` that are `given` are kept."""
    table = max(tables, key=lambda x: np.isfinite(x.ys).sum())
    chosen = {key: given[key] for key in STRUCTURE_KEYS & given.keys()}
    keys = validate(_StructureKeys, chosen, Path(), "[model]").model_dump()
    if keys["harmonics"] and len(keys["harmonics"]) != len(keys["periods"] or ()):
        raise ValueError("Give one number of `model.harmonics` for each of the `model.periods`.")
    counts = are_counts(ys := np.hstack([x.ys for x in tables]))
    if np.nanmin(ys) <= 0 and not (keys["noise"] or (counts and np.nanmin(table.ys) <= 0)):
        keys["noise"] = "negative_binomial" if counts else "gaussian"
    if keys["autoregressive"] is None and _are_sparse_counts(ys, keys["noise"]):
        keys["autoregressive"] = True
    keys |= {"counts": counts, "most_harmonics": 20, "candidates": calendar_periods(table)}
    found = find_structure(table.ys, table.times, table.inputs, **keys)
    if len(tables) > 1:
        # The other series start from levels of their own.
        firsts = np.array([x.ys[np.isnan(x.ys).argmin()] for x in tables])
        if found["noise"] not in ("gaussian", "student_t"):
            firsts = np.log(np.where(firsts <= 0, 0.5, firsts))
        farthest = np.nanmax(np.abs(firsts - found["initial_level"]), initial=0)
        found["initial_level_scale"] = max(found["initial_level_scale"], farthest)
    return found


def structural(sample: Sample) -> Start:
    found, model = sample.structure, {}
    for key, value in found.items():
        note, digits = _STRUCTURE_NOTES.get(key, ""), 10 if key in _PRECISE else 4
        model[key] = Noted(value, note) if key in STRUCTURE_KEYS else _noted(value, note, digits)
    if not _are_sparse_counts(sample.ys, found["noise"]):
        return Start(model, exact=found["noise"] in ("gaussian", "lognormal"))
    # No log-rate is too low for a run of zeros, so a fit would widen the state's noise, and a
    # forecast would then go as far above the data as the state went below.
    moving = "level_scale", "slope_scale", "season_scale", "autoregression_scale", "persistence"
    frozen = Noted([key for key in moving if key in found], "runs of zeros would inflate these")
    return Start(model, frozen=frozen, unfrozen=["initial_level"])


def _are_sparse_counts(ys: np.ndarray, noise: str | None) -> bool:
    has_log_link = noise in (None, "poisson", "negative_binomial")
    return has_log_link and are_counts(ys) and bool((ys == 0).sum() > np.isfinite(ys).sum() / 10)


def linear_gaussian(sample: Sample) -> Start:
    size = sample.ys.shape[1]
    noise, drift = np.transpose([_noise_and_drift(sample, column) for column in range(size)])
    dynamics = {"transition_matrix": Noted(1.0, "each column has a level that wanders")}
    if sample.inputs is not None:
        causes, after = np.hstack([sample.before, sample.inputs]), sample.after
        slopes = np.linalg.lstsq(causes, after)[0].T
        dynamics = {
            "transition_matrix": _noted(slopes[:, :size], "by least squares", 8),
            "input_matrix": _noted(slopes[:, size:], "the same: a column for each input", 8),
        }
        left = np.mean((after - causes @ slopes.T) ** 2, axis=0) if len(after) else drift
        noise = drift = np.maximum(left / 2, 1e-6 * drift)
    model = dynamics | {
        "state_covariance": _noted(drift, "a list is a diagonal; the whole matrix is fitted"),
        "observation_matrix": 1.0,
        "observation_covariance": _noted(noise, "of the noise on each observation"),
        **_initial_state(sample, "initial_covariance", slice(None)),
    }
    # An optimiser's steps in these are in the data's units, and would swamp them.
    frozen = Noted([*dynamics, "observation_matrix"], "these are not fitted")
    return Start(model, exact=True, marginal=True, frozen=frozen)


def stochastic_volatility(sample: Sample) -> Start:
    # Times may count in any unit, and a usual step should keep about 0.9 of the state.
    persistence = np.clip(0.9 ** (1 / sample.dt), 1e-6, 1 - 1e-9)
    model = {
        "persistence": _noted(persistence, "of the log-variance, over one unit of time", 10),
        "state_scale": _noted(0.7 * np.sqrt(1 - persistence**2), "of the noise on it"),
        "observation_scale": _noted(np.sqrt(sample.variance[0]), "the median volatility"),
        "observation_mean": _noted(np.nanmean(sample.ys), "not fitted", 6),
    }
    return Start(model, guided=False)


def lotka_volterra(sample: Sample) -> Start:
    if np.nanmin(sample.ys) <= 0:
        raise ValueError(
            "A 'lotka_volterra' model needs positive populations, but the data go down to "
            f"{np.nanmin(sample.ys):g}. Mark any zeros as missing, with --set data.missing=0."
        )
    dt, means = sample.dt, np.nanmean(sample.ys, axis=0)
    # Each population's growth is linear in the other's size. Failing that, a cycle is 12 steps.
    couplings = _couplings(sample) * [-1, 1]
    couplings = np.where(couplings > 0, couplings, 0.5 / dt / means[::-1])
    model = {
        "prey_growth": _noted(couplings[0] * means[1], "α in du/dt = (α − βv)u"),
        "predation": _noted(couplings[0], "β"),
        "predator_death": _noted(couplings[1] * means[0], "γ in dv/dt = (δu − γ)v"),
        "predator_growth": _noted(couplings[1], "δ"),
        "state_scale": _noted(0.2 / np.sqrt(dt), "of the noise on each log-population"),
        "observation_scale": Noted(0.2, "of the noise on each observation's logarithm"),
        "initial_populations": _noted(sample.first, "prey, predators"),
    }
    return Start(model, guided=False, learning_rate=0.03, num_steps=200)


def epidemic(sample: Sample, incubation: bool = False) -> Start:
    dt = sample.dt
    model = {
        "infection_rate": _noted(1.5 / dt, "the rates are for one unit of time"),
        **({"incubation_rate": _noted(0.5 / dt, "")} if incubation else {}),
        "recovery_rate": _noted(0.5 / dt, ""),
        "max_step_size": _noted(dt / 4, "of the simulation between two rows", 10),
    }
    return Start(model, guided=False, learning_rate=0.05, num_steps=200)


def neural_state_space(sample: Sample) -> Start:
    model = {
        "state_size": Noted(min(sample.ys.shape[1] + 1, 8), "the sizes of the data are found"),
        "width": Noted(32, "of each network's hidden layers"),
        "depth": 1,
    }
    return Start(model, guided=False, learning_rate=0.02, num_steps=300)


# With each, how many columns it observes, if that is fixed.
STARTS: dict[str, tuple[Callable[[Sample], Start], int | None]] = {
    "local_level": (local_level, 1),
    "structural": (structural, 1),
    "linear_gaussian": (linear_gaussian, None),
    "stochastic_volatility": (stochastic_volatility, 1),
    "lotka_volterra": (lotka_volterra, 2),
    "sir": (epidemic, 1),
    "seir": (lambda sample: epidemic(sample, incubation=True), 1),
    "neural_state_space": (neural_state_space, None),
}


def predators_come_first(sample: Sample) -> bool:
    """Prey shrink where predators are many, and predators grow where prey are."""
    return bool(np.nanmin(sample.ys) > 0 and _couplings(sample)[0] > 0 > _couplings(sample)[1])


def _couplings(sample: Sample) -> Float[np.ndarray, " 2"]:
    """The slope of each column's rate of growth in the other column."""
    if len(sample.dts) < 3:
        return np.zeros(2)
    rates = np.log(sample.after / sample.before) / sample.dts[:, None]
    others = (middles := (sample.before + sample.after)[:, ::-1] / 2) - middles.mean(axis=0)
    return np.sum(rates * others, axis=0) / np.maximum(np.sum(others**2, axis=0), 1e-300)


def _noise_and_drift(sample: Sample, column: int) -> tuple[float, float]:
    """By moments: a change has variance q dt + 2r, and covariance −r with the next."""
    seen = ~np.isnan(sample.ys[:, column])
    changes, within = np.diff(sample.ys[seen, column]), np.diff(sample.series[seen]) == 0
    mean = lambda values, where: values[where].mean() if where.any() else 0.0
    total = mean(changes**2, within) or sample.variance[column]
    noise = -mean(changes[1:] * changes[:-1], within[1:] & within[:-1])
    noise = np.clip(noise, 0.05 * total, 0.45 * total)
    return noise, (total - 2 * noise) / (mean(np.diff(sample.times[seen]), within) or 1.0)


def _initial_state(sample: Sample, variance: str, columns: int | slice) -> dict[str, Noted]:
    # Enough digits to place the mean well within its standard deviation.
    excess = np.log10(np.max(np.abs(sample.first) / np.sqrt(sample.variance)) + 1)
    return {
        "initial_mean": _noted(sample.first[columns], "of the first state", 4 + int(excess)),
        variance: _noted(sample.variance[columns], "of the same; these two are not fitted"),
    }


def _noted(value: ArrayLike, comment: str, digits: int = 3) -> Noted:
    if not np.isfinite(value).all():
        raise ValueError("The data are too large for their squares to be held. Rescale them.")
    rounded = np.vectorize(lambda x: float(f"{x:.{digits}g}"))(value)
    return Noted(rounded.tolist(), comment)
