"""One short step of a compartment model."""

import itertools
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._core.context import Context
from .._core.series import float_dtype
from .._core.supports import Discrete
from . import samplers
from .discrete import Poisson, as_count
from .score import AbstractScoredSampler, score_term

Flow = tuple[str | None, str | None]


class CompartmentStep(AbstractScoredSampler):
    """Moves whole individuals between compartments, at rates that hold for the time `ctx.dt`.

    The counts are Euler-multinomial (He, Ionides and King, 2010): each individual leaves with
    probability 1 − exp(−total rate × dt), by a flow chosen in proportion to its rate. So no count
    goes below 0. Rates get their gradient from a score term. Use it in [`dsmc.Substeps`][].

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
        return dict.fromkeys(self.x) | dict.fromkeys(self._names(), Discrete())

    def _sample_scored(self, key: PRNGKeyArray) -> tuple[PyTree, Float[Array, ""]]:
        keys = (samplers.subkey(key, i) for i in itertools.count(len(self.flows)))
        hazards = {
            flow: self._hazard(flow, rate, noise, next(keys))
            for flow, rate, noise in zip(self.flows, self.rates, self.noise, strict=True)
        }
        counts = {name: as_count(self.x[name]) for name in self._names()}
        moved, log_prob = _departures(hazards, counts, key)
        for flow in self.flows:
            if flow[0] is None:
                moved[flow] = Poisson(hazards[flow]).sample(next(keys))
                log_prob += Poisson(hazards[flow]).log_prob(moved[flow]).sum()

        invalid = [count < 0 for count in (*counts.values(), *moved.values())]
        invalid += [~(hazard >= 0) for hazard in hazards.values()]
        for (source, target), count in moved.items():
            for name, change in (source, -count), (target, count):
                if name is not None:
                    counts[name] += change
        for name, flow in self.counters:
            counts[name] += moved[flow]
        new = {name: count.astype(jnp.result_type(self.x[name])) for name, count in counts.items()}
        # A count that overflows, or that its float cannot hold, must not pass.
        invalid += [(count < 0) | (as_count(new[name]) != count) for name, count in counts.items()]
        return self.x | new, score_term(log_prob, jnp.stack(invalid))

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


def _departures(
    hazards: dict[Flow, Array], counts: dict[str, Array], key: PRNGKeyArray
) -> tuple[dict[Flow, Int[Array, "..."]], Float[Array, ""]]:
    """The count of each flow that has a source, and their log-probability up to a constant."""
    exits = {name: [flow for flow in hazards if flow[0] == name] for name in counts}
    flows, rows, log_prob = [], [], jnp.zeros((), float_dtype(list(hazards.values())))
    chances, totals = {}, {}
    for name, own in exits.items():
        if not own:
            continue
        totals[name] = total = sum((hazards[flow] for flow in own[1:]), hazards[own[0]])
        for flow in own:
            chances[flow] = hazards[flow] * _mean_survival(total)
        # A multinomial is a chain of binomials: this flow, against the later ones and staying.
        for i, flow in enumerate(own):
            rest = sum((chances[later] for later in own[i + 1 :]), jnp.exp(-total))
            either = jnp.maximum(chances[flow] + rest, jnp.finfo(rest.dtype).tiny)
            flows.append(flow)
            rows.append((jnp.asarray(i == 0), counts[name], chances[flow] / either, rest / either))
    if not flows:
        return {}, log_prob

    def draw(left: Array, row: tuple) -> tuple[Array, Array]:
        index, (first, count, p, q) = row
        left = jnp.where(first, count, left)
        taken = samplers.binomial(samplers.subkey(key, index), left, p, q)
        return left - taken, taken

    # A scan compiles the sampler once, however many flows there are.
    stacked = jax.lax.stop_gradient(jax.tree.map(lambda *x: jnp.stack(x), *rows))
    _, taken = jax.lax.scan(draw, rows[0][1], (jnp.arange(len(rows)), stacked))
    moved = dict(zip(flows, taken, strict=True))
    for flow, count in moved.items():
        log_chance = jnp.log(jnp.where(count > 0, chances[flow], 1))
        log_prob += jnp.sum(count.astype(log_prob.dtype) * log_chance)
    for name, total in totals.items():
        stayed = counts[name] - sum(moved[flow] for flow in exits[name])
        log_prob -= jnp.sum(stayed.astype(total.dtype) * total)
    return moved, log_prob


def _mean_survival(hazard: Float[Array, "..."]) -> Float[Array, "..."]:
    """(1 − exp(−hazard)) / hazard, with its limit and slope at 0."""
    small = hazard < jnp.finfo(hazard.dtype).eps ** 0.5
    safe = jnp.where(small, 1, hazard)
    return jnp.where(small, 1 - hazard / 2, -jnp.expm1(-safe) / safe)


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
