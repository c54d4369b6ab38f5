import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.context import Context
from .._core.results import RESULTS, fail_if, first_failure
from .._distributions import trees
from .._distributions.score import add_score
from .base import AbstractFeynmanKac, Move
from .missing import observation_context
from .state_space import AbstractStateSpaceModel, method_name


class AbstractStateSpaceFilter(AbstractFeynmanKac):
    """A Feynman–Kac model whose target is the filtering distribution of the state-space `model`."""

    model: eqx.AbstractVar[AbstractStateSpaceModel]

    def __check_init__(self):
        if not isinstance(self.model, AbstractStateSpaceModel):
            raise TypeError(
                f"`{type(self).__name__}` takes an instance of `dsmc.AbstractStateSpaceModel`, "
                f"not {type(self.model).__name__}."
            )

    def log_observation(self, x: PyTree, y: PyTree, ctx: Context) -> Float[Array, ""]:
        """log p(y | x), without the elements of `y` that are missing."""
        distribution = self.model.observation(x, observation_context(self.model, x, y, ctx))
        return trees.log_density_present(distribution, y, method_name(self.model, "observation"))

    def check_observation(self, x: PyTree, y: PyTree, ctx: Context) -> RESULTS:
        distribution = self.model.observation(x, ctx)
        inseparable = trees.cannot_marginalise(
            distribution, y, method_name(self.model, "observation")
        )
        result = fail_if(inseparable, RESULTS.partly_missing)
        if not self.model.needs_unit_steps:
            return result
        uneven = ctx.has_transition & (abs(ctx.dt - 1) > 1e-4)
        return first_failure(fail_if(uneven, RESULTS.uneven_times), result)


class Bootstrap(AbstractStateSpaceFilter):
    """Moves particles by the model's own transition, and weighs them by the observation.

    From Gordon, Salmond and Smith (1993). It needs no transition density. A discrete draw adds
    its score to the weight, which changes the gradient and not the value.
    """

    model: AbstractStateSpaceModel

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        method = method_name(self.model, "initial")
        x, score = trees.sample_scored(self.model.initial(ctx), key, method)
        return x, add_score(self.log_observation(x, y, ctx), score)

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        method = method_name(self.model, "transition")
        x, score = trees.sample_scored(self.model.transition(x, ctx), key, method, like=x)
        return x, add_score(self.log_observation(x, y, ctx), score)


def as_feynman_kac(model: AbstractFeynmanKac | AbstractStateSpaceModel) -> AbstractFeynmanKac:
    if isinstance(model, AbstractFeynmanKac):
        return model
    if isinstance(model, AbstractStateSpaceModel):
        return Bootstrap(model)
    given = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
    raise TypeError(
        "`model` must be an instance of `dsmc.AbstractStateSpaceModel` or of "
        f"`dsmc.AbstractFeynmanKac`, not {given}."
    )
