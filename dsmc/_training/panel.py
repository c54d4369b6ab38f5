"""Many series that share some parameters, and each have their own of others."""

from collections.abc import Collection, Sequence
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._core.checks import Count, is_traced, shapes
from .._feynman_kac.base import Model
from .parameters import named_leaves, names_under


class Panel(eqx.Module):
    """A model for several series that share some parameters, but have their own values of others.

    For example, `Panel([model] * 5, per_series=["scale"])` fits a separate `scale` to each of five
    series, and one value of every other parameter.

    Pass it as the model, with a list of [`dsmc.Series`][] in the same order, to [`dsmc.fit`][] or
    to an analysis. Parameters keep their names, and each one in `per_series` gains a first axis
    that indexes the series. `panel.model` holds them in that stacked form.

    `panel[i]` is the ordinary model of series `i`. Use that to filter, smooth or forecast.

    **Arguments:**

    - `models`: one model for each series. They may differ only in the arrays that `per_series`
        names. Apply any wrapper, such as `Marginal`, to these models and not to the panel.
    - `per_series`: the names of the arrays that have a separate value for each series. They may be
        trained or frozen.
    """

    model: Model
    per_series: tuple[str, ...] = eqx.field(static=True)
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
        self.per_series = tuple(own)
        self.num_series = len(models)

    @property
    def state_space_model(self) -> NoReturn:
        raise TypeError(
            "A `Panel` holds one model for each series. Pass `panel[i]` for series `i`."
        )

    def __len__(self) -> int:
        return self.num_series

    def __getitem__(self, series: Count | Int[Array, ""]) -> Model:
        if not is_traced(series):
            # JAX would clamp an index that is out of range.
            series = range(self.num_series)[series]
        own = lambda x: jnp.asarray(x.value)[series] if x.name in self.per_series else x.value
        return jax.tree.structure(self.model).unflatten(map(own, named_leaves(self.model)))


def for_series(model: Model | Panel, series: Count | Int[Array, ""]) -> Model:
    """The model that describes one series."""
    return model[series] if isinstance(model, Panel) else model


def check_num_series(model: Model | Panel, count: int) -> None:
    if isinstance(model, Panel) and len(model) != count:
        raise ValueError(
            f"The panel has {len(model)} models, but the data have {count} series. Give a list "
            "with one `dsmc.Series` for each model."
        )


def _equal(a: PyTree, b: PyTree) -> bool:
    if a is b:
        return True
    return bool(eqx.tree_equal(a, b) or (eqx.is_inexact_array(a) and np.array_equal(a, b, True)))
