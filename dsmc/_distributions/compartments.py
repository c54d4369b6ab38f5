"""One short step of a compartment model."""

import functools
import itertools
import operator
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._core.context import Context
from .._core.series import float_dtype
from .._core.supports import Discrete, MovingCounts
from .._numerics.score import derivative_only
from . import samplers
from .discrete import as_count
from .flows import ByFlow, Counts, Flow, derivatives, draw_exits, exit_chances
from .score import AbstractScoredSampler, score_term


class CompartmentStep(AbstractScoredSampler):
    """Moves whole individuals between compartments, at rates that hold for the time `ctx.dt`.

    The counts are Euler-multinomial (He, Ionides and King, 2010): each individual leaves with
    probability 1 − exp(−total rate × dt), by a flow chosen in proportion to its rate. So no count
    goes below 0. Use it in [`dsmc.Substeps`][].

    The draws are exact whole numbers, but the type of the counts decides the gradient:

    - If they are all floats, each count moves with the parameters so that its mean and variance
        have the right derivatives. This has little noise at any size, and reaches the initial
        counts through [`dsmc.round_counts`][]. Its bias grows as the counts fall, so a flow with a
        mean below 5, or into or out of a compartment of fewer than 10, gets a score term instead.
        float32 holds counts up to 2²⁴, about 16.7 million, and the filter fails on a larger one.
    - If any is an integer, every flow gets a score term. That has no bias, but its noise grows with
        the counts.

    **Arguments:**

    - `rates`: for each flow `(source, target)`, the rate for one individual. A target of `None` is
        a death. A source of `None` is a Poisson arrival, at a rate for the whole compartment.
    - `x`: a dict of counts. The compartments share one shape, such as `()` or one count for each
        age group. Entries that no flow names stay as they are.
    - `ctx`: the step's context.
    - `noise`: for any flows, the intensity σ of gamma white noise (Bretó and others, 2009). It
        multiplies the rate by an independent factor with mean 1 and variance σ² / dt.
    - `counters`: for any entries of `x`, the flow whose count is added to it, as in
        `{"cases": ("S", "I")}`.
    """

    rates: tuple[ArrayLike, ...]
    x: dict[str, PyTree]
    ctx: Context
    noise: tuple[ArrayLike | None, ...]
    # JAX would sort a dict's keys, which it cannot do with `None` among them.
    flows: tuple[Flow, ...] = eqx.field(static=True)
    counters: tuple[tuple[str, Flow], ...] = eqx.field(static=True)

    def __init__(
        self,
        rates: Mapping[Flow, ArrayLike],
        x: Mapping[str, PyTree],
        ctx: Context,
        *,
        noise: Mapping[Flow, ArrayLike] | None = None,
        counters: Mapping[str, Flow] | None = None,
    ):
        noise, counters = noise or {}, counters or {}
        _check(rates, x, noise, counters)
        self.flows, self.rates = tuple(rates), tuple(rates.values())
        self.noise = tuple(noise.get(flow) for flow in rates)
        self.x, self.ctx, self.counters = dict(x), ctx, tuple(counters.items())

    @property
    def support(self) -> dict[str, Discrete | None]:
        own = MovingCounts() if self._holds_floats() else Discrete()
        return dict.fromkeys(self.x) | dict.fromkeys(self._names(), own)

    def _sample_scored(self, key: PRNGKeyArray) -> tuple[PyTree, Float[Array, ""]]:
        keys = (samplers.subkey(key, i) for i in itertools.count(len(self.flows)))
        hazards = {
            flow: self._hazard(flow, rate, noise, next(keys))
            for flow, rate, noise in zip(self.flows, self.rates, self.noise, strict=True)
        }
        counts = {name: as_count(self.x[name]) for name in self._names()}
        chances = exit_chances(hazards, list(counts))
        moved = draw_exits(chances, counts, key)
        moved |= {f: samplers.poisson(next(keys), hazards[f]) for f in hazards if f[0] is None}

        after = self._transferred(counts, moved)
        new = {name: count.astype(jnp.result_type(self.x[name])) for name, count in after.items()}
        # One is negative if a count or a rate is bad, or if a count outgrows its type.
        signs = [*counts.values(), *moved.values(), *after.values()]
        signs += [
            -(new[name].astype(count.dtype) != count).astype(int) for name, count in after.items()
        ]
        invalid = functools.reduce(operator.or_, signs) < 0

        dtype = float_dtype(self.ctx.dt)
        x = (
            {name: jnp.asarray(self.x[name], dtype) for name in counts}
            if self._holds_floats() and not self.ctx.by_density
            else None
        )
        floats, log_prob = derivatives(hazards, chances, counts, moved, x)
        if x is not None:
            for name, moving in self._transferred(x, floats).items():
                new[name] += derivative_only(moving).astype(new[name].dtype)
        return self.x | new, score_term(log_prob, invalid)

    def _transferred(self, counts: Counts, moved: ByFlow) -> Counts:
        counts = dict(counts)
        for (source, target), count in moved.items():
            for name, change in (source, -count), (target, count):
                if name is not None:
                    counts[name] += change
        for name, flow in self.counters:
            counts[name] += moved[flow]
        return counts

    def _holds_floats(self) -> bool:
        return all(jnp.result_type(self.x[name]).kind == "f" for name in self._names())

    def _names(self) -> list[str]:
        """Of the entries that change."""
        names = [*itertools.chain(*self.flows), *(name for name, _ in self.counters)]
        return [name for name in dict.fromkeys(names) if name is not None]

    def _hazard(
        self, flow: Flow, rate: ArrayLike, noise: ArrayLike | None, key: PRNGKeyArray
    ) -> Float[Array, "..."]:
        """The flow's rate, integrated over the step."""
        shape, dtype = jnp.shape(self.x[self._names()[0]]), float_dtype(self.ctx.dt)
        dt = self.ctx.dt.astype(dtype)
        if noise is not None:
            sigma = jnp.asarray(noise, dtype)
            # Noise below the precision is none, and would overflow the concentration.
            active = (sigma**2 > dt * jnp.finfo(dtype).eps ** 2) & (dt > 0)
            variance = jnp.where(active, sigma**2, 1)
            concentration = jnp.broadcast_to(jnp.where(active, dt, 1) / variance, shape)
            noisy = jnp.where(active, samplers.gamma(key, concentration) * variance, dt)
            dt = jnp.where(sigma >= 0, noisy, jnp.nan)
        try:
            return jnp.broadcast_to(jnp.asarray(rate, dtype), shape) * dt
        except ValueError:
            raise ValueError(
                f"The rate of {flow} has shape {jnp.shape(rate)}; expected the compartments' "
                f"shape, {shape}."
            ) from None


def round_counts(x: PyTree) -> PyTree:
    """Rounds each float in `x` to a whole number, and passes its derivative straight through.

    Use it where initial counts come from parameters, such as a share of the population. The
    derivative of `jnp.round` is 0, so those parameters could not be fitted.
    """

    def rounded(leaf: ArrayLike) -> Array:
        leaf = jnp.asarray(leaf, float_dtype(leaf))
        return jnp.round(leaf) + derivative_only(leaf)

    return jax.tree.map(rounded, x)


def _check(rates: Mapping, x: Mapping, noise: Mapping, counters: Mapping) -> None:
    if not (isinstance(x, Mapping) and isinstance(rates, Mapping) and rates):
        raise TypeError(
            "`CompartmentStep` takes a dict of rates, such as `{('S', 'I'): 0.5}`, and then a dict "
            "of counts, such as `{'S': 99, 'I': 1}`."
        )
    for flow in rates:
        if not isinstance(flow, tuple) or len(flow) != 2 or flow[0] == flow[1]:
            raise ValueError(f"A flow is a pair of two different compartments, not {flow!r}.")
    compartments = [name for flow in rates for name in flow if name is not None]
    for name in [*compartments, *counters]:
        if name not in x:
            raise ValueError(f"{name!r} is not in the state, whose entries are {', '.join(x)}.")
        if name in counters and name in compartments:
            raise ValueError(f"{name!r} is a compartment. Give the counter an entry of its own.")
    for flow in [*noise, *counters.values()]:
        if flow not in list(rates):
            raise ValueError(f"The flow {flow!r} has no rate. The flows are {list(rates)}.")
    found = {name: jnp.shape(x[name]) for name in [*compartments, *counters]}
    if len(set(found.values())) > 1:
        raise ValueError(f"The compartments must share one shape, but they have {found}.")
