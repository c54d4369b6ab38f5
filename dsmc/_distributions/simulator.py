from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray, PyTree


class Simulator(eqx.Module):
    """A distribution known only by its sampler `fn(key)`: a network fed with noise, or an SDE step.

    It has no density, so it can be the initial distribution or the transition of a bootstrap
    filter.
    """

    fn: Callable[[PRNGKeyArray], PyTree]

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self.fn(key)

    def log_prob(self, x: PyTree) -> Array:
        raise NotImplementedError("A `Simulator` has no density: it can only be sampled.")
