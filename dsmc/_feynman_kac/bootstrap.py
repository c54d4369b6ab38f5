from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.context import Context
from .._core.results import RESULTS, fail_if, first_failure
from .._core.series import float_dtype
from .._distributions import trees
from .._distributions.score import add_score
from .._numerics import random
from .base import AbstractFeynmanKac, CloudMove, Model, Move
from .missing import observation_context
from .state_space import AbstractStateSpaceModel, draw_state, method_name
from .supports import transition_supports


class AbstractStateSpaceFilter(AbstractFeynmanKac):
    """A Feynman–Kac model whose target is the filtering distribution of the state-space `model`."""

    model: eqx.AbstractVar[AbstractStateSpaceModel]
    keeps_likelihood = True

    def __check_init__(self):
        if not isinstance(self.model, AbstractStateSpaceModel):
            raise TypeError(
                f"`{type(self).__name__}` takes an instance of `dsmc.AbstractStateSpaceModel`, "
                f"not {type(self.model).__name__}."
            )

    @property
    def sampled_model(self) -> AbstractStateSpaceModel:
        return self.model

    def log_observation(self, x: PyTree, y: PyTree, ctx: Context) -> Float[Array, ""]:
        """log p(y | x), without the elements of `y` that are missing."""
        distribution = self.model.observation(x, observation_context(self.model, x, y, ctx))
        return trees.log_density_present(distribution, y, method_name(self.model, "observation"))

    def check_observation(self, x: PyTree, y: PyTree, ctx: Context) -> RESULTS:
        distribution = self.model.observation(x, ctx)
        inseparable = trees.cannot_marginalise(
            distribution, y, method_name(self.model, "observation")
        )
        uneven = super().check_observation(x, y, ctx)
        return first_failure(uneven, fail_if(inseparable, RESULTS.partly_missing))

    def init_unobserved(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        # The observation may have no density here, where an accumulator is still 0.
        draw = lambda key: draw_state(self.model, None, ctx, key)
        values, scores = jax.vmap(draw)(random.split(key, num_particles))
        return values, scores.astype(float_dtype(ctx.time, values))

    def replace_filter(self, build: Callable) -> Model | None:
        return build(self)

    def inferred_support(self, x: PyTree, ctx: Context) -> list:
        return transition_supports(self.model, x, ctx)


class Bootstrap(AbstractStateSpaceFilter):
    """The bootstrap filter: particles move by the transition, and are weighted by the observation.

    [`dsmc.smc`][] applies it to a state-space model that has no exact proposal, or whenever a
    resampler is named. Write it to get this filter in any case. It needs no transition density.

    A discrete draw has no derivative. For those, the filter adds a score-function term to the
    log-weight, which is zero in value and supplies the missing part of the gradient.

    From Gordon, Salmond and Smith (1993).

    **Arguments:**

    - `model`: a state-space model.
    """

    model: AbstractStateSpaceModel

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self.step(None, y, ctx, key=key)

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        x, score = draw_state(self.model, x, ctx, key)
        return x, add_score(self.log_observation(x, y, ctx), score)


def as_feynman_kac(model: AbstractFeynmanKac | AbstractStateSpaceModel) -> AbstractFeynmanKac:
    if isinstance(model, AbstractFeynmanKac):
        return model
    if isinstance(model, AbstractStateSpaceModel):
        return Bootstrap(model)
    # A `Panel` raises its own, more helpful error here.
    getattr(model, "state_space_model", None)
    given = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
    raise TypeError(
        "`model` must be an instance of `dsmc.AbstractStateSpaceModel` or of "
        f"`dsmc.AbstractFeynmanKac`, not {given}."
    )
