"""A Gaussian move and the observation that follows it, in units of the move's own noise."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._core.context import Context
from ..._distributions import trees
from ..._distributions.base import Distribution
from ..._distributions.gaussians import Gaussian, as_gaussian, flatten, unflatten
from ..._numerics import random
from ..._numerics.attention import matmul
from ..exact import root_of_present
from ..guided import AbstractReweighted
from ..missing import observation_context
from ..state_space import AbstractStateSpaceModel, method_name
from .base import AbstractProposal


class Linearised(NamedTuple):
    """Observation − its mean ≈ `slope` @ noise + error, about the move's mean.

    Missing elements have a `residual` and a `slope` of 0. `error` is the error's distribution.
    """

    residual: Float[Array, " m"]
    slope: Float[Array, "m d"]
    error: Gaussian


class Steering(NamedTuple):
    """A map from a standard Gaussian to the move's noise.

    `inverse` also returns the log-determinant of `forward`'s derivative there.
    """

    forward: Callable[[Float[Array, " d"]], Float[Array, " d"]]
    inverse: Callable[[Float[Array, " d"]], tuple[Float[Array, " d"], Float[Array, ""]]]


# The observation's distribution, from the move's noise.
Observe = Callable[[Float[Array, " d"]], Distribution]


class AbstractSteeringProposal(AbstractProposal):
    """Keeps the model's Gaussian move, and shifts and narrows the noise that drives it."""

    handles_missing = True

    def propose(
        self,
        model: AbstractStateSpaceModel,
        prior: Distribution,
        x: PyTree,
        y: PyTree,
        ctx: Context,
    ) -> Distribution:
        method = method_name(model, "initial" if x is None else "transition")
        # Only its shapes are used, so the draw is never computed.
        like = trees.sample(prior, jr.key(0), method, like=x)
        move = as_gaussian(prior, like, singular=True)
        if move is None:
            raise self._not_gaussian(method)
        ctx = observation_context(model, unflatten(move.loc, like), y, ctx)
        method = method_name(model, "observation")

        def observe(noise: Array) -> Distribution:
            distribution = model.observation(unflatten(move.colour(noise), like), ctx)
            # Checks the distribution's shape against `y`, with the filter's own errors.
            trees.log_density_present(distribution, y, method)
            return distribution

        return _Steered(move, self._steer(move, observe, y, method, x is None), like)

    @abc.abstractmethod
    def _steer(
        self, prior: Gaussian, observe: Observe, y: PyTree, method: str, is_first: bool
    ) -> Steering: ...

    def _not_gaussian(self, method: str) -> TypeError:
        return TypeError(
            f"`{type(self).__name__}` needs `{method}` to return a `dsmc.Normal`, a "
            "`dsmc.MultivariateNormal`, or a PyTree of those. For any other distribution, write a "
            "`dsmc.AbstractProposal`."
        )


def linearise(prior: Gaussian, observe: Observe, y: PyTree) -> Linearised | None:
    """`None` if the observation is not Gaussian."""

    def gaussian_at(noise: Array) -> tuple[Array, Gaussian] | tuple[None, None]:
        found = as_gaussian(observe(noise), y, prior.loc.dtype)
        return (None, None) if found is None else (found.loc, found)

    slope, error = jax.jacfwd(gaussian_at, has_aux=True)(jnp.zeros_like(prior.loc))
    if error is None:
        return None
    missing = jnp.isnan(y := flatten(y).astype(error.loc.dtype))
    residual = jnp.where(missing, 0, y - error.loc)
    centred = Gaussian(jnp.zeros_like(residual), root_of_present(error, missing))
    return Linearised(residual, jnp.where(missing[:, None], 0, slope), centred)


class _Steered(AbstractReweighted):
    prior: Gaussian
    steering: Steering
    like: PyTree

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self.sample_with_log_ratio(key)[0]

    def sample_with_log_ratio(self, key: PRNGKeyArray) -> tuple[PyTree, Float[Array, ""]]:
        """The ratio is that of the noise's densities, so the prior may be singular."""
        noise = self.steering.forward(
            random.normal(key, self.prior.loc.shape, self.prior.loc.dtype)
        )
        draw, log_det = self.steering.inverse(noise)
        # A negative scale would otherwise pass for its absolute value.
        noise = jnp.where(self.prior.scales < 0, jnp.nan, noise)
        log_ratio = matmul(draw - noise, draw + noise) / 2 + log_det
        return unflatten(self.prior.colour(noise), self.like), log_ratio

    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        draw, log_det = self.steering.inverse(self.prior.whiten(flatten(x)))
        terms = draw**2 / 2 + jnp.log(self.prior.scales) + math.log(2 * math.pi) / 2
        return -jnp.sum(terms) - log_det
