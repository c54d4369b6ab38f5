"""Fits cholera in Dhaka from starts drawn in a box, with dsmc or with pypomp's IF2 and then MOP.

`--data` is as for benchmarks/dhaka.py. Both begin at the same starts, and pypomp's filter scores
both. Times are CPU seconds, with compiling and without that score. Set `--steps` to match them.
"""

import argparse
from pathlib import Path

import jax.random as jr
import numpy as np
import pypomp
from scipy import special

import dsmc

from .common import machine, print_table
from .dhaka import PUBLISHED, load
from .estimation import cpu_seconds

SCALARS = {
    "recovery": ("gamma", 10, 40),
    "waning": ("epsilon", 0.2, 30),
    "fatality": ("m", 0.03, 0.6),
    "process_noise": ("sigma", 1, 5),
    "report_noise": ("tau", 0.1, 0.5),
    "trend": ("beta_trend", -0.01, 0),
}


def draw_starts(count, seed):
    rng = np.random.default_rng(seed)
    return {name: rng.uniform(*box, count) for name, (_, *box) in SCALARS.items()} | {
        "log_contact": rng.uniform([-4, 0, -4, 0, 0, 0], [4, 8, 4, 8, 8, 8], (count, 6)),
        "reservoir": np.exp(rng.uniform(-10, 0, (count, 6))),
    }


def in_their_names(rows):
    named = {theirs: rows[ours] for ours, (theirs, *_) in SCALARS.items()}
    named |= {f"bs{i + 1}": rows["log_contact"][:, i] for i in range(6)}
    return named | {f"omegas{i + 1}": np.log(rows["reservoir"][:, i]) for i in range(6)}


def as_matrix(pomp, rows):
    names, named = pomp.canonical_param_names, in_their_names(rows)
    published = np.asarray(pomp.theta.to_jax_array(names))[0]
    columns = [named.get(name, value) for name, value in zip(names, published, strict=True)]
    return np.column_stack(np.broadcast_arrays(*columns)).astype("float32")


def ours(pomp, starts, args):
    model, ys, timing = load(args.data)
    sizes = {"num_particles": args.particles, "num_steps": args.steps, "num_kept": args.kept}
    found = dsmc.fit_multistart(model, ys, starts=starts, key=jr.key(args.seed), **sizes, **timing)
    print(found)
    return as_matrix(pomp, found.parameters)[0]


def theirs(pomp, starts, args):
    """`--steps` of IF2 from every start, and half as many of MOP from the best."""
    struct, n, thetas = pomp.to_struct(), args.particles, as_matrix(pomp, starts)
    free = in_their_names(starts)
    each = lambda size: {name: size * (name in free) for name in pomp.canonical_param_names}
    keys = jr.split(jr.key(args.seed), (2, len(thetas)))
    walk = pypomp.RWSigma(each(0.02)).geometric_cooling(0.5)
    values, paths, _ = pypomp.functional.mif(struct, thetas, n, args.steps, walk, keys[0])
    print("After IF2:", last := np.asarray(values)[:, -3:].mean(axis=1))
    best, steps = np.nanargmin(np.abs(last)), args.steps // 2
    rates = pypomp.LearningRate(each(0.05)).cosine_decay(0.05, steps)
    start = paths[best, -1][None]
    return pypomp.functional.train(struct, start, n, steps, rates, keys[1, :1])[1][0, -1]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", choices=["dsmc", "pypomp"])
    parser.add_argument("--data", type=Path, required=True)
    defaults = {"starts": 8, "kept": 1, "steps": 200, "particles": 250, "seed": 0}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args(argv)
    print(machine("pypomp"))

    pomp, search = pypomp.models.dhaka(), ours if args.library == "dsmc" else theirs
    starts = draw_starts(args.starts, args.seed)
    theta, seconds = cpu_seconds(lambda: np.asarray(search(pomp, starts, args)))
    keys = jr.split(jr.key(0), (1, 4))
    runs = np.ravel(pypomp.functional.pfilter(pomp.to_struct(), theta[None], 4000, keys)["logLik"])
    score = special.logsumexp(runs.astype(float)) - np.log(len(runs))
    row = [args.library, f"{seconds:.0f}", f"{score:.1f} ± {runs.std(ddof=1) / 2:.1f}", PUBLISHED]
    print_table("From the box", ["", "Seconds", "Log-likelihood", "Published"], [row])


if __name__ == "__main__":
    main()
