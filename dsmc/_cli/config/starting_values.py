"""Starting values for each ready-made model, from the scale of the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..._numerics.structure import are_counts, find_structure
from ..._tables import Table
from ..runs.times import calendar_periods
from .overrides import Keys
from .toml_writer import Noted

STRUCTURE_KEYS = ("noise", "trend", "periods", "harmonics", "autoregressive", "time_step")
_PRECISE = ("initial_level", "input_mean", "damping", "persistence")
_MOST_HARMONICS = 20
_STRUCTURE_NOTES = {
    "noise": "gaussian, lognormal, student_t, poisson or negative_binomial",
    "periods": "the seasons' lengths, in units of time",
    "harmonics": "how many sinusoids make each season",
    "autoregressive": "a part for bursts that die away",
    "level_scale": "each scale is a standard deviation, over one unit of time",
    "initial_level": "the first state is not fitted",
}


class Start(NamedTuple):
    model: Keys
    exact: bool = False
    guided: bool = True
    resampler: str | None = None
    marginal: bool = False
    frozen: Noted | None = None
    learning_rate: float = 0.1
    num_steps: int = 100


class Sample(NamedTuple):
    """All the series' rows together. With `windows`, a training step sees only some of them.

    `structure` has the arguments of a structural model, if one is wanted.
    """

    tables: list[Table]
    windows: bool
    structure: Keys

    @property
    def ys(self) -> Float[np.ndarray, "rows columns"]:
        return np.concatenate([_matrix(table) for table in self.tables])

    @property
    def first(self) -> Float[np.ndarray, " columns"]:
        rows = [np.isnan(ys).argmin(axis=0)[None] for ys in map(_matrix, self.tables)]
        pairs = zip(self.tables, rows, strict=True)
        return np.nanmean([np.take_along_axis(_matrix(x), at, 0)[0] for x, at in pairs], axis=0)

    @property
    def variance(self) -> Float[np.ndarray, " columns"]:
        variance = np.nanvar(self.ys, axis=0)
        return np.where(variance > 0, variance, 1.0)

    def steps(self) -> tuple[np.ndarray, ...]:
        """Of each pair of whole rows in turn: both, the time step, and the second one's inputs."""
        parts = []
        for table in self.tables:
            ys, times = _matrix(table), _times(table)
            inputs = ys[:, :0] if table.inputs is None else table.inputs
            seen = np.flatnonzero(~np.isnan(ys).any(axis=1))
            parts.append((ys[seen[:-1]], ys[seen[1:]], np.diff(times[seen]), inputs[seen[1:]]))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))


def local_level(sample: Sample) -> Start:
    noise, drift = _noise_and_drift(sample, 0)
    return Start(
        {
            "observation_variance": _noted(noise, "of the noise on each observation"),
            "state_variance": _noted(drift, "of the level's change in one unit of time"),
            **_initial_state(sample, "initial_variance", 0),
        },
        exact=True,
    )


def find_sample_structure(tables: list[Table], given: Keys) -> Keys:
    """From the longest series. Those of `STRUCTURE_KEYS` that are `given` are kept."""
    table, ys = (
        max(tables, key=lambda x: np.isfinite(x.ys).sum()),
        np.hstack([x.ys for x in tables]),
    )
    keys = {key: given[key] for key in STRUCTURE_KEYS if key in given}
    for key in "trend", "autoregressive":
        if type(keys.get(key, True)) is not bool:
            raise ValueError(f"Set `model.{key}` to true or false, not {keys[key]!r}.")
    if not (type(step := keys.get("time_step", 1)) in (int, float) and 0 < step < np.inf):
        raise ValueError(f"Set `model.time_step` to a positive number, not {step!r}.")
    for key, types in ("periods", (int, float)), ("harmonics", (int,)):
        if key in keys:
            keys[key] = keys[key] if isinstance(keys[key], list) else [keys[key]]
            if not all(type(x) in types and 0 < x < np.inf for x in keys[key]):
                raise ValueError(f"Set `model.{key}` to positive numbers, not {given[key]!r}.")
    if "harmonics" in keys and len(keys["harmonics"]) != len(keys.get("periods", ())):
        raise ValueError("Give one number of `model.harmonics` for each of the `model.periods`.")
    counts = are_counts(ys)
    if np.nanmin(ys) <= 0 and not counts:
        keys.setdefault("noise", "gaussian")
    elif np.nanmin(ys) <= 0 < np.nanmin(table.ys):
        keys.setdefault("noise", "negative_binomial")
    keys = {"counts": counts, "autoregressive": None, "most_harmonics": _MOST_HARMONICS} | keys
    candidates = calendar_periods(table)
    found = find_structure(table.ys, table.times, table.inputs, candidates=candidates, **keys)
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
    return Start(model, exact=found["noise"] in ("gaussian", "lognormal"))


def linear_gaussian(sample: Sample) -> Start:
    size = sample.ys.shape[1]
    noise, drift = np.transpose([_noise_and_drift(sample, column) for column in range(size)])
    dynamics = {"transition_matrix": Noted(1.0, "each column has a level that wanders")}
    before, after, _, inputs = sample.steps()
    if inputs.shape[1]:
        causes = np.hstack([before, inputs])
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
    return Start(model, exact=True, resampler="systematic", marginal=True, frozen=frozen)


def stochastic_volatility(sample: Sample) -> Start:
    # Times may count in any unit, and a usual step should keep about 0.9 of the state.
    dt = np.median(sample.steps()[2]) if len(sample.steps()[2]) else 1.0
    persistence = np.clip(0.9 ** (1 / dt), 1e-6, 1 - 1e-9)
    model = {
        "persistence": _noted(persistence, "of the log-variance, over one unit of time", 10),
        "state_scale": _noted(0.7 * np.sqrt(1 - persistence**2), "of the noise on it"),
        "observation_scale": _noted(np.sqrt(sample.variance[0]), "the median volatility"),
        "observation_mean": _noted(np.nanmean(sample.ys), "not fitted", 6),
    }
    return Start(model, guided=False, learning_rate=0.1)


def lotka_volterra(sample: Sample) -> Start:
    if np.nanmin(sample.ys) <= 0:
        raise ValueError(
            "A 'lotka_volterra' model needs positive populations, but the data go down to "
            f"{np.nanmin(sample.ys):g}. Mark any zeros as missing, with --set data.missing=0."
        )
    before, after, dts, _ = sample.steps()
    dt, means = np.median(dts) if len(dts) else 1.0, np.nanmean(sample.ys, axis=0)
    # Each population's growth is linear in the other's size. Failing that, a cycle is 12 steps.
    couplings = _couplings(before, after, dts) * [-1, 1]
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
    dt = np.median(sample.steps()[2]) if len(sample.steps()[2]) else 1.0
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
    if np.nanmin(sample.ys) <= 0:
        return False
    first, second = _couplings(*sample.steps()[:3])
    return bool(first > 0 > second)


def _couplings(before: np.ndarray, after: np.ndarray, dts: np.ndarray) -> Float[np.ndarray, " 2"]:
    """The slope of each column's rate of growth in the other column."""
    if len(dts) < 3:
        return np.zeros(2)
    rates, others = np.log(after / before) / dts[:, None], ((before + after) / 2)[:, ::-1]
    others = others - others.mean(axis=0)
    return np.sum(rates * others, axis=0) / np.maximum(np.sum(others**2, axis=0), 1e-300)


def _noise_and_drift(sample: Sample, column: int) -> tuple[float, float]:
    """By moments: a change has variance q dt + 2r, and covariance −r with the next."""
    changes, products, dts = [], [], []
    for table in sample.tables:
        ys = _matrix(table)[:, column]
        change = np.diff(ys[~np.isnan(ys)])
        changes.append(change)
        products.append(change[1:] * change[:-1])
        dts.append(np.diff(_times(table)[~np.isnan(ys)]))
    mean = lambda parts: np.concatenate(parts).mean() if any(map(len, parts)) else 0.0
    total = mean([change**2 for change in changes]) or sample.variance[column]
    noise = np.clip(-mean(products), 0.05 * total, 0.45 * total)
    return noise, (total - 2 * noise) / (mean(dts) or 1.0)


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


def _matrix(table: Table) -> Float[np.ndarray, "rows columns"]:
    return table.ys.reshape(len(table.ys), -1)


def _times(table: Table) -> Float[np.ndarray, " rows"]:
    return np.arange(len(table.ys), dtype=float) if table.times is None else table.times
