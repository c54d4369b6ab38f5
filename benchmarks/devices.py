"""What devices tell each other in one step of a filter whose particles they share.

    python -m benchmarks.devices

It reads the compiled program for four virtual devices, and runs nothing.
"""

import collections
import math
import re

import jax

import dsmc

from .common import print_table
from .plain import library_filter, workload

PARTICLES, DIMENSION, STEPS = 4096, 8, 11
COLLECTIVE = re.compile(
    r"= (.*?) (all-gather|all-reduce|all-to-all|reduce-scatter|collective-\w+)\("
)
LOOP = re.compile(r'body=(%[\w.-]+).*"known_trip_count":{"n":"(\d+)"')


def traffic(program):
    """How often each kind of collective runs inside loops, and the numbers in its results."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) .*?{\n(.*?)^}", program, re.M | re.S))
    calls, numbers = collections.Counter(), collections.Counter()

    def visit(body, times):
        for results, kind in COLLECTIVE.findall(body):
            shapes = [re.findall(r"\d+", s) for s in re.findall(r"\[([\d,]*)\]", results)]
            calls[kind] += times
            numbers[kind] += times * sum(math.prod(map(int, shape)) for shape in shapes)
        visit_loops(body, times)

    def visit_loops(body, times):
        for name, trips in LOOP.findall(body):
            visit(bodies[name], times * int(trips))

    visit_loops(bodies[re.search(r"^ENTRY (%[\w.-]+)", program, re.M)[1]], 1)
    return calls, numbers


def main():
    mesh = jax.make_mesh((4,), ("particles",))
    run, rows = library_filter(PARTICLES, dsmc.DiffusionResampler(), mesh=mesh), []
    for name, function in {"value": run, "value and gradient": jax.value_and_grad(run)}.items():
        program = jax.jit(function).lower(*workload(DIMENSION, STEPS)).compile().as_text()
        calls, numbers = traffic(program)
        for kind in sorted(calls):
            size = numbers[kind] / (STEPS - 1) / (PARTICLES * DIMENSION)
            rows.append([name, kind, f"{calls[kind] / (STEPS - 1):.0f}", f"{size:.2f}"])
    header = ["Program", "Collective", "Calls", "Numbers, over N·d"]
    print_table(f"Each step, at N = {PARTICLES} and d = {DIMENSION}", header, rows)
    return rows


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    main()
