from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._distributions.base import Distribution
from ..._distributions.built_in import LogNormal, Normal, StudentT
from ..._distributions.discrete import NegativeBinomial, Poisson
from ..._distributions.gaussians import Gaussian, flatten
from ..._distributions.trees import is_distribution
from ..._numerics.attention import matmul
from .linearised import AbstractSteeringProposal, Observe, Steering

# From an element, its predicted location and that one's standard deviation, and the distribution's
# other parameters: the location's posterior mean and standard deviation, in units of its prior.
_Posterior = Callable[..., tuple[Array, Array]]
_LOG_PRECISIONS = np.arange(-16, 3, 0.75)
_NEWTON_STEPS = 4


class LaplaceProposal(AbstractSteeringProposal):
    """A proposal for a Gaussian transition, when the observations are counts or have outliers.

    Use it as `Guided(model, LaplaceProposal())`. It has no parameters. The observation distribution
    may be `Poisson`, `NegativeBinomial`, `StudentT`, `Normal`, `LogNormal`, or a PyTree of those.

    It approximates the distribution of the new state given the observation. First it linearises the
    observation's location in the state, or for a count the logarithm of its mean. For a count, it
    then makes a Laplace approximation. For a Student's t observation, whose posterior may have two
    modes, it finds the mean and variance by quadrature. Last, it makes the tails heavier than a
    Gaussian's, to guard against very large weights.

    Missing elements are ignored. The elements of an observation are processed one at a time, so it
    is best for observations with only a few.
    """

    def _steer(
        self, prior: Gaussian, observe: Observe, y: PyTree, method: str, is_first: bool
    ) -> Steering:
        y, posteriors = jax.tree.map(lambda y: y.astype(prior.loc.dtype), y), []

        def locate(noise: Array) -> tuple[Array, tuple[Array, list]]:
            rows = self._elements(observe(noise), y, method)
            posteriors[:] = [row[0] for row in rows]
            locations = jnp.stack([row[2] for row in rows])
            return locations, (locations, [row[1:] for row in rows])

        slopes, (locations, rows) = jax.jacrev(locate, has_aux=True)(jnp.zeros_like(prior.loc))
        missing, parts = jnp.isnan(flatten(y)), []
        slopes = jnp.where(missing[:, None], 0, slopes)
        for i, (posterior, (value, _, *others)) in enumerate(zip(posteriors, rows, strict=True)):
            unmoved = jnp.all(slopes[i] == 0)
            sd = jnp.sqrt(jnp.where(unmoved, 1, jnp.sum(slopes[i] ** 2)))
            known = (jnp.where(unmoved, 1, x) for x in (value, locations[i], sd, *others))
            direction, (shift, scale) = slopes[i] / sd, posterior(*known)
            parts.append((direction, shift, jnp.where(unmoved, 1, scale)))
            along = matmul(slopes, direction)
            locations, slopes = (
                locations + shift * along,
                slopes + jnp.outer(along, direction) * (scale - 1),
            )
        return _in_turn(parts)

    def _elements(self, distribution: Distribution, y: PyTree, method: str) -> list[tuple]:
        """For each element: its `_Posterior`, its value, its location and the other parameters."""
        parts, structure = jax.tree.flatten(distribution, is_leaf=is_distribution)
        families = list(map(_family, parts, jax.tree.leaves(y)))
        if structure != jax.tree.structure(y) or not all(families):
            raise TypeError(
                f"`LaplaceProposal` needs `{method}` to return "
                "`Poisson`, `NegativeBinomial`, `StudentT`, `Normal` or `LogNormal`. For any other "
                "distribution, use `dsmc.LearntGaussianProposal` or a proposal of your own."
            )
        rows = []
        for posterior, value, *parameters in families:
            arrays = jnp.broadcast_arrays(value, *(jnp.asarray(x, value.dtype) for x in parameters))
            rows += [(posterior, *(x.ravel()[i] for x in arrays)) for i in range(value.size)]
        return rows


def _family(part: Distribution, y: Array) -> tuple:
    # The floor keeps a mean of 0 from spoiling the gradient.
    log = lambda mean: jnp.log(jnp.maximum(jnp.asarray(mean, y.dtype), 1e-20))
    if isinstance(part, Poisson):
        return _count, y, log(part.rate) if part.log_rate is None else part.log_rate, 0.0
    if isinstance(part, NegativeBinomial):
        return _count, y, log(part.mean), 1 / part.concentration
    if isinstance(part, StudentT):
        return _student_t, y, part.loc, part.scale, part.df
    if isinstance(part, Normal | LogNormal):
        return _normal, y if isinstance(part, Normal) else log(y), part.loc, part.scale
    return ()


def _normal(y: Array, location: Array, sd: Array, scale: Array) -> tuple[Array, Array]:
    total = sd**2 + scale**2
    return sd * (y - location) / total, scale / jnp.sqrt(total)


def _student_t(
    y: Array, location: Array, sd: Array, scale: Array, df: Array
) -> tuple[Array, Array]:
    """A Student-t error is a Gaussian one whose precision is Gamma(df / 2, df / 2)."""
    y, location, sd, scale, df = (x[None] for x in (y, location, sd, scale, df))
    logs = jnp.asarray(_LOG_PRECISIONS, y.dtype)
    scales = scale * jnp.exp(-logs / 2)
    total = sd**2 + scales**2
    logits = df * (logs - jnp.exp(logs)) - jnp.log(total) - (y - location) ** 2 / total
    weights, (shifts, narrowed) = jax.nn.softmax(logits / 2), _normal(y, location, sd, scales)
    shift = matmul(weights, shifts)
    return shift, jnp.sqrt(matmul(weights, narrowed**2 + (shifts - shift) ** 2))


def _count(y: Array, log_mean: Array, sd: Array, dispersion: Array) -> tuple[Array, Array]:
    """Newton's method, from a Gaussian fit to log y. The variance is mean + `dispersion` mean²."""
    start = jnp.maximum(y, 0) + 0.5
    shift, scale = _normal(jnp.log(start), log_mean, sd, jnp.sqrt(1 / start + dispersion))
    for _ in range(_NEWTON_STEPS):
        mean = jnp.exp(jnp.minimum(log_mean + sd * shift, 40))
        excess = 1 + dispersion * mean
        precision = 1 + sd**2 * mean / excess * (1 + dispersion * y) / excess
        step = (sd * (y - mean) / excess - shift) / precision
        # Bounded, since the mean is exponential in it.
        shift, scale = shift + jnp.tanh(sd * step / 2) * 2 / sd, jax.lax.rsqrt(precision)
    return shift, scale


def _in_turn(parts: list[tuple[Float[Array, " d"], Array, Array]]) -> Steering:
    """Along each direction, z becomes shift + scale sinh(kz) / k. A scale of 1 has k near 0."""
    tails = [0.01 + 0.4 * (1 - scale**2) ** 2 / (1 + scale**4) for _, _, scale in parts]

    def forward(z: Array) -> Array:
        for (direction, shift, scale), k in zip(parts[::-1], tails[::-1], strict=True):
            along = matmul(direction, z)
            z = z + direction * (shift + scale * jnp.sinh(k * along) / k - along)
        return z

    def inverse(z: Array) -> tuple[Array, Array]:
        log_det = jnp.zeros((), z.dtype)
        for (direction, shift, scale), k in zip(parts, tails, strict=True):
            along = matmul(direction, z)
            stretched = k * (along - shift) / scale
            z = z + direction * (jnp.arcsinh(stretched) / k - along)
            log_det += jnp.log(scale) + jnp.log1p(stretched**2) / 2
        return z, log_det

    return Steering(forward, inverse)
