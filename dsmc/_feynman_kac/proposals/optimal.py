import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import PyTree

from ..._distributions.gaussians import Gaussian
from ..._numerics.attention import matmul
from .linearised import AbstractSteeringProposal, Observe, Steering, linearise


class OptimalGaussianProposal(AbstractSteeringProposal):
    """Proposes each state from its distribution given the previous state and the new observation.

    Use it as `Guided(model, OptimalGaussianProposal())`. The model's initial, transition and
    observation distributions must all be Gaussian. The transition may depend on the previous state
    in any way, its covariance may be singular, and the initial state may be fixed.

    If the observation's mean is linear in the state, this is the locally optimal proposal, which
    minimises the variance of a step's weights (Doucet, Godsill and Andrieu, 2000). Otherwise the
    mean is linearised at the transition's mean, and the weights correct for the approximation.
    Missing elements of the observation are marginalised out exactly. A linear `Normal` observation
    may have a scale of 0.

    It has no parameters. It reads the model's current distributions, so it stays up to date during
    training. For a state with d elements, it takes up to O(d³) time per particle.
    """

    is_optimal = True

    def _steer(
        self, prior: Gaussian, observe: Observe, y: PyTree, method: str, is_first: bool
    ) -> Steering:
        linear = linearise(prior, observe, y)
        if linear is None:
            raise self._not_gaussian(method)
        slope = jax.vmap(linear.error.whiten, in_axes=1, out_axes=1)(linear.slope)
        # The precision is I + slopeᵀ slope. Forming it would lose the I to a sharp observation.
        q, r = jnp.linalg.qr(jnp.concatenate([slope, jnp.eye(len(prior.loc), dtype=slope.dtype)]))
        pull = matmul(linear.error.whiten(linear.residual), q[: len(slope)])
        signs = jnp.sign(jnp.diag(r))  # QR's choice of them would make the draws jump
        r, pull = signs[:, None] * r, signs * pull
        return Steering(
            lambda draw: jsl.solve_triangular(r, draw + pull),
            lambda noise: (matmul(r, noise) - pull, -jnp.sum(jnp.log(jnp.diag(r)))),
        )
