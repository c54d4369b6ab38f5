import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from ...._core.context import Context
from ...._numerics.whitening import Whitened
from ..ensemble import Ensemble
from ..process import AbstractProcess, OrnsteinUhlenbeck


class AbstractReference(eqx.Module):
    """The distribution that a reverse diffusion starts from: a first guess at the particle set.

    A reference is given by the change of coordinates that turns it into a standard Gaussian. The
    nearer it is to the particle set, the less the diffusion has to do. Subclasses write `whiten`.

    One that assumes nothing about the state's scale sets `fits_any_scale = True`, and then gets
    a positive or bounded state in unconstrained coordinates.
    """

    fits_any_scale: ClassVar[bool] = False

    @abc.abstractmethod
    def whiten(
        self, x: Float[Array, "n d"], log_weights: Float[Array, " n"], ctx: Context | None
    ) -> Whitened:
        """Returns the particles in the new coordinates, and the inverse of that change.

        Each row of `x` is a particle's leaves, flattened and joined in PyTree order. A zero-weight
        particle has a log-weight of `-inf` and a harmless value.
        """

    def process(self, ensemble: Ensemble) -> AbstractProcess:
        """The diffusion to run in the new coordinates."""
        return OrnsteinUhlenbeck(ensemble)
