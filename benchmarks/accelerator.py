"""Checks each gradient estimator on a GPU or TPU against the CPU, and times filters there.

    python -m benchmarks.accelerator [--tiny]

It ends within 8 minutes. Every job runs in a process that is killed when its part's time is up, and
the tables say which jobs were left out and why. The exit status is 1 if a check does not pass.
"""

import argparse
import multiprocessing
import os
import sys
import time
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import dsmc
from dsmc._training.estimators import Choice, candidates

from .common import machine, print_table, time_together
from .plain import library_filter, matmul, plain_filter, textbook, workload

# The seconds after the start by which the checks, the forms and the neural filters are done.
DEADLINES = 220, 400, 465
FORMS = {"dsmc": None, "textbook": textbook, "matmul": matmul}
# The dimension and the number of observations of the timed filter.
WORKLOAD = 8, 3
PARTICLES, ROUNDS = 64, 3
# In Monte Carlo standard deviations. At one key, two devices should differ only by rounding.
TOLERANCE = 0.1


class Size(NamedTuple):
    estimators: slice
    particles: tuple[int, ...]
    # Series, particles, steps and the width of the networks.
    neural: tuple[int, int, int, int]


FULL = Size(slice(None), (256, 1024, 4096, 8192, 32_768, 131_072), (64, 256, 50, 64))
TINY = Size(slice(1), (256,), (2, 8, 3, 4))


class Skipped(Exception):
    """Says why a job has no result."""


class Worker:
    """A process with these environment variables. It is replaced if a job fails or overruns."""

    def __init__(self, **environment):
        self.environment, self.pool = environment, None

    def start(self, deadline, function, *args):
        """Returns a function that waits for the result, or raises `Skipped`."""
        if time.monotonic() >= deadline:
            raise Skipped("no time left")
        if self.pool is None:
            # JAX reads them as it is imported, which is before an initialiser would run.
            before = dict(os.environ)
            os.environ.update(self.environment)
            self.pool = multiprocessing.get_context("spawn").Pool(1)
            os.environ.clear()
            os.environ.update(before)
        job = self.pool.apply_async(function, args)

        def result():
            try:
                return job.get(max(deadline - time.monotonic(), 0))
            except Skipped:
                raise
            except Exception as error:
                self.close()
                late = isinstance(error, multiprocessing.TimeoutError)
                raise Skipped("out of time" if late else f"failed: {error!r:.100}") from None

        return result

    def close(self):
        if self.pool is not None:
            self.pool.terminate()
        self.pool = None


class Swinging(dsmc.AbstractStateSpaceModel):
    """No part is linear, so that no estimator is exact."""

    theta: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(self.theta[0] * x + jnp.sin(x[::-1]) / 5, self.theta[1])

    def observation(self, x, ctx):
        return dsmc.Poisson(log_rate=x)


def estimators():
    others = {
        "transport": dsmc.OptimalTransportResampler(),
        "soft": dsmc.SoftResampler(),
        "gumbel": dsmc.GumbelResampler(),
        "kernel": dsmc.KernelResampler(),
    }
    # A discount runs the same code as none.
    usual = {name: x for name, x in candidates(PARTICLES).items() if " " not in name}
    return usual | {name: Choice(name, resampler) for name, resampler in others.items()}


def describe():
    device = jax.devices()[0]
    return device.platform, f"{device.device_kind}; {machine()}"


def estimates(name):
    """For each of 16 keys, the log-likelihood and then its gradient."""
    choice, ys = estimators()[name], np.random.default_rng(0).poisson(2, (10, 2))
    options = {"num_particles": PARTICLES, "resampler": choice.resampler, "throw": False}

    def run(theta, key):
        return dsmc.smc(choice.wrap(Swinging(theta)), ys, key=key, **options).log_likelihood

    each = jax.jit(jax.vmap(jax.value_and_grad(run), (None, 0)))
    return np.column_stack(each(jnp.array([0.6, 0.5]), jr.split(jr.key(0), 16)))


def measure(function, *args):
    """The value, the seconds that it takes with its gradient, and its share of the memory."""
    compiled = jax.jit(jax.value_and_grad(function)).lower(*args).compile()
    limit = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)
    if (share := compiled.memory_analysis().temp_size_in_bytes / limit) > 0.9:
        raise Skipped("too large for memory")
    (seconds,) = time_together(lambda: compiled(*args), rounds=ROUNDS)
    return float(compiled(*args)[0]), seconds, share


def time_form(name, n):
    run = plain_filter(n, FORMS[name]) if FORMS[name] else library_filter(n, throw=False)
    return measure(run, *workload(*WORKLOAD))


def time_neural(name, series, n, steps, width):
    sizes = {"state_size": 8, "observation_size": 8, "width": width, "depth": 2}
    arrays, rest = eqx.partition(dsmc.models.NeuralStateSpace(**sizes, key=jr.key(0)), eqx.is_array)
    options = {"num_particles": n, "resampler": estimators()[name].resampler, "throw": False}

    def total(arrays, ys, keys):
        run = lambda ys, key: dsmc.smc(eqx.combine(arrays, rest), ys, key=key, **options)
        return jax.vmap(run)(ys, keys).log_likelihood.sum()

    ys = jr.normal(jr.key(1), (series, steps, 8))
    return measure(total, arrays, ys, jr.split(jr.key(2), series))


def check(device, cpu, names, deadline):
    rows = []
    for name in names:
        try:
            jobs = [worker.start(deadline, estimates, name) for worker in (device, cpu)]
            found, expected = (job() for job in jobs)
        except Skipped as reason:
            rows.append([name, "", "", str(reason)])
            continue
        # Rounding now and then changes an ancestor, and with it the rest of that key's run.
        gaps = np.median(np.abs(found - expected), axis=0) / expected.std(axis=0)
        verdict = "agrees" if np.all(gaps < TOLERANCE) else "DIFFERS"
        rows.append([name, f"{gaps[0]:.1e}", f"{gaps[1:].max():.1e}", verdict])
    title = "Median difference from the CPU at the same key, in Monte Carlo standard deviations"
    print_table(title, ["Estimator", "Value", "Gradient", "Verdict"], rows)
    return all(row[-1] == "agrees" for row in rows)


def time_forms(device, counts, deadline):
    rows, last = [], {}
    for n in counts:
        cells, found = {}, {}
        for name in FORMS:
            # Time grows at most as N², and so does the memory of the plain forms.
            before, seconds, share = last.get(name, (n, 0, 0))
            growth = (n / before) ** 2
            try:
                if FORMS[name] and share * growth > 1:
                    raise Skipped("too large for memory")
                if (2 + ROUNDS) * seconds * growth > deadline - time.monotonic():
                    raise Skipped("would take too long")
                value, seconds, share = device.start(deadline, time_form, name, n)()
            except Skipped as reason:
                cells[name] = str(reason)
                continue
            last[name], found[name] = (n, seconds, share), (value, seconds)
            cells[name] = f"{1e3 * seconds:.4g}"
            if name != "dsmc" and "dsmc" in found:
                agrees = np.isclose(value, found["dsmc"][0], rtol=0.05)
                cells[name] += f" ({seconds / found['dsmc'][1]:.2f}×)" if agrees else " (DIFFERS)"
        rows.append([n, *cells.values()])
    title = (
        f"Value and gradient through diffusion, d = {WORKLOAD[0]}, {WORKLOAD[1]} steps: ms, and "
        "time over dsmc's. The plain forms use the device's default precision for products."
    )
    print_table(title, ["N", *FORMS], rows)


def time_batches(device, size, deadline):
    rows = []
    for name in "projected", "diffusion":
        try:
            value, seconds, _ = device.start(deadline, time_neural, name, *size)()
            rows.append([name, f"{1e3 * seconds:.4g}" if np.isfinite(value) else "not finite"])
        except Skipped as reason:
            rows.append([name, str(reason)])
    title = "Value and gradient of {} neural filters, N = {}, {} steps, width {}".format(*size)
    print_table(title, ["Resampler", "ms"], rows)


def main(argv=None):
    began = time.monotonic()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="small sizes, which a CPU can run")
    parser.add_argument("--estimators", nargs="*", choices=estimators(), help="to check")
    args = parser.parse_args(argv)
    size, deadlines = TINY if args.tiny else FULL, [began + x for x in DEADLINES]
    # An accelerator has no native kernels, so a CPU that stands in for one goes without.
    device, cpu = Worker(DSMC_NATIVE="0"), Worker(JAX_PLATFORMS="cpu")
    try:
        platform, description = device.start(deadlines[0], describe)()
        print(description)
        if platform == "cpu":
            print("JAX finds no accelerator, so nothing here measures one.")
            if not args.tiny:
                print(
                    "Install JAX for your GPU or TPU, or pass --tiny to try the script on the CPU."
                )
                return 1
        names = [*estimators()][size.estimators] if args.estimators is None else args.estimators
        agrees = check(device, cpu, names, deadlines[0])
        cpu.close()
        time_forms(device, size.particles, deadlines[1])
        time_batches(device, size.neural, deadlines[2])
    finally:
        device.close()
        cpu.close()
    print(f"\nIt took {time.monotonic() - began:.0f} s.")
    return int(not agrees)


if __name__ == "__main__":
    sys.exit(main())
