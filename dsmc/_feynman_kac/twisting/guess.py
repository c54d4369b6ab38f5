"""A Gaussian guess at the whole smoothing distribution, and at what the future says of each state.

A round fits a quadratic to each observation's log-density under the last guess, linearises each
transition, and solves that linear Gaussian model: backwards for the twist, then forwards.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._core import loops
from ..._core.particles import per_particle
from ..._distributions.gaussians import Gaussian
from ..._numerics.fixed_point import NEARLY, iterate
from ..._numerics.roots import safe_sqrt
from .chain import Chain, Row
from .quadratic import Quadratic, fit_quadratic, twist

# Beyond this, a path without noise has run away.
_FARTHEST = 1e9


class Marginals(NamedTuple):
    mean: Float[Array, "states d"]
    covariance: Float[Array, "states d d"]


class Round(NamedTuple):
    """For each state, quadratics for the log-density of its observation, and of all from it on.

    `fit` is the observations' true log-density at the means that the round started from.
    """

    now: Quadratic
    ahead: Quadratic
    marginals: Marginals
    fit: Float[Array, ""]


def search(chain: Chain) -> tuple[Marginals, Quadratic, Bool[Array, ""]]:
    """The guess that a round leaves unchanged, its twist, and whether one was found."""
    path = _path_without_noise(chain)
    start = Marginals(path, jnp.zeros((*path.shape, path.shape[1]), path.dtype))
    # The most probable path fits at least as well as this one. A step that lands far lower has
    # overshot, as Newton's method does on a large count.
    fits = jax.vmap(chain.log_observation)(path[chain.lead :], chain.rows())
    fit = jnp.sum(fits, where=chain.is_real[chain.lead :])
    lowest = jnp.nan_to_num(fit - jnp.abs(fit) / 4 - 4 * path.size, nan=-jnp.inf)

    def round_(old: PyTree) -> tuple[PyTree, Array]:
        found = improve(chain, old[0])
        change = jnp.where(found.fit < lowest, jnp.inf, _change(old[0], found.marginals))
        return (found.marginals, found.ahead), change

    flat = Quadratic(path, jnp.zeros_like(path), start.covariance)
    (marginals, ahead), change = iterate(round_, (start, flat))
    return marginals, ahead, change < NEARLY


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def improve(chain: Chain, old: Marginals) -> Round:
    real, seen = chain.is_real, slice(chain.lead, None)
    only_real = lambda x: jnp.where(per_particle(real, x), x, 0)
    fit_row = lambda row, *at: fit_quadratic(lambda x: chain.log_observation(x, row), *at)
    now, fits = jax.vmap(fit_row)(chain.rows(), old.mean[seen], old.covariance[seen])
    padded = lambda x: only_real(jnp.pad(x, [(chain.lead, 0)] + [(0, 0)] * (x.ndim - 1)))
    now = Quadratic(old.mean, padded(now.slope), padded(now.curvature))

    def linearise(x: Array, left: Row, entered: Row) -> tuple[Array, Array, Array]:
        both = lambda x: (lambda found: (found.loc, found))(chain.transition(x, left, entered))
        matrix, move = jax.jacfwd(both, has_aux=True)(x)
        return move.loc, matrix, move.root_matrix

    initial = chain.initial_moments()
    first = initial.loc, jnp.zeros_like(initial.root_matrix), initial.root_matrix
    loc, matrix, root = _prepend(first, jax.vmap(linearise)(old.mean[:-1], *chain.moves()))
    moves = jax.tree.map(only_real, (loc - old.mean, matrix, root))

    nothing = jnp.zeros_like(now.slope[0]), jnp.zeros_like(now.curvature[0])
    _, (ahead, steered) = loops.scan(_step_back, nothing, (now[1:], moves), reverse=True)
    _, (offsets, covariances) = loops.scan(_step_on, nothing, steered)
    new = Marginals(old.mean + offsets, covariances)
    return Round(now, Quadratic(old.mean, *ahead), new, padded(fits).sum())


def _step_back(later: tuple[Array, Array], row: PyTree) -> tuple[tuple[Array, Array], PyTree]:
    """States are measured from the old means. It also gives the twisted transition."""
    now, (offset, matrix, root) = row
    slope, curvature = now[0] + later[0], now[1] + later[1]
    twisted = twist(Gaussian(offset, root), Quadratic(jnp.zeros_like(offset), slope, curvature))
    mode, resisted = twisted.prior.colour(twisted.shift), twisted.gain @ curvature @ matrix
    passed = matrix - root @ resisted
    # Joseph's form, a sum of squares, in which a sharp observation cancels no digits.
    earlier_slope = (slope - curvature @ mode) @ passed + twisted.shift @ resisted
    earlier_curvature = passed.T @ curvature @ passed + resisted.T @ resisted
    steered = mode, passed, root @ twisted.spread
    return (earlier_slope, earlier_curvature), ((slope, curvature), steered)


def _step_on(last: tuple[Array, Array], steered: PyTree) -> tuple[PyTree, PyTree]:
    mode, passed, root = steered
    new = mode + passed @ last[0], passed @ last[1] @ passed.T + root @ root.T
    return new, new


def _path_without_noise(chain: Chain) -> Float[Array, "states d"]:
    first = chain.initial_moments().loc

    def step(x: Array, move: tuple[Row, Row]) -> tuple[Array, Array]:
        new = chain.transition(x, *move).loc
        x = jnp.where(jnp.abs(new) < _FARTHEST + 2 * jnp.abs(first), new, first)
        return x, x

    return _prepend(first, loops.scan(step, first, chain.moves())[1])


def _change(old: Marginals, new: Marginals) -> Float[Array, ""]:
    """The root-mean-square change of the means and standard deviations, in units of the latter."""
    before, after = (safe_sqrt(jnp.abs(jnp.diagonal(x.covariance, 0, 1, 2))) for x in (old, new))
    precision = jnp.finfo(after.dtype)
    unit = after + float(precision.eps) ** 0.5 * jnp.abs(new.mean) + float(precision.tiny) ** 0.25
    changes = jnp.stack([new.mean - old.mean, after - before]) / unit[None]
    return jnp.sqrt(jnp.mean(jnp.minimum(jnp.abs(changes), 1e12) ** 2))


def _prepend(head: PyTree, tail: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), head, tail)
