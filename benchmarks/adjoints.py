"""Each adjoint's time, memory and error, for one filter's gradient. Run it on an idle machine.

python -m benchmarks.adjoints
"""

import functools

import jax
import numpy as np

import dsmc

from .common import machine, print_table, time_together
from .plain import library_filter, workload

ADJOINTS = ["scan", "recursive_checkpoint", "direct", "forward", "backsolve"]


def main():
    print(machine())
    args, rows = workload(size=2, steps=20), []
    for num_steps in (8, 64):
        programs = []
        for adjoint in ADJOINTS:
            run = library_filter(256, dsmc.DiffusionResampler(num_steps=num_steps, adjoint=adjoint))
            derivative = jax.jacfwd if adjoint == "forward" else jax.grad
            programs.append(jax.jit(derivative(run)).lower(*args).compile())
        seconds = time_together(*(functools.partial(p, *args) for p in programs), rounds=3)
        exact = programs[0](*args)
        for adjoint, program, took in zip(ADJOINTS, programs, seconds, strict=True):
            memory = program.memory_analysis().temp_size_in_bytes / 1e6
            error = np.linalg.norm(program(*args) - exact) / np.linalg.norm(exact)
            figures = f"{took / seconds[0]:.1f}", f"{memory:.1f}", f"{error:.0e}"
            rows.append([f"`{adjoint}`", num_steps, *figures])
    header = ["Adjoint", "K", "Time over `scan`'s", "MB", "Relative difference from `scan`"]
    print_table("N = 256, d = 2, 20 steps, float32", header, rows)


if __name__ == "__main__":
    main()
