"""The log-likelihood as a function of one unconstrained vector, at many points at once."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree, Shaped

from .._core.checks import check_choice
from .._core.warnings import warn
from .._feynman_kac.base import Model, layers
from .._training.checks import biased_gradient, explain_zero_gradient
from .._training.choosing import by_default, choose_at, using
from .._training.estimators import DEFAULT, Choice
from .._training.likelihood import AbstractLikelihood
from .._training.objective import Objective, make_objective
from .._training.parameters import Free, Rebuild, named_leaves
from .._training.storage.atomic import FilePath
from .._training.storage.checkpoints import as_begun
from .results import Named

Point = Float[Array, " p"]
Points = Float[np.ndarray, "n p"]

_OPTIONS = {"inputs", "times", "initial_time", "constraints", "frozen", "unfrozen"}


class Surface(eqx.Module):
    """A point holds the `used` elements of the unconstrained parameters, flattened."""

    objective: Objective
    free: Free
    names: tuple[str, ...] = eqx.field(static=True)
    used: tuple[int, ...] = eqx.field(static=True)

    def flatten(self, tree: Mapping[str, ArrayLike]) -> Shaped[Array, " p"]:
        return ravel_pytree(tree)[0][np.array(self.used)]

    def unflatten(self, point: Point) -> Free:
        flat, unravel = ravel_pytree(self.free)
        return unravel(flat.at[np.array(self.used)].set(point))

    @property
    def origin(self) -> Float[np.ndarray, " p"]:
        """The model as it was given."""
        return np.asarray(self.flatten(self.free))

    @property
    def constrained(self) -> Bool[np.ndarray, " p"]:
        constraints = self.objective.rebuild.constraints
        flags = {k: np.full(x.shape, constraints[k] is not None) for k, x in self.free.items()}
        return np.asarray(self.flatten(flags))

    @property
    def first_steps(self) -> Float[np.ndarray, " p"]:
        """A guess at a small change in each coordinate."""
        return 0.1 * np.where(self.constrained | (self.origin == 0), 1, np.abs(self.origin))

    @property
    def total_particles(self) -> int:
        return self.objective.num_particles * len(self.objective.data.lengths)

    def model(self, point: Point) -> Model:
        return self.objective.rebuild(self.unflatten(point))

    @eqx.filter_jit
    def jacobian(self, point: Point) -> Float[Array, "p p"]:
        """Of the natural values. Those of a covariance matrix are its lower triangle."""
        natural = self.objective.rebuild.natural
        return jax.jacfwd(lambda x: self.flatten(natural(self.unflatten(x))))(point)

    def natural(self, points: Float[np.ndarray, "*batch p"]) -> Named:
        """The parameters at `points`, in natural units and in the model's order."""
        found = _natural(self, points.reshape(-1, len(self.used)).astype(self.origin.dtype))
        shape = lambda name: points.shape[:-1] + self.free[name].shape
        return {name: np.asarray(found[name]).reshape(shape(name)) for name in self.names}

    def locate(self, argument: str, values: Mapping[str, PyTree]) -> Points:
        """The points with these natural values, one for each row, and otherwise as the model."""
        rows = {}
        for name, value in values.items():
            check_choice(argument, name, self.names)
            like, constraint = self.free[name], self.objective.rebuild.constraints[name]
            value = jnp.asarray(np.asarray(value, like.dtype))
            if value.ndim == 0 or value.shape[1:] != like.shape:
                raise ValueError(
                    f"`{argument}` has shape {value.shape} for {name!r}; expected a leading axis "
                    f"before the parameter's own shape, {like.shape}."
                )
            rows[name] = value if constraint is None else jax.vmap(constraint.unconstrain)(value)
            if not np.isfinite(rows[name]).all():
                allowed = "finite" if constraint is None else f"strictly inside {constraint}"
                raise ValueError(f"Every value of {name!r} in `{argument}` must be {allowed}.")
        counts = {len(x) for x in rows.values()}
        if len(counts) != 1 or 0 in counts:
            raise ValueError(f"Give `{argument}` one or more names, with as many values for each.")
        return np.asarray(jax.vmap(lambda row: self.flatten(self.free | row))(rows))

    def value(self, point: Point, key: PRNGKeyArray) -> Float[Array, ""]:
        return -self._keyed(key).value(self.unflatten(point), np.int32(0))[0]

    def value_and_grad(self, point: Point, key: PRNGKeyArray) -> tuple[Float[Array, ""], Point]:
        loss, grad, _ = self._keyed(key).value_and_grad(self.unflatten(point), np.int32(0))
        return -loss, -self.flatten(grad)

    def explain_failure(self, point: Float[np.ndarray, " p"]) -> str:
        free = self.unflatten(jnp.asarray(point, self.origin.dtype))
        failure = self.objective.value(free, np.int32(0))[1]
        error = failure.error(len(self.objective.data.lengths))
        return str(error or "The filter runs there, so look for NaN in the gradient.")

    def copying(self, num_particles: int) -> "Surface":
        """The same likelihood, from a filter that is unbiased and needs no gradient."""
        # Resampling only when it is needed can halve the variance.
        threshold = min(getattr(self.objective.likelihood, "ess_threshold", 1), 0.5)
        own = self.objective.likelihood._copying(
            num_particles=num_particles, ess_threshold=threshold
        )
        objective = dataclasses.replace(self.objective, likelihood=own)
        return dataclasses.replace(self, objective=objective)

    def stronger_at(
        self, point: Float[np.ndarray, " p"], gradient: bool = False
    ) -> tuple["Surface", Choice] | None:
        """A surface with a stronger filter, if this has the default and that is too noisy here."""
        if not by_default(self.objective.likelihood):
            return None
        choice = choose_at(self.objective, self.unflatten(jnp.asarray(point)), DEFAULT, gradient)
        stronger = dataclasses.replace(self, objective=using(self.objective, choice))
        return (stronger, choice) if choice.sampler else None

    def check_gradient(self) -> None:
        if cause := biased_gradient(self.objective, self.free):
            raise ValueError(cause)

    def warn_of_zero_gradient(self, zero: Bool[np.ndarray, " p"]) -> None:
        """`zero` marks the coordinates in which every gradient so far was exactly 0."""
        if not zero.any():
            return
        marked = jax.tree.map(jnp.zeros_like, self.free)
        marked = dataclasses.replace(self, free=marked).unflatten(
            jnp.asarray(zero, self.origin.dtype)
        )
        masks = {name: np.asarray(x != 0) for name, x in marked.items() if x.any()}
        if warning := explain_zero_gradient(self.objective, self.free, masks):
            warn(warning)

    def _keyed(self, key: PRNGKeyArray) -> Objective:
        return eqx.tree_at(lambda objective: objective.key, self.objective, key)


def make_surface(
    caller: str,
    model: Model,
    ys: PyTree,
    likelihood: AbstractLikelihood,
    options: Mapping[str, Any],
    *,
    particle_mesh: Mesh | None = None,
    checkpoint_file: FilePath | None = None,
) -> tuple[Surface, Choice | None]:
    """Leaves out the parameters of proposals and look-aheads, which the likelihood ignores."""
    if unknown := sorted(options.keys() - _OPTIONS):
        raise TypeError(f"`{caller}` got an unexpected keyword argument {unknown[0]!r}.")
    frozen = options.get("frozen", ())
    frozen = frozen if isinstance(frozen, str) else [*frozen, *sampler_parameters(model)]
    options = {**options, "frozen": frozen, "particle_mesh": particle_mesh}
    objective, free = make_objective(model, ys, likelihood, jr.key(0), **options)
    path = None if checkpoint_file is None else Path(checkpoint_file)
    objective, choice = as_begun(objective, free, path)
    used = np.flatnonzero(_has_effect(objective.rebuild, free))
    return Surface(using(objective, choice), free, tuple(free), tuple(used.tolist())), choice


def sampler_parameters(model: Model) -> list[str]:
    def parts(model: Model) -> list[PyTree]:
        pairs = ((x, name) for x in layers(model) for name in getattr(x, "_sampler_fields", ()))
        return [leaf for layer, name in pairs for leaf in jax.tree.leaves(getattr(layer, name))]

    leaves = named_leaves(model)
    positions = parts(jax.tree.structure(model).unflatten(range(len(leaves))))
    return [leaves[i].name for i in positions if eqx.is_inexact_array(leaves[i].value)]


@eqx.filter_jit
def _has_effect(rebuild: Rebuild, free: Free) -> Bool[Array, " all"]:
    """A covariance's upper triangle, for one, has none on the model."""

    def mixture(free: Free) -> Float[Array, ""]:
        values = ravel_pytree(rebuild.natural(free))[0]
        return values @ np.random.default_rng(0).normal(size=len(values)).astype(values.dtype)

    # Not at the model's own values, where a constraint may be flat to within rounding.
    generic = jax.tree.map(lambda x: jnp.full_like(x, 0.5), free)
    return ravel_pytree(jax.grad(mixture)(generic))[0] != 0


@eqx.filter_jit
def _natural(surface: Surface, points: Points | Float[Array, "n p"]) -> Free:
    return jax.vmap(lambda x: surface.objective.rebuild.natural(surface.unflatten(x)))(points)
