import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import PyTree

from ..._distributions.gaussians import Gaussian
from ..state_space import AbstractStateSpaceModel
from .linearised import AbstractSteeringProposal, Observe, Steering, linearise


class OptimalGaussianProposal(AbstractSteeringProposal):
    """The distribution of the next state given the last one and the new observation.

    Use it as `Guided(model, OptimalGaussianProposal())`. It reads the model's current
    distributions, so it follows training and has no parameters of its own. All three distributions
    must be Gaussian, and the transition may depend on the last state in any way. If the
    observation's mean is linear in the state, no proposal gives more even weights (Doucet, Godsill
    and Andrieu, 2000). Otherwise it is linearised at the transition's mean, and the weights correct
    for that. Missing elements are left out exactly. The initial state may be fixed, and the
    transition's noise singular. It takes O(d³) time for each particle, at most.
    """

    model: AbstractStateSpaceModel | None

    def __init__(self):
        self.model = None

    def _steer(self, prior: Gaussian, observe: Observe, y: PyTree, method: str) -> Steering:
        linear = linearise(prior, observe, y)
        if linear is None:
            raise self._not_gaussian("observation")
        slope = jax.vmap(linear.error.whiten, in_axes=1, out_axes=1)(linear.slope)
        # The precision is I + slopeᵀ slope. Forming it would lose the I to a sharp observation.
        q, r = jnp.linalg.qr(jnp.concatenate([slope, jnp.eye(len(prior.loc), dtype=slope.dtype)]))
        pull = linear.error.whiten(linear.residual) @ q[: len(slope)]
        signs = jnp.sign(jnp.diag(r))  # QR's choice of them would make the draws jump
        r, pull = signs[:, None] * r, signs * pull
        return Steering(
            lambda draw: jsl.solve_triangular(r, draw + pull),
            lambda noise: (r @ noise - pull, -jnp.sum(jnp.log(jnp.diag(r)))),
        )
