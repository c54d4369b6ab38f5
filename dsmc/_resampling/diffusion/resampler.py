import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import diffrax as dfx
import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._core.checks import check_count, check_flag, check_number, typechecked
from ..._core.context import Context
from ..._core.particles import Particles, evenly_weighted
from ..._core.results import RESULTS
from ..base import AbstractResampler, derived, discount_gradient
from ..dealing import in_blocks
from ..flat import flatten_particles
from . import settings
from .adjoints import Adjoint, as_diffrax
from .bandwidth import default_bandwidth, stopping_angle
from .ensemble import Ensemble
from .narrowing import Narrowing, find_narrowing
from .references.base import AbstractReference
from .schedule import Schedule

# Narrow modes take shape at the very end. So with a share s of the steps left, the angle left to
# cover goes as this power of s.
_CROWDING = 2.5


def _as_tuple(grid: PyTree) -> PyTree:
    return tuple(np.asarray(grid).tolist()) if np.ndim(grid) == 1 else grid


class DiffusionResampler(AbstractResampler):
    """Resampling by a reverse diffusion, which is smooth at a fixed key.

    Adding Gaussian noise gradually turns the weighted particles into a simple *reference*
    distribution. This resampler draws from the reference, and solves that diffusion backwards to
    get equally weighted particles. The backward drift needs the score (the gradient of the
    log-density) of the noised particles, which is known exactly, so nothing is trained.

    The new particles are a smooth function of the old particles and their weights. At a fixed key
    the gradient is therefore the exact derivative of the estimate, as L-BFGS and Hamiltonian Monte
    Carlo need, and `fixed_key=True` selects this resampler. With the default settings, the
    likelihood and the gradient are consistent, but not unbiased. The state must be continuous. The
    gradient can explode on a chaotic model, and spikes where weight moves between separate modes.

    For N particles of dimension d, and K solver steps, it takes O(KN²d) time and O(KNd) memory. For
    large N, wrap it in a [`dsmc.BlockResampler`][].

    From Andersson and Zhao (2025). The defaults differ from the paper's settings, which
    [`DiffusionResampler.paper`][dsmc.DiffusionResampler.paper] gives.

    **Arguments:**

    - `solver`: `"adams_bashforth"`, `"euler"`, `"jentzen_kloeden"`, `"lord_rougemont"` or
        `"tweedie"`. It may also be an explicit Diffrax solver, as an instance or by a name such as
        `"heun"`.
    - `num_steps`: the number of solver steps, K. With the default `bandwidth`, `horizon` and
        `grid`, this is an upper limit: a diffusion that stops early, at bandwidth σ, takes about
        K√(1 − σ²) steps.
    - `horizon`: the time at which the reverse diffusion starts. The default is infinite, which the
        solver handles by stepping in the angle φ, where cos φ = e⁻ᵗ. It must be finite for
        `"jentzen_kloeden"`, `"lord_rougemont"`, `"tweedie"` and `stochastic=True`.
    - `stochastic`: whether to solve the reverse SDE instead of the probability-flow ODE. The
        `"tweedie"` solver requires it.
    - `bandwidth`: how much noise is left when the diffusion stops, as a fraction in [0, 1) of the
        particles' standard deviation. A smaller value blurs the distribution less, but gives a
        noisier gradient. The default is about N^(−1/4) in one dimension, and larger in more. If the
        `horizon` is infinite, it also follows the particles: it widens when the weights are very
        uneven, and narrows in the directions that cross narrow modes or a thin curve.
    - `reference`: the distribution to start from. `"auto"`, `"diagonal"` and `"full"` choose a
        [`dsmc.GaussianReference`][]. It may also be `"shrinkage"`, `"mixture"`, or any
        [`dsmc.AbstractReference`][].
    - `quasi_random`: whether to draw the starting points as a Latin hypercube, which lowers the
        variance.
    - `adjoint`: how to differentiate the solve, which does not affect its value. It is `"scan"`,
        `"recursive_checkpoint"`, `"direct"`, `"forward"`, `"backsolve"`, or a Diffrax adjoint.
        `"scan"` is the fastest, and `"recursive_checkpoint"` saves memory when K is large.
        `"recursive_checkpoint"` and `"backsolve"` do not support `jax.jvp`.
    - `gradient_discount`: a factor in [0, 1] that multiplies the derivative at each resampling. A
        value below 1 can stop the gradient of a chaotic model from exploding, but biases it.
    - `grid`: for solver steps of unequal size, `num_steps + 1` increasing numbers from 0 to 1. Here
        0 is the start of the reverse diffusion, and 1 is its end. By default the steps are equal,
        unless the bandwidth can narrow, when they shorten towards the end.
    - `weight_discount`: like `gradient_discount`, but only for the derivative with respect to the
        weights. Setting it to 0 removes the spikes in the gradient that occur when one or two
        particles have all the weight. Any value below 1 biases the gradient.
    """

    solver: settings.SolverName | dfx.AbstractSolver = eqx.field(
        default="adams_bashforth", converter=settings.build_diffrax_solver
    )
    num_steps: int = 8
    horizon: float = math.inf
    stochastic: bool = False
    bandwidth: float | None = None
    reference: settings.ReferenceName | AbstractReference = "auto"
    quasi_random: bool = True
    adjoint: Adjoint = "scan"
    gradient_discount: float = 1.0
    grid: Sequence[float] | None = eqx.field(default=None, converter=_as_tuple)
    weight_discount: float = 1.0

    has_unbiased_likelihood = False
    is_smooth = True
    copies_particles = False

    @derived
    def has_consistent_gradient(self) -> bool:
        undiscounted = self.gradient_discount == self.weight_discount == 1
        return undiscounted and self.horizon == math.inf and not self.bandwidth

    @derived
    def needs_forward_mode(self) -> bool:
        return isinstance(as_diffrax(self.adjoint), dfx.ForwardMode)

    @classmethod
    def paper(cls, **changes: object) -> Self:
        """Builds the resampler with the settings of Algorithm 3 in Andersson and Zhao (2025).

        It solves the ODE in 4 Euler steps from `horizon=1`, with `bandwidth=0`,
        `reference="diagonal"` and `quasi_random=False`. Pass any argument of the constructor to
        change one of these settings, or another.
        """
        own: dict = {"solver": "euler", "num_steps": 4, "horizon": 1.0}
        own |= {"bandwidth": 0.0, "reference": "diagonal", "quasi_random": False}
        own.update(changes)
        return cls(**own)

    def __check_init__(self):
        check_count("num_steps", self.num_steps)
        check_number("horizon", self.horizon, 0, ends="(]")
        check_number("gradient_discount", self.gradient_discount, 0, 1)
        check_number("weight_discount", self.weight_discount, 0, 1)
        check_flag("stochastic", self.stochastic)
        check_flag("quasi_random", self.quasi_random)
        if self.bandwidth is not None:
            check_number("bandwidth", self.bandwidth, 0, 1, "[)")
            self._times(self.bandwidth)
        if self.grid is not None:
            grid = np.atleast_1d(np.asarray(self.grid, float))
            increasing = len(grid) == self.num_steps + 1 and np.all(np.diff(grid) > 0)
            if not (increasing and grid[0] == 0 and grid[-1] == 1):
                raise ValueError(
                    f"Set `grid` to `num_steps` + 1 = {self.num_steps + 1} increasing numbers "
                    f"from 0 to 1, not {self.grid}."
                )
        solver = settings.find_solver(self.solver)
        settings.check_solver(solver, self.stochastic, self.horizon)
        settings.check_adjoint(self.adjoint, solver, self.stochastic, self.bandwidth)
        plain = self.horizon < math.inf and self.bandwidth == 0 and not self.quasi_random
        settings.check_reference(settings.find_reference(self.reference), solver, plain)

    @typechecked
    def __call__(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> Particles:
        return _diffuse(self, particles, ctx, key, None)

    def _attempt_in_blocks(
        self, particles: Particles, ctx: Context | None, size: int, key: PRNGKeyArray
    ) -> tuple[Particles, RESULTS]:
        """The reference is fitted once, to all the particles."""
        return _diffuse(self, particles, ctx, key, size), RESULTS.successful

    @property
    def _adapts(self) -> bool:
        """Whether the bandwidth follows the particles."""
        return self.bandwidth is None and self.horizon == math.inf

    def _reverse(
        self, ensemble: Ensemble, total: int, narrowing: Narrowing | None, key: PRNGKeyArray
    ) -> Float[Array, "n d"]:
        """New points for an ensemble that is all, or one block, of `total` particles."""
        process = settings.find_reference(self.reference).process(ensemble)
        return process.reverse(self._schedule(ensemble, total, narrowing), key)

    def _schedule(self, ensemble: Ensemble, total: int, narrowing: Narrowing | None) -> Schedule:
        bandwidth, steps = self.bandwidth, self.num_steps
        if bandwidth is None:
            # A short horizon must leave some time to solve over: here, half of it.
            widest = math.sqrt(-math.expm1(-self.horizon))
            bandwidth = min(default_bandwidth(total, *ensemble.z.shape), widest)
        if self._adapts:
            steps = max(math.ceil(steps * math.sqrt(1 - bandwidth**2)), min(steps, 2))
        shares = 1 - np.linspace(1, 0, steps + 1) ** (1 if narrowing is None else _CROWDING)
        shares = shares if self.grid is None else np.asarray(self.grid)
        start, end = self._times(0.0 if self._adapts else bandwidth)
        precision, axes = narrowing or Narrowing()
        return Schedule(
            settings.find_solver(self.solver),
            self.adjoint,
            start,
            grid=((start - end) * shares).astype(ensemble.z.dtype),
            in_angle=self.horizon == math.inf,
            stochastic=self.stochastic,
            quasi_random=self.quasi_random,
            stop=stopping_angle(ensemble, total, precision) if self._adapts else 0.0,
            axes=axes,
        )

    def _times(self, bandwidth: float) -> tuple[float, float]:
        """Where the reverse diffusion starts and stops, as angles if the horizon is infinite."""
        if self.horizon == math.inf:
            return math.pi / 2, math.asin(bandwidth)
        stop = -math.log1p(-(bandwidth**2)) / 2
        if self.horizon <= stop:
            raise ValueError(
                f"A bandwidth of {bandwidth:.3g} stops the diffusion at time {stop:.3g}, which is "
                f"not before the `horizon` of {self.horizon}. Increase `horizon` or lower "
                "`bandwidth`."
            )
        return self.horizon, stop


@eqx.filter_jit
def _diffuse(
    resampler: DiffusionResampler,
    particles: Particles,
    ctx: Context | None,
    key: PRNGKeyArray,
    block_size: int | None,
) -> Particles:
    discounted = discount_gradient(particles.log_weights, resampler.weight_discount)
    particles = dataclasses.replace(particles, log_weights=discounted)
    reference = settings.find_reference(resampler.reference)
    keep_scale = not reference.fits_any_scale
    x, log_weights, unflatten = flatten_particles(particles, resampler, ctx, keep_scale=keep_scale)
    finish = lambda x: unflatten(discount_gradient(x, resampler.gradient_discount))
    if len(x) == 1:
        return finish(x)
    z, restore = reference.whiten(x, log_weights, ctx)
    mesh, size = None if ctx is None else ctx.mesh, block_size or len(x)
    narrowing = find_narrowing(z, log_weights, size, mesh) if resampler._adapts else None
    if block_size is None:
        u = resampler._reverse(Ensemble(z, log_weights, mesh), len(x), narrowing, key)
        return finish(restore(u))

    def one(block: Particles, key: PRNGKeyArray) -> tuple[Particles, RESULTS]:
        u = resampler._reverse(Ensemble(block.values, block.log_weights), len(x), narrowing, key)
        return evenly_weighted(u, block.log_weights), RESULTS.successful

    new, _ = in_blocks(one, Particles(z, log_weights), block_size, mesh, key)
    log_weights = discount_gradient(new.log_weights, resampler.gradient_discount)
    return Particles(
        finish(restore(new.values)).values, log_weights.astype(particles.log_weights.dtype)
    )
