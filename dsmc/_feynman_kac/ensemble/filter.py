from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._core.checks import check_number
from ..._core.context import Context
from ..._core.particles import Particles, one_particle
from ..._core.supports import has_discrete, map_supports
from ..._distributions import trees
from ..._distributions.gaussians import Gaussian, as_gaussian, flatten, unflatten
from ..._numerics import random
from ..._numerics.score import derivative_only, refusal
from ..base import AbstractFeynmanKac, CloudMove, Move
from ..bootstrap import Bootstrap
from ..exact import root_of_present
from ..missing import observation_context
from ..state_space import AbstractStateSpaceModel, blank_state, draw_state, method_name
from ..supports import state_supports
from .localisation import Localisation
from .update import Readings, adapt, update

# Up to this log-inflation, the derivative is exact.
_HEALTHY = 0.1
_NO_WEIGHTS = (
    "`EnsembleKalman` has no weights, so its gradient would miss a jump or a discrete draw of this "
    "model. Make those gradual, or use a particle filter."
)


class EnsembleKalman(AbstractFeynmanKac):
    """The ensemble Kalman filter, for states that are too large for any particle filter.

    It moves the particles, here called *members*, by the model's transition. Then, in place of
    weighting and resampling them, it shifts them towards the observation by a deterministic
    square-root Kalman update. A few dozen members can follow a state of thousands of elements.

    The update treats the members as Gaussian, so **the likelihood is approximate**, however many
    there are, unless the model is linear and Gaussian. It cannot hold several modes.

    The state must be real-valued, and the transition may be any simulator. The observation must be
    a `Normal`, a `MultivariateNormal` or a PyTree of those, around any function of the state. The
    filter does not smooth, and it uses no resampler.

    From Evensen (1994), and Whitaker and Hamill (2002).

    **Arguments:**

    - `model`: a state-space model, with no `after_observation`.
    - `inflation`: a factor on the members' spread before each update, which makes up for their
        small number. By default it adapts itself to the prediction errors, and tends to 1 as the
        members grow in number. While it is large, as under a wrong model, the derivative that
        passes to later steps is damped.
    - `localisation`: a [`dsmc.Localisation`][], for fewer members than the model has unstable
        directions. Time and memory are then linear in the sizes of the state and the observation.
    """

    model: AbstractStateSpaceModel
    inflation: float | None = eqx.field(default=None, static=True)
    localisation: Localisation | None = None
    _least_size: int = eqx.field(default=0, kw_only=True, static=True, repr=False)
    keeps_likelihood = True
    is_approximate = True
    needs_resampling = False

    def __check_init__(self):
        if not isinstance(self.model, AbstractStateSpaceModel) or self.model.has_after_observation:
            raise TypeError(
                "`EnsembleKalman` takes a `dsmc.AbstractStateSpaceModel` with no "
                f"`after_observation`, and `{type(self.model).__name__}` is not one."
            )
        if self.inflation is not None:
            check_number("inflation", self.inflation, 1, ends="[)")
        if not isinstance(self.localisation, Localisation | None):
            raise TypeError("`localisation` must be a `dsmc.Localisation`.")

    @property
    def sampler_parts(self) -> list[PyTree]:
        return [self.localisation]

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        _refuse("move one member alone")

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        _refuse("move one member alone")

    def log_observation(self, x: PyTree, y: PyTree, ctx: Context) -> Float[Array, ""]:
        _refuse("be tempered")

    def backward(self, x: PyTree, later: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        _refuse("smooth")

    # A member is a pair: the model's state, and the inflation's memory, which they all share.
    def init_unobserved(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        if num_particles < 2:
            raise ValueError("`EnsembleKalman` needs a `num_particles` of at least 2.")
        if len(flatten(blank_state(self.model, ctx))) < self._least_size:
            raise TypeError("The state is small enough for particles.")
        return self._move((None, jnp.zeros((num_particles, 2), ctx.time.dtype)), ctx, key)

    def init_cloud(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        return self._observe(*self.init_unobserved(y, ctx, num_particles, key=key), y, ctx)

    def step_cloud(
        self,
        ancestors: Particles,
        previous: Particles,
        y: PyTree,
        ctx: Context,
        *,
        key: PRNGKeyArray,
    ) -> CloudMove:
        return self._observe(*self._move(ancestors.values, ctx, key), y, ctx)

    def marginals(self, particles: Particles, *, key: PRNGKeyArray | None) -> Particles:
        support = particles.support and particles.support[:-1]
        return Particles(particles.values[0], particles.log_weights, support)

    def moments(self, particles: Particles) -> tuple[PyTree, PyTree]:
        own, n = self.marginals(particles, key=None), particles.num_particles
        return own.mean, jax.tree.map(lambda x: x * n / (n - 1), own.variance)

    def state_support(self) -> PyTree:
        return super().state_support(), None

    def inferred_support(self, x: PyTree, ctx: Context) -> list:
        return [*Bootstrap(self.model).inferred_support(x[0], ctx), None]

    def _move(self, members: PyTree, ctx: Context, key: PRNGKeyArray) -> CloudMove:
        x, memory = members
        draw = lambda x, key: draw_state(self.model, x, ctx, key)
        x, scores = jax.vmap(draw)(x, random.split(key, len(memory)))
        return (x, memory), jnp.zeros_like(memory[:, 0]) + refusal(scores, _NO_WEIGHTS)

    def _observe(self, members: PyTree, zeros: Array, y: PyTree, ctx: Context) -> CloudMove:
        (x, memory), like = members, blank_state(self.model, ctx)
        supports = state_supports(Bootstrap(self.model), ctx, one_particle(x))
        if has_discrete(supports):
            _refuse("shift a discrete state")
        # The update acts in coordinates in which the members can move freely.
        even = jnp.full_like(zeros, 1 / len(zeros))
        free = map_supports(lambda own, x: own.unconstrain(x, x, even), supports, x)
        rows = jax.vmap(flatten)(free).T
        seen, log_det = self._readings(x, y, observation_context(self.model, like, y, ctx))
        local, sizes = self.localisation, (len(rows), len(seen.values))
        if local is not None and (given := (local.state_size, len(local.neighbours))) != sizes:
            raise ValueError(
                f"`localisation` has {given} positions for the state and the observation, but "
                f"these have {sizes} elements. Give one position for each."
            )
        share = 1.0
        if self.inflation is None:
            log_inflation, remembered = adapt(memory[0].astype(rows.dtype), seen)
            memory = jnp.broadcast_to(remembered.astype(memory.dtype), memory.shape)
            # An ensemble that needs much inflation is chaotic itself, and its derivative explodes.
            share = jnp.exp(jnp.minimum(_HEALTHY - jax.lax.stop_gradient(log_inflation), 0))
        else:
            log_inflation = 2 * jnp.log(jnp.asarray(self.inflation, rows.dtype))
        # The first members are an honest sample, which has lost no spread yet.
        log_inflation = jnp.where(ctx.has_transition, log_inflation, 0)
        rows, log_density = update(rows, seen, log_inflation, local)
        rows = jax.lax.stop_gradient(rows) + share * derivative_only(rows)
        free = jax.vmap(lambda row: unflatten(row, like))(rows.T)
        x = map_supports(lambda own, free, x: own.constrain(free, x, even), supports, free, x)
        return (x, memory), zeros + (log_density - log_det).astype(zeros.dtype)

    @jax.default_matmul_precision("highest")
    def _readings(self, x: PyTree, y: PyTree, ctx: Context) -> tuple[Readings, Float[Array, ""]]:
        """Also the log-determinant of the change that makes the noises independent."""
        method = method_name(self.model, "observation")

        def predict(x: PyTree) -> Gaussian:
            distribution = self.model.observation(x, ctx)
            # Checks the distribution's shape against `y`, with the filter's own errors.
            jax.eval_shape(lambda: trees.log_density_present(distribution, y, method))
            found = as_gaussian(distribution, y, flatten(x).dtype)
            return found or _refuse(f"take `{method}`, which is not a `dsmc.Normal`")

        means, roots = jax.vmap(predict)(x)
        missing = jnp.isnan(values := flatten(y).astype(means.dtype))
        values, predicted = jnp.where(missing, 0, values), jnp.where(missing[:, None], 0, means.T)
        if roots.ndim == 2:
            variances = jnp.mean(jnp.where(roots < 0, jnp.nan, roots) ** 2, axis=0)
            seen = Readings(values, ~missing, jnp.where(missing, 1, variances), predicted)
            return seen, jnp.zeros((), values.dtype)
        if self.localisation is not None:
            _refuse(f"localise `{method}`, whose noises are correlated")
        wide = roots.swapaxes(0, 1).reshape(len(values), -1) / len(roots) ** 0.5
        root = root_of_present(Gaussian(values, wide), missing)
        values, predicted = (jsl.solve_triangular(root, b, lower=True) for b in (values, predicted))
        seen = Readings(values, ~missing, jnp.ones_like(values), predicted)
        return seen, jnp.sum(jnp.log(jnp.diag(root)))


def _refuse(action: str) -> NoReturn:
    raise TypeError(f"`EnsembleKalman` cannot {action}. Use a particle filter for that.")
