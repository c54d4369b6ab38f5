"""Fixed-step Diffrax solvers for an ODE, or for an SDE with additive noise.

Each takes a drift term, or `MultiTerm(drift, noise)`. Noise that depends on the state is outside
their contract: with additive noise Itô and Stratonovich agree, which `BacksolveAdjoint` needs.
"""

import abc
from typing import ClassVar, NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .semilinear import LinearStep, SemilinearField, Time, linear_step


class Step(NamedTuple):
    """From `y` at time `t`, for the time `h`. `kick` is the noise term's increment over it."""

    drift: dfx.ODETerm
    t: Time
    h: Array
    y: PyTree
    kick: PyTree
    args: PyTree


class AbstractOneStageSolver(dfx.AbstractStratonovichSolver):
    """Evaluates the drift once a step, at the step's start."""

    term_structure: ClassVar = dfx.AbstractTerm  # pyright: ignore[reportIncompatibleVariableOverride]
    interpolation_cls: ClassVar = dfx.LocalLinearInterpolation  # pyright: ignore[reportIncompatibleVariableOverride]

    @abc.abstractmethod
    def advance(self, at: Step, state: PyTree) -> tuple[PyTree, PyTree]:
        """The next `y` and solver state."""

    def order(self, terms: PyTree) -> int:
        return 1

    def strong_order(self, terms: PyTree) -> float:
        return 1

    def init(self, terms: PyTree, t0: Time, t1: Time, y0: PyTree, args: PyTree) -> PyTree:
        return None

    def func(self, terms: PyTree, t0: Time, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: PyTree,
        t0: Time,
        t1: Time,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: PyTree,
    ) -> tuple:
        drift, *noises = terms.terms if isinstance(terms, dfx.MultiTerm) else (terms,)
        h = drift.contr(t0, t1)
        kicks = [noise.vf_prod(t0, y0, args, noise.contr(t0, t1)) for noise in noises]
        kick = _add(*kicks) if kicks else jax.tree.map(jnp.zeros_like, y0)
        # `diffeqsolve` wraps each term, so that its own time can always run forwards.
        t = t0
        while hasattr(drift, "direction"):
            drift, t = drift.term, jnp.where(drift.direction == 1, t, -t)
        if not isinstance(drift, dfx.ODETerm):
            raise ValueError(
                f"`{type(self).__name__}` takes an `ODETerm`, or a `MultiTerm` with one first, "
                f"not {type(drift).__name__}."
            )
        y1, solver_state = self.advance(Step(drift, t, h, y0, kick, args), solver_state)
        return y1, None, {"y0": y0, "y1": y1}, solver_state, dfx.RESULTS.successful


class EulerMaruyama(AbstractOneStageSolver):
    """The Euler–Maruyama method, for an ODE or an SDE with additive noise. It has order 1.

    A step of size h takes u to u + h·drift + g ΔW. Select it with `solver="euler"`.
    """

    def advance(self, at: Step, state: PyTree) -> tuple[PyTree, None]:
        return _add(at.y, _scale(at.h, at.drift.vf(at.t, at.y, at.args)), at.kick), None


class AdamsBashforth(AbstractOneStageSolver):
    """The two-step Adams–Bashforth method. It is the default solver for diffusion resampling.

    It extrapolates the drift from the previous step, so it has order 2 on an ODE while evaluating
    the drift only once per step. On an SDE with additive noise it has order 1. The first step is an
    Euler step, and steps may have unequal sizes. Select it with `solver="adams_bashforth"`.
    """

    def order(self, terms: PyTree) -> int:
        return 2

    def init(self, terms: PyTree, t0: Time, t1: Time, y0: PyTree, args: PyTree) -> tuple:
        return jax.tree.map(jnp.zeros_like, y0), jnp.zeros_like(t1 - t0)

    def advance(self, at: Step, state: PyTree) -> tuple[PyTree, tuple[PyTree, Array]]:
        (drift, t, h, y, kick, args), (last_slope, last_h) = at, state
        slope = drift.vf(t, y, args)
        lead = jnp.where(last_h == 0, 0, h * h / jnp.where(last_h == 0, 1, 2 * last_h))
        y = _add(y, _scale(h + lead, slope), _scale(-lead, last_slope), kick)
        return y, (slope, jnp.asarray(h, last_h.dtype))


class AbstractExponentialSolver(AbstractOneStageSolver):
    """Solves the linear part of a [`dsmc.SemilinearTerm`][] exactly."""

    @abc.abstractmethod
    def combine(self, step: LinearStep, y: PyTree, push: PyTree, kick: PyTree) -> PyTree:
        """The next `y`, from `push` = h·f(t, y) and `kick` = g ΔW."""

    def advance(self, at: Step, state: PyTree) -> tuple[PyTree, None]:
        field = at.drift.vector_field
        if not isinstance(field, SemilinearField):
            raise ValueError(
                f"`{type(self).__name__}` must know the drift's linear part. Give the drift as "
                "`dsmc.SemilinearTerm(linear, nonlinear)`."
            )
        push = _scale(at.h, field.nonlinear(at.t, at.y, at.args))
        return self.combine(linear_step(field.linear, at.h), at.y, push, at.kick), None


class JentzenKloeden(AbstractExponentialSolver):
    """An exponential solver for du = (Au + f) dt + g dW, of order 1.

    It holds f constant over a step of size h, and integrates the rest, which takes u to
    eʰᴬu + A⁻¹(eʰᴬ − I)f + ∫ eˢᴬ g dW. The step is exact in distribution if f is constant and A
    multiplies elementwise.

    The drift must be a [`dsmc.SemilinearTerm`][]. Select it with `solver="jentzen_kloeden"`.

    From Jentzen and Kloeden (2009).
    """

    def combine(self, step: LinearStep, y: PyTree, push: PyTree, kick: PyTree) -> PyTree:
        return _add(step.exp(y), step.phi(1, push), step.noise(1, kick))


class LordRougemont(AbstractExponentialSolver):
    """A simpler exponential solver for du = (Au + f) dt + g dW, of order 1.

    It takes an Euler step in f and the noise, and then applies the linear part exactly, which takes
    u to eʰᴬ(u + hf + g ΔW).

    The drift must be a [`dsmc.SemilinearTerm`][]. Select it with `solver="lord_rougemont"`.

    From Lord and Rougemont (2004).
    """

    def combine(self, step: LinearStep, y: PyTree, push: PyTree, kick: PyTree) -> PyTree:
        return step.exp(_add(y, push, kick))


class Tweedie(AbstractExponentialSolver):
    """The sampling step of a denoising diffusion model, as a solver of order 1.

    On the reverse SDE, with score s and standard Gaussian noise ξ, a step of size h takes u to
    eʰ(u + (1 − e⁻²ʰ)s) + √(1 − e⁻²ʰ) ξ. The first term is Tweedie's formula for the expected state
    one step earlier. The second has the variance of one forward step.

    The drift must be a [`dsmc.SemilinearTerm`][]. Select it with `solver="tweedie"`, together with
    `stochastic=True` and a finite `horizon`.

    From Ho, Jain and Abbeel (2020).
    """

    def combine(self, step: LinearStep, y: PyTree, push: PyTree, kick: PyTree) -> PyTree:
        return _add(step.exp(_add(y, step.phi(-2, push))), step.noise(-1, kick))


def _add(*trees: PyTree) -> PyTree:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *trees)


def _scale(factor: Time, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(factor, leaf.dtype) * leaf, tree)
