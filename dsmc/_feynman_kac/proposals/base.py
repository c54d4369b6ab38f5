from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Int, PyTree

from ..._core.checks import defined_after
from ..._core.context import Context
from ..._distributions.base import Distribution


class AbstractProposal(eqx.Module):
    """Tells [`dsmc.Guided`][] how to draw each new state, given the new observation.

    A subclass implements `propose`. If it has no use for the model, it may implement
    `initial(y, ctx)` and `transition(x, y, ctx)` instead. The distributions that they return must
    have densities, and must give positive density to every state that the model and the observation
    allow. To let the model draw a part of the state, return `None` for that part, or omit its key
    from a dict.

    By default a proposal never receives NaN: at a step with any missing value, the particles move
    by the model's own distribution. Set `handles_missing = True` on the subclass to receive every
    observation, with its NaNs.

    `dsmc.AbstractModelProposal` is another name for this class.
    """

    handles_missing: ClassVar[bool] = False
    sees_future: ClassVar[bool] = False
    # Whether the filter may draw from the exact proposal instead, where the model has one.
    is_optimal: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any):
        super().__init_subclass__(**options)
        if defined_after(cls, "preview_series", "sees_future"):
            cls.sees_future = True

    def propose(self, model: Any, prior: Any, x: PyTree, y: PyTree, ctx: Context) -> Distribution:
        """Returns the distribution to draw the next state from.

        **Arguments:**

        - `model`: the state-space model, with its current parameters. It is not stored in the
            proposal, so that training does not see two separate copies of those.
        - `prior`: the distribution that the model itself would draw this state from.
        - `x`: the previous state, or `None` if `prior` is the initial distribution.
        - `y`, `ctx`: the observation and the context of this step.
        """
        method = getattr(self, "initial" if x is None else "transition", None)
        if method is None:
            name = type(self).__name__
            raise TypeError(f"Give `{name}` a `propose`, or both an `initial` and a `transition`.")
        return method(y, ctx) if x is None else method(x, y, ctx)

    def preview_series(
        self, model: Any, ys: PyTree, contexts: Context, length: Int[Array, ""]
    ) -> PyTree:
        """Precomputes something from the whole series, such as an encoding of later observations.

        It works like [`dsmc.AbstractFeynmanKac.preview_series`][], and also receives the `model`
        that is being filtered.
        """
        return None


AbstractModelProposal = AbstractProposal
