"""The manual's tables and plots of time and memory. Run it on an idle machine.

    python -m benchmarks.performance [PART ...]

Results are kept as they come. Delete their folder to measure afresh.
"""

import argparse
import concurrent.futures
import functools
import importlib.util
import multiprocessing
import os
import time

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np

import dsmc
from dsmc._inference.settings import scalable

from . import peers
from .common import PICTURES, RESULTS, ROOT, Store, machine, megabytes, print_table, time_together
from .plain import library_filter, matmul, plain_filter, textbook, workload

# name: (particles, dimension, steps)
WORKLOADS = {
    "linear": (32, 1, 128),
    "predator": (64, 2, 256),
    "medium": (256, 4, 40),
    "large": (1024, 8, 3),
    "field": (16, 2048, 16),
}
NATIVE_SIZES = [(n, d) for d in (1, 8) for n in (128, 512, 4096)]
PEERS = [name for name in ("smcx", "cuthbert", "pydpf") if importlib.util.find_spec(name)]


def with_gradient(function):
    return jax.jit(jax.value_and_grad(function))


def race(functions, args, rounds=5):
    """Times functions that must estimate the same log-likelihood."""
    values = [float(jax.tree.leaves(function(*args))[0]) for function in functions]
    if not np.allclose(values, values[0], rtol=0.05):
        raise RuntimeError(f"The filters disagree on the log-likelihood: {values}")
    calls = [functools.partial(function, *args) for function in functions]
    return time_together(*calls, rounds=rounds).tolist()


def in_new_process(function, *args):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *args).result()


def use_compile_cache():
    jax.config.update("jax_compilation_cache_dir", str(RESULTS / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def time_workloads():
    use_compile_cache()
    seconds = []
    for n, size, steps in WORKLOADS.values():
        forms = library_filter(n), plain_filter(n, textbook), plain_filter(n, matmul)
        seconds.append(race(list(map(with_gradient, forms)), workload(size, steps)))
    return seconds


def yardstick(store, args):
    """Ratios vary up to twofold between processes, so each is the median over several."""
    runs = [store.get(f"yardstick/{i}", in_new_process, time_workloads) for i in range(args.runs)]
    seconds = np.array(runs)
    ratios = np.median(seconds[..., 1:] / seconds[..., :1], axis=0)
    ours = np.median(seconds[..., 0], axis=0)
    rows = [
        [name, *shape, f"{1e3 * own:.1f}", *(f"{ratio:.1f}×" for ratio in pair)]
        for (name, shape), own, pair in zip(WORKLOADS.items(), ours, ratios, strict=True)
    ]
    header = ["Workload", "N", "d", "Steps", "dsmc, ms", "Textbook form", "Matmul form"]
    print_table("Value and gradient: time over dsmc's", header, rows)


def time_diffusion(name):
    n, size, steps = WORKLOADS[name]
    forms = library_filter(n), library_filter(n, dsmc.DiffusionResampler())
    return race(list(map(with_gradient, forms)), workload(size, steps), rounds=11)


def diffusion(store, args):
    pairs = {name: store.get(f"diffusion/{name}", time_diffusion, name) for name in WORKLOADS}
    rows = [[name, f"{ours / paper:.1f}×"] for name, (paper, ours) in pairs.items()]
    print_table("`DiffusionResampler()`", ["Workload", "Time over the paper's settings"], rows)


def time_diffusion_gradients(native):
    os.environ["DSMC_NATIVE"] = str(int(native))
    use_compile_cache()
    runs = [
        (with_gradient(library_filter(n, scalable(dsmc.DiffusionResampler(), n))), workload(d, 20))
        for n, d in NATIVE_SIZES
    ]
    return [time_together(functools.partial(run, *args), rounds=9)[0] for run, args in runs]


def native(store, args):
    """A process reads `DSMC_NATIVE` once, so the two take turns in processes of their own."""
    once = lambda i, on: store.get(f"native/{on}/{i}", in_new_process, time_diffusion_gradients, on)
    twin, ours = np.median(
        [[once(i, on) for on in (False, True)] for i in range(args.runs)], axis=0
    )
    found = zip(NATIVE_SIZES, ours, twin, strict=True)
    rows = [[*size, f"{1e3 * own:.1f}", f"{other / own:.1f}×"] for size, own, other in found]
    print_table("Diffusion's gradient", ["N", "d", "Native, ms", "JAX alone over it"], rows)


def time_bootstrap(names):
    forms = [jax.jit(library_filter(10_000, dsmc.SystematicResampler()))]
    forms += [getattr(peers, f"{name}_bootstrap")(10_000) for name in names]
    return race(forms, workload(1, 100), rounds=21)


def time_pydpf(name, method):
    n, size, steps = WORKLOADS[name]
    ours = {
        "diffusion": dsmc.DiffusionResampler.paper(stochastic=True),
        "transport": dsmc.OptimalTransportResampler(),
    }[method]
    theirs = peers.pydpf_value_and_grad(n, method, getattr(ours, "epsilon", None))
    return race([with_gradient(library_filter(n, ours)), theirs], workload(size, steps), rounds=3)


def other_libraries(store, args):
    rows, names = [], [name for name in PEERS if name != "pydpf"]
    ours, *theirs = store.get(f"bootstrap/{names}", time_bootstrap, names)
    for name, seconds in zip(names, theirs, strict=True):
        rows.append(["bootstrap, N = 10,000, 100 steps", name, ours, seconds])
    for method in ("diffusion", "transport") if "pydpf" in PEERS else ():
        for name in ("predator", "medium", "large"):
            pair = store.get(f"pydpf/{method}/{name}", time_pydpf, name, method)
            rows.append([f"{method}, {name}", "PyDPF", *pair])
    rows = [[job, peer, f"{1e3 * a:.1f}", f"{b / a:.1f}×"] for job, peer, a, b in rows]
    print_table("Other libraries", ["Filter", "Peer", "dsmc, ms", "Peer's time over dsmc's"], rows)


def time_first_call(form):
    """Seconds to trace, compile and run the gradient for the Nile series."""
    ys = np.loadtxt(ROOT / "tutorials/nile.csv", delimiter=",", skiprows=1)[:, 1:]
    args = jnp.array([0.9, 1.0]), jnp.asarray((ys - ys.mean()) / ys.std()), jr.key(0)
    function = {
        "matmul form": plain_filter(128, matmul),
        "the paper's settings": library_filter(128),
        "diffusion": library_filter(128, dsmc.DiffusionResampler()),
    }[form]
    dsmc.smc  # noqa: B018  (importing is not part of the call)
    start = time.perf_counter()
    jax.block_until_ready(with_gradient(function)(*args))
    return time.perf_counter() - start


def first_call(store, args):
    forms = ["matmul form", "the paper's settings", "diffusion"]
    once = lambda i, form: store.get(f"first/{form}/{i}", in_new_process, time_first_call, form)
    seconds = np.median([[once(i, form) for form in forms] for i in range(3)], axis=0)
    rows = [[f, f"{s:.1f}", f"{s / seconds[0]:.1f}×"] for f, s in zip(forms, seconds, strict=True)]
    print_table("First call", ["Form", "Seconds", "Over the matmul form"], rows)


def measure_growth(sizes, checkpoint_steps):
    """Seconds and megabytes for diffusion's gradient at each (particles, steps)."""
    calls, memory = [], []
    for n, steps in sizes:
        run = library_filter(n, dsmc.DiffusionResampler(), checkpoint_steps=checkpoint_steps)
        compiled = with_gradient(run).lower(*workload(1, steps)).compile()
        calls.append(functools.partial(compiled, *workload(1, steps)))
        memory.append(compiled.memory_analysis().temp_size_in_bytes / 1e6)
    return time_together(*calls, rounds=1).tolist(), memory


def growth(store, args):
    lengths, counts = [100, 1000, 10_000], [128, 1024, 10_240]
    by_length = [(128, steps) for steps in lengths]
    series = {
        "series": (by_length, False),
        "series, checkpoint_steps": (by_length, True),
        "particles": ([(n, 3) for n in counts], False),
    }
    figure, axes = plt.subplots(2, 2, figsize=(8, 5), sharex="col", layout="constrained")
    rows = []
    for label, (sizes, checkpoint_steps) in series.items():
        measured = store.get(f"growth/{label}", measure_growth, sizes, checkpoint_steps)
        column, x = (1, counts) if label == "particles" else (0, lengths)
        for axis, values in zip(axes[:, column], measured, strict=True):
            axis.loglog(x, values, "o-", label="checkpoint_steps" if checkpoint_steps else "plain")
        for size, seconds, memory in zip(sizes, *measured, strict=True):
            rows.append([*size, checkpoint_steps, f"{seconds:.3g}", f"{memory:.3g}"])
    axes[0, 0].set(ylabel="seconds")
    axes[1, 0].set(xlabel="steps, at N = 128", ylabel="megabytes")
    axes[1, 1].set(xlabel="particles, over 3 steps")
    axes[0, 0].legend()
    figure.savefig(args.picture, dpi=90)
    print_table("Growth", ["N", "Steps", "checkpoint_steps", "Seconds", "MB"], rows)


def memory_of_resampling(n):
    cloud = dsmc.Particles(jnp.zeros((n, 8)), jnp.zeros(n))
    total = lambda cloud: jnp.sum(dsmc.DiffusionResampler()(cloud, key=jr.key(0)).values ** 2)
    return megabytes(jax.grad(total), cloud)


def memory_of_long_series():
    run = library_filter(1024, dsmc.DiffusionResampler(), checkpoint_steps=True)
    return megabytes(jax.grad(run), *workload(1, 10_000))


def memory(store, args):
    jobs = {
        "One resampling, N = 8192, d = 8": (memory_of_resampling, 8192),
        "One resampling, N = 100,000, d = 8": (memory_of_resampling, 100_000),
        "10,000 steps, N = 1024, d = 1, `checkpoint_steps=True`": (memory_of_long_series,),
    }
    rows = [[name, f"{store.get(name, *job):.1f}"] for name, job in jobs.items()]
    print_table("Memory of diffusion's gradient", ["Job", "MB"], rows)


PARTS = {
    part.__name__: part
    for part in (yardstick, diffusion, native, other_libraries, first_call, growth, memory)
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--results", default=RESULTS / "performance")
    parser.add_argument("--picture", default=PICTURES / "growth.png")
    args = parser.parse_args(argv)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}: choose from {list(PARTS)}")
    print(machine(*PEERS))
    for name in args.parts or PARTS:
        PARTS[name](Store(args.results), args)


if __name__ == "__main__":
    main()
