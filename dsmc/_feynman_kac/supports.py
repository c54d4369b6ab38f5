"""Finds the support of a model's state: declared, or from its transition, or from its dtype."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._core.bijections import Interval, Positive
from .._core.checks import is_traced, leaf_name, shapes
from .._core.context import Context
from .._core.supports import (
    Circular,
    Discrete,
    LeafSupport,
    NonNegative,
    Real,
    Simplex,
    Support,
    Supports,
    has_discrete,
    leaf_supports,
)
from .._distributions import trees
from .._distributions.base import Distribution
from .base import AbstractFeynmanKac, Model, declared_support
from .state_space import AbstractStateSpaceModel, method_name

_Known = list[LeafSupport | None]


def state_supports(
    model: AbstractFeynmanKac, ctx: Context, x: PyTree, moving: bool = False
) -> Supports:
    """One support for each leaf of the state, or `None` if all are real. It computes nothing.

    `x` is any one state, or its shapes. With `moving`, a float is discrete only if declared so: the
    caller has chosen to move it.
    """
    supports = declared_supports(model, x)
    for i, inferred in enumerate(model.inferred_support(x, ctx) if None in supports else []):
        if supports[i] is None and not (moving and has_discrete(inferred)):
            supports[i] = inferred
    return resolved(supports, x)


def resolved(supports: _Known, x: PyTree) -> Supports:
    """With the dtype's support in place of each `None`."""
    found = leaf_supports(tuple(Real() if s is None else s for s in supports), x)
    return None if all(isinstance(support, Real) for support in found) else found


def declared_supports(model: Model, x: PyTree) -> _Known:
    """For each leaf of the state `x`, what `state_support` says of it."""
    try:
        return _for_each_leaf(declared_support(model), x, ())
    except (TypeError, ValueError) as error:
        owner = model.state_space_model if declared_support(model.state_space_model) else model
        raise type(error)(f"`{method_name(owner, 'state_support')}` {error}") from None


def distribution_supports(
    build: Callable[[PyTree], Distribution], x: PyTree, like: PyTree
) -> _Known:
    """For each leaf of `like`, what the distribution `build(x)` says of it."""
    found = []
    jax.eval_shape(
        lambda x: found.append(jax.tree.map(_support_of, build(x), is_leaf=trees.is_distribution)),
        x,
    )
    try:
        return _for_each_leaf(found[0], like, ())
    except (TypeError, ValueError):  # drawing from it gives the better message
        return [None] * len(jax.tree.leaves(like))


def transition_supports(model: AbstractStateSpaceModel, x: PyTree, ctx: Context) -> _Known:
    try:
        return distribution_supports(lambda x: model.transition(x, ctx), x, x)
    except (TypeError, AttributeError, ValueError):
        # An online filter may start without the inputs that its transition needs.
        if ctx.inputs is not None:
            raise
        return [None] * len(jax.tree.leaves(x))


def _for_each_leaf(declared: PyTree, x: PyTree, path: tuple) -> _Known:
    place = f"for {leaf_name('state', path)}, of shape {shapes(x)}"
    if declared is None or isinstance(declared, Support):
        if isinstance(declared, Simplex) and any(not leaf.ndim for leaf in jax.tree.leaves(x)):
            raise ValueError(f"returned `Simplex()` {place}. Hold the shares in one array.")
        if not all(
            isinstance(leaf, Hashable) and not eqx.is_array(leaf)
            for leaf in jax.tree.leaves(declared)
        ):
            raise TypeError(f"returned a support that holds an array, {place}. Use Python numbers.")
        return [declared] * len(jax.tree.leaves(x))
    if jax.tree.leaves(declared) == [declared]:
        raise TypeError(
            f"returned {declared!r} {place}; expected a support such as `dsmc.Positive()`."
        )
    if isinstance(declared, Sequence) and getattr(x, "shape", ())[-1:] == (len(declared),):
        element = jax.ShapeDtypeStruct((), x.dtype)
        each: list = [_for_each_leaf(part, element, path)[0] for part in declared]
        return [tuple(Real() if part is None else part for part in each)]
    children, structure = jax.tree.flatten_with_path(declared, lambda node: node is not declared)
    try:
        parts = zip(children, structure.flatten_up_to(x), strict=True)
    except (TypeError, ValueError):
        raise ValueError(
            f"returned the tree structure {structure} {place}. Give one support for all of it, or "
            "one for each part, with `None` for a part that needs none."
        ) from None
    return [s for (key, child), part in parts for s in _for_each_leaf(child, part, path + key)]


def _support_of(distribution: object) -> PyTree:
    support = getattr(distribution, "support", None)
    parts = jax.tree.leaves(support, is_leaf=lambda node: isinstance(node, Support))
    if parts and all(isinstance(part, Support) for part in parts):
        return support
    return _from_numpyro(support) if hasattr(support, "is_discrete") else None


def _from_numpyro(constraint: Any) -> Support | None:
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    names = {cls.__name__ for cls in type(constraint).__mro__}
    if "_Dependent" in names:
        return None
    if getattr(constraint, "is_discrete", False):
        return Discrete()
    if names & {"_Simplex", "_Circular"}:
        return Simplex() if "_Simplex" in names else Circular()
    low = getattr(constraint, "lower_bound", -math.inf)
    high = getattr(constraint, "upper_bound", math.inf)
    if is_traced(low) or is_traced(high):  # the bounds vary with the state or the parameters
        return None
    low, high = float(np.min(low)), float(np.max(high))
    if -math.inf < low < high < math.inf:
        return Interval(low, high)
    if low < 0:
        return None
    return NonNegative() if "_GreaterThanEq" in names else Positive()
