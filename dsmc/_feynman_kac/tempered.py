import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core.checks import check_number, is_traced
from .._core.context import Context
from .._core.parameters import parameter
from .._core.series import float_dtype
from .base import AbstractFeynmanKac, Move
from .bootstrap import as_feynman_kac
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
    keeps_likelihood = False

    def __init__(self, model: AbstractFeynmanKac | AbstractStateSpaceModel, power: ArrayLike):
        as_feynman_kac(model)._tempered_part()
        if not is_traced(power) or jnp.shape(power) != ():
            check_number("power", np.asarray(power).tolist(), 0, ends="[)")
        self.model = model
        self.power = jnp.asarray(power, float_dtype(model))

    def after_move(self, x: PyTree, log_potential: Array, y: PyTree, ctx: Context) -> Move:
        dtype = float_dtype(log_potential, ctx.time)
        log_potential, power = jnp.asarray(log_potential, dtype), self.power.astype(dtype)
        # What is impossible stays so, even at a power of 0.
        negligible = log_potential == -jnp.inf
        if (part := self._inner()._tempered_part()) is not None:
            observed = jnp.where(negligible, 0, part(x, y, ctx).astype(dtype))
            tempered = power * observed + (log_potential - observed)
        else:
            tempered = power * jnp.where(negligible, 0, log_potential)
        return x, jnp.where(negligible, -jnp.inf, tempered)
