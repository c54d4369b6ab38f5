from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, Real

from .._core.checks import defined_after
from .._core.context import Context
from .._core.particles import Particles
from .._core.results import RESULTS
from .._distributions.trees import conform
from .base import AbstractFeynmanKac, CloudMove, Model, Move, checked_move, wrapped
from .bootstrap import as_feynman_kac
from .state_space import AbstractStateSpaceModel, method_name

_MOVES = "init", "step", "before_resampling", "step_cloud"


class AbstractWrapper(AbstractFeynmanKac):
    """A base class for changing one aspect of another model, and leaving the rest as it is.

    Give the subclass a field `model`, which may hold a state-space model or a Feynman–Kac model.
    Everything that the subclass does not override is passed on to that model, including its state,
    gradient estimator, supports and checks.

    Most wrappers override only `after_move`, which changes each particle's state or potential, or
    `log_tilt`, which looks ahead. You can also override any other method of
    [`dsmc.AbstractFeynmanKac`][], and call the wrapped model's version through `super()`.

    Overriding `init` or `step` around a model whose particles interact, such as `Marginal`, would
    bypass that interaction, and so raises a `TypeError`. Override `after_move`, `init_cloud` or
    `step_cloud` instead.

    **Attributes:**

    - `suits_marginal`: whether dsmc may try [`dsmc.Marginal`][] or [`dsmc.Twisted`][] inside this
        wrapper. It is false of a class that overrides `init`, `step`, `before_resampling` or
        `step_cloud`, unless the class sets it itself.
    """

    model: eqx.AbstractVar[Model]
    suits_marginal: ClassVar[bool] = True
    interacts = property(lambda self: self._inner().interacts)

    def __init_subclass__(cls, **options: Any):
        super().__init_subclass__(**options)
        if any(defined_after(cls, method, "suits_marginal") for method in _MOVES):
            cls.suits_marginal = False

    def __check_init__(self):
        inner = self._inner()
        for method in "init", "step":
            if inner.interacts and defined_after(type(self), method, f"{method}_cloud"):
                raise TypeError(
                    f"`{method_name(self, method)}` moves one particle, so it would bypass what "
                    f"`{type(inner).__name__}` does to them all. Override `after_move` or "
                    f"`{method}_cloud` instead."
                )

    @property
    def sampled_model(self) -> AbstractStateSpaceModel | None:
        return self._inner().sampled_model

    def after_move(self, x: PyTree, log_potential: Array, y: PyTree, ctx: Context) -> Move:
        """Changes one particle after the wrapped model has moved it.

        It receives the state and log-potential that the wrapped model produced, and returns the
        pair `(x, log_potential)` to use in their place.
        """
        return x, log_potential

    def init(self, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self._after(self._inner().init(y, ctx, key=key), y, ctx)

    def step(self, x: PyTree, y: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self._after(self._inner().step(x, y, ctx, key=key), y, ctx)

    def init_cloud(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        if defined_after(type(self), "init", "init_cloud"):
            return super().init_cloud(y, ctx, num_particles, key=key)
        moves = self._inner().init_cloud(y, ctx, num_particles, key=key)
        return jax.vmap(lambda move: self._after(move, y, ctx))(moves)

    def init_unobserved(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        if any(defined_after(type(self), x, "init_unobserved") for x in ("init", "init_cloud")):
            return super().init_unobserved(y, ctx, num_particles, key=key)
        return self._inner().init_unobserved(y, ctx, num_particles, key=key)

    def log_tilt(self, x: PyTree, y: PyTree, ctx: Context) -> Real[ArrayLike, ""] | None:
        return self._inner().log_tilt(x, y, ctx)

    def before_resampling(self, particles: Particles, y: PyTree, ctx: Context) -> Particles:
        return self._inner().before_resampling(particles, y, ctx)

    def step_cloud(
        self,
        ancestors: Particles,
        previous: Particles,
        y: PyTree,
        ctx: Context,
        *,
        key: PRNGKeyArray,
    ) -> CloudMove:
        if defined_after(type(self), "step", "step_cloud"):
            return super().step_cloud(ancestors, previous, y, ctx, key=key)
        moves = self._inner().step_cloud(ancestors, previous, y, ctx, key=key)
        return jax.vmap(lambda move: self._after(move, y, ctx))(moves)

    def check_observation(self, x: PyTree, y: PyTree, ctx: Context) -> RESULTS:
        return self._inner().check_observation(x, y, ctx)

    def log_observation(self, x: PyTree, y: PyTree, ctx: Context) -> Float[Array, ""] | None:
        return self._inner().log_observation(x, y, ctx)

    def for_filtering(self) -> AbstractFeynmanKac:
        own = super().for_filtering()
        return self._inner().for_filtering() if own.sees_future and self.keeps_likelihood else own

    def replace_filter(self, build: Callable) -> Model | None:
        inner = self._inner().replace_filter(build) if self.suits_marginal else None
        return None if inner is None else eqx.tree_at(wrapped, self, inner)

    def marginals(self, particles: Particles, *, key: PRNGKeyArray) -> Particles:
        return self._inner().marginals(particles, key=key)

    def moments(self, particles: Particles) -> tuple[PyTree, PyTree]:
        return self._inner().moments(particles)

    def backward(self, x: PyTree, later: PyTree, ctx: Context, *, key: PRNGKeyArray) -> Move:
        return self._inner().backward(x, later, ctx, key=key)

    def inferred_support(self, x: PyTree, ctx: Context) -> list:
        return self._inner().inferred_support(x, ctx)

    def _inner(self) -> AbstractFeynmanKac:
        return as_feynman_kac(self.model)

    def _after(self, move: Move, y: PyTree, ctx: Context) -> tuple[PyTree, Array]:
        x, log_potential = checked_move(move, method_name(self._inner(), "step"))
        method = method_name(self, "after_move")
        new_x, log_potential = checked_move(self.after_move(x, log_potential, y, ctx), method)
        return conform(new_x, x, method), log_potential
