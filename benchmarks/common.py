"""What the benchmarks share: timing, tables, and results that survive an interruption."""

import json
import os
import platform
import re
import time
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np

from dsmc._native import library

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks/results"
PICTURES = ROOT / "docs/images"


def time_together(*calls, rounds=5):
    """Each call's median seconds. The calls take turns, so a slow spell touches them alike."""
    seconds = np.empty((1 + rounds, len(calls)))
    for row in seconds:
        for column, call in enumerate(calls):
            start = time.perf_counter()
            jax.block_until_ready(call())
            row[column] = time.perf_counter() - start
    return np.median(seconds[1:], axis=0)


def megabytes(function, *args):
    """The working memory of the compiled function, by XLA's own analysis."""
    return jax.jit(function).lower(*args).compile().memory_analysis().temp_size_in_bytes / 1e6


def print_table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n")


def mean_and_error(values, scale=1, digits=2):
    """With the standard error, where there is more than one value."""
    values = scale * np.asarray(values, float)
    if len(values) < 2:
        return "".join(f"{value:.{digits}f}" for value in values)
    error = values.std(ddof=1) / np.sqrt(len(values))
    return f"{values.mean():.{digits}f} ± {error:.{digits}f}"


def machine(*packages):
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "diffrax", *packages))
    return (
        f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}, "
        f"{jax.default_backend()} backend, Python {platform.python_version()}, {versions}, "
        f"{library.status().description}"
    )


class Store:
    """Keeps each result in a file of its own, so that a second run does only what is left."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def path(self, name, suffix=".json"):
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.folder / (re.sub(r"[^\w.=+-]+", "_", name) + suffix)

    def get(self, name, compute, *args):
        path = self.path(name)
        if not path.exists():
            draft = self.path(name, f".{os.getpid()}.draft")
            draft.write_text(json.dumps(compute(*args)))
            draft.replace(path)
        return json.loads(path.read_text())
