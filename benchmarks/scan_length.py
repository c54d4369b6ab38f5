"""Whether a filter's time still grows linearly with the series, on the JAX that is installed.

A long scan has been quadratic in some versions (JAX issue 40101). It exits with 1 if so.
"""

import sys
import timeit

import equinox as eqx
import jax
import jax.random as jr
import numpy as np

import dsmc

# On JAX 0.12 with several cores, a step's cost jumps once at a few thousand steps, and then stays
# level. Both lengths lie past that jump.
SHORT, LONG = 16_000, 256_000
# A quadratic scan would take 16 times as long for each step.
MOST_SLOWDOWN = 3


def particle_filter(model, ys):
    options = {"num_particles": 32, "resampler": dsmc.StopGradientResampler(), "key": jr.key(0)}
    return dsmc.smc(model, ys, **options).log_likelihood


def kalman_filter(model, ys):
    return dsmc.kalman_filter(model, ys).log_likelihood


def seconds_for_each_step(function, steps):
    ys = np.random.default_rng(0).normal(size=steps)
    run = lambda: jax.block_until_ready(function(dsmc.models.LocalLevel(), ys))
    return min(timeit.repeat(run, number=1, repeat=5)) / steps


def main():
    ratios = []
    for function in particle_filter, kalman_filter:
        gradient = eqx.filter_jit(eqx.filter_value_and_grad(function))
        short, long = (seconds_for_each_step(gradient, steps) for steps in (SHORT, LONG))
        ratios.append(long / short)
        name = f"JAX {jax.__version__}, {function.__name__}"
        print(f"{name}: a step of the long series takes {ratios[-1]:.2f} times as long")
    sys.exit(int(max(ratios) > MOST_SLOWDOWN))


if __name__ == "__main__":
    main()
