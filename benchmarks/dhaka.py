"""Cholera in Dhaka, 1891 to 1940: the likelihood at the published estimate, and time beside pypomp.

The model, the estimate and the data are from King, Ionides, Pascual and Bouma (2008), Nature 454.
`--data` is a folder with `dhaka_deaths.csv` (time, deaths) and `dhaka_covariates.csv` (time, trend,
dpopdt, pop, seas_1 to seas_6), with times in years. pypomp ships both tables.
"""

import argparse
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd

import dsmc

from .common import machine, mean_and_error, print_table, time_together

START = 1891
PUBLISHED = -3748.6
POSITIVE = dsmc.Positive()
COMPARTMENTS = "S", "I", "Y", "R1", "R2", "R3"


class Dhaka(dsmc.AbstractStateSpaceModel):
    """Susceptible, severely infected, mildly infected, and three stages of immunity."""

    covariates: dsmc.Covariates
    recovery: jax.Array = dsmc.parameter(POSITIVE, default=20.8)
    waning: jax.Array = dsmc.parameter(POSITIVE, default=19.1)
    fatality: jax.Array = dsmc.parameter(POSITIVE, default=0.06)
    process_noise: jax.Array = dsmc.parameter(POSITIVE, default=3.13)
    report_noise: jax.Array = dsmc.parameter(POSITIVE, default=0.23)
    trend: jax.Array = dsmc.parameter(default=-0.00498)
    log_contact: jax.Array = dsmc.parameter(default=(0.747, 6.38, -3.44, 4.23, 3.33, 4.55))
    reservoir: jax.Array = dsmc.parameter(
        POSITIVE, default=(0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124)
    )
    shares: jax.Array = dsmc.parameter(
        frozen=True, default=(0.621, 0.378, 0, 0.000843, 0.000972, 1.16e-7)
    )
    mortality: jax.Array = dsmc.parameter(frozen=True, default=0.02)
    mixing: jax.Array = dsmc.parameter(frozen=True, default=1)
    severe: jax.Array = dsmc.parameter(frozen=True, default=1)
    mild_waning: jax.Array = dsmc.parameter(frozen=True, default=0)

    def initial(self, ctx):
        people = self.covariates(ctx.time)["pop"] * self.shares / self.shares.sum()
        return dsmc.PointMass(dict(zip(COMPARTMENTS, people, strict=True), deaths=0.0))

    def transition(self, x, ctx):
        sizes = {"max_step_size": 1 / 240, "max_substeps": 20}
        return dsmc.Substeps(self.euler, x, ctx, **sizes, accumulators="deaths", non_negative=True)

    def euler(self, x, ctx):
        now = self.covariates(ctx.time - ctx.dt)
        contact = jnp.exp(self.trend * now["trend"] + now["season"] @ self.log_contact)
        reservoir = jnp.exp(now["season"] @ jnp.log(self.reservoir))
        contacts = dsmc.Normal(contact * ctx.dt, self.process_noise * jnp.sqrt(ctx.dt))

        def move(key):
            prevalence = (x["I"] / now["pop"]) ** self.mixing
            infected = (reservoir + contacts.sample(key) / ctx.dt * prevalence) * x["S"]
            births, stage = now["dpopdt"] + self.mortality * now["pop"], 3 * self.waning
            change = {
                "S": births - infected + stage * x["R3"] + self.mild_waning * x["Y"],
                "I": self.severe * infected - (self.recovery + self.fatality) * x["I"],
                "Y": (1 - self.severe) * infected - self.mild_waning * x["Y"],
                "R1": self.recovery * x["I"] - stage * x["R1"],
                "R2": stage * (x["R1"] - x["R2"]),
                "R3": stage * (x["R2"] - x["R3"]),
            }
            new = {k: x[k] + (change[k] - self.mortality * x[k]) * ctx.dt for k in change}
            return new | {"deaths": x["deaths"] + self.fatality * x["I"] * ctx.dt}

        return dsmc.Simulator(move)

    def observation(self, x, ctx):
        # The floor keeps a month with no deaths from having a scale of 0.
        return dsmc.Normal(x["deaths"], self.report_noise * x["deaths"] + 1e-3)


def load(folder):
    """The model at the published estimate, the deaths, and the filter's options for their times."""
    deaths = pd.read_csv(Path(folder, "dhaka_deaths.csv"))
    table = pd.read_csv(Path(folder, "dhaka_covariates.csv"))
    columns = {name: table[name] for name in ("trend", "dpopdt", "pop")}
    covariates = dsmc.Covariates(
        table.time - START, columns | {"season": table.filter(like="seas")}
    )
    timing = {"times": deaths.time.to_numpy() - START, "initial_time": 0.0}
    return Dhaka(covariates), deaths.deaths.to_numpy(float), timing


def ours(folder, num_particles):
    """The filter and the MOP gradient in every parameter, as functions of a key."""
    model, ys, timing = load(folder)

    def log_likelihood(model, key, resampler):
        options = {"num_particles": num_particles, "resampler": resampler, "throw": False}
        return dsmc.smc(model, ys, key=key, **options, **timing).log_likelihood

    value, gradient = map(eqx.filter_jit, (log_likelihood, eqx.filter_grad(log_likelihood)))
    return (
        lambda key: value(model, key, dsmc.SystematicResampler()),
        lambda key: gradient(model, key, dsmc.StopGradientResampler(0.97)),
    )


def theirs(num_particles):
    import pypomp

    pomp = pypomp.models.dhaka()
    struct, names = pomp.to_struct(), pomp.canonical_param_names
    natural = pomp.theta.to_jax_array(names)
    free = pomp.par_trans._transform_array(natural, names, direction="to_est")
    pfilter = lambda theta, key: pypomp.functional.pfilter(
        struct, theta, num_particles, key[None, None]
    )["logLik"].sum()
    mop = lambda theta, key: pypomp.functional.mop(struct, theta, num_particles, 0.97, key[None])[0]
    value, gradient = jax.jit(pfilter), jax.jit(jax.grad(mop))
    return lambda key: value(natural, key), lambda key: gradient(free, key)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--particles", type=int, default=5000, help="of the filter")
    parser.add_argument("--gradient-particles", type=int, default=500)
    parser.add_argument("--keys", type=int, default=10, help="for the likelihood")
    parser.add_argument("--rounds", type=int, default=3, help="of timing beside pypomp; 0 for none")
    args = parser.parse_args(argv)
    print(machine(*["pypomp"] if args.rounds else []))

    run, gradient = ours(args.data, args.particles)[0], ours(args.data, args.gradient_particles)[1]
    if args.keys:
        values = np.array([run(key) for key in jr.split(jr.key(0), args.keys)], float)
        row = [args.particles, mean_and_error(values), f"{values.std():.2f}", PUBLISHED]
        print_table("Log-likelihood", ["N", "mean", "standard deviation", "published"], [row])
    if args.rounds:
        key, rows = jr.key(0), []
        for name, n, mine, peer in (
            ("filter", args.particles, run, theirs(args.particles)[0]),
            ("gradient", args.gradient_particles, gradient, theirs(args.gradient_particles)[1]),
        ):
            a, b = time_together(lambda f=mine: f(key), lambda f=peer: f(key), rounds=args.rounds)
            rows.append([name, n, f"{a:.2f}", f"{b:.2f}", f"{b / a:.1f}"])
        print_table("Seconds", ["", "N", "dsmc", "pypomp", "ratio"], rows)


if __name__ == "__main__":
    main()
