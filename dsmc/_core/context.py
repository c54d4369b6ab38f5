import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, Key, PyTree

from .supports import Supports


class Context(eqx.Module):
    """Describes the current time step. Every method of a model receives one as `ctx`.

    The filter builds it. Most models read only `time`, `dt` and `inputs`.

    **Attributes:**

    - `index`: the number of the step, counting from 0.
    - `time`: the time of this step's observation. Times default to 0, 1, 2, …
    - `dt`: the time since the previous step. At step 0 it is the time since `initial_time`, or 0 if
        there is none.
    - `start_time`: the time at which the transition into this step begins.
    - `inputs`: this step's row of the `inputs` given to the filter, or `None`.

    The other attributes are for code that extends the filter:

    - `mesh`: the devices that the particles are sharded over, or `None`.
    - `support`: the support of each leaf of the state, or `None` if all are real. Resamplers read
        it.
    - `starts_earlier`: whether an `initial_time` puts a transition before step 0.
    - `previews`: this step's results from `preview_series`. Read them with
        [`preview`][dsmc.Context.preview].
    - `ancestry`: a pair of arrays for `step_cloud`, or `None` if the filter does not track
        ancestors. For each resampled particle, they give the index of the particle that it copies,
        and that particle's log-weight after `before_resampling`.
    - `by_density`: whether the model jumps, so that each draw must be held fixed, and take its
        derivative from its density.
    - `may_warn`: in `preview_series`, false if the caller wants a program with no callbacks.
    - `dropout_key`: the key that [`dsmc.dropout`][] uses. It is `None` except in the training steps
        of [`dsmc.fit`][].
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
    may_warn: bool = eqx.field(default=True, static=True, repr=False)
    by_density: bool = eqx.field(default=False, static=True, repr=False)

    @property
    def start_time(self) -> Float[Array, "*batch"]:
        """The time at which the transition into this step begins.

        Prefer it to `time - dt`, which is rounded. It equals the `time` of the previous step or
        substep exactly, so consecutive steps never overlap.
        """
        rounded = self.time - self.dt
        if self._time_before is None:
            return rounded
        # It no longer holds in a copy of the context with another `time` or `dt`.
        rounding = 4 * float(jnp.finfo(rounded.dtype).eps) * (jnp.abs(self.time) + self.dt)
        holds = (jnp.abs(self._time_before - rounded) <= rounding) & (self.dt != 0)
        return jnp.where(holds, self._time_before, rounded)

    def preview(self, owner: object) -> PyTree:
        """Returns this step's row of what `owner.preview_series` computed from the whole series.

        `owner` is the model or proposal that defines `preview_series`, and is usually `self`.
        """
        name, previews = type(owner).__qualname__, self.previews or {}
        if name not in previews:
            raise ValueError(
                f"This context has no preview from `{name}`. That class needs a `preview_series`, "
                "a filter that has the whole series, such as `dsmc.smc`, and to be reached through "
                "fields named `model`. At an `initial_time` there is no row to read, so move a "
                "look-ahead from `init` and `step` to `log_tilt`, or override `init_unobserved`."
            )
        return previews[name]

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
