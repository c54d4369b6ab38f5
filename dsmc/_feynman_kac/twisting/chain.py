"""A state-space model on one series, as the twist sees it: with flat states, and a row for each."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._core.context import Context, initial_context
from ..._core.particles import Particles
from ..._distributions import trees
from ..._distributions.gaussians import Gaussian, as_gaussian, flatten, unflatten
from ..._numerics import random
from ..._numerics.factors import semidefinite_root
from ..bootstrap import Bootstrap
from ..observing import fold_all
from ..state_space import AbstractStateSpaceModel, blank_state, draw_state, method_name

Row = tuple[PyTree, Context]
_DRAWS_FOR_MOMENTS = 256


def gaussian_transition(model: AbstractStateSpaceModel, x: PyTree, ctx: Context) -> Gaussian:
    method, distribution = method_name(model, "transition"), model.transition(x, ctx)
    jax.eval_shape(lambda: trees.sample(distribution, jr.key(0), method, like=x))
    if (found := as_gaussian(distribution, x, singular=True)) is None:
        raise TypeError(
            f"`Twisted` needs a Gaussian transition: `{method}` must return `dsmc.Normal`, "
            "`dsmc.MultivariateNormal` or `dsmc.PointMass` for every part of the state. Hold a "
            "positive part as its logarithm, or filter this model without `Twisted`."
        )
    return found


def gaussian_initial(
    model: AbstractStateSpaceModel, ctx: Context
) -> tuple[Gaussian | None, PyTree]:
    """The initial distribution if it is Gaussian, and a state of the right shape."""
    like = blank_state(model, ctx)
    return as_gaussian(model.initial(ctx), like, singular=True), like


class Chain(eqx.Module):
    """With an `initial_time` there is one more state than rows, and it is not observed."""

    model: AbstractStateSpaceModel
    ys: PyTree
    contexts: Context
    length: Int[Array, ""]

    @property
    def lead(self) -> int:
        """How many states come before row 0."""
        return int(self.contexts.starts_earlier)

    @property
    def state_size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self._initial()[1]))

    @property
    def is_real(self) -> Bool[Array, " states"]:
        return jnp.arange(len(self.contexts.index) + self.lead, dtype="int32") < (
            self.length + self.lead
        )

    def rows(self, at: int | slice = slice(None)) -> Row:
        return jax.tree.map(lambda x: x[at], (self.ys, self.contexts))

    def moves(self) -> tuple[Row, Row]:
        """For each transition, the row that it leaves and the row that it enters."""
        entered = self.rows(slice(1 - self.lead, None))
        before = jnp.maximum(entered[1].index - 1, 0)
        return jax.tree.map(lambda x: x[before], self.rows()), entered

    def initial(self) -> Gaussian | None:
        return self._initial()[0]

    def initial_moments(self) -> Gaussian:
        if (found := self.initial()) is not None:
            return found
        draws = self.draw_initial(_DRAWS_FOR_MOMENTS, jr.key(0))
        centred = draws - draws.mean(axis=0, keepdims=True)
        return Gaussian(
            draws.mean(axis=0),
            semidefinite_root(jnp.matmul(centred.T, centred, precision="highest") / len(draws)),
        )

    def draw_initial(self, count: int, key: PRNGKeyArray) -> Float[Array, "count d"]:
        ctx = initial_context(self.rows(0)[1])
        draw = lambda key: flatten(draw_state(self.model, None, ctx, key)[0])
        return jax.vmap(draw)(random.split(key, count))

    def transition(self, x: Float[Array, " d"], left: Row, entered: Row) -> Gaussian:
        """From a state as it was drawn, before any `after_observation`."""
        state, ctx = unflatten(x, self._initial()[1]), entered[1]
        if self.model.has_after_observation:
            one = Particles(jax.tree.map(lambda x: x[None], state), jnp.zeros(1, ctx.time.dtype))
            folded = fold_all(self.model, one, *left, jr.key(0)).values
            state = jax.tree.map(lambda a, b: jnp.where(ctx.index > 0, a[0], b), folded, state)
        return gaussian_transition(self.model, state, ctx)

    def log_observation(self, x: Float[Array, " d"], row: Row) -> Float[Array, ""]:
        state = unflatten(x, self._initial()[1])
        return Bootstrap(self.model).log_observation(state, *row).astype(x.dtype)

    def _initial(self) -> tuple[Gaussian | None, PyTree]:
        return gaussian_initial(self.model, initial_context(self.rows(0)[1]))
