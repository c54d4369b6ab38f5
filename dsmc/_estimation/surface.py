"""The log-likelihood as a function of one unconstrained vector, at many points at once."""

import dataclasses
from collections.abc import Collection, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree, Shaped

from .._core.checks import Count, check_choice, check_count
from .._core.series import Times
from .._feynman_kac.base import Model, supplies_gradient
from .._feynman_kac.bootstrap import AbstractStateSpaceFilter
from .._feynman_kac.wrapper import AbstractWrapper
from .._resampling.base import AbstractResampler
from .._resampling.classical import AbstractDiscreteResampler, SystematicResampler
from .._resampling.projected import ProjectedResampler
from .._training.data import Dataset, as_series
from .._training.objective import Objective
from .._training.panel import Panel
from .._training.parameters import Constraints, Free, Rebuild, named_leaves, split_parameters
from .results import Named

Point = Float[Array, " p"]
Points = Float[np.ndarray, "n p"]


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
        changes = {"num_particles": num_particles, "resampler": SystematicResampler()}
        # Resampling only when it is needed can halve the variance.
        changes["ess_threshold"] = min(self.objective.ess_threshold, 0.5)
        return dataclasses.replace(self, objective=dataclasses.replace(self.objective, **changes))

    def _keyed(self, key: PRNGKeyArray) -> Objective:
        return eqx.tree_at(lambda objective: objective.key, self.objective, key)


def make_surface(
    model: Model,
    ys: PyTree,
    num_particles: Count,
    resampler: AbstractResampler | None,
    *,
    ess_threshold: float = 1.0,
    inputs: PyTree = None,
    times: Times | None = None,
    initial_time: ArrayLike | None = None,
    checkpoint_steps: bool = False,
    constraints: Constraints | None = None,
    frozen: Collection[str] = (),
    unfrozen: Collection[str] = (),
) -> Surface:
    check_count("num_particles", num_particles)
    if resampler is None:
        resampler = SystematicResampler() if supplies_gradient(model) else ProjectedResampler()
    free, rebuild = split_likelihood_parameters(model, constraints, frozen, unfrozen)
    objective = Objective(
        rebuild=rebuild,
        data=Dataset(as_series("ys", ys, inputs, times, initial_time), model),
        key=jr.key(0),
        num_particles=int(num_particles),
        resampler=resampler,
        ess_threshold=float(ess_threshold),
        checkpoint_steps=checkpoint_steps,
    )
    objective.check(free)
    used = np.flatnonzero(_has_effect(rebuild, free))
    return Surface(objective, free, tuple(free), tuple(used.tolist()))


@eqx.filter_jit
def _has_effect(rebuild: Rebuild, free: Free) -> Bool[Array, " all"]:
    """A covariance's upper triangle, for one, has none on the model."""

    def mixture(free: Free) -> Float[Array, ""]:
        values = ravel_pytree(rebuild.natural(free))[0]
        return values @ np.random.default_rng(0).normal(size=len(values)).astype(values.dtype)

    return ravel_pytree(jax.grad(mixture)(free))[0] != 0


@eqx.filter_jit
def _natural(surface: Surface, points: Points | Float[Array, "n p"]) -> Free:
    return jax.vmap(lambda x: surface.objective.rebuild.natural(surface.unflatten(x)))(points)


def split_likelihood_parameters(
    model: Model,
    constraints: Constraints | None,
    frozen: Collection[str],
    unfrozen: Collection[str],
) -> tuple[Free, Rebuild]:
    """Leaves out those of proposals and look-aheads, on which the likelihood does not depend."""
    wrappers = AbstractStateSpaceFilter | AbstractWrapper | Panel
    core = lambda model: core(model.model) if isinstance(model, wrappers) else model
    mark = lambda tree, flag: jax.tree.map(lambda _: flag, tree)
    outside = jax.tree.leaves(eqx.tree_at(core, mark(model, True), mark(core(model), False)))
    pairs = zip(named_leaves(model), outside, strict=True)
    names = [leaf.name for leaf, found in pairs if found and eqx.is_inexact_array(leaf.value)]
    frozen = frozen if isinstance(frozen, str) else [*frozen, *names]
    return split_parameters(model, constraints, frozen, unfrozen)


def check_has_gradient(model: Model, resampler: object, ess_threshold: float) -> None:
    matters = ess_threshold != 0 and not supplies_gradient(model)
    if matters and isinstance(resampler, AbstractDiscreteResampler):
        raise ValueError(
            f"The gradient through `{type(resampler).__name__}` is biased, and the result would be "
            "too. Keep the default resampler, or pass `dsmc.Marginal(model)`."
        )
