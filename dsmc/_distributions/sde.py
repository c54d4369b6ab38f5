"""A stochastic differential equation as a transition."""

from collections.abc import Callable

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._core import loops
from .._core.checks import check_count, shapes
from .._core.context import Context

VectorField = Callable[[Float[Array, ""], PyTree, PyTree], PyTree]


class SDEStep(eqx.Module):
    """A transition that follows the stochastic differential equation dx = drift dt + diffusion dW.

    Return it from a model's `transition`. Sampling it solves the equation numerically from `x`,
    over the time `ctx.dt`. The sample is differentiable, and a time step of 0 leaves the state
    unchanged.

    It has no density. It works in the bootstrap filter, but not in methods that evaluate the
    transition density, such as [`dsmc.Marginal`][] and backward smoothing.

    **Arguments:**

    - `drift`: a function `(t, x, inputs)` that returns a value shaped like `x`. `inputs` is
        `ctx.inputs`, which is constant over the time step.
    - `diffusion`: a function with the same arguments. If it returns a number, or a value shaped
        like `x`, each element of the state gets independent noise of that scale. For a state of
        shape `(d,)`, it may instead return a `(d, m)` matrix or a Lineax operator, which mixes `m`
        Brownian motions.
    - `x`: the state at time `ctx.start_time`, as any PyTree of floats.
    - `ctx`: the context that `transition` was given.
    - `solver`: a Diffrax SDE solver. If the diffusion depends on the state, the solver determines
        whether the equation is read in the Itô sense (`Euler`, `ItoMilstein`) or the Stratonovich
        sense (`Heun`, `GeneralShARK`).
    - `num_substeps`: how many equal solver steps to take between two observations, however far
        apart they are. To limit the size of a step instead, set `num_substeps=1` and use this as
        the step of a [`dsmc.Substeps`][].
    """

    drift: VectorField
    diffusion: VectorField
    x: PyTree
    ctx: Context
    solver: dfx.AbstractSolver = eqx.field(default=dfx.Euler(), kw_only=True)
    num_substeps: int = eqx.field(default=10, static=True, kw_only=True)

    def __check_init__(self):
        check_count("num_substeps", self.num_substeps)
        if not isinstance(self.solver, dfx.AbstractItoSolver | dfx.AbstractStratonovichSolver):
            raise ValueError(
                "`solver` must be an instance of a Diffrax SDE solver, such as `diffrax.Euler()` "
                f"or `diffrax.Heun()`, not {self.solver!r}."
            )
        if not (callable(self.drift) and callable(self.diffusion)):
            raise TypeError("`drift` and `diffusion` must be functions of `(t, x, inputs)`.")

    def sample(self, key: PRNGKeyArray) -> PyTree:
        start, unravel = ravel_pytree(self.x)
        if not all(jnp.result_type(leaf).kind == "f" for leaf in jax.tree.leaves(self.x)):
            raise ValueError(
                "`SDEStep` moves real values, so it needs a state of floats. For counts, use "
                "`dsmc.CompartmentStep`."
            )
        terms = self._terms(start, unravel, key)
        grid = jnp.asarray(np.linspace(0, 1, self.num_substeps + 1), start.dtype)
        return unravel(scan_solve(terms, self.solver, grid, start))

    def _terms(self, start: Array, unravel: Callable, key: PRNGKeyArray) -> dfx.MultiTerm:
        """The equation for the flattened state, with the time step scaled to [0, 1]."""
        dtype, ctx = start.dtype, self.ctx
        dt = ctx.dt.astype(dtype)

        def at(field: VectorField, share: ArrayLike, x: Array) -> PyTree:
            share = jnp.asarray(share, dtype)
            time = jnp.where(share == 0, ctx.start_time, ctx.time - (1 - share) * dt)
            return field(time, unravel(x), ctx.inputs)

        def drift(share: ArrayLike, x: Array, _: None) -> Array:
            return dt * _elementwise(at(self.drift, share, x), self.x, "drift").astype(dtype)

        def noise(share: ArrayLike, x: Array) -> Array:
            return jnp.sqrt(dt) * _noise(at(self.diffusion, share, x), self.x).astype(dtype)

        def diffusion(share: ArrayLike, x: Array, _: None) -> PyTree:
            value = noise(share, x)
            return value if value.ndim == 2 else lx.DiagonalLinearOperator(value)

        sources = jax.eval_shape(noise, jnp.zeros((), dtype), start).shape[-1:]
        area = getattr(self.solver, "minimal_levy_area", dfx.AbstractBrownianIncrement)
        path = dfx.UnsafeBrownianPath(jax.ShapeDtypeStruct(sources, dtype), key, _AREAS[area])
        return dfx.MultiTerm(dfx.ODETerm(drift), dfx.ControlTerm(diffusion, path))


def scan_solve(terms: PyTree, solver: dfx.AbstractSolver, grid: Array, y0: Array) -> Array:
    """`diffeqsolve` compiles far more slowly, and each of its adjoints forbids something."""

    def step(carry: tuple[Array, PyTree], span: tuple[Array, Array]) -> tuple[PyTree, None]:
        y, _, _, state, _ = solver.step(terms, *span, carry[0], None, carry[1], False)
        return (y, state), None

    carry = y0, solver.init(terms, grid[0], grid[1], y0, None)
    return loops.scan(step, loops.varying_with(carry, terms), (grid[:-1], grid[1:]))[0][0]


_AREAS = {
    dfx.AbstractBrownianIncrement: dfx.BrownianIncrement,
    dfx.AbstractSpaceTimeLevyArea: dfx.SpaceTimeLevyArea,
    dfx.AbstractSpaceTimeTimeLevyArea: dfx.SpaceTimeTimeLevyArea,
}


def _noise(value: PyTree, x: PyTree) -> Float[Array, " d"] | Float[Array, "d m"]:
    if isinstance(value, lx.AbstractLinearOperator):
        return lx.diagonal(value) if lx.is_diagonal(value) else value.as_matrix()
    if eqx.is_array(value) and eqx.is_array(x) and value.ndim == 2 and x.shape == value.shape[:1]:
        return jnp.asarray(value)
    return _elementwise(value, x, "diffusion")


def _elementwise(value: PyTree, x: PyTree, name: str) -> Float[Array, " d"]:
    try:
        whole = jax.tree.broadcast(value, x)
        whole = jax.tree.map(lambda v, x: jnp.broadcast_to(v, jnp.shape(x)), whole, x)
        return ravel_pytree(whole)[0]
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` returned a value of shape {shapes(value)}; expected the state's "
            f"shape, {shapes(x)}."
        ) from None
