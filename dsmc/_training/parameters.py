"""Names a model's arrays, and splits off the ones to train as unconstrained values."""

import dataclasses
import re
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
from .._feynman_kac.base import AbstractFeynmanKac, Model
from .._feynman_kac.bootstrap import as_feynman_kac

Free = dict[str, Float[Array, "..."]]
Constraints = Mapping[str, Support | None]

_Setting = TypeVar("_Setting")


class Leaf(NamedTuple):
    """One leaf of a model, with what `dsmc.parameter` declared on the way down to it."""

    name: str
    value: PyTree
    constraint: Support | None = None
    frozen: bool = False
    meant_as_floats: bool = False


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
    """Splits a model into unconstrained parameters and the rest, for a training loop of your own.

    **Arguments:**

    - `model`: any PyTree, with its parameters at their starting values.
    - `constraints`, `frozen`, `unfrozen`: as in [`dsmc.fit`][].

    **Returns:** a pair `(free, rebuild)`. `free` is a dict of the trained parameters by name, in
    which any real values are valid, so an optimiser can update it. `rebuild(free)` is the model
    with those values, and works under `jax.jit` and `jax.grad`.
    """
    leaves = named_leaves(model)
    parameters = [x for x in leaves if eqx.is_inexact_array(x.value) or x.meant_as_floats]
    names = [leaf.name for leaf in parameters]
    constraints = constraints or {}
    _check_names(names, constraints=constraints, frozen=frozen, unfrozen=unfrozen)
    constraints = {name: as_constraint(name, x) for name, x in constraints.items()}
    if both := sorted(set(frozen) & set(unfrozen)):
        raise ValueError(f"{both[0]!r} is in both `frozen` and `unfrozen`. Remove it from one.")
    freezing = dict.fromkeys(frozen, True) | dict.fromkeys(unfrozen, False)

    free, used = {}, {}
    stacked = getattr(model, "per_series", ()) if _is_wrapper(model) else ()
    for leaf in parameters:
        if not _setting_for(leaf.name, freezing, leaf.frozen):
            constraint = _setting_for(leaf.name, constraints, leaf.constraint)
            constraint = as_constraint(leaf.name, constraint)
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
    types = {field.name: field.type for field in fields}
    for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node):
        part = jax.tree_util.keystr(path, simple=True)
        declared = metadata.get(part, {})
        name = parent.name if part == "model" and _is_wrapper(node) else dotted(parent.name, part)
        constraint = declared.get("constraint") or parent.constraint
        frozen = declared.get("frozen") or parent.frozen
        in_list = parent.meant_as_floats and isinstance(node, list | tuple)
        floats = in_list or _is_meant_as_floats(types.get(part), child)
        yield from _walk(Leaf(name, child, constraint, frozen, floats))


def _is_meant_as_floats(annotation: object, value: PyTree) -> bool:
    """A bare `Array` may rightly hold an array of integers, but not a Python number."""
    text = getattr(annotation, "__name__", str(annotation))
    if re.fullmatch(r"(\w+\.)*Float\d*\[(\w+\.)*Array,[^|]*\]", text):
        return value is not None
    is_plain = isinstance(value, int | float | list) and not isinstance(value, bool)
    return is_plain and bool(re.fullmatch(r"(\w+\.)*(Array|ndarray)", text))


def _is_wrapper(node: object) -> bool:
    """Whether it is a filter or a panel, whose field `model` adds nothing to a name."""
    around = isinstance(node, AbstractFeynmanKac) or hasattr(node, "per_series")
    return around and isinstance(getattr(node, "model", None), Model)


def innermost(model: PyTree) -> PyTree:
    """The model whose fields give the names, which is the one that a stored file describes."""
    return innermost(model.model) if _is_wrapper(model) else model


def sampler_parameters(model: Model) -> list[str]:
    """Those of proposals and look-aheads, which do not change what the filter estimates."""
    leaves = named_leaves(model)
    numbered = jax.tree.structure(model).unflatten(range(len(leaves)))
    positions = jax.tree.leaves(as_feynman_kac(numbered).sampler_parts)
    return [leaves[i].name for i in positions if eqx.is_inexact_array(leaves[i].value)]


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
    if not eqx.is_inexact_array(leaf.value):
        raise ValueError(
            f"The field {leaf.name!r} is annotated as an array, but holds {leaf.value!r}, which "
            "cannot be trained. Give it a float array, declare it with `dsmc.parameter()`, or name "
            "it in `frozen`."
        )
    value = jnp.asarray(leaf.value)
    free = value if constraint is None else constraint.unconstrain(value)
    if not is_traced(free) and not np.isfinite(free).all():
        allowed = "finite" if constraint is None else f"strictly inside its constraint {constraint}"
        start = np.array2string(np.asarray(value), threshold=8)
        raise ValueError(f"The parameter {leaf.name!r} starts at {start}. It must be {allowed}.")
    # A weak type would change at the first update, and the step would compile twice.
    return jnp.asarray(free, free.dtype)
