"""Newton's method for a noisy likelihood, with the curvature from the scores of its terms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .data import Keys, Runs
from .devices import sum_over_devices
from .objective import Ending, Objective, Step, losses_of_run, sum_over_runs
from .parameters import Free

Information = Float[Array, "p p"]

_MOST_PARAMETERS = 200
# Relative to each parameter's own information. It outweighs rounding in float32.
_RIDGE = 1e-5


class Bhhh(optax.GradientTransformationExtraArgs):
    """Marks the optimiser that a fit must give the information to."""


def bhhh(learning_rate: float | optax.Schedule = 1.0) -> optax.GradientTransformation:
    """An optimiser for [`dsmc.fit`][] that takes Newton steps, and so needs few of them.

    It is the method of Berndt, Hall, Hall and Hausman (1974). It estimates the likelihood's
    curvature by the sum of the outer products of each observation's score, so it copes with
    parameters that are strongly correlated, or known to very different precisions.

    Choose it for a long series and up to a few dozen parameters, from a start at which the filter
    follows the data. It differentiates in forward mode, at a cost that grows with the number of
    parameters. It cannot be chained with other Optax transformations.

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
        step = unit * jnp.linalg.solve(
            unit[:, None] * information * unit[None] + ridge, unit * grad
        )
        return scale.update(unravel(step), state, params)

    return Bhhh(scale.init, update)


@eqx.filter_jit
def loss_and_information(
    objective: Objective, free: Free, step: Step
) -> tuple[Float[Array, ""], Free, Information, Ending]:
    """The loss and its gradient, as `Objective.value_and_grad` gives them, and its curvature."""
    point, unravel = ravel_pytree(free)
    if len(point) > _MOST_PARAMETERS:
        raise ValueError(
            f"`dsmc.bhhh` takes at most {_MOST_PARAMETERS} scalar parameters, and the model has "
            f"{len(point)}. Freeze some, or use `optax.adam`."
        )
    shared, mesh = (free, objective, step), objective.batch_mesh
    (loss, grad, information), ending = sum_over_devices(_sums, shared, *objective.draw(step), mesh)
    if (penalty := objective.penalty) is not None:
        extra = lambda point: jnp.asarray(penalty(objective.rebuild(unravel(point))), point.dtype)
        values, axes = jnp.linalg.eigh(jax.hessian(extra)(point))
        loss, grad = loss + extra(point).astype(loss.dtype), grad + jax.grad(extra)(point)
        information += (axes * jnp.abs(values)[None]) @ axes.T
    # A constraint is flat near its limits, so steps of more than about 1 there cannot be trusted.
    constraints = objective.rebuild.constraints
    flat = {k: np.full(x.shape, constraints[k] is not None, x.dtype) for k, x in free.items()}
    return loss, unravel(grad), information + jnp.diag(ravel_pytree(flat)[0]), ending


def _sums(shared: tuple[Free, Objective, Step], runs: Runs, keys: Keys) -> tuple[PyTree, Ending]:
    free, objective, step = shared
    point, unravel = ravel_pytree(free)

    def one(run: Runs, key: PRNGKeyArray) -> tuple[PyTree, Ending]:
        def losses(point: Array) -> tuple[Array, PyTree]:
            found = losses_of_run(objective, unravel(point), step, run, key)
            return found[0], found

        scores, (terms, ending) = jax.jacfwd(losses, has_aux=True)(point)
        scores, weight = scores.astype(point.dtype), run.weight.astype(point.dtype)
        # A run that only pads a batch has no weight.
        share = jnp.where(weight > 0, weight, 1)
        information = jnp.matmul(scores.T, scores, precision="highest") / share
        return (terms.sum(), scores.sum(axis=0), information), ending

    return sum_over_runs(one, runs, keys)
