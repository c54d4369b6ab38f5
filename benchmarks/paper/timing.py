"""The time and the error of one resampling, as the particles grow. Run it on an idle machine.

python -m benchmarks.paper.timing
"""

import time

import jax
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import log_softmax

import dsmc

from ..common import machine, mean_and_error, print_table
from . import harness

DIMENSION, OBSERVED, NOISE = 8, -0.5, 0.5
POSTERIOR_MEAN = OBSERVED / (1 + NOISE**2)
METHODS = ["diffusion", "projected", "paper", "transport", "gumbel", "soft"]
COUNTS = [128 * 2**power for power in range(7)]
# size: ({particles: repeats}, the pairs of K and ε)
SIZES = {
    "smoke": ({32: 2}, [(4, 0.8)]),
    "small": ({n: min(50, 49_152 // n) for n in COUNTS}, [(4, 0.8), (32, 0.1)]),
    "paper": (dict.fromkeys(COUNTS, 50), [(4, 0.8), (8, 0.4), (16, 0.2), (32, 0.1)]),
}


def compared(methods, pairs):
    found = {}
    for method in methods:
        for steps, epsilon in pairs:
            paper = {"num_steps": steps, "horizon": 0.1 * (steps + 1)}
            options = harness.resamplers(paper=paper, epsilon=epsilon, temperature=0.1, alpha=0.9)
            label = {"paper": f", K = {steps}", "transport": f", ε = {epsilon}"}.get(method, "")
            found[method + label] = options[method]
    return found


def weighted_prior(seed, num_particles):
    x = np.random.default_rng([seed, num_particles]).normal(size=(num_particles, DIMENSION))
    log_weights = log_softmax(-np.sum((x - OBSERVED) ** 2, axis=1) / (2 * NOISE**2))
    return jax.device_put(dsmc.Particles(x, log_weights))


def measure(resamplers, num_particles, seeds):
    """The methods take turns on each cloud, so a slow spell touches them alike."""
    example = weighted_prior(0, num_particles), jr.key(0)
    programs = {
        name: jax.jit(lambda cloud, key, r=r: r.attempt(cloud, key=key)).lower(*example).compile()
        for name, r in resamplers.items()
    }
    found = {name: {"seconds": [], "errors": [], "failed": 0} for name in resamplers}
    for seed in seeds:
        args = jax.block_until_ready((weighted_prior(seed, num_particles), jr.key(seed)))
        for name, program in programs.items():
            start = time.perf_counter()
            cloud, result = jax.block_until_ready(program(*args))
            found[name]["seconds"].append(time.perf_counter() - start)
            miss = np.asarray(cloud.mean, float) - POSTERIOR_MEAN
            found[name]["errors"].append(np.sqrt(np.mean(miss**2)))
            found[name]["failed"] += bool(result != dsmc.RESULTS.successful)
    return found


def main(argv=None):
    args = harness.parser(__doc__, METHODS).parse_args(argv)
    store, (repeats, pairs) = harness.open_store(args, "timing"), SIZES[args.size]
    resamplers, results = compared(args.methods, pairs), {}
    for n, count in repeats.items():
        seeds = args.seeds or range(count)
        results[n] = store.get(f"{n}/{args.methods}/{seeds}", measure, resamplers, n, seeds)

    print(machine())
    header = ["Method", *(f"N = {n}" for n in results)]
    across = lambda name, what: [found[name][what] for found in results.values()]
    rows = [
        [name, *(mean_and_error(errors, digits=3) for errors in across(name, "errors"))]
        for name in resamplers
    ]
    print_table("Error of the mean, by coordinate", header, rows)

    figure, axis = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    rows = []
    for name in resamplers:
        milliseconds = [1e3 * np.median(seconds) for seconds in across(name, "seconds")]
        rows.append([name, *(f"{ms:.3g}" for ms in milliseconds), sum(across(name, "failed"))])
        axis.loglog(list(results), milliseconds, "o--" if "ε" in name else "o-", label=name)
    print_table("Median milliseconds", [*header, "Failed"], rows)
    axis.set(xlabel="particles", ylabel="milliseconds")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(args.pictures / "paper-timing.png", dpi=90)
    return results


if __name__ == "__main__":
    main()
