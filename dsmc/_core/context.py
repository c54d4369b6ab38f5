import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree


class Context(eqx.Module):
    """What a model is told about the step being entered.

    **Attributes:**

    - `index`: the step's number, from 0.
    - `time`: its time. Times default to 0, 1, 2, …
    - `dt`: the time since the step before, and 0 at step 0.
    - `inputs`: this step's row of the `inputs` given to the filter, or `None`.
    - `mesh`: the devices that the particles are sharded over, or `None`. Models can ignore it.
    """

    index: Int[Array, "*batch"]
    time: Float[Array, "*batch"]
    dt: Float[Array, "*batch"]
    inputs: PyTree = None
    mesh: Mesh | None = eqx.field(default=None, static=True)
