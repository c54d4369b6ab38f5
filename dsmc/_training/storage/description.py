"""Describes models and settings in plain values, to tell whether a stored file belongs to them."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from numbers import Real

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..devices import to_numpy
from ..parameters import dotted, innermost

# A string must match exactly. Numbers need only be close, as another machine would round them.
Description = dict[str, str | list[float]]


def describe(node: PyTree, name: str, values: bool = True) -> Description:
    """The class or the value of everything in `node`, static fields too, by dotted name."""
    return dict(_entries(node, name, values))


def describe_model(model: PyTree) -> Description:
    """All but the arrays of the model inside any wrappers."""
    return describe(innermost(model), "model", values=False)


def first_difference(saved: Description, given: Description) -> str | None:
    """Only names in both count, so a field that a later release adds does not spoil old files."""
    for name, there in saved.items():
        here = given.get(name, there)
        if isinstance(there, str) or isinstance(here, str):
            if there != here:
                show = lambda x: x if isinstance(x, str) else "an array"
                return f"`{name}` is {show(there)} in the file and {show(here)} here"
        elif not are_close(there, here):
            return f"`{name}` has other values in the file"
    return None


def sketch(tree: PyTree) -> list[float]:
    """Three sums that change with the size, the sign and the order of the tree's numbers."""
    sums = np.zeros(3)
    for leaf in jax.tree.leaves(tree):
        x = np.real(to_numpy(leaf)).astype(float).ravel()
        x = np.where(np.isfinite(x), x, 1.0)
        sums += np.abs(x).sum(), x[x > 0].sum(), np.abs(x) @ np.linspace(1, 2, len(x))
    return sums.tolist()


def are_close(saved: PyTree, given: PyTree) -> bool:
    """Up to another machine's rounding, which is relative to a usual value and not to each."""
    saved, given = np.asarray(saved, float), np.asarray(given, float)
    sizes = np.abs(saved[np.isfinite(saved)])
    usual = float(np.median(sizes)) if sizes.size else 0
    return saved.shape == given.shape and np.allclose(saved, given, 1e-5, 1e-5 * usual, True)


def digest(tree: PyTree) -> str:
    """Changes with any bit of the tree's arrays."""
    sha = hashlib.sha256()
    for array in map(to_numpy, jax.tree.leaves(tree)):
        sha.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
    return sha.hexdigest()[:16]


def _entries(node: PyTree, name: str, values: bool) -> Iterator[tuple[str, str | list[float]]]:
    children = {}
    if eqx.is_array(node):
        if values:
            yield name, sketch(node)
    elif dataclasses.is_dataclass(node) and not isinstance(node, type):
        yield name, type(node).__name__
        children = {f.name: getattr(node, f.name, None) for f in dataclasses.fields(node)}
    elif isinstance(node, Mapping | list | tuple):
        yield name, f"{len(node)} items"
        children = node if isinstance(node, Mapping) else dict(enumerate(node))
    elif isinstance(node, Real) and not isinstance(node, bool):
        yield name, repr(float(node)).removesuffix(".0")
    elif isinstance(node, str | bool | None):
        yield name, repr(node)
    else:
        # A `repr` may hold an address, which differs from one process to the next.
        yield name, str(getattr(node, "__name__", type(node).__name__))
    for part, child in children.items():
        yield from _entries(child, dotted(name, part), values)
