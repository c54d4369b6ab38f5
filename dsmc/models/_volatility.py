import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._core.bijections import Interval, Positive
from .._core.context import Context
from .._core.parameters import parameter
from .._distributions.built_in import Normal
from .._feynman_kac.state_space import AbstractStateSpaceModel
from ._checks import check_parameters, columns
from ._reverting import revert, stationary_scale


class StochasticVolatility(AbstractStateSpaceModel):
    """The stochastic volatility model, for financial returns whose variance changes over time.

    A return is y = μ + β exp(x / 2) η, and the log-variance x follows x′ = φx + σε, where η and ε
    are independent standard Gaussians. The state starts from its stationary distribution.

    Times may be unevenly spaced, in which case x is an Ornstein–Uhlenbeck process. Each observation
    must still be a return over the same length of time.

    **Arguments:**

    - `persistence`: φ, in (0, 1), the autocorrelation of x over one unit of time.
    - `state_scale`: σ, the standard deviation of the noise in x over one unit of time.
    - `observation_scale`: β, the median standard deviation of a return.
    - `observation_mean`: μ, the mean return. It is not trained.
    """

    persistence: Float[Array, ""] = parameter(Interval(0.0, 1.0), default=0.9)
    state_scale: Float[Array, ""] = parameter(Positive(), default=0.3)
    observation_scale: Float[Array, ""] = parameter(Positive(), default=1.0)
    observation_mean: Float[Array, ""] = parameter(frozen=True, default=0.0)

    def __check_init__(self):
        check_parameters(self)

    def check_data(self, ys: PyTree) -> None:
        y = columns(ys)
        slack = y.std() * (0.5 + 5 / y.size**0.5)
        if y.count() >= 10 and abs(y.mean() - float(self.observation_mean)) > slack:
            raise ValueError(
                f"The data's mean is {y.mean():.4g}, far from `observation_mean`, which is not "
                "trained. Set it. If these are prices, pass the differences of their logarithms."
            )

    def initial(self, ctx: Context) -> Normal:
        return Normal(0.0, stationary_scale(self.persistence, self.state_scale))

    def transition(self, x: Float[Array, ""], ctx: Context) -> Normal:
        return revert(x, 0.0, self.persistence, self.state_scale, ctx.dt)

    def observation(self, x: Float[Array, ""], ctx: Context) -> Normal:
        return Normal(self.observation_mean, self.observation_scale * jnp.exp(x / 2))
