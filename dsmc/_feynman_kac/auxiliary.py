from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core.context import Context
from .._core.particles import log_sum
from .._numerics import random
from .base import AbstractFeynmanKac, checked_log
from .missing import fill_missing
from .state_space import AbstractStateSpaceModel
from .wrapper import AbstractWrapper

_TRIAL_MOVES = 8


class Auxiliary(AbstractWrapper):
    """The auxiliary particle filter: resampling favours particles that suit the next observation.

    Before resampling, each weight is multiplied by a look-ahead factor that approximates the
    probability of the next observation. The factor is divided out after the move, so the filter
    estimates the same likelihood and moments as the wrapped model. It helps most when the process
    noise is small compared with the uncertainty about the state.

    The filter's `ess_threshold` applies to the weights that include the look-ahead.

    From Pitt and Shephard (1999).

    **Arguments:**

    - `model`: a Feynman–Kac model or a state-space model.
    - `look_ahead`: a function `(x, y, ctx)` that approximates log p(y | x), where `x` is the
        previous state and `y` is the new observation. An approximation that is too broad is safer
        than one that is too narrow. It is skipped at any step with a missing value, so it never
        receives NaN.

    Without a `look_ahead`, each particle makes 8 trial moves, and the factor is the mean of their
    potentials. That factor is normalised and averaged with 1, so that dividing by a poor guess can
    at most double a weight.
    """

    model: AbstractFeynmanKac | AbstractStateSpaceModel
    look_ahead: Callable[[PyTree, PyTree, Context], ArrayLike] | None = None
    keeps_likelihood = True
    tilt_floor = property(lambda self: 0.5 if self.look_ahead is None else 0.0)

    @property
    def sampler_parts(self) -> list[PyTree]:
        return [self.look_ahead, *super().sampler_parts]

    def __check_init__(self):
        if self.look_ahead is not None and not callable(self.look_ahead):
            raise TypeError(
                "`look_ahead` must be a function `(x, y, ctx)` that gives a log-density, not "
                f"{type(self.look_ahead).__name__}."
            )

    def log_tilt(self, x: PyTree, y: PyTree, ctx: Context) -> Float[Array, ""]:
        as_float = lambda value: jnp.asarray(value, ctx.time.dtype)
        if (look_ahead := self.look_ahead) is None:
            # All particles share the keys, which makes this a smooth function of `x` alone.
            keys = random.split(random.fold_in(jr.key(0), ctx.index), _TRIAL_MOVES)
            trial = lambda key: as_float(self._inner().step(x, y, ctx, key=key)[1])
            own = log_sum(jax.vmap(trial)(keys))
        else:
            is_missing, filled = fill_missing(y)
            guess = lambda: as_float(checked_log(look_ahead(x, filled, ctx), "look_ahead"))
            own = jax.lax.cond(is_missing, lambda: as_float(0), guess)
        inner = super().log_tilt(x, y, ctx)
        return own if inner is None else own + as_float(inner)
