"""The error of each estimator's gradient at equal time, against exact answers.

    python -m benchmarks.choosing [--dhaka FOLDER]

It needs an idle machine, and takes about an hour on two cores. Finished parts are kept in
`--results`, so it can be stopped and started again.
"""

import argparse
import dataclasses
import functools
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np

import dsmc

from .common import PICTURES, RESULTS, Store, machine, print_table, time_together
from .coupled import COUPLED
from .modes import MODES
from .problems import PROBLEMS
from .simulators import simulators


class Method(NamedTuple):
    """`particles` is a first guess at the N that takes stop-gradient's time at N = 2048."""

    resampler: dsmc.AbstractResampler
    particles: int
    power: int = 1  # of N in the cost
    wrap: object = None


COPY = dsmc.SystematicResampler()
RIVALS = {
    "stop-gradient": Method(dsmc.StopGradientResampler(), 2048),
    "MOP 0.97": Method(dsmc.StopGradientResampler(0.97), 2048),
    "MOP 0.9": Method(dsmc.StopGradientResampler(0.9), 2048),
    "soft": Method(dsmc.SoftResampler(), 2048),
}
# Transport, Gumbel and kernel resampling are left out, being never the best of these.
DENSE = {
    "diffusion": Method(dsmc.DiffusionResampler(), 160, 2),
    "Marginal": Method(COPY, 256, 2, dsmc.Marginal),
}
LINEAR = {
    "projected": Method(dsmc.ProjectedResampler(), 1280),
    "Marginal, blocks": Method(COPY, 1024, 1, functools.partial(dsmc.Marginal, block_size=8)),
}
BLOCKS = {"diffusion, blocks": Method(dsmc.BlockResampler(dsmc.DiffusionResampler()), 512)}
TWISTED = {"Twisted": Method(dsmc.StopGradientResampler(), 512, 1, dsmc.Twisted)}
METHODS = RIVALS | DENSE | LINEAR | BLOCKS | TWISTED


@eqx.filter_jit
def estimate(model, ys, timing, key, num_particles, resampler, wrap):
    """One filter's log-likelihood, and its gradient in θ."""

    def log_likelihood(theta):
        changed = dataclasses.replace(model, theta=theta)
        changed = wrap(changed) if wrap else changed
        options = {"num_particles": num_particles, "resampler": resampler, "throw": False}
        return dsmc.smc(changed, ys, key=key, **options, **dict(timing)).log_likelihood

    return jax.value_and_grad(log_likelihood)(model.theta)


def runner(problem, method, num_particles):
    resampler, _, _, wrap = METHODS[method]
    model, ys, timing = problem.model, problem.ys, problem.timing
    return lambda seed: estimate(model, ys, timing, jr.key(seed), num_particles, resampler, wrap)


def draws(problem, method, num_particles, keys):
    """The log-likelihood and the gradient for each key."""
    run = runner(problem, method, num_particles)
    found = [jax.device_get(run(seed)) for seed in range(keys)]  # Queued runs would fill memory.
    return [np.array(part, float).tolist() for part in zip(*found, strict=True)]


def time_ratio(problem, ours, theirs):
    """The time of one (method, N) over another's, and the first one's seconds."""
    runs = [functools.partial(runner(problem, *which), 0) for which in (ours, theirs)]
    seconds, budget = time_together(*runs, rounds=3 if problem.particles < 2048 else 7)
    return float(seconds / budget), float(seconds)


def match_time(problem, method, budget, guess):
    """An N that takes about the time of `budget`, a (method, N), and the ratio that is left."""
    try:
        ratio, seconds = time_ratio(problem, (method, guess), budget)
    except TypeError:  # the model has no density, or a discrete state
        return None
    if 0.6 < ratio < 1.6:
        return guess, ratio, seconds
    n = max(round(guess * ratio ** (-1 / METHODS[method].power) / 16), 1) * 16
    return n, *time_ratio(problem, (method, n), budget)


def errors(values, slopes, reference):
    """The squared bias has its own noise taken off, and that of the reference."""
    exact_value, exact_slope, uncertainty = reference
    with np.errstate(all="ignore"):
        variance = np.nan_to_num(np.var(slopes, axis=0, ddof=1).sum(), nan=np.inf)
        distance = np.sum((np.mean(slopes, axis=0) - exact_slope) ** 2)
        squared_bias = np.nan_to_num(max(distance - variance / len(slopes) - uncertainty, 0))
    return {"bias": squared_bias**0.5, "std": variance**0.5, "nats": np.mean(values) - exact_value}


class Bench:
    def __init__(self, results, dhaka=None, seconds=3.0):
        self.store, self.seconds = Store(results), seconds
        self.builders = {name: lambda p=p: p for name, p in (PROBLEMS | COUPLED | MODES).items()}
        self.builders |= simulators(dhaka)
        self.build, self.shape = functools.cache(lambda name: self.builders[name]()), None

    def problem(self, name):
        # Problems that differ only in their numbers share their programs, and their times.
        shape = name.split(", σ")[0].removesuffix(", off the maximum")
        if shape != self.shape:
            jax.clear_caches()  # or the programs would exhaust the process's memory maps
        self.shape = shape
        return self.build(name)

    def at(self, name, method, n, keys):
        problem = self.problem(name)
        found = self.store.get(f"{name}/{method}/{n}/{keys}", draws, problem, method, n, keys)
        found = errors(*found, self.store.get(f"{name}/reference", problem.reference))
        return found | {"error": np.hypot(found["bias"], found["std"])}

    def at_equal_time(self, name, method, budget=None, guess=None):
        """What is left of a difference in time is put right by scaling the variance."""
        problem = self.problem(name)
        budget = budget or ("stop-gradient", problem.particles)
        power = METHODS[method].power
        guess = guess or round(METHODS[method].particles * (budget[1] / 2048) ** (1 / power))
        label = f"time/{self.shape}/{method}/{budget}"
        if (matched := self.store.get(label, match_time, problem, method, budget, guess)) is None:
            return None
        n, ratio, seconds = matched
        found = self.at(name, method, n, int(np.clip(self.seconds / seconds, 24, 200)))
        std = found["std"] * ratio ** (0.5 / power)
        return found | {"error": np.hypot(found["bias"], std), "n": n}


def short(number):
    return f"{number:.2g}" if number < 10 else f"{number:.0f}" if number < 1e4 else ">10⁴"


def equal_time(bench, names):
    methods, rows = RIVALS | DENSE | LINEAR | TWISTED, []
    for name in names:
        found = [bench.at_equal_time(name, method) for method in methods]
        rows.append([name, *(short(one["error"]) if one else "" for one in found)])
    print_table("Root-mean-square error at equal time", ["Model", *methods], rows)


def default(bench, names):
    """The default resampler beside stop-gradient, with equal particles. Nothing is timed."""
    rows = []
    for name in names:
        n = 1024 if bench.problem(name).particles == 2048 else 500
        ours, theirs = (bench.at(name, m, n, 24) for m in ("projected", "stop-gradient"))
        exact = np.linalg.norm(bench.store.get(f"{name}/reference", None)[1])
        figures = exact, theirs["error"], ours["error"], ours["bias"]
        rows.append([name, *map(short, figures), f"{ours['error'] / theirs['error']:.2f}"])
    header = ["Model", "True norm", "Stop-gradient's error", "Default's error", "Its bias", "Ratio"]
    print_table("The default's error", header, rows)


def blocks(bench, names):
    rows = []
    for dense, n, guess, families in (
        ("Marginal", 512, 4096, ("two modes", "growth")),
        ("diffusion", 1024, 8192, ("linear, d = 1,", "linear, d = 4,", "volatility")),
    ):
        for name in (name for name in names if name.startswith(families)):
            found = bench.at_equal_time(name, f"{dense}, blocks", (dense, n), guess)
            error = bench.at(name, dense, n, 24 if dense == "diffusion" else 100)["error"]
            ratio = f"{found['error'] / error:.2f}"
            rows.append(
                [name, f"{dense}, {n}", short(error), found["n"], short(found["error"]), ratio]
            )
    print_table("Blocks at equal time", ["Model", "Dense", "error", "N", "error", "ratio"], rows)


def targets(bench, names):
    rows = []
    for name in (name for name in names if name.startswith("Dhaka")):
        ours, mop = (bench.at(name, m, 500, 24)["error"] for m in ("projected", "MOP 0.97"))
        rows.append([f"{name}: projected's error over MOP 0.97's, N = 500", ours / mop])
    for n in 1024, 4096, 16384:
        nats = bench.at("two modes, σ = 0.3", "diffusion, blocks", n, 24)["nats"]
        rows.append([f"Two modes: bias of diffusion's log-likelihood, N = {n}", nats])
    linear = PROBLEMS["linear, d = 1, σ = 1"]
    pairs = [(d, ("projected", 2048), ("stop-gradient", 2048)) for d in (1, 2, 4, 8)]
    for d, *pair in [*pairs, (1, ("diffusion, blocks", 16_000), ("diffusion, blocks", 1000))]:
        problem = dataclasses.replace(linear, size=d)
        ratio, _ = bench.store.get(f"ratio/{d}/{pair}", time_ratio, problem, *pair)
        rows.append([f"d = {d}: time of {pair[0]} over {pair[1]}", ratio])
    print_table("Other measures", ["Measure", "Found"], [[a, f"{b:.2f}"] for a, b in rows])


def picture(bench, names):
    """Error against time, on a problem with one mode and on one with two."""
    shown = "stop-gradient", "diffusion", "diffusion, blocks", "Marginal, blocks", "projected"
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    for panel, name in zip(panels, ["volatility, σ = 0.3", "two modes, σ = 0.1"], strict=True):
        for method in shown:
            sizes = (32, 128, 512) if method == "diffusion" else (256, 2048, 8192)
            timed = lambda n, name=name, method=method: bench.store.get(
                f"seconds/{name}/{method}/{n}", time_ratio, PROBLEMS[name], *[(method, n)] * 2
            )
            found = [(1e3 * timed(n)[1], bench.at(name, method, n, 24)["error"]) for n in sizes]
            panel.loglog(*zip(*found, strict=True), "o-", label=method)
        panel.set(title=name, xlabel="milliseconds for a gradient", ylabel="error of the gradient")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(PICTURES / "error-against-time.png", dpi=110)


def main(argv=None):
    parts = {part.__name__: part for part in (equal_time, default, blocks, targets, picture)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dhaka", help="the folder of its data: see benchmarks/dhaka.py")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--results", default=RESULTS / "choosing")
    args = parser.parse_args(argv)
    bench = Bench(args.results, args.dhaka)
    if unknown := set(args.problems or []) - set(bench.builders):
        parser.error(f"Unknown problems {sorted(unknown)}. Choose from {list(bench.builders)}.")
    print(machine())
    warnings.filterwarnings("ignore", "`Twisted` fell back")
    for part in args.parts:
        parts[part](bench, args.problems or list(bench.builders))


if __name__ == "__main__":
    main()
