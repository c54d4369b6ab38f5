"""Loops that also run in `jax.shard_map`, where a carry must vary by device from its start."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

_Tree = TypeVar("_Tree")


def varying_with(tree: _Tree, sources: PyTree) -> _Tree:
    """The same values, each typed as varying over every axis that any of these arrays does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    arrays = filter(eqx.is_array, jax.tree.leaves((tree, sources)))
    either = jnp.stack([jnp.all(x == x) for x in arrays]).all()
    return jax.tree.map(lambda x: jnp.where(either, x, x) if eqx.is_array(x) else x, tree)


def scan(step: Callable, start: _Tree, rows: PyTree, reverse: bool = False) -> tuple[_Tree, PyTree]:
    def body(old: _Tree, row: PyTree) -> tuple[_Tree, PyTree]:
        new, output = step(old, row)
        return varying_with(new, old), output

    return jax.lax.scan(body, varying_with(start, rows), rows, reverse=reverse)


def while_loop(goes_on: Callable, step: Callable, start: _Tree) -> _Tree:
    body = lambda old: varying_with(step(old), old)
    return jax.lax.while_loop(goes_on, body, varying_with(start, None))
