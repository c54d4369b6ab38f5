import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._core.bijections import Positive
from .._core.context import Context
from .._core.parameters import parameter
from .._distributions.built_in import Normal
from .._feynman_kac.state_space import AbstractStateSpaceModel
from .._numerics.roots import safe_sqrt
from ._checks import check_parameters, check_start


class LocalLevel(AbstractStateSpaceModel):
    """The local level model: a random walk observed with Gaussian noise.

    The level is a Brownian motion, so times may be unevenly spaced. The Kalman filter is exact for
    this model, so it can be fitted with `exact=True`.

    **Arguments:**

    - `observation_variance`: the variance of the noise in each observation.
    - `state_variance`: the variance of the change in the level over one unit of time.
    - `initial_mean`, `initial_variance`: the moments of the first level. They are not trained, so
        choose them to cover the first observations. A variance of 0 means that the first level is
        known.
    """

    observation_variance: Float[Array, ""] = parameter(Positive(), default=1.0)
    state_variance: Float[Array, ""] = parameter(Positive(), default=1.0)
    initial_mean: Float[Array, ""] = parameter(frozen=True, default=0.0)
    initial_variance: Float[Array, ""] = parameter(Positive(), frozen=True, default=1.0)

    def __check_init__(self):
        check_parameters(self, ["initial_variance"])

    def check_data(self, ys: PyTree) -> None:
        variance = max(float(self.initial_variance), float(self.observation_variance))
        remedy = "Set `initial_mean` and `initial_variance` to cover the first observations."
        check_start(ys, self.initial_mean, variance, remedy)

    def initial(self, ctx: Context) -> Normal:
        return Normal(self.initial_mean, safe_sqrt(self.initial_variance))

    def transition(self, x: Float[Array, ""], ctx: Context) -> Normal:
        # The root of the product would have a NaN derivative at dt = 0.
        return Normal(x, jnp.sqrt(self.state_variance) * jnp.sqrt(ctx.dt))

    def observation(self, x: Float[Array, ""], ctx: Context) -> Normal:
        return Normal(x, jnp.sqrt(self.observation_variance))
