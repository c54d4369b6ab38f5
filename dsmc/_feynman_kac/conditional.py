"""A Kalman filter for the entries of a state that are linear and Gaussian given the others."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._distributions import trees
from .._distributions.coupled import CoupledNormals
from .._distributions.gaussians import Gaussian, as_gaussian, flatten
from .._distributions.linearise import gaussian, linearise
from .._distributions.tracing import depends_on
from .._numerics.factors import lower_root

_MOST_UNROLLED = 4
# From the linear entries, flattened: independent distributions by name.
PartsAt = Callable[[Float[Array, " d"]], Mapping]


class Split(NamedTuple):
    """Independent parts: those that are `free` of the linear entries, and the Gaussian rest.

    `like` shows the shapes of the rest, and `gaussian_at` gives their joint distribution.
    """

    free: dict
    like: dict
    gaussian_at: Callable[[Float[Array, " d"]], Gaussian]

    def predict(self, belief: Gaussian) -> Gaussian:
        """The rest, with the linear entries integrated out. The root is wide."""
        linear = linearise(self.gaussian_at, belief.loc, jnp.zeros_like(belief.loc))
        through = jnp.sum(linear.matrix[:, :, None] * belief.root[None], axis=1)
        return Gaussian(linear.mean, jnp.concatenate([through, linear.root], axis=1))

    def condition(self, belief: Gaussian, value: Mapping, method: str) -> tuple[Gaussian, Array]:
        """The belief given `value`, and the log-density of `value` without its missing elements."""
        log_density = jnp.zeros((), belief.loc.dtype)
        if self.free:
            own = {name: value[name] for name in self.free}
            log_density = trees.log_density_present(self.free, own, method).astype(belief.loc.dtype)
        if not self.like:
            return Gaussian(belief.loc, lower_root(belief.root)), log_density
        seen = self.predict(belief)
        y = flatten({name: value[name] for name in self.like}).astype(seen.loc.dtype)
        missing, e = jnp.isnan(y), len(y)
        # A missing element becomes a constant, which says nothing.
        rows = jnp.where(missing[:, None], 0, seen.root), jnp.pad(belief.root, ((0, 0), (0, e)))
        root = lower_root(jnp.concatenate(rows))
        rest = jnp.concatenate([jnp.where(missing, 0, y - seen.loc), -belief.loc])
        slack = float(jnp.finfo(y.dtype).eps) ** 0.75 * jnp.abs(seen.loc)
        slack = jnp.where(missing, jnp.inf, slack + 1e-5 * jnp.abs(root[:e]).max(axis=1))

        def absorb(rest: Array, i: Array) -> tuple[Array, Array]:
            known = root[i, i] == 0
            scale = jnp.where(known, 1, root[i, i])
            surprise = jnp.where(known, 0, rest[i]) / scale
            term = -(surprise**2 + math.log(2 * math.pi)) / 2 - jnp.log(scale)
            certain = jnp.where(jnp.abs(rest[i]) <= slack[i], 0, -jnp.inf)
            return rest - root[:, i] * surprise, jnp.where(known, certain, term)

        rest, terms = jax.lax.scan(absorb, rest, jnp.arange(e), unroll=e <= _MOST_UNROLLED)
        log_density += terms.sum()
        return Gaussian(-rest[e:], root[e:, e:]), log_density


def split(
    parts_at: PartsAt,
    centre: Float[Array, " d"],
    like: Mapping,
    method: str,
    linear: Collection[str] = (),
) -> Split:
    """A part that is named in `linear`, or depends on those entries, must be Gaussian."""
    parts = parts_at(centre)

    def outcomes(z: Array) -> dict:
        draw = lambda part: trees.sample(part, jax.random.key(0), method)
        return {
            name: draw(part) if trees.can_sample(part) else part.log_prob(like[name])
            for name, part in parts_at(z).items()
        }

    found = depends_on(outcomes, centre)
    names = {name for name in parts if name in linear or any(jax.tree.leaves(found[name]))}
    if isinstance(parts, CoupledNormals) and not names.isdisjoint(parts.pair):
        names |= set(parts.pair)
    for name in sorted(names):
        if as_gaussian(parts[name], like[name], centre.dtype, singular=True) is None:
            why = "is named in `linear`" if name in linear else "depends on the `linear` entries"
            raise TypeError(
                f"`{method}` returned a {type(parts[name]).__name__} for {name}, which "
                f"{why}. `RaoBlackwellised` needs `dsmc.Normal`, `dsmc.MultivariateNormal` or "
                "`dsmc.PointMass` there. Name fewer entries in `linear`."
            )
    shapes = {name: like[name] for name in names}

    gaussian_at = lambda z: gaussian(_only(parts_at(z), names), shapes, method, centre.dtype)
    return Split(_only(parts, set(parts) - names), shapes, gaussian_at)


def positions(like: Mapping, names: Collection[str]) -> np.ndarray:
    """Where the entries `names` lie in `flatten(like)`."""
    size = lambda name: sum(leaf.size for leaf in jax.tree.leaves(like[name]))
    return np.flatnonzero([name in names for name in sorted(like) for _ in range(size(name))])


def _only(parts: Mapping, names: Collection[str]) -> PyTree:
    chosen = {name: parts[name] for name in names}
    if isinstance(parts, CoupledNormals) and parts.pair[0] in names:
        return CoupledNormals(chosen, parts.pair, parts.covariance)
    return chosen
