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
    """A reference under a bijection. Resampled states stay within the bijection's range.

    Use it for positive or bounded states, which a Gaussian reference can push out of their
    support.

    **Arguments:**

    - `bijection`: such as `dsmc.Positive()`, applied to each flattened state. Or a sequence with
        one for each element of the flattened state, and `None` for a free element.
    - `base`: the reference for the unconstrained values.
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
