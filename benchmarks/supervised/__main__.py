"""Trains filters on true states, each task over five seeds.

python -m benchmarks.supervised predator_prey --methods default diffusion
python -m benchmarks.supervised bearings
python -m benchmarks.supervised robot --methods default stop-gradient soft
"""

import argparse
import time

import dsmc

from ..common import RESULTS, Store, machine, mean_and_error, print_table
from . import bearings, predator_prey, robot

TASKS = {"predator_prey": predator_prey, "bearings": bearings, "robot": robot}
METHODS = {
    "default": None,
    "diffusion": dsmc.DiffusionResampler(),
    "stop-gradient": dsmc.StopGradientResampler(),
    "soft": dsmc.SoftResampler(),
}


def run(task, method, seed, share):
    start = time.process_time()
    return task.run(METHODS[method], seed, share) | {"CPU, s": time.process_time() - start}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["default"])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--share", type=float, default=1.0, help="of the full training")
    parser.add_argument("--results", default=RESULTS / "supervised", help="a folder to resume from")
    args = parser.parse_args(argv)
    print(machine())
    store, results = Store(args.results), {}
    for method in args.methods:
        for seed in args.seeds:
            name = f"{args.task}/{method}/{seed}/{args.share}"
            found = store.get(name, run, TASKS[args.task], method, seed, args.share)
            print(method, seed, found, flush=True)
            results.setdefault(method, []).append(found)
    rows = [
        [method, *(mean_and_error([one[name] for one in runs], digits=3) for name in found)]
        for method, runs in results.items()
    ]
    print_table(args.task, ["Method", *found], rows)
    return results


if __name__ == "__main__":
    main()
