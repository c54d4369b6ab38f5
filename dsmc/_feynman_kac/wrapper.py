from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._core.checks import overrides
from .._core.context import Context
from .._core.particles import Particles
from .._core.results import RESULTS
from .._distributions.trees import conform
from .base import (
    CLOUD_METHODS,
    AbstractFeynmanKac,
    CloudMove,
    Model,
    Move,
    checked_move,
    supplies_gradient,
)
from .bootstrap import as_feynman_kac
from .state_space import method_name


class AbstractWrapper(AbstractFeynmanKac):
    """A base class for changing one aspect of another model, and leaving the rest as it is.

    Give the subclass a field `model`, which may hold a state-space model or a Feynman–Kac model.
    Everything that the subclass does not override is passed on to that model, including its state,
    gradient estimator, supports and checks.

    Most wrappers override only `after_move`, which changes each particle's state or potential. You
    can also override any method of [`dsmc.AbstractFeynmanKac`][], and call the wrapped model's
    version through `super()`.

    Two combinations would give a wrong result, and so raise a `TypeError`:

    - Overriding `init` or `step` around a model whose particles interact, such as `Auxiliary` or
        `Marginal`. Override `after_move`, `init_cloud` or `step_cloud` instead.
    - Overriding `before_resampling` around a model that computes its own gradient, such as
        `Marginal`. To allow this, apply `jax.lax.stop_gradient` to your change to the weights
        whenever `self.supplies_gradient` is true, and set `suits_marginal = True` on the subclass.
    """

    model: eqx.AbstractVar[Model]
    _shares_state = True

    @property
    def supplies_gradient(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return supplies_gradient(self.model)

    @property
    def suits_marginal(self) -> bool:
        """Whether the gradient is still correct when this wraps [`dsmc.Marginal`][].

        If it is, [`dsmc.diagnose_gradients`][] may try `Marginal` inside this wrapper.
        """
        return not self._overrides("init", "step", "before_resampling", "step_cloud")

    def __check_init__(self):
        ours, theirs = type(self).__name__, type(self._inner()).__name__
        for method in "init", "step":
            if self._replaces(method) and not self._inner()._moves_independently():
                raise TypeError(
                    f"`{ours}.{method}` moves one particle, so it would bypass what `{theirs}` "
                    f"does to them all. Override `after_move` or `{method}_cloud` instead."
                )
        looks_ahead = self._overrides("before_resampling")
        if looks_ahead and self.supplies_gradient and not self.suits_marginal:
            raise TypeError(
                f"`{theirs}` supplies the whole gradient, so `{ours}` must add no derivative when "
                "it looks ahead. Apply `jax.lax.stop_gradient` to the look-ahead if "
                "`self.supplies_gradient`, and set `suits_marginal = True` on the class."
            )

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
        if self._replaces("init"):
            return super().init_cloud(y, ctx, num_particles, key=key)
        moves = self._inner().init_cloud(y, ctx, num_particles, key=key)
        return jax.vmap(lambda move: self._after(move, y, ctx))(moves)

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
        if self._replaces("step"):
            return super().step_cloud(ancestors, previous, y, ctx, key=key)
        moves = self._inner().step_cloud(ancestors, previous, y, ctx, key=key)
        return jax.vmap(lambda move: self._after(move, y, ctx))(moves)

    def check_observation(self, x: PyTree, y: PyTree, ctx: Context) -> RESULTS:
        return self._inner().check_observation(x, y, ctx)

    def _check_cloud(self, values: PyTree, y: PyTree, ctx: Context) -> RESULTS:
        owner = super() if self._overrides("check_observation") else self._inner()
        return owner._check_cloud(values, y, ctx)

    def _inner(self) -> AbstractFeynmanKac:
        return as_feynman_kac(self.model)

    def _after(self, move: Move, y: PyTree, ctx: Context) -> tuple[PyTree, Array]:
        x, log_potential = checked_move(move, method_name(self._inner(), "step"))
        method = method_name(self, "after_move")
        new_x, log_potential = checked_move(self.after_move(x, log_potential, y, ctx), method)
        return conform(new_x, x, method), log_potential

    def _overrides(self, *methods: str) -> bool:
        return overrides(self, AbstractWrapper, *methods)

    def _replaces(self, method: str) -> bool:
        """Whether the filter must call the subclass's `init` or `step` for each particle."""
        return self._overrides(method) and not self._overrides(f"{method}_cloud")

    def _init_unobserved(
        self, y: PyTree, ctx: Context, num_particles: int, *, key: PRNGKeyArray
    ) -> CloudMove:
        owner = super() if self._overrides("init", "init_cloud") else self._inner()
        return owner._init_unobserved(y, ctx, num_particles, key=key)

    def _moves_independently(self) -> bool:
        return not self._overrides(*CLOUD_METHODS) and self._inner()._moves_independently()

    def _tempered_part(self) -> Callable[[PyTree, PyTree, Context], Array] | None:
        raise TypeError(
            f"`Tempered` cannot wrap `{type(self).__name__}`. Temper once, and first: "
            "`dsmc.Auxiliary(dsmc.Tempered(model, power))`."
        )

    def _with_sampler(self, build: Callable) -> Model | None:
        inner = self._inner()._with_sampler(build) if self.suits_marginal else None
        return None if inner is None else eqx.tree_at(lambda own: own.model, self, inner)
