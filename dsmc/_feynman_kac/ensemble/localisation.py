import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.bijections import Positive
from ..._core.checks import check_number
from ..._core.parameters import parameter
from ..._core.series import Numbers

# The taper is close to a Gaussian with the radius as its standard deviation.
_HALF_WIDTH = 1.82


class Localisation(eqx.Module):
    """Lets each observation update only the elements near it, in [`dsmc.EnsembleKalman`][].

    A small ensemble shows chance correlations between distant elements. This tapers them away with
    the function of Gaspari and Cohn (1999), which is 0.6 at `radius` and 0 from 3.64 times that.

    **Arguments:**

    - `state_positions`, `observation_positions`: a number, or a row of coordinates, for each
        element. The elements are in the order of the leaves, each flattened.
    - `radius`: in the same units. [`dsmc.fit`][] trains it, up to twice this starting value.
    - `period`: the length of the domain if it wraps around, as one number or one for each
        coordinate. A coordinate with a period of 0 does not wrap.
    """

    # For each observed element, the nearest among the state's and then the observation's elements.
    neighbours: Int[Array, "m k"]
    state_size: int = eqx.field(static=True)
    max_radius: float = eqx.field(static=True)
    radius: Float[Array, ""] = parameter(Positive())
    distances: Float[Array, "m k"] = parameter(frozen=True)

    def __init__(
        self,
        state_positions: Numbers,
        observation_positions: Numbers,
        radius: float,
        period: Numbers | None = None,
    ):
        from scipy.spatial import KDTree  # slow to import, and needed only here

        check_number("radius", radius, 0, ends="()")
        own, seen = (np.c_[np.asarray(x, float)] for x in (state_positions, observation_positions))
        if own.shape[1:] != seen.shape[1:] or own.ndim != 2:
            raise ValueError(
                f"The positions have shapes {own.shape} and {seen.shape}. Give a row for each "
                "element, with the same number of coordinates in both."
            )
        box = np.broadcast_to(np.asarray(0 if period is None else period, float), own.shape[1])
        points = np.concatenate([own, seen])
        points = np.mod(points, box, out=points, where=box > 0)
        tree, seen = KDTree(points, boxsize=box if box.any() else None), points[len(own) :]
        self.max_radius, self.state_size = 2 * float(radius), len(own)
        counts = tree.query_ball_point(seen, 2 * _HALF_WIDTH * self.max_radius, return_length=True)
        distances, neighbours = (np.c_[x] for x in tree.query(seen, int(np.max(counts))))
        self.radius, self.distances = jnp.asarray(float(radius)), jnp.asarray(distances)
        self.neighbours = jnp.asarray(neighbours, "int32")

    def tapers(self) -> Float[Array, "m k"]:
        z = self.distances / (_HALF_WIDTH * jnp.minimum(self.radius, self.max_radius))
        near, far = jnp.minimum(z, 1), jnp.clip(z, 1, 2)
        inner = 1 - near**2 * (5 / 3 - near * (5 / 8 + near * (1 / 2 - near / 4)))
        outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
        return inner + outer - 5 / 24
