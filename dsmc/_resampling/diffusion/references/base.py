import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from ...._core.context import Context
from ...._numerics.whitening import Whitened
from ..ensemble import Ensemble
from ..process import AbstractProcess, OrnsteinUhlenbeck


class AbstractReference(eqx.Module):
    """The distribution that diffusion resampling starts from, which approximates the particles.

    The closer the reference is to the particles' distribution, the less the diffusion has to
    correct. A subclass defines it by implementing `whiten`, the change of coordinates that turns
    the reference into a standard Gaussian.

    **Attributes:**

    - `fits_any_scale`: set it to `True` if the reference is fitted to whatever values it is given.
        It then receives a positive or bounded state in unconstrained coordinates, such as
        logarithms. By default it receives such a state as the model defines it.
    """

    fits_any_scale: ClassVar[bool] = False

    @abc.abstractmethod
    def whiten(
        self, x: Float[Array, "n d"], log_weights: Float[Array, " n"], ctx: Context | None
    ) -> Whitened:
        """Maps the particles to coordinates in which the reference is a standard Gaussian.

        **Arguments:**

        - `x`: one row for each particle, with the leaves of its state flattened and concatenated in
            PyTree order.
        - `log_weights`: the normalised log-weights. A particle of zero weight has `-inf` here, and
            a finite placeholder in `x`.
        - `ctx`: the context of the step that the particles are about to move to, or `None` outside
            a filter.

        **Returns:** a pair `(z, restore)`, where `z` holds the particles in the new coordinates,
        and the function `restore` maps such an array back.
        """

    def process(self, ensemble: Ensemble) -> AbstractProcess:
        """The diffusion to run in the new coordinates. The default is Ornstein–Uhlenbeck."""
        return OrnsteinUhlenbeck(ensemble)
