"""One resampling of a Gaussian mixture's importance samples, by every solver and method.

python -m benchmarks.paper.mixture
"""

import functools

import jax.random as jr

import dsmc

from ..common import mean_and_error, print_table
from . import harness
from .mixture_problem import MixtureProblem

# name: (solver, whether it solves the SDE)
SOLVERS = {
    "Euler, ODE": ("euler", False),
    "Euler, SDE": ("euler", True),
    "Lord–Rougemont, ODE": ("lord_rougemont", False),
    "Lord–Rougemont, SDE": ("lord_rougemont", True),
    "Jentzen–Kloeden, ODE": ("jentzen_kloeden", False),
    "Jentzen–Kloeden, SDE": ("jentzen_kloeden", True),
    "Tweedie, SDE": ("tweedie", True),
}
BEST = {"solver": "jentzen_kloeden", "horizon": 3.0, "num_steps": 128}
RESAMPLERS = harness.resamplers(paper=BEST, epsilon=0.9, temperature=0.1, alpha=0.9)
METHODS = [name for name in RESAMPLERS if name not in ("blocks", "stop-gradient")] + ["solvers"]
# size: (particles, problems, the solver table's rows as {(T, K): problems})
SIZES = {
    "smoke": (100, 2, {(3, 2): 2}),
    "small": (10_000, 12, {(3, 8): 12, (1, 8): 6, (3, 32): 4}),
    "paper": (10_000, 100, {(T, K): 100 for T in (1, 2, 3) for K in (8, 32, 128)}),
}


def main(argv=None):
    args = harness.parser(__doc__, METHODS).parse_args(argv)
    store = harness.open_store(args, "mixture")
    num_particles, num_problems, solver_rows = SIZES[args.size]
    seeds = args.seeds or range(num_problems)
    make_problem = functools.lru_cache(1)(MixtureProblem)

    # name: (resampler, problems)
    jobs = {name: (RESAMPLERS[name], len(seeds)) for name in args.methods if name != "solvers"}
    methods = list(jobs)
    solver_rows = solver_rows if "solvers" in args.methods else {}
    for (horizon, steps), count in solver_rows.items():
        for name, (solver, stochastic) in SOLVERS.items():
            resampler = dsmc.DiffusionResampler.paper(
                solver=solver, stochastic=stochastic, horizon=horizon, num_steps=steps
            )
            jobs[f"{name}, T={horizon}, K={steps}"] = resampler, count

    def score(resampler, seed):
        problem = make_problem(seed, num_particles)
        cloud = resampler(problem.cloud, key=jr.key(seed))
        return {"distance": problem.distance(cloud), "variance": problem.squared_error(cloud)}

    scores = {name: [] for name in jobs}
    for index, seed in enumerate(seeds):
        for name, (resampler, count) in jobs.items():
            if index < count:
                scores[name].append(store.get(f"{name}/{seed}", score, resampler, seed))

    scales = {"distance": 10, "variance": 100}
    cell = lambda name, what: mean_and_error([s[what] for s in scores[name]], scales[what])
    rows = [[name, cell(name, "distance"), cell(name, "variance")] for name in methods]
    header = ["Method", "Distance × 10", "Resampling variance × 100"]
    print_table(f"Mean ± standard error over {len(seeds)} problems", header, rows)
    for what, scale in scales.items() if solver_rows else ():
        columns = [f"T={horizon}, K={steps}" for horizon, steps in solver_rows]
        rows = [[name, *(cell(f"{name}, {at}", what) for at in columns)] for name in SOLVERS]
        print_table(f"Each solver's {what} × {scale}", ["Solver", *columns], rows)
    return scores


if __name__ == "__main__":
    main()
