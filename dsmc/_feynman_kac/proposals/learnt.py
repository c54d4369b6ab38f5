import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._core.checks import Count, check_count, typechecked
from ..._core.parameters import parameter
from ..._core.series import as_arrays, float_dtype, make_contexts, series_length
from ..._distributions import trees
from ..._distributions.gaussians import Gaussian, flatten
from ..._numerics import random
from ..._numerics.attention import matmul
from ..state_space import AbstractStateSpaceModel, method_name
from .linearised import AbstractSteeringProposal, Linearised, Observe, Steering, linearise


class _Head(eqx.Module):
    """Gives a Gaussian for the move's noise. It starts as the standard one."""

    hidden: eqx.nn.Linear
    output: Float[Array, "shift_and_stretch width"]
    gain: Float[Array, "d m"]
    log_scale: Float[Array, " d"]
    shear: Float[Array, "d d"]

    def __init__(self, d: int, m: int, width: int, dtype: jnp.dtype, *, key: PRNGKeyArray):
        self.hidden = eqx.nn.Linear(d + 3 * m, width, dtype=dtype, key=key)
        self.output = jnp.zeros((2 * d, width), dtype)
        self.gain = jnp.zeros((d, m), dtype)
        self.log_scale = jnp.zeros(d, dtype)
        self.shear = jnp.zeros((d, d), dtype)

    def __call__(self, surprise: Float[Array, " m"], features: Array, seen: Array) -> Steering:
        hidden = jnp.tanh(self.hidden(features))
        # Adam moves every weight alike, so an undivided sum would drown the linear part.
        shift, stretch = jnp.split(self.output @ hidden / len(hidden), 2)
        shift = seen * (shift + self.gain @ surprise)
        log_scale = seen * (stretch + self.log_scale)
        mix = jnp.eye(len(shift), dtype=shift.dtype) + seen * jnp.tril(self.shear, -1)
        unmix = lambda v: jsl.solve_triangular(mix, v, lower=True, unit_diagonal=True)
        return Steering(
            lambda draw: shift + matmul(mix, jnp.exp(log_scale) * draw),
            lambda noise: (jnp.exp(-log_scale) * unmix(noise - shift), jnp.sum(log_scale)),
        )


class LearntGaussianProposal(AbstractSteeringProposal):
    """A neural-network proposal that is trained together with the model.

    Pass `Guided(model, proposal)` to [`dsmc.fit`][]. The model's initial distribution and
    transition must be Gaussian, and the observation may have any distribution. The proposal starts
    out equal to the model's transition. It learns to change the mean, scale and correlations of the
    transition's noise, given the transition's mean, the observation, and which of its elements are
    missing.

    The network is trained by the path derivative alone (Roeder, Wu and Duvenaud, 2017), whose
    signal does not fade as the number of particles grows. That is not the exact derivative of the
    estimate at a fixed key, so use a stochastic optimiser such as Adam, and not L-BFGS. Inside
    [`dsmc.Marginal`][], the network gets no gradient.

    This is variational SMC (Naesseth, Linderman, Ranganath and Blei, 2018).

    **Arguments:**

    - `model`, `ys`, `inputs`: as in [`dsmc.smc`][]. They are used only to set the network's sizes
        and to standardise its inputs.
    - `width`: the size of the hidden layer.
    - `key`: for the random initialisation of the network.
    """

    first: _Head
    later: _Head
    # The mean and standard deviation of the initial state, then of the observations.
    centre: Float[Array, " elements"] = parameter(frozen=True)
    unit: Float[Array, " elements"] = parameter(frozen=True)

    def __init__(
        self,
        model: AbstractStateSpaceModel,
        ys: PyTree,
        *,
        inputs: PyTree = None,
        width: Count = 16,
        key: PRNGKeyArray,
    ):
        check_count("width", width)
        draw_key, first_key, later_key = random.split(key, 3)
        states, observations = _examples(model, ys, inputs, draw_key)
        sizes = states.shape[1], observations.shape[1], int(width), states.dtype
        self.first, self.later = _Head(*sizes, key=first_key), _Head(*sizes, key=later_key)
        both = states, observations
        self.centre = jnp.nan_to_num(jnp.concatenate([jnp.nanmean(x, axis=0) for x in both]))
        unit = jnp.concatenate([jnp.nanstd(x, axis=0) for x in both])
        self.unit = jnp.where(unit > 0, unit, 1)

    def _steer(
        self, prior: Gaussian, observe: Observe, y: PyTree, method: str, is_first: bool
    ) -> Steering:
        linear = linearise(prior, observe, y)
        dtype = self.centre.dtype
        y = flatten(y).astype(dtype)
        head = self.first if is_first else self.later
        if head.gain.shape != (len(prior.loc), len(y)):
            raise ValueError(
                f"The proposal was built for states and observations of sizes {head.gain.shape}, "
                f"not {len(prior.loc), len(y)}. Build it from this model and these observations."
            )
        missing = jnp.isnan(y)
        raw = jnp.concatenate(
            [prior.loc.astype(dtype), jnp.where(missing, self.centre[-len(y) :], y)]
        )
        standard = (raw - self.centre) / self.unit
        surprise = standard[-len(y) :] if linear is None else _surprise(linear).astype(dtype)
        features = [jnp.arcsinh(standard), jnp.arcsinh(surprise), missing.astype(dtype)]
        # With nothing observed, the model's own distribution is the best proposal.
        given = surprise, jnp.concatenate(features), jnp.any(~missing).astype(dtype)
        # The head's weights act through the draw alone. Their part in its density would cancel
        # all but 1 / N of the signal, and leave noise that does not vanish at the optimum.
        return jax.lax.stop_gradient(head)(*given)._replace(forward=head(*given).forward)


def _surprise(linear: Linearised) -> Float[Array, " m"]:
    """The residual in its own standard deviations, in which the best gain is of order 1."""
    error = linear.error.root.reshape(len(linear.residual), -1)
    return linear.residual / jnp.sqrt(jnp.sum(linear.slope**2, axis=1) + jnp.sum(error**2, axis=1))


@typechecked
def _examples(
    model: AbstractStateSpaceModel, ys: PyTree, inputs: PyTree, key: PRNGKeyArray
) -> tuple[Float[Array, "draws d"], Float[Array, "time m"]]:
    """Flattened initial states and observations."""
    ys = as_arrays("ys", ys)
    contexts = make_contexts(series_length("ys", ys), None, inputs, float_dtype(model, ys))
    distribution = model.initial(jax.tree.map(lambda x: x[0], contexts))
    draw = lambda key: flatten(trees.sample(distribution, key, method_name(model, "initial")))
    states = jax.vmap(draw)(random.split(key, 64))
    return states, jax.vmap(flatten)(ys).astype(states.dtype)
