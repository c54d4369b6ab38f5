"""A Gaussian move and the observation that follows it, in units of the move's own noise."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._core.context import Context
from ..._distributions import trees
from ..._distributions.base import Distribution
from ..._distributions.gaussians import Gaussian, as_gaussian, flatten, unflatten
from ..._numerics import random
from ..guided import AbstractModelProposal
from ..state_space import method_name


class Linearised(NamedTuple):
    """Observation − its mean ≈ `slope` @ noise + error, about the move's mean.

    Missing elements have a `residual` and a `slope` of 0. `error` is the error's distribution.
    """

    residual: Float[Array, " m"]
    slope: Float[Array, "m d"]
    error: Gaussian


class Steering(NamedTuple):
    """An affine map from a standard Gaussian to the move's noise, with its inverse."""

    forward: Callable[[Float[Array, " d"]], Float[Array, " d"]]
    inverse: Callable[[Float[Array, " d"]], Float[Array, " d"]]
    log_det: Float[Array, ""]


class AbstractSteeringProposal(AbstractModelProposal):
    """Keeps the model's Gaussian move, and shifts and narrows the noise that drives it."""

    handles_missing: ClassVar[bool] = True

    def initial(self, y: PyTree, ctx: Context) -> Distribution:
        return self._propose(self._bound_model().initial(ctx), "initial", y, ctx)

    def transition(self, x: PyTree, y: PyTree, ctx: Context) -> Distribution:
        return self._propose(self._bound_model().transition(x, ctx), "transition", y, ctx, x)

    @abc.abstractmethod
    def _steer(
        self, prior: Gaussian, linear: Linearised | None, y: PyTree, method: str
    ) -> Steering:
        """`linear` is `None` if the observation is not Gaussian."""

    def _propose(
        self, distribution: Distribution, method: str, y: PyTree, ctx: Context, x: PyTree = None
    ) -> Distribution:
        model = self._bound_model()
        name = method_name(model, method)
        # Only its shapes are used, so the draw is never computed.
        like = trees.sample(distribution, jr.key(0), name, like=x)
        prior = as_gaussian(distribution, like)
        if prior is None:
            raise self._not_gaussian(method)

        def observe(noise: Array) -> tuple[Array, Gaussian] | tuple[None, None]:
            distribution = model.observation(unflatten(prior.colour(noise), like), ctx)
            # Checks the distribution's shape against `y`, with the filter's own errors.
            trees.log_density_present(distribution, y, method_name(model, "observation"))
            found = as_gaussian(distribution, y, prior.loc.dtype)
            return (None, None) if found is None else (found.loc, found)

        slope, error = jax.jacfwd(observe, has_aux=True)(jnp.zeros_like(prior.loc))
        linear = None if error is None else _without_missing(flatten(y), slope, error)
        return _Steered(prior, self._steer(prior, linear, y, method), like)

    def _not_gaussian(self, method: str) -> TypeError:
        return TypeError(
            f"`{type(self).__name__}` needs `{method_name(self.model, method)}` to return a "
            "`dsmc.Normal`, a `dsmc.MultivariateNormal`, or a PyTree of those. For any other "
            "distribution, write a `dsmc.AbstractProposal`."
        )


def _without_missing(y: Array, slope: Array, error: Gaussian) -> Linearised:
    """A missing element becomes an independent unit Gaussian that no state affects."""
    missing = jnp.isnan(y)
    residual = jnp.where(missing, 0, y.astype(error.loc.dtype) - error.loc)
    if error.root.ndim == 1:
        root = jnp.where(missing, 1, error.root)
    else:
        present = jnp.where(missing[:, None], 0, error.root)
        root = jnp.linalg.cholesky(present @ present.T + jnp.diag(missing.astype(present.dtype)))
    centred = Gaussian(jnp.zeros_like(residual), root)
    return Linearised(residual, jnp.where(missing[:, None], 0, slope), centred)


class _Steered(eqx.Module):
    prior: Gaussian
    steering: Steering
    like: PyTree

    def sample(self, key: PRNGKeyArray) -> PyTree:
        draw = random.normal(key, self.prior.loc.shape, self.prior.loc.dtype)
        return unflatten(self.prior.colour(self.steering.forward(draw)), self.like)

    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        draw = self.steering.inverse(self.prior.whiten(flatten(x)))
        terms = draw**2 / 2 + jnp.log(self.prior.scales) + math.log(2 * math.pi) / 2
        return -jnp.sum(terms) - self.steering.log_det
