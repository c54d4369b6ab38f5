"""A PyTree over time as named columns, for tables and plots."""

import math
from collections.abc import Sequence, Sized

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, PyTree

from .._core.solution import Solution
from .._inference.guards import check_single
from .._inference.kalman import KalmanSolution

AnySolution = Solution | KalmanSolution
Columns = dict[str, np.ndarray]
Names = Sequence[str] | str | None
Labels = Sized | None


def columns(tree: PyTree, root: str, names: Names = None, *, axes: int = 1) -> Columns:
    """One array for each element of a value, keeping the first `axes` axes, such as time."""
    labels, arrays = [], []
    for path, leaf in jax.tree.leaves_with_path(tree):
        leaf = np.asarray(leaf)
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = f"{root}.{name}" if name else root
        for at in np.ndindex(leaf.shape[axes:]):
            alone = math.prod(leaf.shape[axes:]) == 1
            labels.append(name if alone else f"{name}[{','.join(map(str, at))}]")
            arrays.append(leaf[(..., *at)])
    names = [names] if isinstance(names, str) else names
    given = labels if names is None else list(map(str, names))
    if len(given) != len(labels) or len(set(given)) != len(given):
        raise ValueError(
            f"Give {len(labels)} different names, one for each of {', '.join(labels[:8])}"
            f"{', …' if len(labels) > 8 else ''}, not {given!r}."
        )
    return dict(zip(given, arrays, strict=True))


def real_rows(solution: AnySolution) -> slice:
    """The steps that are not padding."""
    check_single(solution)
    return slice(int(solution.length) if isinstance(solution, Solution) else None)


def time_index(times: ArrayLike, index: Labels) -> pd.Index:
    if index is None:
        return pd.Index(np.asarray(times), name="time")
    if len(index) != np.size(times):
        raise ValueError(f"`index` has {len(index)} labels, but there are {np.size(times)} steps.")
    return pd.Index(index)  # pyright: ignore[reportArgumentType]
