"""Learns six-hourly temperature dynamics from noisy fields with a fifth of their pixels hidden.

    python -m benchmarks.paper.weather era5.nc --size small
    python -m benchmarks.paper.weather temperature_850 --size paper [--january]

The data are ERA5's `t2m` or WeatherBench's `t`. Only the latter's figures compare with the paper's.
"""

import dataclasses
import functools
from pathlib import Path

import jax.random as jr
import numpy as np
import optax

import dsmc

from ..common import mean_and_error, print_table
from . import atmosphere, harness, temperatures
from .fingerprint import fingerprint
from .weather_picture import draw

METHODS = harness.resamplers(
    paper={"solver": "jentzen_kloeden", "num_steps": 8},
    epsilon=1.0,
    temperature=0.3,
    alpha=0.7,
    block_size=8,
)
del METHODS["stop-gradient"], METHODS["multinomial"]
PARTICLES = PATHS = 16


@dataclasses.dataclass(frozen=True)
class Size:
    widths: tuple[int, ...]
    window: int
    steps: int
    rate: float
    decay: bool
    hints: bool
    cases: int
    seeds: int


SIZES = {
    "smoke": Size((8,), 3, steps=40, rate=1e-2, decay=True, hints=True, cases=8, seeds=1),
    "small": Size(
        (16, 24, 32), 5, steps=400, rate=3e-3, decay=True, hints=True, cases=120, seeds=3
    ),
    "paper": Size((64, 128, 256), 16, 3000, rate=2e-4, decay=False, hints=False, cases=5, seeds=5),
}


class Problem:
    """The training days, and the windows of the held-out ones that every forecast is scored on."""

    def __init__(self, train, held_out, size):
        self.train, self.held_out, self.size = train, held_out, size
        self.chains = temperatures.chains(train, size.window)
        self.cases = temperatures.cases(held_out, size.window, size.cases)
        self.low = min(train.fields.min(), held_out.fields.min())
        self.range = max(train.fields.max(), held_out.fields.max()) - self.low

    def observe(self, record, rng):
        return atmosphere.observe((record.fields - self.low) / self.range, record.hours, rng)

    def untrained(self, key):
        shape = self.train.fields.shape[1:]
        model = atmosphere.Atmosphere(shape, self.size.widths, self.size.hints, key=key)
        return dsmc.Tempered(model, 1 / atmosphere.num_observed(shape))

    def count_particles(self, args, store):
        window = self.train.take(self.chains[0][: self.size.window])
        series, model = self.observe(window, np.random.default_rng(0)), self.untrained(jr.key(0))
        gradient = functools.partial(
            harness.filter_gradient, model, series.ys, inputs=series.inputs
        )
        return harness.particles_for(args, store, METHODS, PARTICLES, gradient)

    def fit(self, resampler, n, seed, store, name):
        size, rng = self.size, np.random.default_rng([seed, 0])
        network_key, fit_key = jr.split(jr.key(seed))
        rate = optax.cosine_decay_schedule(size.rate, size.steps) if size.decay else size.rate
        return harness.train(
            store,
            name,
            self.untrained(network_key),
            [self.observe(self.train.take(rows), rng) for rows in self.chains],
            optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate)),
            num_steps=size.steps,
            num_particles=n,
            resampler=resampler,
            window=size.window,
            burn_in=1,  # The initial law has seen the first row already.
            batch_size=1,
            key=fit_key,
        )

    def forecast(self, model, case, seed):
        """A case's observations, and the paths from the first of them, in kelvins."""
        rng = np.random.default_rng([seed, 1, case])
        series = self.observe(self.held_out.take(self.cases[case]), rng)
        paths = atmosphere.roll_out(model, series.inputs, PATHS, jr.key(rng.integers(2**31)))
        return self.low + self.range * series.ys, self.low + self.range * paths

    def score(self, forecasts):
        """Takes the paths of each case in turn."""
        of_mean, of_paths = [], []
        for paths, rows in zip(forecasts, self.cases, strict=True):
            errors = paths - self.held_out.fields[rows[1:]]
            of_mean.append(np.mean(errors.mean(0) ** 2, (1, 2)))
            of_paths.append(np.mean((errors / self.range) ** 2))
        rmse, mse = np.sqrt(np.mean(of_mean, 0)), float(np.mean(of_paths))
        return {"failed": not np.isfinite(mse), "rmse": rmse.tolist(), "mse": mse}

    def run(self, resampler, n, seed, store, name):
        result = self.fit(resampler, n, seed, store, name)
        if result.stop_reason == "failed":
            return {"failed": True}
        forecast = lambda case: self.forecast(result.model.model, case, seed)[1]
        return self.score(map(forecast, range(len(self.cases)))) | {"skipped": result.num_skipped}

    def baselines(self):
        """Both start from the true field, whole and free of noise, which no model sees."""
        before = np.concatenate([rows[:-1] for rows in self.chains])
        after = np.concatenate([rows[1:] for rows in self.chains])
        changes, hours = self.train.fields[after] - self.train.fields[before], self.train.hours
        usual = {hour: changes[hours[after] == hour].mean(0) for hour in np.unique(hours[after])}

        def persist(rows, usual):
            case = self.held_out.take(rows)
            steps = [usual.get(hour, np.zeros_like(case.fields[0])) for hour in case.hours[1:]]
            return (case.fields[0] + np.cumsum(steps, 0))[None]

        return {
            name: [self.score(persist(rows, change) for rows in self.cases)]
            for name, change in {"persistence": {}, "persistence + mean change": usual}.items()
        }


def summary(runs):
    good = [run for run in runs if not run["failed"]]
    rmse = [mean_and_error([run["rmse"][lead] for run in good], digits=3) for lead in (0, -1)]
    mse = mean_and_error([run["mse"] for run in good], 1e3)
    return *rmse, mse, f"{len(runs) - len(good)} of {len(runs)}"


def load(args):
    size, record = SIZES[args.size], temperatures.read(args.data)
    if args.size != "paper":
        return Problem(*temperatures.split_by_days(record, args.validate), size)
    parts = temperatures.split_by_years(record, args.validate, args.january)
    return Problem(*parts, dataclasses.replace(size, window=32) if args.january else size)


def main(argv=None):
    parser = harness.parser(__doc__, METHODS)
    parser.add_argument("data", type=Path, help="a NetCDF file, or a folder of them")
    parser.add_argument("--validate", action="store_true", help="to tune: score no test day")
    parser.add_argument("--january", action="store_true", help="the paper's second setting")
    args = parser.parse_args(argv)
    if args.january and args.size != "paper":
        parser.error("--january is a setting of --size paper.")
    try:
        problem = load(args)
    except ValueError as error:
        parser.error(str(error))
    size = problem.size
    store = harness.open_store(
        args, f"weather/{fingerprint(size, *problem.train, *problem.held_out)}"
    )
    counts = problem.count_particles(args, store)

    def result(method, seed):
        name = f"{method} {seed}"
        return store.get(name, problem.run, METHODS[method], counts[method], seed, store, name)

    seeds = args.seeds or range(size.seeds)
    results = {method: [result(method, seed) for seed in seeds] for method in args.methods}
    results |= problem.baselines()
    first, last = problem.held_out.times[[0, -1]].astype("datetime64[D]")
    print_table(
        f"{len(problem.cases)} forecasts from {first} to {last}: mean ± standard error over seeds",
        ["Method", "RMSE at 6 h, K", f"At {6 * (size.window - 1)} h", "MSE × 10³", "Failed"],
        [[method, *summary(runs)] for method, runs in results.items()],
    )
    method, seed = args.methods[0], seeds[0]
    if not results[method][0]["failed"]:
        fitted = problem.fit(METHODS[method], counts[method], seed, store, f"{method} {seed}")
        model = fitted.model.model
        ys, paths = problem.forecast(model, 0, seed)
        truth = problem.held_out.take(problem.cases[0])
        draw(args.pictures / "paper-weather.png", truth, ys[0], paths.mean(0))
    return results


if __name__ == "__main__":
    main()
