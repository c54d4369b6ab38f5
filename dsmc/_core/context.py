import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, Key, PyTree

from .supports import Supports


class Context(eqx.Module):
    """What a model is told about the step being entered.

    **Attributes:**

    - `index`: the step's number, from 0.
    - `time`: its time. Times default to 0, 1, 2, …
    - `dt`: the time since the step before, or at step 0 since any `initial_time`.
    - `start_time`: when that time step began: `time - dt`, without the error of rounding.
    - `inputs`: this step's row of the `inputs` given to the filter, or `None`.
    - `mesh`: the devices that the particles are sharded over, or `None`. Models can ignore it.
    - `support`: for a resampler, the support of each leaf of the state, or `None` if all are real.
    - `starts_earlier`: whether an `initial_time` puts a transition before step 0.
    - `previews`: what [`preview`][dsmc.Context.preview] reads.
    - `ancestry`: for `step_cloud`, if the filter follows ancestors: the index of the particle that
        each ancestor copies, and the log-weight by which that was chosen.
    - `dropout_key`: for [`dsmc.dropout`][]: a key in `fit`'s training steps, and otherwise `None`.
    """

    index: Int[Array, "*batch"]
    time: Float[Array, "*batch"]
    dt: Float[Array, "*batch"]
    inputs: PyTree = None
    mesh: Mesh | None = eqx.field(default=None, static=True)
    support: Supports = eqx.field(default=None, static=True)
    starts_earlier: bool = eqx.field(default=False, static=True)
    previews: dict[str, PyTree] | None = None
    ancestry: tuple[Int[Array, " n"], Float[Array, " n"]] | None = None
    dropout_key: Key[Array, "*batch"] | None = None
    _time_before: Float[Array, "*batch"] | None = eqx.field(default=None, repr=False)

    @property
    def start_time(self) -> Float[Array, "*batch"]:
        """Exactly the `time` of the step or substep before, so that steps never overlap."""
        rounded = self.time - self.dt
        if self._time_before is None:
            return rounded
        # It no longer holds in a copy of the context with another `time` or `dt`.
        rounding = 4 * float(jnp.finfo(rounded.dtype).eps) * (jnp.abs(self.time) + self.dt)
        holds = (jnp.abs(self._time_before - rounded) <= rounding) & (self.dt != 0)
        return jnp.where(holds, self._time_before, rounded)

    def preview(self, owner: object) -> PyTree:
        """This step's row of what `owner.preview_series` returned. `owner` is usually `self`."""
        name = type(owner).__qualname__
        if name not in (self.previews or {}):
            raise ValueError(
                f"This context has no preview from `{name}`. Give that class a `preview_series` "
                "method, and use it in a filter that has the whole series, such as `dsmc.smc`."
            )
        return self.previews[name]  # pyright: ignore[reportOptionalSubscript]

    @property
    def has_transition(self) -> Bool[Array, "*batch"]:
        """Whether a transition leads to this step."""
        return (self.index > 0) | self.starts_earlier


def initial_context(first: Context) -> Context:
    """The context of the initial state, from that of step 0."""
    if not first.starts_earlier:
        return first
    time, dt = first.start_time, jnp.zeros_like(first.dt)
    return dataclasses.replace(first, time=time, dt=dt, starts_earlier=False)
