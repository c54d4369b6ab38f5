"""One step of the Kalman recursions, on flat arrays, in a form that does not cancel in float32."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._distributions.linearise import Linear
from .._numerics.factors import Factor, solve_unit, triangularise


class Belief(NamedTuple):
    """A Gaussian state. Its mean is `centre` + `remainder`.

    The remainder keeps the digits that a large offset leaves no room for.
    """

    centre: Float[Array, "*time d"]
    remainder: Float[Array, "*time d"]
    factor: Factor


class Innovation(NamedTuple):
    """What an observation told: `shift` is its change to the state's mean."""

    increment: Float[Array, "*time"]
    shift: Float[Array, "*time d"]
    mean: Float[Array, "*time e"]
    variance: Float[Array, "*time e"]
    residual: Float[Array, "*time e"]


def predict(state: Belief, move: Linear) -> Belief:
    """Leaves the factor wide, for the update to triangularise."""
    return Belief(move.mean, _remainder(state, move), _through(move, state.factor))


def update(
    state: Belief, sensor: Linear, y: Float[Array, " e"], missing: Bool[Array, " e"]
) -> tuple[Belief, Innovation]:
    seen, beyond = _through(sensor, state.factor), _remainder(state, sensor)
    # A missing element becomes a constant, which says nothing.
    residual = jnp.where(missing, 0, y - sensor.mean - beyond)
    present = seen._replace(matrix=jnp.where(missing[:, None], 0, seen.matrix))
    (lower, variances), gain, factor = _condition(present, state.factor)
    surprise, variances = solve_unit(lower, residual), jnp.where(missing, 1, variances)
    terms = surprise**2 / variances + jnp.log(variances) + math.log(2 * math.pi)
    increment, shift = -jnp.sum(jnp.where(missing, 0, terms)) / 2, gain @ surprise

    remainder = state.remainder + shift
    centre = state.centre + remainder
    remainder = jax.lax.stop_gradient(remainder - (centre - state.centre))
    innovation = Innovation(increment, shift, sensor.mean + beyond, seen.variances, residual)
    return Belief(centre, remainder, factor), innovation


def step_back(
    filtered: Factor, move: Linear, later: Float[Array, "d n"]
) -> tuple[Float[Array, "d n"], Factor]:
    """A state given the next one: the change to its mean, and its covariance.

    Each column of `later` is a next state, less its predicted mean.
    """
    (lower, _), gain, factor = _condition(_through(move, filtered), filtered)
    return gain @ solve_unit(lower, later), factor


def _through(linear: Linear, factor: Factor) -> Factor:
    matrix = jnp.concatenate([linear.matrix @ factor.matrix, linear.root], axis=1)
    return Factor(matrix, jnp.concatenate([factor.weights, jnp.ones_like(linear.mean)]))


def _condition(seen: Factor, state: Factor) -> tuple[Factor, Float[Array, "d e"], Factor]:
    """The factor of `seen`, the gain on its independent parts, and the state's factor given it."""
    e = len(seen.matrix)
    padded = jnp.pad(state.matrix, ((0, 0), (0, e)))
    lower, weights = triangularise(Factor(jnp.concatenate([seen.matrix, padded]), seen.weights))
    return Factor(lower[:e, :e], weights[:e]), lower[e:, :e], Factor(lower[e:, e:], weights[e:])


def _remainder(state: Belief, linear: Linear) -> Float[Array, " e"]:
    """What `linear.mean` lacks: the state's remainder, and digits that the model rounded away.

    It does so when it adds a small slope to a large level. The sum is made again here, exactly.
    """
    centre, (mean, matrix, _, intercept, _) = jax.lax.stop_gradient((state.centre, linear))
    products = matrix * centre[None]
    terms = jnp.concatenate([products, intercept[:, None], -mean[:, None]], axis=1)
    size = jnp.abs(terms).sum(1)
    # These are multiples of one power of two, so their sum is not rounded.
    coarse = (terms + 4 * size[:, None]) - 4 * size[:, None]
    lost = coarse.sum(1) + (terms - coarse).sum(1)
    is_finer = jnp.sum(jnp.abs(products), 1, where=jnp.abs(matrix) != 1) < size / 8
    is_rounding = jnp.abs(lost) <= 2 * float(jnp.finfo(size.dtype).eps) * size
    return linear.matrix @ state.remainder + jnp.where(is_finer & is_rounding, lost, 0)
