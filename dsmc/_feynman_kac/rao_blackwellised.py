import dataclasses
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._core.checks import leaf_name, shapes
from .._core.context import Context
from .._core.particles import Particles
from .._core.results import RESULTS, fail_if, first_failure
from .._core.series import float_dtype
from .._distributions import trees
from .._distributions.base import Distribution
from .._distributions.built_in import PointMass
from .._distributions.gaussians import Gaussian, flatten, unflatten
from .._distributions.linearise import linearise
from .._distributions.score import add_score
from .._numerics import random
from .._numerics.factors import lower_root
from .._numerics.score import held_fixed
from .base import AbstractFeynmanKac, CloudMove, Move
from .bootstrap import Bootstrap
from .conditional import Split, positions, split
from .missing import observation_context
from .state_space import AbstractStateSpaceModel, blank_state, method_name

# The model's state with the means in its linear entries, and the lower triangle of their root.
Carried = tuple[dict, Float[Array, " triangle"]]


class RaoBlackwellised(AbstractFeynmanKac):
    """A filter that integrates out the part of the state that is conditionally linear and Gaussian.

    Each particle samples only the other entries of the state, and carries a square-root Kalman
    filter for the linear ones. Fewer dimensions are sampled, so fewer particles are needed.
    Solutions, smoothed paths and forecasts still report the model's whole state.

    In `transition` and `observation`, the linear entries may appear only in the mean of a Gaussian,
    and only linearly. If they enter a distribution that is not Gaussian, a `TypeError` is raised.
    If a mean is not linear in them, or a covariance depends on them, the filter fails with
    `RESULTS.not_linear`.

    From Chen and Liu (2000) and Schön, Gustafsson and Nordlund (2005).

    **Arguments:**

    - `model`: a state-space model whose state is a dict. Its `initial` and `transition` must return
        a dict with a distribution for each entry. It may not have an `after_observation`.
    - `linear`: the keys of the entries to integrate out.
    """

    model: AbstractStateSpaceModel
    linear: tuple[str, ...] = eqx.field(static=True)
    keeps_likelihood = True

    def __init__(self, model: AbstractStateSpaceModel, linear: Sequence[str]):
        if not isinstance(model, AbstractStateSpaceModel):
            raise TypeError(
                "`RaoBlackwellised` takes an instance of `dsmc.AbstractStateSpaceModel`, not "
                f"{type(model).__name__}."
            )
        if model.has_after_observation:
            raise TypeError(
                f"`RaoBlackwellised` cannot run `{method_name(model, 'after_observation')}`. Give "
                "the model its past observations as `inputs` instead."
            )
        names = (linear,) if isinstance(linear, str) else tuple(linear)
        if not names or not all(isinstance(name, str) for name in names):
            raise ValueError(
                f"`linear` must name one or more entries of the state, not {linear!r}."
            )
        self.model, self.linear = model, tuple(sorted(set(names)))

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self._observe(*self._start(ctx, key), y, ctx)

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        state, belief = self._unpack(x)
        moved = self._move(self._transition(state, ctx), state, belief, "transition", ctx, key)
        return self._observe(*moved, y, ctx)

    def init_unobserved(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        def one(key: PRNGKeyArray) -> Move:
            state, belief, score = self._start(ctx, key)
            return self._pack(state, Gaussian(belief.loc, lower_root(belief.root))), score

        values, scores = jax.vmap(one)(random.split(key, num_particles))
        return values, jnp.asarray(scores, float_dtype(ctx.time, values))

    def log_observation(self, x: PyTree, y: PyTree, ctx: Context) -> Float[Array, ""]:
        raise TypeError(
            "`Tempered` cannot wrap `RaoBlackwellised`, whose Kalman filters take each observation "
            "at full strength. Temper the model itself, or widen its observation noise."
        )

    def check_observation(self, x: PyTree, y: PyTree, ctx: Context) -> RESULTS:
        own, x, y, ctx = held_fixed((self, x, y, ctx))
        nonlinear = fail_if(own._is_nonlinear(x, y, ctx), RESULTS.not_linear)
        return first_failure(nonlinear, Bootstrap(own.model).check_observation(x[0], y, ctx))

    def marginals(self, particles: Particles, *, key: PRNGKeyArray) -> Particles:
        draw = lambda x, key: self._draw(*self._unpack(x), key)
        keys = random.split(random.fold_in(key, 2**30), particles.num_particles)
        return dataclasses.replace(_means(particles), values=jax.vmap(draw)(particles.values, keys))

    def moments(self, particles: Particles) -> tuple[PyTree, PyTree]:
        within = lambda x: jnp.sum(self._unpack(x)[1].root ** 2, axis=1)
        average = Particles(jax.vmap(within)(particles.values), particles.log_weights).mean
        means = _means(particles)
        between = flatten(self._linear_part(variance := means.variance))
        return means.mean, self._with_linear(variance, between + average)

    @jax.default_matmul_precision("highest")
    def backward(self, x: PyTree, later: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        state, belief = self._unpack(x)
        method = method_name(self.model, "transition")
        belief, log_density = self._transition(state, ctx).condition(belief, later, method)
        return self._draw(state, belief, key), log_density

    def state_support(self) -> PyTree:
        return super().state_support(), None

    def inferred_support(self, x: PyTree, ctx: Context) -> list:
        return [*Bootstrap(self.model).inferred_support(x[0], ctx), None]

    @jax.default_matmul_precision("highest")
    def _is_nonlinear(self, x: Carried, y: PyTree, ctx: Context) -> Bool[Array, ""]:
        state, belief = self._unpack(x)
        # The claim holds everywhere, so the test reaches well beyond a belief that is narrow.
        reach = jnp.sum(belief.root**2, axis=1) + belief.loc**2 + 1
        both = self._transition(state, ctx), self._observation(state, y, ctx)[0]
        found = [linearise(one.gaussian_at, belief.loc, reach) for one in both if one.like]
        return jnp.stack([one.nonlinear for one in found]).any()

    def _start(self, ctx: Context, key: PRNGKeyArray) -> tuple[dict, Gaussian, Array]:
        prior, method = self.model.initial(ctx), method_name(self.model, "initial")
        state = blank_state(self.model, ctx)
        if not isinstance(state, dict) or not set(self.linear) <= set(state):
            raise ValueError(
                f"`linear` names {list(self.linear)}, but `{method}` gives a state of shape "
                f"{shapes(state)}; expected a dict with those entries."
            )
        if not all(map(eqx.is_inexact_array, jax.tree.leaves(self._linear_part(state)))):
            raise TypeError(f"The `linear` entries must be floats, but `{method}` gives integers.")
        centre = flatten(self._linear_part(state))
        parts = split(lambda _: _by_name(prior, method), centre, state, method, self.linear)
        return self._move(parts, state, Gaussian(centre, jnp.diag(centre)), "initial", ctx, key)

    @jax.default_matmul_precision("highest")
    def _move(
        self,
        parts: Split,
        state: dict,
        belief: Gaussian,
        method: str,
        ctx: Context,
        key: PRNGKeyArray,
    ) -> tuple[dict, Gaussian, Array]:
        """The drawn entries, the belief given them, and the draws' score term."""
        method, score = method_name(self.model, method), jnp.zeros((), belief.loc.dtype)
        joint, drawn = parts.predict(belief), {}
        tied = {name: like for name, like in parts.like.items() if name not in self.linear}
        if tied:
            # Entries that follow the linear ones are drawn, and then tell of them.
            key, noise_key = random.split(key)
            k = len(first := positions(parts.like, tied))
            order = np.concatenate([first, positions(parts.like, self.linear)])
            root = lower_root(joint.root[order])
            loc = joint.loc[order] + root[:, :k] @ random.normal(noise_key, (k,), root.dtype)
            drawn, joint = unflatten(loc[:k], tied), Gaussian(loc[k:], root[k:, k:])
        if parts.free:
            like = {name: state[name] for name in parts.free}
            free, score = trees.sample_scored(parts.free, key, method, like, ctx.by_density)
            drawn |= free
        return self._with_linear(state | drawn, joint.loc), joint, score

    @jax.default_matmul_precision("highest")
    def _observe(
        self, state: dict, belief: Gaussian, score: Array, y: PyTree, ctx: Context
    ) -> Move:
        parts, values = self._observation(state, y, ctx)
        belief, log_density = parts.condition(
            belief, values, method_name(self.model, "observation")
        )
        return self._pack(state, belief), add_score(log_density, score)

    def _transition(self, state: dict, ctx: Context) -> Split:
        method = method_name(self.model, "transition")
        at = lambda z: self.model.transition(self._with_linear(state, z), ctx)
        centre = flatten(self._linear_part(state))
        jax.eval_shape(lambda: trees.sample(at(centre), jr.key(0), method, like=state))
        return split(lambda z: _by_name(at(z), method), centre, state, method, self.linear)

    def _observation(self, state: dict, y: PyTree, ctx: Context) -> tuple[Split, dict]:
        method, ctx = (
            method_name(self.model, "observation"),
            observation_context(self.model, state, y, ctx),
        )
        at = lambda z: self.model.observation(self._with_linear(state, z), ctx)
        centre = flatten(self._linear_part(state))
        jax.eval_shape(lambda: trees.log_density_present(at(centre), y, method))

        def named(distribution: Distribution, tree: PyTree) -> dict:
            parts, structure = jax.tree.flatten_with_path(distribution, trees.is_distribution)
            names = (leaf_name("ys", path) for path, _ in parts)
            return dict(zip(names, structure.flatten_up_to(tree), strict=True))

        values = named(at(centre), y)
        return split(lambda z: named(*[at(z)] * 2), centre, values, method), values

    def _linear_part(self, state: dict) -> dict:
        return {name: state[name] for name in self.linear}

    def _with_linear(self, state: dict, z: Float[Array, " d"]) -> dict:
        return state | unflatten(z, self._linear_part(state))

    def _pack(self, state: dict, belief: Gaussian) -> Carried:
        return self._with_linear(state, belief.loc), belief.root[np.tril_indices(len(belief.loc))]

    def _unpack(self, x: Carried) -> tuple[dict, Gaussian]:
        mean = flatten(self._linear_part(x[0]))
        rows, columns = np.indices((len(mean), len(mean)))
        place = rows * (rows + 1) // 2 + np.minimum(rows, columns)
        return x[0], Gaussian(mean, jnp.where(rows >= columns, x[1][place], 0))

    @jax.default_matmul_precision("highest")
    def _draw(self, state: dict, belief: Gaussian, key: PRNGKeyArray) -> dict:
        noise = random.normal(key, belief.loc.shape, belief.loc.dtype)
        return self._with_linear(state, belief.colour(noise))


def _means(particles: Particles) -> Particles:
    support = particles.support and particles.support[:-1]
    return Particles(particles.values[0], particles.log_weights, support)


def _by_name(distribution: Distribution, method: str) -> Mapping:
    if isinstance(distribution, PointMass):
        return {name: PointMass(value) for name, value in distribution.value.items()}
    if not isinstance(distribution, Mapping):
        raise TypeError(
            f"`{method}` returned one {type(distribution).__name__} for the whole state. "
            "`RaoBlackwellised` needs a dict, with a distribution for each entry."
        )
    return distribution
