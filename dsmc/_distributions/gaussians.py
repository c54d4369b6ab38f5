"""Recognises Gaussians, for the methods that have a closed form or a faster path for them."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core.series import float_dtype
from .._numerics.attention import matmul
from .._numerics.factors import semidefinite_root
from .base import Distribution
from .built_in import MultivariateNormal, Normal, PointMass
from .coupled import CoupledNormals
from .trees import is_distribution


class Gaussian(NamedTuple):
    """Of a flattened value. `root` is its standard deviations, or a Cholesky factor."""

    loc: Float[Array, " d"]
    root: Float[Array, " d"] | Float[Array, "d d"]

    @property
    def root_matrix(self) -> Float[Array, "d d"]:
        return jnp.diag(self.root) if self.root.ndim == 1 else self.root

    @property
    def scales(self) -> Float[Array, " d"]:
        """The diagonal of the root."""
        return self.root if self.root.ndim == 1 else jnp.diag(self.root)

    def colour(self, noise: Float[Array, " d"]) -> Float[Array, " d"]:
        """Turns a standard Gaussian into this one."""
        return self.loc + self.scale(noise)

    def scale(self, noise: Float[Array, " d"]) -> Float[Array, " d"]:
        return self.root * noise if self.root.ndim == 1 else matmul(self.root, noise)

    def whiten(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        if self.root.ndim == 1:
            return (x - self.loc) / self.root
        return jsl.solve_triangular(self.root, x - self.loc, lower=True)


def as_gaussian(
    distribution: Distribution,
    like: PyTree,
    dtype: DTypeLike | None = None,
    singular: bool = False,
    root: Callable[[Array], Array] | None = None,
) -> Gaussian | None:
    """The distribution of `flatten(x)`, for `x` shaped as `like`, if every part is Gaussian.

    With `singular`, a covariance may be, and a `PointMass` counts as a Gaussian. `root` replaces
    the usual factorisation.
    """
    if isinstance(distribution, CoupledNormals):
        apart = as_gaussian(dict(distribution), like, dtype)
        return apart and _coupled(apart, distribution, like)
    if singular:
        distribution = jax.tree.map(_as_normals, distribution, is_leaf=is_distribution)
    parts, structure = jax.tree.flatten(distribution, is_leaf=is_distribution)
    # A subclass may have another density.
    gaussian = all(type(part) in (Normal, MultivariateNormal) for part in parts)
    if not gaussian or structure != jax.tree.structure(like):
        return None
    dtype = float_dtype(like) if dtype is None else dtype
    factorise = root or (semidefinite_root if singular else jnp.linalg.cholesky)

    def vector(numbers: ArrayLike, leaf: Array) -> Array:
        array = jnp.asarray(numbers, dtype)
        return (array if array.size == leaf.size else jnp.broadcast_to(array, leaf.shape)).ravel()

    def one(part: Normal | MultivariateNormal, leaf: Array) -> Gaussian:
        if isinstance(part, Normal):
            return Gaussian(vector(part.loc, leaf), vector(part.scale, leaf))
        return Gaussian(part.loc.astype(dtype), factorise(part.covariance.astype(dtype)))

    blocks = [one(part, leaf) for part, leaf in zip(parts, jax.tree.leaves(like), strict=True)]
    loc = jnp.concatenate([block.loc for block in blocks])
    if all(block.root.ndim == 1 for block in blocks):
        return Gaussian(loc, jnp.concatenate([block.root for block in blocks]))
    return Gaussian(loc, jsl.block_diag(*(block.root_matrix for block in blocks)))


def _coupled(apart: Gaussian, distribution: CoupledNormals, like: PyTree) -> Gaussian:
    place = lambda name: sum(like[other].size for other in like if other < name)
    (i, j), root = map(place, distribution.pair), apart.root_matrix
    slope, scale = (x.astype(root.dtype) for x in distribution.conditional())
    return Gaussian(apart.loc, root.at[j, i].set(slope * root[i, i]).at[j, j].set(scale))


def _as_normals(part: PyTree) -> PyTree:
    if not isinstance(part, PointMass):
        return part
    return jax.tree.map(lambda x: Normal(x, 0.0), part.value)


def flatten(value: PyTree) -> Float[Array, " d"]:
    dtype = float_dtype(value)
    return jnp.concatenate([leaf.ravel().astype(dtype) for leaf in jax.tree.leaves(value)])


def unflatten(vector: Float[Array, " d"], like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    ends = list(itertools.accumulate(leaf.size for leaf in leaves))
    parts = zip(jnp.split(vector, ends[:-1]), leaves, strict=True)
    return structure.unflatten(
        [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in parts]
    )
