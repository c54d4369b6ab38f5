"""Names a model's arrays, and splits off the ones to train as unconstrained values."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.bijections import AbstractBijection
from .._core.checks import is_traced
from .._core.supports import Support, as_constraint
from .._feynman_kac.base import AbstractFeynmanKac

Free = dict[str, Float[Array, "..."]]
Constraints = Mapping[str, Support | None]

_Setting = TypeVar("_Setting")


class Leaf(NamedTuple):
    """One leaf of a model, with what `dsmc.parameter` declared on the way down to it."""

    name: str
    value: PyTree
    constraint: Support | None = None
    frozen: bool = False


class PerSeries(AbstractBijection):
    """A constraint on each series' own value of a panel's parameter."""

    constraint: AbstractBijection

    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jax.vmap(self.constraint.constrain)(free)

    def unconstrain(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jax.vmap(self.constraint.unconstrain)(value)


class Rebuild(eqx.Module):
    """Turns free values back into a model. It is a PyTree, so it passes through `jit`."""

    rest: PyTree
    constraints: dict[str, AbstractBijection | None]
    names: tuple[str, ...] = eqx.field(static=True)

    def natural(self, free: Free) -> Free:
        """The trained parameters in their natural units."""
        return {
            name: free[name] if constraint is None else constraint.constrain(free[name])
            for name, constraint in self.constraints.items()
        }

    def __call__(self, free: Free) -> PyTree:
        leaves, structure = jax.tree.flatten(self.rest)
        natural = self.natural(free)
        pairs = zip(self.names, leaves, strict=True)
        return structure.unflatten([natural.get(name, leaf) for name, leaf in pairs])


def named_parameters(model: PyTree) -> dict[str, Float[Array, "..."]]:
    """Returns a dict of all of a model's float arrays, keyed by name.

    It includes frozen arrays, and gives values in their natural units. A name is the path to the
    array, such as `"scale"` or `"network.layers.0.weight"`. These are the names that `frozen` and
    `constraints` take in [`dsmc.fit`][].

    Wrapping a model in [`dsmc.Marginal`][], [`dsmc.Guided`][] or another wrapper does not change
    its names, unless one of the wrapper's own would clash with them.
    """
    return {x.name: x.value for x in named_leaves(model) if eqx.is_inexact_array(x.value)}


def split_parameters(
    model: PyTree,
    constraints: Constraints | None = None,
    frozen: Collection[str] = (),
    unfrozen: Collection[str] = (),
) -> tuple[Free, Rebuild]:
    """The trainable parameters, unconstrained and by name, and the way back to a model.

    A name covers everything below it, and the longest name that matches a parameter wins.
    """
    leaves = named_leaves(model)
    parameters = [leaf for leaf in leaves if eqx.is_inexact_array(leaf.value)]
    names = [leaf.name for leaf in parameters]
    constraints = constraints or {}
    _check_names(names, constraints=constraints, frozen=frozen, unfrozen=unfrozen)
    constraints = {name: as_constraint(name, x) for name, x in constraints.items()}
    if both := sorted(set(frozen) & set(unfrozen)):
        raise ValueError(f"{both[0]!r} is in both `frozen` and `unfrozen`. Remove it from one.")
    freezing = dict.fromkeys(frozen, True) | dict.fromkeys(unfrozen, False)

    free, used = {}, {}
    stacked = {leaves[position].name for position in getattr(model, "stacked_leaves", ())}
    for leaf in parameters:
        if not _setting_for(leaf.name, freezing, leaf.frozen):
            constraint = as_constraint(
                leaf.name, _setting_for(leaf.name, constraints, leaf.constraint)
            )
            if constraint is not None and leaf.name in stacked:
                constraint = PerSeries(constraint)
            used[leaf.name], free[leaf.name] = constraint, _unconstrain(leaf, constraint)
    if not free:
        raise ValueError(
            "The model has no parameter to train. "
            + ("All are frozen." if names else "Hold each in a float array, not a Python number.")
        )
    # The placeholder is not an array, so that a large model is not passed around twice.
    rest = jax.tree.structure(model).unflatten([0 if x.name in free else x.value for x in leaves])
    return free, Rebuild(rest, used, tuple(leaf.name for leaf in leaves))


def named_leaves(model: PyTree) -> list[Leaf]:
    """All of a model's leaves, in JAX's order, under names that differ."""
    leaves = list(_walk(Leaf("", model)))
    if len({leaf.name for leaf in leaves}) == len(leaves):
        return leaves
    # A wrapper's own field has the name of one of its model's, so spell every path out.
    paths = [path for path, _ in jax.tree.leaves_with_path(model)]
    names = [jax.tree_util.keystr(path).removeprefix(".") for path in paths]
    return [leaf._replace(name=name) for leaf, name in zip(leaves, names, strict=True)]


def dotted(*parts: object) -> str:
    return ".".join(filter(None, map(str, parts)))


def _walk(parent: Leaf) -> Iterator[Leaf]:
    node = parent.value
    if jax.tree_util.all_leaves([node]):
        yield parent
        return
    fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
    metadata = {field.name: field.metadata for field in fields}
    for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node):
        part = jax.tree_util.keystr(path, simple=True)
        declared = metadata.get(part, {})
        is_wrapped = part == "model" and isinstance(node, AbstractFeynmanKac)
        name = parent.name if is_wrapped else dotted(parent.name, part)
        constraint = declared.get("constraint") or parent.constraint
        yield from _walk(Leaf(name, child, constraint, declared.get("frozen") or parent.frozen))


def names_under(argument: str, prefixes: Collection[str], names: list[str]) -> list[str]:
    _check_names(names, **{argument: prefixes})
    return [name for name in names if any(_covers(prefix, name) for prefix in prefixes)]


def _covers(prefix: str, name: str) -> bool:
    return name == prefix or name.startswith((prefix + ".", prefix + "["))


def _setting_for(name: str, settings: Mapping[str, _Setting], declared: _Setting) -> _Setting:
    fitting = [prefix for prefix in settings if _covers(prefix, name)]
    return settings[max(fitting, key=len)] if fitting else declared


def _check_names(names: list[str], **arguments: Collection[str]) -> None:
    for argument, given in arguments.items():
        if isinstance(given, str):
            raise ValueError(f"Set `{argument}` to a list of names, such as [{given!r}].")
        for prefix in given:
            if not (isinstance(prefix, str) and any(_covers(prefix, name) for name in names)):
                raise ValueError(
                    f"`{argument}` names {prefix!r}, which is not among the model's float arrays. "
                    f"Choose from {', '.join(map(repr, names))}, or give a part before a dot."
                )


def _unconstrain(leaf: Leaf, constraint: AbstractBijection | None) -> Array:
    value = jnp.asarray(leaf.value)
    free = value if constraint is None else constraint.unconstrain(value)
    if not is_traced(free) and not np.isfinite(free).all():
        allowed = "finite" if constraint is None else f"strictly inside its constraint {constraint}"
        start = np.array2string(np.asarray(value), threshold=8)
        raise ValueError(f"The parameter {leaf.name!r} starts at {start}. It must be {allowed}.")
    # A weak type would change at the first update, and the step would compile twice.
    return jnp.asarray(free, free.dtype)
