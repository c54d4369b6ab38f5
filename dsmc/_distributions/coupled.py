from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._numerics import random
from .._numerics.roots import safe_sqrt
from .built_in import Normal


@jax.tree_util.register_pytree_node_class
class CoupledNormals(dict[str, Normal]):
    """Gaussians by name, which are independent but for one `pair` of scalars, in sorted order.

    As a dict, it holds the marginal distributions.
    """

    def __init__(
        self, parts: Mapping[str, Normal], pair: tuple[str, str], covariance: Float[Array, ""]
    ):
        super().__init__(parts)
        self.pair, self.covariance = pair, covariance

    def conditional(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The second's slope in the first, and its standard deviation given the first."""
        first, second = (jnp.square(self[name].scale) for name in self.pair)
        slope = self.covariance / jnp.where(first > 0, first, 1)
        return slope, safe_sqrt(jnp.maximum(second - slope * self.covariance, 0))

    def sample(self, key: PRNGKeyArray) -> dict[str, Array]:
        keys, (first, second) = (
            dict(zip(sorted(self), random.split(key, len(self)), strict=True)),
            self.pair,
        )
        x = {name: self[name].sample(keys[name]) for name in self if name != second}
        return x | {second: self._given(x[first]).sample(keys[second])}

    def log_prob(self, x: Mapping[str, Array]) -> dict[str, Array]:
        parts = self | {self.pair[1]: self._given(x[self.pair[0]])}
        return {name: part.log_prob(x[name]) for name, part in parts.items()}

    def _given(self, value: Array) -> Normal:
        (first, second), (slope, scale) = map(self.__getitem__, self.pair), self.conditional()
        return Normal(second.loc + slope * (value - first.loc), scale)

    def tree_flatten(self) -> tuple[PyTree, tuple[str, str]]:
        return (dict(self), self.covariance), self.pair

    @classmethod
    def tree_unflatten(cls, pair: tuple[str, str], children: PyTree) -> Self:
        return cls(children[0], pair, children[1])
