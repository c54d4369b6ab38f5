"""The randomness of a reverse diffusion: where it starts, and its Brownian path."""

import math
from typing import Any, ClassVar

import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._native.kernel import Kernel
from ..._numerics import random
from .schedule import Schedule
from .semilinear import Time

# Up to this many rows, a row's number and 20 random bits fit in one int32.
_FEW_ROWS = 2**11


def latin_hypercube(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal rows. Each column has one draw in each of n equally likely strata."""
    n, d = shape
    if d == 1:
        strata = jnp.arange(n, dtype=dtype)[:, None]
    else:
        key, order_key = random.split(key)
        strata = _permutations(random.uniform(order_key, shape, "float32")).astype(dtype)
    quantiles = (strata + random.uniform(key, shape, dtype)) / n
    eps = jnp.finfo(dtype).eps  # rounding would now and then give 0 or 1, and so `inf`
    return 2**0.5 * jax.lax.erf_inv(2 * jnp.clip(quantiles, eps, 1 - eps) - 1)


def _permutations(scores: Float[Array, "n d"]) -> Int[Array, "n d"]:
    """A permutation of 0, …, n − 1 in each column."""
    if len(scores) > _FEW_ROWS:
        return jnp.argsort(scores, axis=0)
    # XLA sorts one array of integers four times as fast as it sorts an array with its indices.
    rows = jnp.arange(len(scores), dtype="int32")[None]
    packed = (scores.T * 2**20).astype("int32") * _FEW_ROWS + rows
    twin = lambda packed: [jax.lax.sort(packed, is_stable=False)]
    result = jax.ShapeDtypeStruct(packed.shape, packed.dtype)
    return Kernel("sort_distinct", twin, [packed.shape], [result])(packed)[0].T % _FEW_ROWS


class GridBrownianPath(dfx.AbstractBrownianPath):
    """Increments drawn beforehand, known only from one grid point to the next.

    Far cheaper than a Brownian tree, and unlike `UnsafeBrownianPath` it suits every adjoint.
    """

    grid: Float[Array, " points"]
    increments: Float[Array, "k n d"]
    levy_area: ClassVar[Any] = dfx.BrownianIncrement  # pyright: ignore[reportIncompatibleVariableOverride]
    t0: Any = 0.0
    t1: Any = math.inf

    def evaluate(
        self, t0: Time, t1: Time | None = None, left: bool = True, use_levy: bool = False
    ) -> PyTree:
        assert t1 is not None
        middle = jnp.asarray((t0 + t1) / 2, self.grid.dtype)
        increment = self.increments[jnp.sum(self.grid[1:-1] < middle)]
        return dfx.BrownianIncrement(t1 - t0, increment) if use_levy else increment


def brownian_path(
    schedule: Schedule, like: Float[Array, "n d"], key: PRNGKeyArray
) -> dfx.AbstractBrownianPath:
    """A path of its own for every element of the particle set."""
    levy_area = getattr(schedule.solver, "minimal_levy_area", dfx.AbstractBrownianIncrement)
    grid = schedule.grid
    steps = np.diff(grid)
    if issubclass(dfx.BrownianIncrement, levy_area):
        unit = random.normal(key, (len(steps), *like.shape), like.dtype)
        return GridBrownianPath(jnp.asarray(grid), unit * np.sqrt(steps)[:, None, None])
    shape = jax.ShapeDtypeStruct(like.shape, like.dtype)
    tolerance = float(steps.min()) / 4
    return dfx.VirtualBrownianTree(
        grid[0], grid[-1], tolerance, shape, key, dfx.SpaceTimeTimeLevyArea
    )


def noise_term(scale: float, path: dfx.AbstractBrownianPath) -> dfx.ControlTerm:
    """`scale` dW."""
    diagonal = lambda t, y, args: lx.DiagonalLinearOperator(jnp.full_like(y, scale))
    return dfx.ControlTerm(diagonal, path)
