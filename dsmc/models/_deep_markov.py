import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._core import loops
from .._core.checks import check_count, check_number
from .._core.context import Context
from .._distributions.base import Distribution
from .._distributions.built_in import Normal
from .._feynman_kac.dropout import dropout
from .._feynman_kac.guided import Guided
from .._feynman_kac.proposals.base import AbstractProposal
from .._feynman_kac.state_space import AbstractStateSpaceModel
from ._checks import Numbers, input_vector
from ._emission import Emission, Kind, gaussian
from ._weights import initialise

State = Float[Array, " d"]


class DeepMarkov(AbstractStateSpaceModel):
    """A deep Markov model: a latent Markov chain whose transition and decoder are neural networks.

    The state starts from N(0, I), and each transition is Gaussian. A multilayer perceptron (MLP)
    gives the transition's scale, a candidate mean, and a gate that mixes the candidate with the
    previous state. A second MLP maps the state to the distribution of the observation. Times must
    be spaced by 1.

    Train it together with its proposal, as `dsmc.fit(model.guided(key=key), ...)`.

    From Krishnan, Shalit and Sontag (2017).

    **Arguments:**

    - `dropout`: the dropout rate during training, applied to the proposal's encoding of the series.
    - The other arguments are as in [`VRNN`][dsmc.models.VRNN].
    """

    dynamics: eqx.nn.MLP
    decoder: eqx.nn.MLP
    emission: Emission
    dropout: float = eqx.field(static=True)
    needs_unit_steps = True

    def __init__(
        self,
        observation_size: int,
        *,
        observations: Kind = "real",
        latent_size: int = 16,
        width: int = 64,
        input_size: int = 0,
        dropout: float = 0.0,
        data_mean: Numbers | None = None,
        data_scale: Numbers = 1.0,
        key: PRNGKeyArray,
    ):
        check_count("latent_size", latent_size)
        check_count("width", width)
        check_count("input_size", input_size, minimum=0)
        check_number("dropout", dropout, 0, 1, "[)")
        self.dropout = dropout
        self.emission = Emission(observations, observation_size, data_mean, data_scale)
        layers = lambda key: (
            eqx.nn.MLP(latent_size + input_size, 3 * latent_size, width, 1, key=key),
            eqx.nn.MLP(latent_size, self.emission.num_outputs, width, 1, key=key),
        )
        self.dynamics, self.decoder = initialise(layers, key)

    def guided(self, *, key: PRNGKeyArray) -> Guided:
        """Wraps the model in [`dsmc.Guided`][], with a new, untrained `DeepMarkovProposal`."""
        return Guided(self, DeepMarkovProposal(self, key=key))

    def check_data(self, ys: PyTree) -> None:
        self.emission.check_data(ys)

    def initial(self, ctx: Context) -> Normal:
        return Normal(jnp.zeros(self.decoder.in_size, self.emission.data_mean.dtype), 1.0)

    def transition(self, x: State, ctx: Context) -> Normal:
        inputs = input_vector(ctx, int(self.dynamics.in_size) - len(x), "input_size")
        gate, rest = jnp.split(self.dynamics(jnp.concatenate([x, inputs])), [len(x)])
        step = gaussian(rest)
        return Normal(x + jax.nn.sigmoid(gate) * (step.loc - x), step.scale)

    def observation(self, x: State, ctx: Context) -> Distribution:
        return self.emission(self.decoder(x))


class DeepMarkovProposal(AbstractProposal):
    """A proposal for [`DeepMarkov`][dsmc.models.DeepMarkov] that sees all future observations.

    A gated recurrent unit (GRU) reads the series backwards before the filter starts, so its output
    at each step summarises the observations from that step on. An MLP uses that summary to shift
    and rescale the model's own transition. `DeepMarkov.guided` builds one for you.

    **Arguments:**

    - `model`: the model to build it for. Only its sizes are used.
    - `key`: for the random initialisation of the networks.
    """

    encoder: eqx.nn.GRUCell
    combiner: eqx.nn.MLP
    handles_missing = True

    def __init__(self, model: DeepMarkov, *, key: PRNGKeyArray):
        size, width = int(model.decoder.in_size), model.decoder.width_size
        layers = lambda key: (
            eqx.nn.GRUCell(len(model.emission.data_mean), width, key=key),
            eqx.nn.MLP(size + width, 2 * size, width, 1, key=key),
        )
        self.encoder, self.combiner = initialise(layers, key)

    def preview_series(
        self, model: DeepMarkov, ys: Array, contexts: Context, length: Int[Array, ""]
    ) -> Float[Array, "time width"]:
        def read(summary: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            y, is_real = row
            summary = jnp.where(is_real, self.encoder(model.emission.features(y), summary), 0)
            return summary, summary

        blank = jnp.zeros(self.encoder.hidden_size, model.emission.data_mean.dtype)
        rows = ys, contexts.index < length
        return loops.scan(read, loops.varying_with(blank, self), rows, reverse=True)[1]

    def propose(
        self, model: DeepMarkov, prior: Normal, x: State | None, y: Array, ctx: Context
    ) -> Normal:
        summary = dropout(ctx.preview(self), model.dropout, ctx, "summary")
        own = gaussian(self.combiner(jnp.concatenate([jnp.asarray(prior.loc), summary])))
        return Normal(prior.loc + prior.scale * own.loc, prior.scale * own.scale)
