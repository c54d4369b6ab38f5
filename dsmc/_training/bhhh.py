"""Newton's method for a noisy likelihood, with the curvature from the scores of its terms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .curvature import first_steps, probe_gradients
from .data import Runs
from .devices import over_rows
from .objective import Ending, Objective, Step, repeats
from .parameters import Free

Information = Float[Array, "p p"]

_MOST_PARAMETERS = 200
# Relative to each parameter's own information. It outweighs rounding in float32.
_RIDGE = 1e-5
# The squared scores of fewer observations than this say nothing of the curvature.
_FEWEST_OBSERVATIONS = 4
# Reverse mode costs a pass for each score, so it takes those of blocks of rows.
_FEWEST_BLOCKS = 64
# In nats: how much a step may lower the likelihood, beyond the filter's noise.
_MOST_LOST, _MOST_HALVINGS = 0.5, 10


class Bhhh(optax.GradientTransformationExtraArgs):
    """Marks the optimiser that a fit must give the information to."""


def bhhh(learning_rate: float | optax.Schedule = 1.0) -> optax.GradientTransformation:
    """An optimiser for [`dsmc.fit`][] that takes Newton steps, and so needs few of them.

    It is the method of Berndt, Hall, Hall and Hausman (1974). It estimates the likelihood's
    curvature by the sum of the outer products of each observation's score, so it copes with
    parameters that are strongly correlated, or known to very different precisions. The curvature
    is measured directly for a parameter that only a few observations inform, and a step that would
    lower the likelihood is shortened.

    Choose it for a long series and up to a few dozen parameters, from a start at which the filter
    follows the data. It differentiates in forward mode where it can, at a cost that grows with the
    number of parameters. It cannot be chained with other Optax transformations.

    **Arguments:**

    - `learning_rate`: the share of each Newton step to take, or an Optax schedule of it. Start at
        1 and end lower, which averages out the gradient's noise: for example,
        `optax.linear_schedule(1.0, 0.2, num_steps)`.
    """
    scale = optax.scale_by_learning_rate(learning_rate)

    def update(
        updates: PyTree,
        state: PyTree,
        params: PyTree = None,
        information: Information | None = None,
        **_: object,
    ) -> tuple[PyTree, PyTree]:
        if information is None:
            raise TypeError("Give `dsmc.bhhh()` to `dsmc.fit` by itself, and not in a chain.")
        grad, unravel = ravel_pytree(updates)
        unit = jax.lax.rsqrt(jnp.maximum(jnp.diag(information), jnp.finfo(grad.dtype).tiny))
        ridge = _RIDGE * jnp.eye(len(grad), dtype=grad.dtype)
        scaled = unit[:, None] * information * unit[None] + ridge
        step = unit * jnp.linalg.solve(scaled, unit * grad)
        return scale.update(unravel(step), state, params)

    return Bhhh(scale.init, update)


def loss_and_information(
    objective: Objective, free: Free, step: Step
) -> tuple[Float[Array, ""], Free, Ending, Information]:
    """The loss and its gradient, as `Objective.value_and_grad` gives them, and its curvature."""
    point, unravel = ravel_pytree(free)
    if len(point) > _MOST_PARAMETERS:
        raise ValueError(
            f"`dsmc.bhhh` takes at most {_MOST_PARAMETERS} scalar parameters, and the model has "
            f"{len(point)}. Freeze some, or use `optax.adam`."
        )
    loss, grad, ending, information, counts = _scores(objective, free, step)
    information, start = np.array(information, float), np.asarray(point, float)
    constraints = objective.rebuild.constraints
    flags = [np.full(x.size, constraints[k] is not None) for k, x in sorted(free.items())]
    bounded, rare = np.concatenate(flags), np.flatnonzero(np.asarray(counts) < _FEWEST_OBSERVATIONS)
    if len(rare):
        at = lambda x: _scores(objective, unravel(point * 0 + x.astype(point.dtype)), step)[1]
        gradients = lambda points: -np.array([at(x) for x in points])
        steps = first_steps(start, bounded)
        lengths, bends = probe_gradients(gradients, start, np.diag(steps)[rare], bounded, 100.0)
        old, measured = np.diag(information)[rare], bends / (lengths * steps[rare]) ** 2
        # Scaling a row and its column keeps the matrix positive definite.
        scales = np.ones(len(start))
        scales[rare] = np.sqrt(np.fmin(measured / old, 1))
        information *= np.outer(scales, scales)
        information[rare, rare] = np.where(measured > 0, measured, old)
    # A constraint is flat near its limits, so steps of more than about 1 there cannot be trusted.
    return loss, unravel(grad), ending, jnp.asarray(information + np.diag(bounded), point.dtype)


def shorten(objective: Objective, free: Free, new: Free, loss: float, step: Step) -> Free:
    """Halves the move from `free` to `new`, until the loss is not clearly higher at its end."""
    at = lambda free, step: objective.attempt(free, step, gradient=False)[0]
    for halvings in range(_MOST_HALVINGS):
        found = at(new, step)
        if not (halvings or found < loss + _MOST_LOST or objective.likelihood.is_exact):
            # The first estimate may have been a lucky one.
            loss = np.nanmax([loss, *(at(free, again) for again in repeats(int(step))[:2])])
        if found < loss + _MOST_LOST:
            return new
        new = jax.tree.map(lambda a, b: (a + b) / 2, free, new)
    return free


@eqx.filter_jit
def _scores(objective: Objective, free: Free, step: Step) -> tuple:
    """The loss, gradient, ending and information, and how many rows inform each parameter."""
    (loss, grad, information, fourths), ending = objective.sum_over_batch(_sums, free, step)
    counts = jnp.diag(information) ** 2 / fourths / objective.num_keys
    if objective.penalty is not None:
        point, unravel = ravel_pytree(free)
        extra = lambda point: objective.penalty_of(unravel(point))
        values, axes = jnp.linalg.eigh(jax.hessian(extra)(point))
        loss, grad = loss + extra(point).astype(loss.dtype), grad + jax.grad(extra)(point)
        information += (axes * jnp.abs(values)[None]) @ axes.T
    return loss, grad, ending, information, counts


def _sums(objective: Objective, free: Free, step: Step, rows: tuple) -> tuple[PyTree, Ending]:
    point, unravel = ravel_pytree(free)

    def one(run: Runs, key: PRNGKeyArray) -> tuple[PyTree, Ending]:
        def losses(point: Array) -> tuple[Array, PyTree]:
            found = objective.losses(unravel(point), step, run, key)
            return found[0], found

        def in_blocks(point: Array) -> tuple[Array, PyTree]:
            terms, found = losses(point)
            count = min(len(terms), max(_FEWEST_BLOCKS, 2 * len(point)))
            blocks = np.arange(len(terms)) * count // len(terms)
            return jax.ops.segment_sum(terms, blocks, count), found

        try:
            scores, (terms, ending) = jax.jacfwd(losses, has_aux=True)(point)
        except TypeError:  # A `custom_vjp` has no forward mode. Any other error is raised again.
            scores, (terms, ending) = jax.jacrev(in_blocks, has_aux=True)(point)
        scores, weight = scores.astype(point.dtype), run.weight.astype(point.dtype)
        # A run that only pads a batch has no weight.
        scaled = scores / jnp.sqrt(jnp.where(weight > 0, weight, 1))
        information = jnp.matmul(scaled.T, scaled, precision="highest")
        return (terms.sum(), scores.sum(axis=0), information, jnp.sum(scaled**4, axis=0)), ending

    return over_rows(one, rows)
