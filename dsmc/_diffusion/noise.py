"""The randomness of a reverse diffusion: where it starts, and its Brownian path."""

from typing import Any, ClassVar

import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._core import random


def latin_hypercube(key: PRNGKeyArray, n: int, d: int, dtype: DTypeLike) -> Float[Array, "n d"]:
    """Standard normal rows. Each column has one draw in each of n equally likely strata."""
    order_key, offset_key = random.split(key)
    if d == 1:
        strata = jnp.arange(n, dtype=dtype)[:, None]
    else:
        strata = jnp.argsort(random.uniform(order_key, (n, d), dtype), axis=0).astype(dtype)
    quantiles = (strata + random.uniform(offset_key, (n, d), dtype)) / n
    eps = jnp.finfo(dtype).eps  # rounding would now and then give 0 or 1, and so `inf`
    return 2**0.5 * jax.lax.erf_inv(2 * jnp.clip(quantiles, eps, 1 - eps) - 1)


class GridBrownianPath(dfx.AbstractBrownianPath):
    """Increments drawn beforehand, known only from one grid point to the next.

    Far cheaper than a Brownian tree, and unlike `UnsafeBrownianPath` it suits every adjoint.
    """

    grid: Float[Array, " k+1"]
    increments: Float[Array, "k n d"]
    levy_area: ClassVar = dfx.BrownianIncrement  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def t0(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.grid[0]

    @property
    def t1(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.grid[-1]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        middle = jnp.asarray((t0 + t1) / 2, self.grid.dtype)
        increment = self.increments[jnp.sum(self.grid[1:-1] < middle)]
        return dfx.BrownianIncrement(t1 - t0, increment) if use_levy else increment


def noise_term(
    scale: Array | float,
    grid: Float[np.ndarray, " k+1"],
    like: Float[Array, "n d"],
    solver: dfx.AbstractSolver,
    key: PRNGKeyArray,
) -> dfx.ControlTerm:
    """`scale` dW, with a path of its own for every element of the cloud."""
    levy_area: Any = getattr(solver, "minimal_levy_area", dfx.AbstractBrownianIncrement)
    steps = np.diff(grid)
    if issubclass(dfx.BrownianIncrement, levy_area):
        unit = random.normal(key, (len(steps), *like.shape), like.dtype)
        path = GridBrownianPath(jnp.asarray(grid), np.sqrt(steps)[:, None, None] * unit)
    else:
        shape = jax.ShapeDtypeStruct(like.shape, like.dtype)
        tolerance = float(steps.min()) / 4
        path = dfx.VirtualBrownianTree(
            grid[0], grid[-1], tolerance, shape, key, dfx.SpaceTimeTimeLevyArea
        )
    diagonal = jnp.broadcast_to(jnp.asarray(scale, like.dtype), like.shape)
    return dfx.ControlTerm(jax.tree_util.Partial(_diagonal_noise, diagonal), path)


def _diagonal_noise(diagonal: Array, t: Any, y: Array, args: Any) -> lx.DiagonalLinearOperator:
    return lx.DiagonalLinearOperator(diagonal)
