"""One resampling of the paper's Gaussian mixture problem, by each solver and by the default.

python -m benchmarks.mixture
"""

import argparse
import functools

import jax.random as jr

import dsmc

from .common import RESULTS, Store, mean_and_error, print_table
from .mixture_problem import MixtureProblem


def paper(solver, stochastic):
    settings = {"solver": solver, "stochastic": stochastic, "horizon": 3.0, "num_steps": 8}
    return dsmc.DiffusionResampler.paper(**settings)


# Each with the distance × 10 that Andersson and Zhao (2025) report, and its standard deviation.
METHODS = {
    "Euler–Maruyama, ODE": (paper("euler", False), (3.22, 0.73)),
    "Euler–Maruyama, SDE": (paper("euler", True), (5.60, 1.14)),
    "Lord–Rougemont, ODE": (paper("lord_rougemont", False), (10.78, 2.17)),
    "Lord–Rougemont, SDE": (paper("lord_rougemont", True), (13.21, 2.14)),
    "Jentzen–Kloeden, ODE": (paper("jentzen_kloeden", False), (2.53, 0.60)),
    "Jentzen–Kloeden, SDE": (paper("jentzen_kloeden", True), (8.62, 1.42)),
    "Tweedie, SDE": (paper("tweedie", True), (4.12, 0.97)),
    "multinomial": (dsmc.MultinomialResampler(), (0.82, 0.25)),
    "default": (dsmc.DiffusionResampler(), None),
}
PAPER_REPEATS = 100


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=20)
    parser.add_argument("--particles", type=int, default=10_000)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--results", default=RESULTS / "mixture.json")
    args = parser.parse_args(argv)

    store, scores = Store(args.results), {name: [] for name in args.methods}
    make_problem = functools.lru_cache(1)(MixtureProblem)

    def score(name, seed):
        problem = make_problem(seed, args.particles)
        cloud = METHODS[name][0](problem.cloud, key=jr.key(seed))
        return problem.distance(cloud), problem.squared_error(cloud)

    for seed in range(args.problems):
        for name, found in scores.items():
            found.append(store.get(f"{name}/{args.particles}/{seed}", score, name, seed))

    rows = []
    for name, found in scores.items():
        distances, errors = zip(*found, strict=True)
        theirs = METHODS[name][1]
        theirs = f"{theirs[0]:.2f} ± {theirs[1] / PAPER_REPEATS**0.5:.2f}" if theirs else ""
        rows.append([name, mean_and_error(distances, 10), theirs, mean_and_error(errors, 100)])
    header = ["Method", "Distance × 10", "In the paper", "Squared error of the mean × 100"]
    print_table(f"Mean ± standard error over {args.problems} problems", header, rows)
    return scores


if __name__ == "__main__":
    main()
