import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core.checks import check_number, is_traced
from .._core.context import Context
from .._core.parameters import parameter
from .._core.series import float_dtype
from .base import AbstractFeynmanKac, Move
from .state_space import AbstractStateSpaceModel
from .wrapper import AbstractWrapper


class Tempered(AbstractWrapper):
    """Raises a model's potentials to a power. A power below 1 makes the weights more even.

    Use it when the observations are so informative, as images are, that one particle would take all
    the weight. The filter then estimates the log normalising constant of the tempered model, which
    is not the log-likelihood of `model`.

    Only the observation density is raised to the power, so the tempered target does not depend on
    any proposal. For a Feynman–Kac model with no `log_observation`, the whole potential is. To
    sample a static posterior by tempering, see [`dsmc.tempered_smc`][].

    **Arguments:**

    - `model`: a Feynman–Kac model or a state-space model, but not a `RaoBlackwellised`.
    - `power`: a number that is at least 0. It is not trained, and changing it does not cause
        recompilation.
    """

    model: AbstractFeynmanKac | AbstractStateSpaceModel
    power: Float[Array, ""] = parameter(frozen=True)
    keeps_likelihood = False

    def __init__(self, model: AbstractFeynmanKac | AbstractStateSpaceModel, power: ArrayLike):
        if not is_traced(power) or jnp.shape(power) != ():
            check_number("power", np.asarray(power).tolist(), 0, ends="[)")
        self.model = model
        self.power = jnp.asarray(power, float_dtype(model))

    def log_observation(self, x: PyTree, y: PyTree, ctx: Context) -> Float[Array, ""] | None:
        part = super().log_observation(x, y, ctx)
        return None if part is None else self.power.astype(part.dtype) * part

    def after_move(self, x: PyTree, log_potential: Array, y: PyTree, ctx: Context) -> Move:
        dtype = float_dtype(log_potential, ctx.time)
        log_potential, power = jnp.asarray(log_potential, dtype), self.power.astype(dtype)
        # What is impossible stays so, even at a power of 0.
        negligible = log_potential == -jnp.inf
        if (part := super().log_observation(x, y, ctx)) is not None:
            observed = jnp.where(negligible, 0, part.astype(dtype))
            tempered = power * observed + (log_potential - observed)
        else:
            tempered = power * jnp.where(negligible, 0, log_potential)
        return x, jnp.where(negligible, -jnp.inf, tempered)
