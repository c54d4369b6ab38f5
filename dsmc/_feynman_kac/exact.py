"""Draws a state given its own observation, where that can be done exactly."""

from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._core.context import Context
from .._core.series import float_dtype
from .._distributions import trees
from .._distributions.affine import find_forms
from .._distributions.base import Distribution
from .._distributions.built_in import (
    HALF_LOG_TAU,
    MultivariateNormal,
    Normal,
    PointMass,
    jittered_root,
)
from .._distributions.coupled import CoupledNormals
from .._distributions.gaussians import Gaussian, as_gaussian, flatten, unflatten
from .._distributions.score import add_score
from .._numerics import random
from .._numerics.score import derivative_only
from .base import Move
from .bootstrap import Bootstrap
from .held import hold
from .missing import observation_context
from .state_space import AbstractStateSpaceModel, method_name, prior_of

# Up to this size a factorisation is written out, and is cheap enough to repeat for each particle.
_MOST_WRITTEN_OUT = 4
# Beyond this size, a dense factorisation would cost far more than independent noise does.
_MOST_DENSE = 128

_GAUSSIANS = {Normal, MultivariateNormal}

_State = Float[Array, " d"]
_Seen = Float[Array, " m"]
# The state's offset from the move's mean, and the observation's log-density before the move.
_Conditioned = tuple[_State, Float[Array, ""]]


def exact_move(
    model: AbstractStateSpaceModel, last: PyTree, y: PyTree, ctx: Context, key: PRNGKeyArray
) -> Move | None:
    """The new state, and the observation's log-density given the `last` one, or `None`.

    The move must be Gaussian, and the observation Gaussian with an affine mean and a covariance
    that ignores the state (Doucet, Godsill and Andrieu, 2000).
    """
    distribution, method = prior_of(model, last, ctx)
    kinds = _kinds(distribution)
    if not kinds <= _GAUSSIANS | {CoupledNormals, PointMass} or kinds <= {PointMass}:
        return None
    like = jax.eval_shape(lambda: trees.sample(distribution, key, method, like=last))
    origin = jax.tree.map(jnp.zeros_like, like)
    if not all(map(eqx.is_inexact_array, jax.tree.leaves(origin))):
        return None
    if not _kinds(observed := model.observation(origin, ctx)) <= _GAUSSIANS:
        return None
    # Checks the distribution's shape against `y`, with the filter's own errors.
    name = method_name(model, "observation")
    jax.eval_shape(lambda: trees.log_density_present(observed, y, name))

    dtype, seen_ctx = float_dtype(origin, y), observation_context(model, origin, y, ctx)
    moved = lambda distribution: as_gaussian(
        distribution, origin, dtype, singular=True, root=jittered_root
    )
    seen = lambda x: as_gaussian(model.observation(x, seen_ctx), y, dtype)
    if (prior := moved(distribution)) is None or (error := seen(origin)) is None:
        return None
    mean, root = find_forms(jax.make_jaxpr(seen)(origin))
    if not mean.is_affine or not mean.arguments or root.arguments:
        return None

    size, is_diagonal = len(prior.loc), prior.root.ndim == error.root.ndim == 1
    if (is_diagonal and mean.is_separate) or len(error.loc) == 1:
        condition = _condition_separately
    elif size <= _MOST_WRITTEN_OUT:
        condition = _condition_jointly
    else:
        roots = jax.make_jaxpr(lambda x: moved(prior_of(model, x, ctx)[0]))(last)
        if find_forms(roots)[1].arguments:
            return None
        if size > _MOST_DENSE and prior.root.ndim == 1:
            return None
        condition = _condition_jointly

    mean_at = lambda x: cast(Gaussian, seen(unflatten(x, origin))).loc
    missing = jnp.isnan(values := flatten(y).astype(dtype))
    residual = jnp.where(missing, 0, values - mean_at(prior.loc))
    matrix = jax.linearize(mean_at, jnp.zeros(size, dtype))[1]
    offset, log_potential = condition(
        prior,
        lambda x: jnp.where(missing, 0, matrix(x)),
        root_of_present(error, missing),
        residual,
        random.normal(key, (size,), dtype),
    )
    log_potential -= HALF_LOG_TAU * jnp.sum(~missing, dtype=dtype)
    # A negative scale would otherwise pass for its absolute value.
    x = unflatten(jnp.where(prior.scales < 0, jnp.nan, prior.loc) + offset, origin)
    log_potential = jnp.where(jnp.isinf(residual).any(), -jnp.inf, log_potential)
    if not ctx.by_density:
        return x, log_potential
    x, log_potential = hold(distribution, x, log_potential, method)
    return x, add_score(log_potential, derivative_only(Bootstrap(model).log_observation(x, y, ctx)))


def _kinds(distribution: Distribution) -> set[type]:
    return set(map(type, jax.tree.leaves(distribution, is_leaf=trees.is_distribution)))


def root_of_present(error: Gaussian, missing: Bool[Array, " m"]) -> Array:
    """A missing element becomes an independent unit Gaussian."""
    if error.root.ndim == 1:
        return jnp.where(missing, 1, jnp.where(error.root >= 0, error.root, jnp.nan))
    present = jnp.where(missing[:, None], 0, error.root)
    covariance = jnp.matmul(present, present.T, precision="highest")
    return jnp.linalg.cholesky(covariance + jnp.diag(missing.astype(present.dtype)))


def _condition_separately(
    prior: Gaussian, matrix: Callable[[_State], _Seen], root: Array, residual: _Seen, noise: _State
) -> _Conditioned:
    """For observations that share no noise. It forms no matrix (Andrews, 1968)."""
    scales = root.reshape(residual.shape)
    forward = lambda noise: matrix(prior.scale(noise))
    backward = lambda seen: jax.vjp(forward, jnp.zeros(len(noise), noise.dtype))[1](seen)[0]
    spread = jnp.sqrt(scales**2 + forward(backward(jnp.ones_like(scales))))
    surprise = residual / spread
    noise += backward((surprise - forward(noise) / (spread + scales)) / spread)
    return prior.scale(noise), -jnp.sum(surprise**2) / 2 - jnp.sum(jnp.log(spread))


@jax.default_matmul_precision("highest")
def _condition_jointly(
    prior: Gaussian, matrix: Callable[[_State], _Seen], root: Array, residual: _Seen, noise: _State
) -> _Conditioned:
    through = jax.vmap(matrix, 1, 1)(prior.root_matrix)
    if root.ndim == 1:
        # An exact sensor gets a variance that is lost in the rounding of its reading's own.
        least = float(jnp.finfo(root.dtype).eps) * jnp.sum(through**2, axis=1)
        root = jnp.where(root == 0, jax.lax.stop_gradient(jnp.sqrt(least)), root)
    error, eye = Gaussian(jnp.zeros_like(residual), root), jnp.eye(len(noise), dtype=root.dtype)
    slope = jax.vmap(error.whiten, 1, 1)(through)
    # The noise's precision is I + slopeᵀ slope. Forming it would lose the I to a sharp observation.
    q, diagonal = _orthonormalise(jnp.concatenate([slope, eye]))
    # The lower block is the inverse of the triangular factor, so a root of the noise's covariance.
    upper, lower = q[: len(slope)], q[len(slope) :]
    white = error.whiten(residual)
    pull = white @ upper
    square = jnp.sum((jnp.pad(white, (0, len(pull))) - q @ pull) ** 2)
    return prior.root_matrix @ lower @ (noise + pull), -square / 2 - jnp.sum(
        jnp.log(diagonal)
    ) - jnp.sum(jnp.log(error.scales))


def _orthonormalise(columns: Float[Array, "k d"]) -> tuple[Float[Array, "k d"], _State]:
    """Q of a QR factorisation, and the diagonal of R, which is positive."""
    if columns.shape[1] > _MOST_WRITTEN_OUT:
        q, r = jnp.linalg.qr(columns)
        # QR's choice of signs would make the draws jump.
        return q * jnp.sign(jnp.diag(r))[None], jnp.abs(jnp.diag(r))
    q, norms = columns[:, :0], []
    for column in columns.T:
        # The second pass removes what rounding left of the first.
        for _ in range(2 if norms else 0):
            column -= jnp.sum(q * jnp.sum(q * column[:, None], axis=0)[None], axis=1)
        norms.append(jnp.sqrt(jnp.sum(column**2)))
        q = jnp.concatenate([q, column[:, None] / norms[-1]], axis=1)
    return q, jnp.stack(norms)
