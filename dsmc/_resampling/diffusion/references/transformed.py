from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._core.bijections import AbstractBijection
from ...._core.context import Context
from ...._numerics.whitening import Whitened
from ..ensemble import Ensemble
from ..process import AbstractProcess
from .base import AbstractReference
from .gaussian import GaussianReference


class TransformedReference(AbstractReference):
    """Runs the diffusion in the unconstrained coordinates of a bijection.

    The resampled states then stay in the bijection's range, where a plain Gaussian reference could
    push a positive or bounded state outside it. You do not need this if the model declares its
    `state_support`, which has the same effect.

    **Arguments:**

    - `bijection`: a bijection such as `dsmc.Positive()`, which is applied to the whole flattened
        state. Or a sequence with one bijection for each element of the flattened state, and `None`
        for an unconstrained element.
    - `base`: the reference to use for the unconstrained values.
    """

    bijection: AbstractBijection | Sequence[AbstractBijection | None]
    base: AbstractReference = eqx.field(default_factory=GaussianReference)

    def __check_init__(self):
        parts = self.bijection if isinstance(self.bijection, Sequence) else [self.bijection]
        if not all(part is None or isinstance(part, AbstractBijection) for part in parts):
            raise TypeError(
                "`bijection` must be a `dsmc.AbstractBijection`, such as `dsmc.Positive()`, or a "
                f"sequence of those and `None`, not {self.bijection!r}."
            )

    def whiten(
        self, x: Float[Array, "n d"], log_weights: Float[Array, " n"], ctx: Context | None
    ) -> Whitened:
        z, restore = self.base.whiten(self._apply("unconstrain", x), log_weights, ctx)
        return z, lambda u: self._apply("constrain", restore(u))

    def process(self, ensemble: Ensemble) -> AbstractProcess:
        return self.base.process(ensemble)

    def _apply(self, direction: str, x: Float[Array, "n d"]) -> Float[Array, "n d"]:
        if isinstance(self.bijection, AbstractBijection):
            return jax.vmap(getattr(self.bijection, direction))(x)
        if len(self.bijection) != x.shape[1]:
            raise ValueError(
                f"The reference has {len(self.bijection)} bijections, but the state has "
                f"{x.shape[1]} elements. Give one for each, with `None` for a free element."
            )
        columns = [
            column if part is None else getattr(part, direction)(column)
            for part, column in zip(self.bijection, x.T, strict=True)
        ]
        return jnp.stack(columns, axis=1)
