"""The error of each estimator's log-likelihood and gradient, against exact answers.

    python -m benchmarks.choosing

Only the first stage, which finds each method's particle count for an equal time, needs an idle
machine. `--calibrate` stops after it.
"""

import argparse
import dataclasses

import equinox as eqx
import jax.random as jr
import numpy as np

import dsmc

from .common import RESULTS, Store, machine, print_table, time_together
from .problems import PROBLEMS, estimate

PARTICLES = 128
# name: (resampler, whether the model is wrapped in `Marginal`, the power of N in the cost)
METHODS = {
    "default": (dsmc.DiffusionResampler(), False, 2),
    "discount 0.1": (dsmc.DiffusionResampler(gradient_discount=0.1), False, 2),
    "paper": (dsmc.DiffusionResampler.paper(), False, 2),
    "transport": (dsmc.OptimalTransportResampler(), False, 2),
    "Gumbel": (dsmc.GumbelResampler(), False, 2),
    "kernel": (dsmc.KernelResampler(), False, 2),
    "soft": (dsmc.SoftResampler(), False, 1),
    "stop-gradient": (dsmc.StopGradientResampler(), False, 1),
    "Marginal": (dsmc.SystematicResampler(), True, 2),
    "64 steps": (dsmc.DiffusionResampler(num_steps=64), False, 2),
}
# Variants of the default, which the table at equal time leaves out.
VARIANTS = {"discount 0.1", "64 steps"}

compiled_estimate = eqx.filter_jit(estimate)


def runner(problem, method, num_particles):
    resampler, marginal, _ = METHODS[method]
    model, ys = problem.model, problem.ys
    return lambda seed: compiled_estimate(
        model, ys, jr.key(seed), num_particles, resampler, marginal
    )


def calibrate(size, method):
    """A particle count that takes about the default's time, and the ratio that it does take."""
    if method == "default":
        return PARTICLES, 1.0
    problem = PROBLEMS[f"linear, d = {size}, σ = 1"]

    def ratio(num_particles):
        ours, theirs = runner(problem, "default", PARTICLES), runner(problem, method, num_particles)
        default, other = time_together(lambda: ours(0), lambda: theirs(0))
        return float(other / default)

    num_particles, found = PARTICLES, ratio(PARTICLES)
    for _ in range(2):
        if not 0.75 < found < 1.33:
            num_particles = (
                max(round(num_particles * found ** (-1 / METHODS[method][2]) / 8), 1) * 8
            )
            found = ratio(num_particles)
    return num_particles, found


def errors(problem, method, num_particles, keys):
    run = runner(problem, method, num_particles)
    values, slopes = (np.array(part, float) for part in zip(*map(run, range(keys)), strict=True))
    exact_value, exact_slope = problem.exact
    with np.errstate(all="ignore"):
        distances = np.nan_to_num(np.linalg.norm(slopes - exact_slope, axis=1), nan=np.inf)
        return {
            "value bias": values.mean() - exact_value,
            "value spread": values.std(ddof=1),
            "gradient bias": np.linalg.norm(slopes.mean(axis=0) - exact_slope),
            "gradient error": np.sqrt(np.mean(distances**2)),
            "gradient median": np.median(distances),
        }


def short(number):
    if not abs(number) < 1e4:
        return ">10⁴"
    return f"{number:.0f}" if abs(number) >= 10 else f"{number:.1f}".replace("-0.0", "0.0")


def report(title, results, problems, first, second):
    methods = list(dict.fromkeys(method for found in results.values() for method in found))
    cell = lambda found: f"{short(found[first])} ({short(found[second])})" if found else ""
    rows = [[name, *(cell(results[name].get(method)) for method in methods)] for name in problems]
    header = ["Model", *methods]
    if first.startswith("gradient"):
        header.insert(1, "Exact norm")
        for row, problem in zip(rows, problems.values(), strict=True):
            row.insert(1, short(np.linalg.norm(problem.exact[1])))
    print_table(f"{title}: {first} ({second})", header, rows)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=24)
    parser.add_argument("--series", type=int, default=0, help="the seed of the simulated series")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--calibrate", action="store_true")
    parser.add_argument("--results", default=RESULTS / "choosing")
    args = parser.parse_args(argv)

    store = Store(args.results)
    problems = {
        name: dataclasses.replace(PROBLEMS[name], seed=args.series) for name in args.problems
    }
    timed = [method for method in args.methods if method not in VARIANTS]
    counts = {
        size: {method: store.get(f"N/{size}/{method}", calibrate, size, method) for method in timed}
        for size in sorted({problem.size for problem in problems.values()})
    }
    print(machine())
    rows = [[size, *(f"{n} ({t:.1f})" for n, t in row.values())] for size, row in counts.items()]
    print_table("Particles for an equal time (the time over the default's)", ["d", *timed], rows)
    if args.calibrate:
        return None

    def measure(name, method, n):
        label = f"{name}/{args.series}/{method}/{n}/{args.keys}"
        return store.get(label, errors, problems[name], method, n, args.keys)

    same_count, same_time = {}, {}
    for name, problem in problems.items():
        # More steps are worth their time to check only where the gradient is well behaved.
        methods = [m for m in args.methods if m != "64 steps" or problem.family == "volatility"]
        same_count[name] = {method: measure(name, method, PARTICLES) for method in methods}
        same_time[name] = {m: measure(name, m, n) for m, (n, _) in counts[problem.size].items()}
    for title, results in [(f"N = {PARTICLES}", same_count), ("Equal time", same_time)]:
        report(title, results, problems, "value bias", "value spread")
        report(title, results, problems, "gradient error", "gradient median")
        report(title, results, problems, "gradient bias", "gradient error")
    return same_count


if __name__ == "__main__":
    main()
