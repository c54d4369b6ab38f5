"""A PyTree over time as named columns, for tables and plots."""

import math
from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core.solution import Solution
from .._core.supports import Circular, Discrete, Support, Supports, leaf_supports
from .._inference.guards import check_single
from .._inference.kalman import KalmanSolution

AnySolution = Solution | KalmanSolution
Columns = dict[str, np.ndarray]
Names = Sequence[str] | str | None
Labels = Collection | None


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


def column_supports(tree: PyTree, supports: Supports, *, axes: int = 1) -> list[Support]:
    """The support of each of the tree's `columns`."""
    found = []
    for leaf, support in zip(jax.tree.leaves(tree), leaf_supports(supports, tree), strict=True):
        parts = support if isinstance(support, tuple) else (support,)
        found += parts * (math.prod(leaf.shape[axes:]) // len(parts))
    return found


def summarise(
    draws: np.ndarray, support: Support, levels: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, the standard deviation and the quantiles over the first axis."""
    draws = draws.astype(float)
    mean = np.average(draws, 0, weights)
    if isinstance(support, Circular):
        x = jnp.asarray(draws)
        centre = support.mean(x, jnp.ones(len(x)) if weights is None else jnp.asarray(weights))
        mean, draws = np.asarray(centre[0], float), np.asarray(support.nearest(x, centre), float)
    std = np.sqrt(np.average((draws - mean) ** 2, 0, weights))
    if weights is not None:
        return mean, std, np.quantile(draws, levels, 0, weights=weights, method="inverted_cdf")
    method = "nearest" if isinstance(support, Discrete) else "linear"
    return mean, std, np.quantile(draws, levels, 0, method=method)


def real_rows(solution: AnySolution) -> slice:
    """The steps that are not padding."""
    check_single(solution)
    return slice(int(solution.length))
