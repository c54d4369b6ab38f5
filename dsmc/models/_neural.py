import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.bijections import Interval, Positive
from .._core.checks import check_count
from .._core.context import Context
from .._core.parameters import parameter
from .._distributions.built_in import Normal
from .._feynman_kac.state_space import AbstractStateSpaceModel
from ._checks import Numbers, as_vector, check_parameters, check_scale, input_vector
from ._reverting import revert


class NeuralStateSpace(AbstractStateSpaceModel):
    """A state-space model whose dynamics f and decoder g are multilayer perceptrons.

    The state starts from N(0, I). Over one unit of time it moves to x′ = φx + (1 − φ) f(x,
    inputs) + N(0, σ²). With at least one hidden layer f is bounded, so the state cannot diverge,
    whatever the weights. An observation is `data_mean + data_scale * (g(x) + noise)`.

    Times may be unevenly spaced. Over a step of any length, the state follows an Ornstein–Uhlenbeck
    process that reverts towards the value of f at the start of the step. Choose the unit of time so
    that a typical step is about 1.

    **Arguments:**

    - `state_size`, `observation_size`, `input_size`: the lengths of the state, the observation and
        the inputs.
    - `width`, `depth`: the size and the number of the hidden layers in each network.
    - `persistence`, `state_scale`: φ and σ. Each is one number, or one for each element of the
        state.
    - `observation_scale`: the standard deviation of the observation noise, in units of
        `data_scale`.
    - `data_mean`, `data_scale`: the approximate mean and standard deviation of the data, so that
        the networks work with numbers of order 1. They are not trained.
    - `key`: for the random initialisation of the networks. In a config, give `seed` instead.
    """

    dynamics: eqx.nn.MLP
    decoder: eqx.nn.MLP
    persistence: Float[Array, " d"] = parameter(Interval(0.0, 1.0))
    state_scale: Float[Array, " d"] = parameter(Positive())
    observation_scale: Float[Array, " e"] = parameter(Positive())
    data_mean: Float[Array, " e"] = parameter(frozen=True)
    data_scale: Float[Array, " e"] = parameter(Positive(), frozen=True)

    def __init__(
        self,
        *,
        state_size: int = 2,
        observation_size: int = 1,
        input_size: int = 0,
        width: int = 32,
        depth: int = 1,
        persistence: Numbers = 0.5,
        state_scale: Numbers = 0.3,
        observation_scale: Numbers = 0.5,
        data_mean: Numbers = 0.0,
        data_scale: Numbers = 1.0,
        key: PRNGKeyArray,
    ):
        check_count("state_size", state_size)
        check_count("observation_size", observation_size)
        check_count("input_size", input_size, minimum=0)
        check_count("width", width)
        check_count("depth", depth, minimum=0)
        first, second = jr.split(key)
        d, e = state_size, observation_size
        self.dynamics = eqx.nn.MLP(d + input_size, d, width, depth, jnp.tanh, key=first)
        self.decoder = eqx.nn.MLP(d, e, width, depth, jnp.tanh, key=second)
        self.persistence = as_vector(persistence, d)
        self.state_scale = as_vector(state_scale, d)
        self.observation_scale = as_vector(observation_scale, e)
        self.data_mean = as_vector(data_mean, e)
        self.data_scale = as_vector(data_scale, e)

    def __check_init__(self):
        d, e = (int(self.dynamics.out_size),), (int(self.decoder.out_size),)
        check_parameters(
            self, persistence=d, state_scale=d, observation_scale=e, data_mean=e, data_scale=e
        )

    def check_data(self, ys: PyTree) -> None:
        check_scale(ys, self.data_mean, self.data_scale)

    def initial(self, ctx: Context) -> Normal:
        return Normal(jnp.zeros_like(self.state_scale), 1.0)

    def transition(self, x: Float[Array, " d"], ctx: Context) -> Normal:
        inputs = input_vector(ctx, int(self.dynamics.in_size) - len(x), "input_size")
        centre = self.dynamics(jnp.concatenate([x, inputs]))
        return revert(x, centre, self.persistence, self.state_scale, ctx.dt)

    def observation(self, x: Float[Array, " d"], ctx: Context) -> Normal:
        mean = self.data_mean + self.data_scale * self.decoder(x)
        return Normal(mean, self.data_scale * self.observation_scale)
