import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.bijections import Interval, Positive
from .._core.context import Context
from .._core.parameters import parameter
from .._distributions.built_in import Normal
from .._feynman_kac.state_space import AbstractStateSpaceModel
from ._checks import check_parameters
from ._reverting import revert, stationary_scale


class StochasticVolatility(AbstractStateSpaceModel):
    """Returns y = μ + β exp(x / 2) η, whose log-variance follows x′ = φx + σε.

    The state starts from its stationary distribution. Times may be uneven: x is an
    Ornstein–Uhlenbeck process, and each observation is a return over the same length of time.

    **Arguments:**

    - `persistence`: φ, in (0, 1), over one unit of time.
    - `state_scale`: σ, over one unit of time.
    - `observation_scale`: β, the median volatility.
    - `observation_mean`: μ. It is not trained.
    """

    persistence: Float[Array, ""] = parameter(Interval(0.0, 1.0), default=0.9)
    state_scale: Float[Array, ""] = parameter(Positive(), default=0.3)
    observation_scale: Float[Array, ""] = parameter(Positive(), default=1.0)
    observation_mean: Float[Array, ""] = parameter(frozen=True, default=0.0)

    def __check_init__(self):
        check_parameters(self)

    def initial(self, ctx: Context) -> Normal:
        return Normal(0.0, stationary_scale(self.persistence, self.state_scale))

    def transition(self, x: Float[Array, ""], ctx: Context) -> Normal:
        return revert(x, 0.0, self.persistence, self.state_scale, ctx.dt)

    def observation(self, x: Float[Array, ""], ctx: Context) -> Normal:
        return Normal(self.observation_mean, self.observation_scale * jnp.exp(x / 2))
