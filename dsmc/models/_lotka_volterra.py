import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.bijections import Positive
from .._core.checks import check_count
from .._core.context import Context
from .._core.parameters import parameter
from .._distributions.built_in import LogNormal, Normal
from .._feynman_kac.state_space import AbstractStateSpaceModel
from ._checks import check_parameters

# Far above any population, and low enough that a stray particle's square fits in float32.
_LARGEST_LOG = 35.0


class LotkaVolterra(AbstractStateSpaceModel):
    """The Lotka–Volterra predator–prey model, with noisy dynamics and observations.

    Prey u and predators v follow du/dt = (α − βv)u and dv/dt = (δu − γ)v. The state is (log u, log
    v), so the populations stay positive under any resampler. Each transition solves these
    equations, and then adds Gaussian noise to the state, with a variance proportional to the
    elapsed time. Times may be unevenly spaced.

    An observation is the pair (prey, predators), with log-normal noise, so both must be positive.

    **Arguments:**

    - `prey_growth`, `predation`, `predator_death`, `predator_growth`: α, β, γ and δ, in that order.
    - `state_scale`: the standard deviation of the noise in each log-population, over one unit of
        time.
    - `observation_scale`: the standard deviation of the noise in the logarithm of an observation.
    - `initial_populations`: the medians of the initial prey and predator populations.
    - `initial_scale`: the standard deviation of the initial log-populations. It is not trained.
    - `num_substeps`: the number of leapfrog steps between two observations. Use enough to give at
        least 20 in each population cycle.
    """

    prey_growth: Float[Array, ""] = parameter(Positive(), default=0.5)
    predation: Float[Array, ""] = parameter(Positive(), default=0.02)
    predator_death: Float[Array, ""] = parameter(Positive(), default=0.5)
    predator_growth: Float[Array, ""] = parameter(Positive(), default=0.02)
    state_scale: Float[Array, ""] = parameter(Positive(), default=0.3)
    observation_scale: Float[Array, ""] = parameter(Positive(), default=0.3)
    initial_populations: Float[Array, " 2"] = parameter(Positive(), default=(10.0, 10.0))
    initial_scale: Float[Array, ""] = parameter(Positive(), frozen=True, default=0.5)
    num_substeps: int = eqx.field(static=True, default=8)

    def __check_init__(self):
        check_count("num_substeps", self.num_substeps)
        check_parameters(self, ["initial_scale"], initial_populations=(2,))

    def initial(self, ctx: Context) -> Normal:
        return Normal(jnp.log(self.initial_populations), self.initial_scale)

    def transition(self, x: Float[Array, " 2"], ctx: Context) -> Normal:
        h = ctx.dt / self.num_substeps
        size = lambda log: jnp.exp(jnp.minimum(log, _LARGEST_LOG))

        # In logarithms the system is Hamiltonian, so leapfrog steps keep its cycles closed.
        def leapfrog(logs: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            prey, predators = logs
            prey += h / 2 * (self.prey_growth - self.predation * size(predators))
            predators += h * (self.predator_growth * size(prey) - self.predator_death)
            prey += h / 2 * (self.prey_growth - self.predation * size(predators))
            return (prey.astype(x.dtype), predators.astype(x.dtype)), None

        logs, _ = jax.lax.scan(leapfrog, (x[0], x[1]), length=self.num_substeps)
        return Normal(jnp.stack(logs), self.state_scale * jnp.sqrt(ctx.dt))

    def observation(self, x: Float[Array, " 2"], ctx: Context) -> LogNormal:
        return LogNormal(x, self.observation_scale)
