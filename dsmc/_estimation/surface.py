"""The log-likelihood as a function of one unconstrained vector, at many points at once."""

import dataclasses
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree, Shaped

from .._core.checks import check_choice
from .._core.warnings import warn
from .._resampling.base import AbstractResampler
from .._resampling.classical import AbstractDiscreteResampler
from .._training import checks
from .._training.estimators import Choice
from .._training.job import Job
from .._training.likelihood import copying
from .._training.objective import Objective
from .._training.parameters import Free, Rebuild
from .._training.problem import Problem
from .batches import Batches
from .results import Named

Point = Float[Array | np.ndarray, " p"]
Points = Float[np.ndarray, "n p"]

_AUDITED_AT_ONCE = 256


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
        return unravel(flat.at[np.array(self.used)].set(point.astype(flat.dtype)))

    @property
    def origin(self) -> Float[np.ndarray, " p"]:
        """The model as it was given."""
        return np.asarray(self.flatten(self.free))

    @property
    def constrained(self) -> Bool[np.ndarray, " p"]:
        return self.per_name(lambda name: self.objective.rebuild.constraints[name] is not None)

    def per_name(self, value: Callable[[str], object]) -> Shaped[np.ndarray, " p"]:
        """For each coordinate, the `value` of its parameter's name."""
        names = sorted(self.free)  # as `ravel_pytree` lays them out
        sizes = [self.free[name].size for name in names]
        return np.repeat(np.array([*map(value, names)]), sizes)[np.array(self.used)]

    def model(self, point: Point) -> PyTree:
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

    def penalty(self, point: Point) -> Float[Array, ""]:
        return self.objective.penalty_of(self.unflatten(point))

    def audit(self, points: Points) -> dict[str, np.ndarray]:
        has_one = self.objective.penalty is not None
        return {"penalty": at_each(Surface.penalty, self, points)} if has_one else {}

    def explain_failure(self, point: Point) -> str:
        failure = self.objective.value(self.unflatten(point), np.int32(0))[1].first_failure()
        error = self.objective.error(failure)
        return str(error or "The filter runs there, so look for NaN in the gradient.")

    def batches(self, num_rows: int, job: Job) -> Batches:
        particles = self.objective.num_particles * self.objective.num_runs
        journal = job.checkpoint and job.checkpoint.journal
        return Batches.plan(num_rows, particles, job.mesh, journal)

    def using(self, choice: Choice | None) -> "Surface":
        return dataclasses.replace(self, objective=self.objective.using(choice))

    def copying(self, num_particles: int) -> "Surface":
        """The same likelihood, from a filter that is unbiased and needs no gradient."""
        # Resampling only when it is needed can halve the variance.
        likelihood = self.objective.likelihood
        threshold = min(getattr(likelihood, "ess_threshold", 1), 0.5)
        own = copying(likelihood, num_particles=num_particles, ess_threshold=threshold)
        return eqx.tree_at(lambda surface: surface.objective.likelihood, self, own)

    def check_gradient(self) -> None:
        if cause := checks.biased_gradient(self.objective, self.free):
            raise ValueError(cause)

    def check_zero_gradient(self, zero: Bool[np.ndarray, " p"]) -> None:
        """`zero` marks the coordinates in which every gradient so far was exactly 0."""
        marked = self.unflatten(np.where(zero, np.nan, self.origin))
        masks = {name: np.asarray(np.isnan(x)) for name, x in marked.items()}
        if warning := checks.check_zero_gradient(self.objective, self.free, masks):
            warn(warning)

    def _keyed(self, key: PRNGKeyArray) -> Objective:
        return eqx.tree_at(lambda objective: objective.key, self.objective, key)


def make_surface(problem: Problem, key: PRNGKeyArray, **fields: PyTree) -> Surface:
    """Leaves out the parameters of proposals and look-aheads, which the likelihood ignores."""
    objective, free = problem.without_sampler().objective(key, **fields)
    used = np.flatnonzero(_has_effect(objective.rebuild, free))
    return Surface(objective, free, tuple(free), tuple(used.tolist()))


def start_job(caller: str, problem: Problem, surface: Surface, *how: PyTree, **own: object) -> Job:
    """A job whose filter suits the model as it was given. Resumed work keeps its own."""
    job = Job(caller, problem, (surface.objective, surface.free), *how, **own)
    if not (job.checkpoint and job.checkpoint.notes):
        job.reconsider(surface.objective, surface.free, False)
    return job


def passes_gradient(resampler: AbstractResampler) -> bool:
    return not isinstance(resampler, AbstractDiscreteResampler)


def at_each(function: Callable, shared: PyTree, points: Points) -> Float[np.ndarray, " n"]:
    """`function(shared, point)` for any number of points, by one compiled program."""
    size, count = _AUDITED_AT_ONCE, len(points)
    rows = np.resize(points, (-(-count // size), size, points.shape[1]))
    return np.array([_mapped(function, shared, x) for x in rows], float).ravel()[:count]


@eqx.filter_jit
def _mapped(function: Callable, shared: PyTree, points: PyTree) -> Float[Array, " n"]:
    return jax.lax.map(lambda point: function(shared, point), points)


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
