from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.checks import check_flag
from .._core.series import float_dtype
from .jumps import SCORED
from .score import AbstractScoredSampler, score_term


class Simulator(AbstractScoredSampler):
    """A distribution that is defined only by a function that samples from it.

    Use it for a mechanistic simulator, or a neural network that is fed with noise. It has no
    density, so it can be the initial distribution or the transition of a bootstrap filter, but not
    the observation distribution.

    **Arguments:**

    - `fn`: a function that takes a key and returns one sample. Gradients pass through the sample's
        value, so write continuous noise in a reparameterised form, such as
        `loc + scale * jax.random.normal(key)`.
    - `returns_log_prob`: set this if `fn` makes discrete random choices, since a gradient in their
        parameters is otherwise refused. `fn` must then return `(sample, log_prob)`, where
        `log_prob` is the log-probability of those discrete choices. Do not include continuous draws
        in it.
    """

    fn: Callable[[PRNGKeyArray], PyTree]
    returns_log_prob: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self):
        check_flag("returns_log_prob", self.returns_log_prob)

    def _sample_scored(self, key: PRNGKeyArray) -> tuple[PyTree, Float[Array, "..."] | None]:
        if not self.returns_log_prob:
            return self.fn(key), None
        with jax.named_scope(SCORED):
            output = self.fn(key)
        if not isinstance(output, tuple) or len(output) != 2:
            raise TypeError(
                "With `returns_log_prob=True`, a `Simulator`'s function must return a pair "
                f"`(draw, log_prob)`, not a value of type {type(output).__name__}."
            )
        log_prob = jnp.asarray(output[1], float_dtype(output[1]))
        return output[0], score_term(log_prob, invalid=~jnp.isfinite(log_prob))

    def log_prob(self, x: PyTree) -> Array:
        raise NotImplementedError("A `Simulator` has no density: it can only be sampled.")
