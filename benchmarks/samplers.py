"""The built-in samplers beside JAX's: one draw for each particle, as in a filter."""

import argparse
import time

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import dsmc

from .common import machine, print_table, time_together

# Our distribution, JAX's sampler, their parameters, and the true variance.
CASES = {
    "Binomial(700, 0.001)": (dsmc.Binomial, jr.binomial, (700, 0.001), 0.6993),
    "Binomial(700, 0.1)": (dsmc.Binomial, jr.binomial, (700, 0.1), 63),
    "Poisson(10⁸)": (dsmc.Poisson, jr.poisson, (1e8,), 1e8),
    "Gamma(3)": (dsmc.Gamma, jr.gamma, (3.0,), 3),
}


def compare(distribution, sampler, parameters, variance, size):
    arguments = jr.split(jr.key(0), size), *(jnp.full(size, value) for value in parameters)
    programs, compiling = [], []
    for draw in lambda key, *given: distribution(*given).sample(key), sampler:
        start = time.perf_counter()
        programs.append(jax.jit(jax.vmap(draw)).lower(*arguments).compile())
        compiling.append(time.perf_counter() - start)
    calls = [lambda program=program: program(*arguments) for program in programs]
    nanoseconds = time_together(*calls, rounds=15) / size * 1e9
    ratios = [np.asarray(call(), float).var() / variance for call in calls]
    columns = (compiling, ".1f"), (nanoseconds, ".0f"), (ratios, ".2f")
    return [f"{ours:{form}}, {theirs:{form}}" for (ours, theirs), form in columns]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=10_000)
    size = parser.parse_args(argv).particles
    print(machine())
    header = ["", "seconds to compile", "nanoseconds a draw", "variance over the true one"]
    rows = [[name, *compare(*case, size)] for name, case in CASES.items()]
    print_table("dsmc, JAX", header, rows)


if __name__ == "__main__":
    main()
