"""Many series that share some parameters, and each have their own of others."""

from collections.abc import Callable, Collection, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._core.checks import Count, is_traced, shapes
from .._core.context import Context
from .._feynman_kac.base import AbstractFeynmanKac, Model, Move
from .._feynman_kac.bootstrap import as_feynman_kac
from .parameters import named_leaves, names_under

_NOT_ONE_MODEL = (
    "A `Panel` holds one model for each series. Filter series `i` with `panel[i]`, and apply "
    "wrappers such as `Marginal` to the models, before making the panel."
)


class Panel(AbstractFeynmanKac):
    """A model for several series that share some parameters, but have their own values of others.

    For example, `Panel([model] * 5, per_series=["scale"])` fits a separate `scale` to each of five
    series, and one value of every other parameter.

    Pass it as the model, with a list of [`dsmc.Series`][] in the same order, to [`dsmc.fit`][],
    [`dsmc.fit_multistart`][], [`dsmc.standard_errors`][], [`dsmc.profile_likelihood`][] or
    [`dsmc.sample_posterior`][]. Parameters keep their names, and each one in `per_series` gains a
    first axis that indexes the series. `panel.model` holds them in that stacked form.

    `panel[i]` is the ordinary model of series `i`. Use that to filter, smooth or forecast.

    **Arguments:**

    - `models`: one model for each series. They may differ only in the arrays that `per_series`
        names. Apply any wrapper, such as `Marginal`, to these models and not to the panel.
    - `per_series`: the names of the arrays that have a separate value for each series. They may be
        trained or frozen.
    """

    model: Model
    stacked_leaves: tuple[int, ...] = eqx.field(static=True)
    num_series: int = eqx.field(static=True)

    def __init__(self, models: Sequence[Model], per_series: Collection[str]):
        if not (isinstance(models, Sequence) and all(isinstance(x, Model) for x in models)):
            raise TypeError("`models` must be a list of models, such as `[model] * 5`.")
        if len({jax.tree.structure(model) for model in models}) != 1:
            raise ValueError("Give a `Panel` one or more models of one class and one structure.")
        names = [leaf.name for leaf in named_leaves(models[0])]
        columns = dict(zip(names, zip(*map(jax.tree.leaves, models), strict=True), strict=True))
        arrays = [name for name in names if eqx.is_array(columns[name][0])]
        own = names_under("per_series", per_series, arrays)
        for name, column in columns.items():
            if name in own and len(set(shapes(list(column)))) > 1:
                raise ValueError(f"{name!r} must have the same shape in every model.")
            if name not in own and not all(_equal(x, column[0]) for x in column):
                raise ValueError(
                    f"The models differ in {name!r}. Make it equal, or hold it in an array and "
                    "name it in `per_series`."
                )
        leaves = [jnp.stack(x) if name in own else x[0] for name, x in columns.items()]
        self.model = jax.tree.structure(models[0]).unflatten(leaves)
        self.stacked_leaves = tuple(map(names.index, own))
        self.num_series = len(models)

    def __len__(self) -> int:
        return self.num_series

    def __getitem__(self, series: Count | Int[Array, ""]) -> Model:
        if not is_traced(series):
            # JAX would clamp an index that is out of range.
            series = range(self.num_series)[series]
        leaves, structure = jax.tree.flatten(self.model)
        for position in self.stacked_leaves:
            leaves[position] = jnp.asarray(leaves[position])[series]
        return structure.unflatten(leaves)

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        raise TypeError(_NOT_ONE_MODEL)

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        raise TypeError(_NOT_ONE_MODEL)

    def _with_sampler(self, build: Callable) -> Model | None:
        models = [as_feynman_kac(self[i])._with_sampler(build) for i in range(len(self))]
        names = [named_leaves(self)[position].name for position in self.stacked_leaves]
        return None if models[0] is None else Panel(models, names)  # pyright: ignore[reportArgumentType]


def for_series(model: Model, series: Count | Int[Array, ""]) -> Model:
    """The model that describes one series."""
    return model[series] if isinstance(model, Panel) else model


def check_num_series(model: Model, count: int) -> None:
    if isinstance(model, Panel) and len(model) != count:
        raise ValueError(
            f"The panel has {len(model)} models, but the data have {count} series. Give a list "
            "with one `dsmc.Series` for each model."
        )


def _equal(a: PyTree, b: PyTree) -> bool:
    if a is b:
        return True
    return bool(eqx.tree_equal(a, b) or (eqx.is_inexact_array(a) and np.array_equal(a, b, True)))
