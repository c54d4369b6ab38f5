"""Prints a fit's outcome on standard output."""

import numpy as np
from jaxtyping import ArrayLike
from rich import box
from rich.console import Console
from rich.table import Table

from .._training.result import FitResult

_MOST_ELEMENTS = 16


def print_parameters(start: dict, fitted: dict, trained: set[str]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("parameter", overflow="fold")
    for heading in ("start", "fitted"):
        table.add_column(heading, justify="right", overflow="fold")
    for name, value in fitted.items():
        table.add_row(name, _show(start[name]), _show(value) if name in trained else "frozen")
    Console(markup=False, emoji=False, highlight=False).print(table)


def print_likelihood(value: float, error: float, num_repeats: int, num_particles: int) -> None:
    print(f"\nlog-likelihood: {value:.3f} ± {error:.3f}")
    print(f"(Monte Carlo standard error, from {num_repeats} filters of {num_particles} particles)")


def print_course(result: FitResult) -> None:
    """Says nothing of a fit that took all its steps and skipped none."""
    if len(result.validation_steps):
        best = np.nanargmin(result.validation_losses)
        print(
            f"Kept the model from step {result.validation_steps[best]} of {result.num_steps}, "
            f"whose validation loss of {result.validation_losses[best]:.3f} was the lowest."
        )
    if result.num_skipped:
        print(f"Skipped {result.num_skipped} of {result.num_steps} steps. {result.failure}")


def _show(value: ArrayLike) -> str:
    array = np.asarray(value)
    if array.size > _MOST_ELEMENTS:
        return f"{' × '.join(map(str, array.shape))} values"
    return np.array2string(array, separator=", ", formatter={"float_kind": lambda x: f"{x:.6g}"})
