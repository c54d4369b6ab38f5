import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._core.checks import check_number, is_traced
from .._core.context import Context
from .._core.parameters import parameter
from .._core.particles import Particles
from .._core.series import float_dtype
from .base import AbstractFeynmanKac, CloudMove, Move
from .bootstrap import AbstractStateSpaceFilter, Bootstrap
from .state_space import AbstractStateSpaceModel
from .wrapper import AbstractWrapper


class Tempered(AbstractWrapper):
    """Raises the potentials to a power. One below 1 keeps the weights from collapsing.

    It suits observations as rich as images. The result is the log normalising constant of the
    tempered model, not the log-likelihood of `model`. For a `Guided` or `Marginal` model the power
    falls on the observation's density alone, so the target does not depend on the proposal.

    **Arguments:**

    - `model`: a Feynman–Kac or a state-space model. An `Auxiliary` goes outside, not inside.
    - `power`: at least 0. It is not trained, and a new value does not recompile.
    """

    model: AbstractFeynmanKac | AbstractStateSpaceModel
    power: Float[Array, ""] = parameter(frozen=True)

    def __init__(self, model: AbstractFeynmanKac | AbstractStateSpaceModel, power: ArrayLike):
        if isinstance(model, AbstractWrapper):
            raise TypeError(
                f"`Tempered` cannot wrap `{type(model).__name__}`. Temper once, and first: "
                "`dsmc.Auxiliary(dsmc.Tempered(model, power))`."
            )
        if not is_traced(power) or jnp.shape(power) != ():
            check_number("power", np.asarray(power).tolist(), 0, ends="[)")
        self.model = model
        self.power = jnp.asarray(power, float_dtype(model))

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self._temper(super().init(y, ctx, key=key), y, ctx)

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self._temper(super().step(x, y, ctx, key=key), y, ctx)

    def init_cloud(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        moves = super().init_cloud(y, ctx, num_particles, key=key)
        return jax.vmap(lambda move: self._temper(move, y, ctx))(moves)

    def step_cloud(
        self,
        ancestors: Particles,
        previous: Particles,
        y: PyTree,
        ctx: Context,
        *,
        key: PRNGKeyArray,
    ) -> CloudMove:
        moves = super().step_cloud(ancestors, previous, y, ctx, key=key)
        return jax.vmap(lambda move: self._temper(move, y, ctx))(moves)

    def _temper(self, move: Move, y: PyTree, ctx: Context) -> tuple[PyTree, Array]:
        x, log_potential = move
        dtype = float_dtype(log_potential, ctx.time)
        log_potential, power = jnp.asarray(log_potential, dtype), self.power.astype(dtype)
        # What is impossible stays so, even at a power of 0.
        negligible = log_potential == -jnp.inf
        inner = self._inner()
        if isinstance(inner, AbstractStateSpaceFilter) and not isinstance(inner, Bootstrap):
            observed = inner.log_observation(x, y, ctx).astype(dtype)
            tempered = log_potential + (power - 1) * jnp.where(negligible, 0, observed)
        else:
            tempered = power * jnp.where(negligible, 0, log_potential)
        return x, jnp.where(negligible, -jnp.inf, tempered)
