"""Stochastic epidemics in a closed population."""

import abc
import dataclasses
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core.bijections import Interval, Positive
from .._core.checks import check_choice, check_count, check_number
from .._core.context import Context
from .._core.parameters import parameter
from .._distributions.built_in import PointMass
from .._distributions.compartments import CompartmentStep
from .._distributions.discrete import NegativeBinomial
from .._distributions.flows import Flow
from .._distributions.substeps import Substeps
from .._feynman_kac.state_space import AbstractStateSpaceModel
from ._checks import check_parameters, columns

Counts = dict[str, Array]

# Without it, a report after the epidemic has died out in every particle would fail the filter.
_BACKGROUND_REPORTS = 1e-3


class AbstractEpidemic(AbstractStateSpaceModel):
    _: dataclasses.KW_ONLY
    infection_rate: Float[Array, ""] = parameter(Positive(), default=1.0)
    recovery_rate: Float[Array, ""] = parameter(Positive(), default=0.5)
    reporting: Float[Array, ""] = parameter(Interval(0.0, 1.0), default=0.9)
    concentration: Float[Array, ""] = parameter(Positive(), default=10.0)
    population: int = eqx.field(static=True)
    initial_infected: int = eqx.field(static=True, default=1)
    observed: Literal["prevalence", "incidence"] = eqx.field(static=True, default="prevalence")
    max_step_size: float = eqx.field(static=True, default=0.25)
    max_substeps: int = eqx.field(static=True, default=128)

    def __check_init__(self):
        for name in "population", "initial_infected", "max_substeps":
            check_count(name, getattr(self, name))
        check_number("population", self.population, self.initial_infected, 2e9)
        check_number("max_step_size", self.max_step_size, 0, jnp.inf, "()")
        check_choice("observed", self.observed, ("prevalence", "incidence"))
        check_parameters(self)

    @abc.abstractmethod
    def _rates(self, force: ArrayLike) -> dict[Flow, ArrayLike]:
        """Each flow's rate, given the force of infection."""

    def check_data(self, ys: PyTree) -> None:
        first = columns(ys).filled(0)[0, 0]
        most = self.initial_infected * (self.observed == "prevalence")
        if first > 10 * (most + 1):
            raise ValueError(
                f"The first report is {first:g}, of an initial count of {most}, which is not "
                "trained. Give an earlier `initial_time`, or set `initial_infected`."
            )

    def initial(self, ctx: Context) -> PointMass:
        counts = {str(name): 0 for flow in self._rates(0.0) for name in flow} | {"cases": 0}
        counts |= {"S": self.population - self.initial_infected, "I": self.initial_infected}
        fits = self.population <= 2 ** (jnp.finfo(ctx.time.dtype).nmant + 1)
        dtype = ctx.time.dtype if fits else "int32"
        return PointMass({name: jnp.asarray(count, dtype) for name, count in counts.items()})

    def transition(self, x: Counts, ctx: Context) -> Substeps:
        sizes = {"max_step_size": self.max_step_size, "max_substeps": self.max_substeps}
        return Substeps(self._step, x, ctx, accumulators=["cases"], **sizes)

    def _step(self, x: Counts, ctx: Context) -> CompartmentStep:
        share = x["I"].astype(self.infection_rate.dtype) / self.population
        rates = self._rates(self.infection_rate * share)
        (onset,) = (flow for flow in rates if flow[1] == "I")
        return CompartmentStep(rates, x, ctx, counters={"cases": onset})

    def observation(self, x: Counts, ctx: Context) -> NegativeBinomial:
        count = x["I" if self.observed == "prevalence" else "cases"].astype(self.reporting.dtype)
        return NegativeBinomial(self.reporting * count + _BACKGROUND_REPORTS, self.concentration)


class SIR(AbstractEpidemic):
    """Susceptible, infectious and recovered individuals, seen through negative binomial reports.

    The state is a dict of the counts `S`, `I` and `R`, and of `cases`: those who became infectious
    since the last observation. It starts with `initial_infected` in `I` and the rest in `S`, so
    give the filter an `initial_time` before the first report. Times may be uneven.

    The counts are whole numbers held as floats, which gives a less noisy gradient: see
    [`dsmc.CompartmentStep`][]. In float32, a population above 2²⁴ is held as integers.

    **Arguments:**

    - `infection_rate`: β. Each susceptible is infected at the rate βI / `population`.
    - `recovery_rate`: γ, the inverse of the mean infectious period.
    - `reporting`: a report's mean is this share of the count, plus 0.001.
    - `concentration`: of the reports, as in [`dsmc.NegativeBinomial`][].
    - `population`, `initial_infected`: whole numbers, which are not trained.
    - `observed`: `"prevalence"` for reports of `I`, or `"incidence"` for reports of `cases`.
    - `max_step_size`, `max_substeps`: as in [`dsmc.Substeps`][]. Keep each rate times the step
        size well below 1.
    """

    def _rates(self, force: ArrayLike) -> dict[Flow, ArrayLike]:
        return {("S", "I"): force, ("I", "R"): self.recovery_rate}


class SEIR(AbstractEpidemic):
    """[`dsmc.models.SIR`][] with a latent stage `E` between infection and infectiousness.

    **Arguments:** those of `SIR`, and `incubation_rate`, the inverse of the mean latent period.
    """

    _: dataclasses.KW_ONLY
    incubation_rate: Float[Array, ""] = parameter(Positive(), default=0.5)

    def _rates(self, force: ArrayLike) -> dict[Flow, ArrayLike]:
        return {("S", "E"): force, ("E", "I"): self.incubation_rate, ("I", "R"): self.recovery_rate}
