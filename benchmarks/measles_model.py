"""Measles in London, from He, Ionides and King (2010). The defaults are their estimate."""

import jax
import jax.numpy as jnp

import dsmc

POSITIVE, SHARE = dsmc.Positive(), dsmc.Interval(0.0, 1.0)
DAY, MORTALITY, ADMISSION = 1 / 365.25, 0.02, 251 / 365
TERMS = (7, 100), (115, 199), (252, 300), (308, 356)  # days of the year, 75.89% of it


class Measles(dsmc.AbstractStateSpaceModel):
    covariates: dsmc.Covariates  # the population and the births per year, with times in years
    r0: jax.Array = dsmc.parameter(POSITIVE, default=56.8)
    incubation: jax.Array = dsmc.parameter(POSITIVE, default=28.9)
    recovery: jax.Array = dsmc.parameter(POSITIVE, default=30.4)
    amplitude: jax.Array = dsmc.parameter(SHARE, default=0.554)
    mixing: jax.Array = dsmc.parameter(POSITIVE, default=0.976)
    visitors: jax.Array = dsmc.parameter(POSITIVE, default=2.9)
    cohort: jax.Array = dsmc.parameter(SHARE, default=0.557)
    noise: jax.Array = dsmc.parameter(POSITIVE, default=0.0878)
    reporting: jax.Array = dsmc.parameter(SHARE, default=0.488)
    dispersion: jax.Array = dsmc.parameter(POSITIVE, default=0.116)
    shares: jax.Array = dsmc.parameter(SHARE, default=(0.0297, 5.17e-5, 5.14e-5))

    def initial(self, ctx):
        population = self.covariates(ctx.time)["pop"]
        counts = dict(zip("SEI", self.shares * population, strict=True), cases=0.0)
        return dsmc.PointMass(
            dsmc.round_counts(counts | {"R": (1 - self.shares.sum()) * population})
        )

    def transition(self, x, ctx):
        sizes = {"max_step_size": DAY, "max_substeps": 7}
        return dsmc.Substeps(self.one_day, x, ctx, **sizes, accumulators="cases")

    def one_day(self, x, ctx):
        now, season = self.covariates(ctx.start_time), ctx.start_time % 1
        day = season / DAY
        in_term = jnp.array([(first <= day) & (day <= last) for first, last in TERMS]).any()
        forcing = 1 + self.amplitude * jnp.where(in_term, 0.2411 / 0.7589, -1)
        contact = self.r0 * forcing * -jnp.expm1(-(self.recovery + MORTALITY) * ctx.dt) / ctx.dt
        admitted = jnp.where(jnp.abs(season - ADMISSION) < ctx.dt / 2, self.cohort / ctx.dt, 0)
        rates = {
            (None, "S"): now["birthrate"] * (1 - self.cohort + admitted),
            ("S", "E"): contact * (x["I"] + self.visitors) ** self.mixing / now["pop"],
            ("E", "I"): self.incubation,
            ("I", "R"): self.recovery,
        } | {(name, None): MORTALITY for name in "SEI"}
        noise, counters = {("S", "E"): self.noise}, {"cases": ("I", "R")}
        return dsmc.CompartmentStep(rates, x, ctx, noise=noise, counters=counters)

    def observation(self, x, ctx):
        mean = self.reporting * x["cases"]
        variance = mean * (1 - self.reporting + self.dispersion**2 * mean)
        return dsmc.RoundedNormal(mean, jnp.sqrt(variance + 1e-3))
