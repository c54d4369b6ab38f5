"""Pseudo-marginal Metropolis steps, and the tuning of their proposal."""

import math
from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from blackjax.mcmc import hmc
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._training.curvature import first_steps, probe
from .batches import Batches
from .surface import Point, Points, Surface

# Steps between two tunings of the proposal, and between two reports of progress.
BLOCK = 20

# A bend in the log-density that stands out from the filter's noise: 3 to 8 standard deviations.
_PROBE_BENDS = 9.0, 64.0

Root = Float[np.ndarray, "p p"]


class Target(eqx.Module):
    """The posterior of the unconstrained parameters."""

    surface: Surface
    log_prior: Callable[[PyTree], PyTree]
    use_gradient: bool

    def prior(self, point: Point) -> Float[Array, ""]:
        density = jnp.asarray(self.log_prior(self.surface.model(point)), point.dtype)
        return density + jnp.linalg.slogdet(self.surface.jacobian(point))[1]

    def estimate(self, point: Point, key: PRNGKeyArray) -> tuple[Float[Array, ""], Point]:
        """The log-density, with a gradient that is 0 for a random walk."""
        if self.use_gradient:
            prior, prior_grad = jax.value_and_grad(self.prior)(point)
            value, grad = self.surface.value_and_grad(point, key)
            grad = grad + prior_grad
        else:
            prior, value = self.prior(point), self.surface.value(point, key)
            grad = jnp.zeros_like(point)
        return jnp.where(prior == -jnp.inf, prior, prior + value.astype(prior.dtype)), grad


class Steps(NamedTuple):
    """A record of each step. `jump` is the proposal's squared length times its acceptance."""

    position: PyTree
    gradient: PyTree
    accepted: PyTree
    undefined: PyTree
    log_size: PyTree
    jump: PyTree
    proposal: PyTree

    def pack(self) -> Float[np.ndarray, "chains block columns"]:
        return np.concatenate(np.atleast_3d(*self), axis=2, dtype=self.position.dtype)

    @classmethod
    def unpack(cls, blocks: list[np.ndarray]) -> "Steps":
        joined = np.concatenate(blocks, axis=1)
        p = (joined.shape[2] - 4) // 3
        position, gradient, numbers, proposal = np.split(joined, [p, 2 * p, 2 * p + 4], axis=2)
        return cls._make((position, gradient, *np.moveaxis(numbers, 2, 0), proposal))


def run_block(
    shared: tuple[Target, Float[Array, "p p"], Float[Array, ""]],
    state: hmc.HMCState,
    key: PRNGKeyArray,
) -> tuple[hmc.HMCState, Steps]:
    """Advances one chain. Its proposals have the covariance `root @ root.T`, times a jitter.

    One leapfrog step is a Langevin proposal, or a random walk if the gradient is 0. The state keeps
    its estimates of the density and the gradient, which makes the chain exact however noisy both
    are, and however biased the gradient is.
    """
    target, root, jitter = shared
    kernel: Any = hmc.build_kernel()

    def step(state: hmc.HMCState, key: PRNGKeyArray) -> tuple[hmc.HMCState, Steps]:
        filter_key, move_key, size_key = jr.split(key, 3)

        def log_density(point: Point) -> Float[Array, ""]:
            fixed = jax.lax.stop_gradient(point)
            value, grad = target.estimate(fixed, filter_key)
            # After a huge gradient every proposal would overshoot, and the chain would stick.
            excess = jnp.linalg.norm(grad @ root) / (3 * math.sqrt(len(root)))
            grad = jnp.where(jnp.isfinite(excess), grad / jnp.maximum(excess, 1), 0)
            return value + grad @ (point - fixed)

        log_size = jitter * jr.uniform(size_key, (), jitter.dtype, -1, 1)
        # A chain starts with no estimate. It takes its first where it stands.
        size = jnp.where(state.logdensity == -jnp.inf, 0, jnp.exp(log_size))
        new, info = kernel(move_key, state, log_density, size, root @ root.T, 1)
        move = jnp.linalg.solve(root, info.proposal.position - state.position)
        jump = info.acceptance_rate * jnp.sum(move**2)
        outcome = info.is_accepted, jnp.isnan(info.proposal.logdensity), log_size, jump
        return new, Steps(new.position, new.logdensity_grad, *outcome, info.proposal.position)

    return jax.lax.scan(step, state, jr.split(key, BLOCK))


def set_out(
    target: Target, points: Points, apart: bool, batches: Batches, key: PRNGKeyArray
) -> tuple[Points, Root]:
    """The chains' starts and a diagonal proposal, from each parameter's scale at the first point.

    If `apart`, they move about two standard deviations from it, so that R-hat can tell if they mix.
    """
    surface, start, keys = target.surface, points[0], (jr.fold_in(key, i) for i in count())
    target = Target(surface.copying(surface.objective.num_particles), target.log_prior, False)
    at = lambda x: batches.map(Target.estimate, target, x.astype(start.dtype), next(keys))[0]

    def bend(axes: np.ndarray, reach: np.ndarray) -> np.ndarray:
        offsets = np.eye(len(start))[axes] * reach[:, None]
        found = at(np.concatenate([start + sign * offsets for sign in (-1, 0, 1)])).astype(float)
        return np.maximum([-1, 2, -1] @ found.reshape(3, -1), 0)

    steps, bounded = first_steps(start, surface.constrained), surface.constrained
    reach, bends = probe(bend, steps, np.where(bounded, 1, np.inf), _PROBE_BENDS)
    scales = reach / np.sqrt(np.fmax(bends, 1))
    offsets = 2 * apart * scales * np.asarray(jr.normal(next(keys), points.shape))
    # A start that the prior or the filter rules out comes back towards the model.
    for share in (0.5, 0.5, 0.25, 0.1, 0.01, 0) if apart else ():
        if (finite := np.isfinite(at(points + offsets))).all():
            break
        offsets[~finite] *= share
    return (points + offsets).astype(start.dtype), np.diag(np.where(bounded, steps, scales))


def tune(root: Root, blocks: list[np.ndarray], num_blocks: int, use_gradient: bool) -> Root:
    """The proposal's next root, after some of the warm-up's `num_blocks` blocks."""
    # No acceptance rate is a safe target, as the filter's noise caps it. So the size moves towards
    # those of the jittered sizes that carried the chains furthest.
    last, recent = Steps.unpack(blocks[-1:]), Steps.unpack(blocks[len(blocks) // 3 :][-200:])
    jumps = np.nan_to_num(last.jump.astype(float), posinf=0)
    change = np.average(last.log_size, weights=jumps) if jumps.any() else -1.0
    gain = 2 / max(1, 1 + (len(blocks) - 0.6 * num_blocks) / 2)
    return math.exp(gain * change) * root @ _reshaping(root, recent, use_gradient)


def _reshaping(root: Root, steps: Steps, use_gradient: bool) -> Root:
    """A matrix of determinant 1 that takes the proposal towards the posterior's shape."""
    p = len(root)
    weight = steps.accepted.sum() / (steps.accepted.sum() + p**2 + 10)

    def shrunk_covariance(rows: Float[np.ndarray, "n p"]) -> Root:
        covariance = np.atleast_2d(np.cov(rows.T))
        return weight * covariance * p / (np.trace(covariance) or 1) + (1 - weight) * np.eye(p)

    shape = shrunk_covariance(steps.position.reshape(-1, p) @ np.linalg.inv(root).T)
    if use_gradient:
        # The geometric mean with the gradients' inverse covariance. For a Gaussian it is right
        # before the chains have mixed, and it shortens steps along which the gradient is noisy.
        half = _power(shape, 0.5)
        gradients = shrunk_covariance(steps.gradient.reshape(-1, p) @ root)
        shape = half @ _power(half @ gradients @ half, -0.5) @ half
    return _power(shape, 0.5) / math.exp(np.linalg.slogdet(shape)[1] / (2 * p))


def _power(matrix: Root, exponent: float) -> Root:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T
