"""Refuses work that would not fit in memory, before any of it is done."""

import mmap
import os
from collections.abc import Callable

import jax
from jaxtyping import PyTree

from ..config.schema import Config


class MemoryLimitError(ValueError):
    pass


def memory_limit(config: Config) -> float:
    """In bytes. Windows does not say how much the machine has."""
    pages = os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**30
    return 1e9 * (config.max_memory_gb or min(16, pages * mmap.PAGESIZE / 1e9))


def check_memory(config: Config, task: str, size: float, remedy: str) -> None:
    """`size` is in bytes. `remedy` says what to lower."""
    if size > (limit := memory_limit(config)):
        raise MemoryLimitError(
            f"{task} would need about {show_bytes(size)} of memory or more, and the limit is "
            f"{show_bytes(limit)}. {remedy} If the machine has the memory, raise `max_memory_gb`."
        )


def is_small(config: Config, model: PyTree, num_states: int, extra: int = 0) -> bool:
    """Whether so many states are too few to be worth compiling a program twice to measure it.

    Each is allowed as many numbers as the model has, a thousand more, and the `extra`.
    """
    return num_states * (tree_bytes(model) + 8 * (1000 + extra)) < memory_limit(config) / 8


def compiled_bytes(function: Callable, *arguments: PyTree) -> int:
    """What the compiler sets aside for a call, or 0 on a device that does not say."""
    sizes = jax.jit(function).lower(*arguments).compile().memory_analysis()
    return sizes.temp_size_in_bytes + sizes.output_size_in_bytes if sizes else 0


def tree_bytes(tree: PyTree) -> int:
    """Of arrays, or of their shapes."""
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree) if hasattr(x, "dtype"))


def show_bytes(size: float) -> str:
    for unit, name in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB")):
        if size >= unit:
            return f"{float(f'{size / unit:.3g}'):,g} {name}"
    return f"{size / 1e3:.0f} kB"
