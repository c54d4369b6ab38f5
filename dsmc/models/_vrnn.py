import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.checks import check_count, check_number
from .._core.context import Context
from .._distributions.base import Distribution
from .._distributions.built_in import Normal, PointMass
from .._feynman_kac.dropout import dropout
from .._feynman_kac.guided import Guided
from .._feynman_kac.proposals.base import AbstractProposal
from .._feynman_kac.state_space import AbstractStateSpaceModel
from ._checks import Numbers, input_vector
from ._emission import Emission, Kind, gaussian
from ._weights import initialise

State = dict[str, Float[Array, "..."]]


class VRNN(AbstractStateSpaceModel):
    """A variational recurrent neural network, which has a latent variable at each step.

    The state is a dict with a deterministic `"memory"` h and a random `"latent"` z. At each step, z
    is drawn from a Gaussian that depends on h, and the observation y is drawn given both. A gated
    recurrent unit (GRU) then updates h from z and y. Times must be spaced by 1.

    Train it together with its proposal, as `dsmc.fit(model.guided(key=key), ...)`.

    From Chung, Kastner, Dinh, Goel, Courville and Bengio (2015).

    **Arguments:**

    - `observation_size`, `input_size`: the lengths of the observation and of the inputs.
    - `observations`: the kind of data. `"binary"` uses a Bernoulli distribution, `"count"` a
        Poisson, and `"real"` a Gaussian.
    - `latent_size`, `memory_size`: the lengths of z and h.
    - `width`: the size of the single hidden layer in each multilayer perceptron.
    - `dropout`: the dropout rate during training. It applies to the embedding of y that the GRU
        receives, and to the copy of h that the decoder receives.
    - `data_mean`, `data_scale`: the approximate mean of the data and, for real data, their standard
        deviation. They are not trained.
    - `key`: for the random initialisation of the networks.
    """

    prior: eqx.nn.MLP
    decoder: eqx.nn.MLP
    embedding: eqx.nn.Linear
    cell: eqx.nn.GRUCell
    emission: Emission
    dropout: float = eqx.field(static=True)
    needs_unit_steps = True

    def __init__(
        self,
        observation_size: int,
        *,
        observations: Kind = "real",
        latent_size: int = 16,
        memory_size: int = 64,
        width: int = 64,
        input_size: int = 0,
        dropout: float = 0.0,
        data_mean: Numbers | None = None,
        data_scale: Numbers = 1.0,
        key: PRNGKeyArray,
    ):
        check_count("latent_size", latent_size)
        check_count("memory_size", memory_size)
        check_count("width", width)
        check_count("input_size", input_size, minimum=0)
        check_number("dropout", dropout, 0, 1, "[)")
        self.dropout = dropout
        self.emission = Emission(observations, observation_size, data_mean, data_scale)
        known, outputs = memory_size + input_size, self.emission.num_outputs
        layers = lambda key: (
            eqx.nn.MLP(known, 2 * latent_size, width, 1, key=key),
            eqx.nn.MLP(known + latent_size, outputs, width, 1, key=key),
            eqx.nn.Linear(observation_size, width, key=key),
            eqx.nn.GRUCell(width + latent_size + input_size, memory_size, key=key),
        )
        self.prior, self.decoder, self.embedding, self.cell = initialise(layers, key)

    def guided(self, *, key: PRNGKeyArray) -> Guided:
        """Wraps the model in [`dsmc.Guided`][], with a new, untrained `VRNNProposal`."""
        return Guided(self, VRNNProposal(self, key=key))

    def check_data(self, ys: PyTree) -> None:
        self.emission.check_data(ys)

    def initial(self, ctx: Context) -> Distribution:
        memory = jnp.zeros(self.cell.hidden_size, self.cell.weight_hh.dtype)
        return self.transition({"memory": memory}, ctx)

    def transition(self, x: State, ctx: Context) -> Distribution:
        latent = gaussian(self.prior(self.with_inputs(ctx, x["memory"])))
        return {"memory": PointMass(x["memory"]), "latent": latent}

    def observation(self, x: State, ctx: Context) -> Distribution:
        memory = dropout(x["memory"], self.dropout, ctx, "memory")
        return self.emission(self.decoder(self.with_inputs(ctx, memory, x["latent"])))

    def after_observation(self, x: State, y: Array, ctx: Context) -> State:
        seen = dropout(self.embed(y), self.dropout, ctx, "observation")
        return x | {"memory": self.cell(self.with_inputs(ctx, seen, x["latent"]), x["memory"])}

    def embed(self, y: Array) -> Float[Array, " width"]:
        return jax.nn.relu(self.embedding(self.emission.features(y)))

    def with_inputs(self, ctx: Context, *vectors: Array) -> Array:
        size = int(self.prior.in_size) - self.cell.hidden_size
        return jnp.concatenate([*vectors, input_vector(ctx, size, "input_size")])


class VRNNProposal(AbstractProposal):
    """A proposal for the latent variable of a [`VRNN`][dsmc.models.VRNN], given the observation.

    A multilayer perceptron reads the memory and the model's own embedding of the observation, and
    shifts and rescales the latent variable's prior. `VRNN.guided` builds one for you.

    **Arguments:**

    - `model`: the model to build it for. Only its sizes are used.
    - `key`: for the random initialisation of the network.
    """

    network: eqx.nn.MLP
    handles_missing = True

    def __init__(self, model: VRNN, *, key: PRNGKeyArray):
        size, width = int(model.prior.in_size), model.prior.width_size
        network = lambda key: eqx.nn.MLP(size + width, model.prior.out_size, width, 1, key=key)
        self.network = initialise(network, key)

    def propose(
        self, model: VRNN, prior: dict, x: State | None, y: Array, ctx: Context
    ) -> Distribution:
        own = gaussian(self.network(model.with_inputs(ctx, prior["memory"].value, model.embed(y))))
        latent = prior["latent"]
        return {"latent": Normal(latent.loc + latent.scale * own.loc, latent.scale * own.scale)}
