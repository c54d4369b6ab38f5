"""Entropic transport from weighted sources to evenly weighted targets, in the log domain.

Under a squared-distance cost, row i of the plan is softmaxⱼ(targetᵢ · sourceⱼ + log wⱼ + gⱼ) / N
for suitably scaled points. That is attention, so no N × N array is ever held. Sinkhorn's
iteration finds the potential g under which column j sums to wⱼ.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._core import loops
from .._numerics.attention import attend

Potential = Float[Array, " n"]
# A potential, and the share of the mass that it misplaces.
Solved = tuple[Potential, Float[Array, ""]]


class Problem(eqx.Module):
    targets: Float[Array, "n d"]
    sources: Float[Array, "n d"]
    log_weights: Float[Array, " n"]
    guess: Potential
    mesh: Mesh | None = eqx.field(static=True)

    def over_sources(self, g: Potential, values: Float[Array, "n e"]) -> tuple[Array, Array]:
        """Each target's mean of the sources' `values` under the plan, and its row's log-sum."""
        bias = self.log_weights + g
        return attend(self.targets, self.sources, bias, values, mesh=self.mesh)

    def over_targets(self, log_sums: Array, values: Float[Array, "n e"]) -> tuple[Array, Array]:
        """The same for each source, once the rows are scaled to sum to 1 / N."""
        bias = -log_sums - math.log(len(log_sums))
        return attend(self.sources, self.targets, bias, values, mesh=self.mesh)

    def balance(self, g: Potential) -> Potential:
        """One step of Sinkhorn's iteration: scales the rows, then the columns."""
        nothing = self.sources[:, :0]
        return -self.over_targets(self.over_sources(g, nothing)[1], nothing)[1]


def solve_unrolled(problem: Problem, tolerance: float, max_steps: int) -> Solved:
    """Differentiated through every iteration."""
    loop = functools.partial(eqxi.while_loop, max_steps=max_steps, kind="checkpointed")
    # Without the outer checkpoint the loop fails under vmap(grad(cond)).
    return eqx.filter_checkpoint(lambda p: _iterate(p, tolerance, max_steps, loop))(problem)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def solve_implicit(problem: Problem, tolerance: float, max_steps: int) -> Solved:
    """Differentiated at the fixed point, by one linear solve."""
    return _iterate(problem, tolerance, max_steps, loops.while_loop)


class _Iterate(NamedTuple):
    g: Potential
    velocity: Potential
    since_restart: Float[Array, ""]
    error: Float[Array, ""]
    steps: Int[Array, ""]


def _iterate(problem: Problem, tolerance: float, max_steps: int, loop: Callable) -> Solved:
    """Sinkhorn with Nesterov's momentum, restarted whenever it overshoots.

    The plain iteration takes about 1 / δ steps to move a mass δ between distant modes.
    """
    log_weights = jax.lax.stop_gradient(problem.log_weights)
    weights = jnp.exp(log_weights)

    def step(last: _Iterate) -> _Iterate:
        ahead = last.g + last.since_restart / (last.since_restart + 3) * last.velocity
        g = problem.balance(ahead)
        pull = jax.lax.stop_gradient(g - ahead)
        error = jnp.sum(jnp.abs(jnp.exp(log_weights - pull) - weights))
        # Adding a constant changes nothing, so momentum would let one grow until it cost digits.
        g = g - jnp.sum(weights * g)
        overshot = jnp.sum(weights * pull * (g - last.g)) < 0
        since_restart = jnp.where(overshot, 0, last.since_restart + 1)
        # A light column can jump by thousands. Carried further, it would take all the mass.
        return _Iterate(g, jnp.clip(g - last.g, -3, 3), since_restart, error, last.steps + 1)

    zero = jnp.zeros((), weights.dtype)
    first = _Iterate(problem.guess, jnp.zeros_like(weights), zero, zero + jnp.inf, jnp.int32(0))
    goes_on = lambda now: (now.error > tolerance) & (now.steps < max_steps)
    last = loop(goes_on, step, loops.varying_with(first, problem))
    return last.g, last.error


@solve_implicit.defjvp
def _solve_implicit_jvp(
    tolerance: float, max_steps: int, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Solved, Solved]:
    """Solves (I − J) dg = d balance, where J is the Jacobian of `balance` in g.

    J is a Markov matrix, reversible under the columns' masses. Scaled by their square roots, the
    system is symmetric with eigenvalues in [0, 1], however uneven the weights are.
    """
    (problem,) = primals
    g, error = solve_implicit(problem, tolerance, max_steps)
    balanced, push = jax.jvp(lambda p: p.balance(g), primals, tangents)
    _, log_sums = problem.over_sources(g, problem.sources[:, :0])
    root = jnp.exp((problem.log_weights + g - balanced) / 2)
    safe_root = jnp.where(root > 0, root, 1)
    # Modes that trade no mass have an eigenvalue of 0, as does a constant added to g.
    ridge = max(tolerance / 10, 1000 * float(jnp.finfo(g.dtype).eps))

    def operator(v: Potential) -> Potential:
        there, _ = problem.over_sources(g, (v / safe_root)[:, None])
        back, _ = problem.over_targets(log_sums, there)
        return (1 + ridge) * v - root * (back[:, 0] - jnp.sum(root * v))

    def solve(operator: Callable, b: Potential) -> Potential:
        # The right side is in the state's units, and its square may overflow or vanish.
        unit = jnp.maximum(jnp.max(jnp.abs(b)), jnp.finfo(b.dtype).tiny)
        return unit * cg(operator, b / unit, tol=ridge, maxiter=max_steps)[0]

    scaled = jax.lax.custom_linear_solve(operator, root * push, solve, symmetric=True)
    return (g, error), (scaled / safe_root, jnp.zeros_like(error))
