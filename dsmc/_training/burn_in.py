"""Whether a window's `burn_in` lets the filter forget that it started from the initial state."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._feynman_kac.base import unwrap
from .._inference import kalman
from .._inference.settings import Filter
from .._inference.smc import solve
from .._numerics.compiling import call_small
from .._resampling.classical import SystematicResampler
from .data import Runs
from .likelihood import KalmanLikelihood, ParticleLikelihood
from .objective import Objective
from .parameters import Free
from .result import FitWarning

_NUM_WINDOWS, _NUM_PARTICLES = 8, 128
# A state that is this many times as far from a settled filter's as another settled one's is.
_TOO_FAR = 2.0


def check_burn_in(objective: Objective, free: Free) -> FitWarning | None:
    """Compares states, since a fit learns to make the likelihood ignore what windows get wrong."""
    batching, longest = objective.batching, objective.data.longest
    can_filter = isinstance(objective.likelihood, ParticleLikelihood | KalmanLikelihood)
    if (
        not (can_filter and batching.window)
        or batching.carry_state
        or longest < 2 * batching.window
    ):
        return None
    lead = min(3 * batching.window, (longest - batching.window) // 2)
    starts = np.linspace(lead, longest - batching.window, _NUM_WINDOWS, dtype=np.int32)
    leads = np.repeat(np.array([0, lead, lead], np.int32), _NUM_WINDOWS)
    moments = call_small(_first_scored, objective, free, np.tile(starts, 3) - leads, leads, lead)
    means, variances = (np.asarray(x, float).reshape(3, _NUM_WINDOWS, -1) for x in moments)
    # The mean squared distance between draws from two filters, with a floor for rounding.
    distances = (means[:2] - means[2]) ** 2 + variances[:2] + variances[2] + 1e-10 * means[2] ** 2
    short, settled = np.median(distances, axis=1)
    ratios = np.sqrt(short / np.maximum(settled, 1e-30))
    if not (ratios > _TOO_FAR).any():
        return None
    return FitWarning(
        f"`burn_in` = {batching.burn_in} is too short for the model to forget its start. At a "
        f"window's first scored row, the state's error is {np.nanmax(ratios):.2g} times that of a "
        f"filter that began {lead} rows earlier. So the fit may learn the wrong dynamics.",
        "Leave out `burn_in` and `carry_state`, so that the windows carry their state.",
    )


@eqx.filter_jit
def _first_scored(
    objective: Objective,
    free: Free,
    starts: Int[Array, " runs"],
    leads: Int[Array, " runs"],
    longest_lead: int,
) -> tuple[Float[Array, "runs d"], Float[Array, "runs d"]]:
    """The state's mean and variance at the end of the burn-in, on the longest series."""
    series, burn_in = jnp.argmax(objective.data.lengths), objective.batching.burn_in
    model = objective.model(free, series)

    def one(start: Array, lead: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        run = Runs(series, start, start, start, jnp.ones(()))
        ys, contexts, _ = objective.data.cut(run, longest_lead + burn_in + 1)
        if isinstance(objective.likelihood, KalmanLikelihood):
            found = kalman.solve(unwrap(model), ys, contexts, False)  # pyright: ignore[reportArgumentType]
        else:
            pf = Filter(model, _NUM_PARTICLES, SystematicResampler(), 0.5, None)
            found, *_ = solve(pf, ys, contexts, None, key, False, False)
        flat = lambda tree: ravel_pytree(jax.tree.map(lambda x: x[lead + burn_in], tree))[0]
        return flat(found.mean), flat(found.variance)

    return jax.vmap(one)(starts, leads, jr.split(objective.key, len(starts)))
