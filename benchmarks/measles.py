"""Measles in London, 1950 to 1963: the filter, its gradient and a fit, beside NumPy and pypomp.

The model, the estimate and the data are from He, Ionides and King (2010), J. R. Soc. Interface 7.
`--data` is a folder with `london_measles.csv` (day, cases), where day 0 starts 1950, and
`london_covariates.csv` (time in years, pop, birthrate). pypomp ships the counts and covariates.
"""

import argparse
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pandas as pd
from scipy import special

import dsmc

from .common import PICTURES, machine, mean_and_error, print_table, time_together
from .measles_model import ADMISSION, DAY, MORTALITY, TERMS, Measles

PUBLISHED = -3804.9
COPY = dsmc.SystematicResampler()
PEER_NAMES = {
    **{"r0": "R0", "incubation": "sigma", "recovery": "gamma", "amplitude": "amplitude"},
    **{"mixing": "alpha", "visitors": "iota", "cohort": "cohort", "noise": "sigmaSE"},
    **{"reporting": "rho", "dispersion": "psi"},
}
NAMES = [*PEER_NAMES, "S share", "E share", "I share"]
# Pupils in bed on each day of an outbreak at a boarding school (British Medical Journal, 1978).
FLU = 3.0, 8.0, 26.0, 76.0, 225.0, 298.0, 258.0, 233.0, 189.0, 128.0, 68.0, 29.0, 14.0, 4.0
FLU_NAMES = "infection_rate", "recovery_rate", "reporting"


class IntegerMeasles(Measles):
    """The same draws, with a score term for every flow."""

    def initial(self, ctx):
        return dsmc.PointMass(jax.tree.map(lambda x: x.astype(int), super().initial(ctx).value))


def load(folder):
    """The model at the published estimate, the cases, and the filter's options for their times."""
    reports = pd.read_csv(Path(folder, "london_measles.csv"))
    table = pd.read_csv(Path(folder, "london_covariates.csv"))
    model = Measles(dsmc.Covariates(table.time - 1950, table[["pop", "birthrate"]]))
    times = reports.day.to_numpy() * DAY
    return (
        model,
        reports.cases.to_numpy(float),
        {"times": times, "initial_time": times[0] - 7 * DAY},
    )


def as_vector(model):
    return np.concatenate([np.ravel(getattr(model, name)) for name in [*PEER_NAMES, "shares"]])


def from_vector(like, values, kind=Measles):
    return kind(
        like.covariates, **dict(zip(PEER_NAMES, values[:10], strict=True)), shares=values[10:]
    )


def numpy_filter(model, ys, timing, n, rng):
    """The same filter, vectorised over the particles. It shares no code with dsmc."""
    r0, sigma, gamma, amplitude, alpha, iota, cohort, noise, rho, psi, *shares = as_vector(
        model
    ).tolist()
    starts = timing["initial_time"] + DAY * np.arange(7 * len(ys))
    known = model.covariates
    pop, births = (np.interp(starts, known.times, known.values[k]) for k in ("pop", "birthrate"))
    day = starts % 1 / DAY
    in_term = np.any([(first <= day) & (day <= last) for first, last in TERMS], axis=0)
    contact = r0 * (1 + amplitude * np.where(in_term, 0.2411 / 0.7589, -1)) / DAY
    contact *= -np.expm1(-(gamma + MORTALITY) * DAY)
    births = births * ((1 - cohort) * DAY + cohort * (np.abs(starts % 1 - ADMISSION) < DAY / 2))

    def leave(count, hazard):
        total = hazard + MORTALITY * DAY
        gone = rng.binomial(count, -np.expm1(-total))
        return gone, rng.binomial(gone, hazard / total)

    x, total = np.tile(np.round(np.array(shares) * pop[0]).astype(int)[:, None], n), 0.0
    for week, y in enumerate(ys):
        (s, e, i), cases = x, 0
        for t in range(7 * week, 7 * week + 7):
            force = (
                contact[t] * (i + iota) ** alpha / pop[t] * rng.gamma(DAY / noise**2, noise**2, n)
            )
            out = leave(s, force), leave(e, sigma * DAY), leave(i, gamma * DAY)
            s = s - out[0][0] + rng.poisson(births[t], n)
            e, i, cases = e - out[1][0] + out[0][1], i - out[2][0] + out[1][1], cases + out[2][1]
        mean = rho * cases
        std = np.sqrt(mean * (1 - rho + psi**2 * mean) + 1e-3)
        below = special.ndtr((y - 0.5 - mean) / std) if y else 0
        weights = np.cumsum(special.ndtr((y + 0.5 - mean) / std) - below + 1e-300)
        total += np.log(weights[-1] / n)
        x = np.stack([s, e, i])[
            :, np.searchsorted(weights / weights[-1], (np.arange(n) + rng.random()) / n)
        ]
    return total


def peer(model):
    import pypomp

    *values, s, e, i = as_vector(model).tolist()
    theta = dict(zip(PEER_NAMES.values(), values, strict=True))
    theta |= {"mu": MORTALITY, "S_0": s, "E_0": e, "I_0": i, "R_0": 1 - s - e - i}
    return pypomp.models.UKMeasles.pomp("London", pypomp.PompParameters(theta), "001", clean=True)


@eqx.filter_jit
def log_likelihood(model, ys, timing, n, key, resampler=COPY):
    options = {"num_particles": n, "resampler": resampler, "throw": False}
    return dsmc.smc(model, ys, key=key, **options, **timing).log_likelihood


def score(model, ys, timing, args):
    """The log of the mean likelihood of several large filters."""
    keys = jr.split(jr.key(1), 4)
    values = [log_likelihood(model, ys, timing, 5 * args.particles, key) for key in keys]
    return special.logsumexp(np.array(values, float)) - np.log(len(keys))


def compare_filters(model, ys, timing, args):
    n, rng, keys = args.particles, np.random.default_rng(0), iter(jr.split(jr.key(0), 100))
    runs = {
        "dsmc": lambda: log_likelihood(model, ys, timing, n, next(keys)),
        "NumPy": lambda: numpy_filter(model, ys, timing, n, rng),
    }
    if args.peer:
        from pypomp.functional import pfilter

        pomp = peer(model)
        struct, theta = pomp.to_struct(), pomp.theta.to_jax_array(pomp.canonical_param_names)
        run = jax.jit(lambda key: pfilter(struct, theta, n, key[None, None])["logLik"].sum())
        runs["pypomp"] = lambda: run(next(keys))
    values = {name: [] for name in runs}
    calls = [lambda name=name: values[name].append(float(runs[name]())) for name in runs]
    seconds = time_together(*calls, rounds=args.rounds)
    rows = [
        [name, mean_and_error(values[name], digits=1), f"{s:.2f}", f"{s / seconds[0]:.1f}"]
        for name, s in zip(runs, seconds, strict=True)
    ]
    print_table(f"Filters of {n} particles", ["", "log-likelihood", "seconds", "ratio"], rows)


def compare_gradients(model, ys, timing, args):
    """In the logarithms of the parameters, with floats and with integers."""
    at, keys, found = jnp.log(as_vector(model)), jr.split(jr.key(0), args.keys), []
    for kind in Measles, IntegerMeasles:

        def value(logs, key, kind=kind):
            shifted = from_vector(model, jnp.exp(logs), kind)
            return log_likelihood(shifted, ys, timing, args.particles, key, None)

        gradient = jax.jit(jax.grad(value))
        gradient(at, keys[0]).block_until_ready()
        start = time.perf_counter()
        found.append((np.array([gradient(at, key) for key in keys]), time.perf_counter() - start))
    (floats, seconds), (integers, other_seconds) = found
    stds = floats.std(axis=0, ddof=1), integers.std(axis=0, ddof=1)
    # An integer has no derivative, so the initial shares cannot be compared.
    ratios = stds[0][:10] / stds[1][:10] * np.sqrt(seconds / other_seconds)
    rows = [
        [name, mean_and_error(floats[:, j]), f"{stds[0][j]:.3g}", f"{stds[1][j]:.3g}"]
        for j, name in enumerate(NAMES)
    ]
    print_table("Gradients", ["", "mean, floats", "std, floats", "std, integers"], rows)
    print(f"{seconds / args.keys:.2f} s and {other_seconds / args.keys:.2f} s for each.")
    print(f"At equal time, the median ratio of standard deviations is {np.median(ratios):.3f}.")


def against_differences(title, value, at, steps, names, args):
    """The mean gradient of `value(logs, n, key, resampler)`, and differences of large filters."""
    n, keys = args.particles, jr.split(jr.key(2), args.keys)
    gradient = jax.jit(jax.grad(lambda logs, key: value(logs, n, key, None)))
    large = jax.jit(lambda logs, key: value(logs, 20 * n, key, COPY))
    found, rows = np.array([gradient(at, key) for key in keys]), []
    for j, (name, step) in enumerate(zip(names, steps, strict=True)):
        ends = [[large(at.at[j].add(h), key) for key in keys[::2]] for h in (step, -step)]
        slopes = np.subtract(*ends) / (2 * step)
        rows.append([name, mean_and_error(found[:, j]), mean_and_error(slopes)])
    print_table(title, ["", "gradient", "finite differences"], rows)


def measure_bias(model, ys, timing, args):
    """Away from the maximum, where the gradient is not 0."""

    def measles(logs, n, key, resampler):
        early = timing | {"times": timing["times"][:52]}
        return log_likelihood(from_vector(model, jnp.exp(logs)), ys[:52], early, n, key, resampler)

    def flu(logs, n, key, resampler):
        rates = dict(zip(FLU_NAMES, jnp.exp(logs), strict=True))
        sir = dsmc.models.SIR(population=763, max_substeps=4, **rates)
        return log_likelihood(sir, np.array(FLU), {"initial_time": -1.0}, 5 * n, key, resampler)

    against_differences(
        "Flu", flu, jnp.log(jnp.array([1.5, 0.6, 0.8])), [0.04] * 3, FLU_NAMES, args
    )
    at = jnp.log(as_vector(model)).at[0].add(-0.1)
    steps = [0.03, 0.1, 0.1, 0.1, 0.005, 0.3, 0.2, 0.06, 0.05, 0.1, 0.02, 0.1, 0.1]
    against_differences("Measles in 1950, with R0 10% too low", measles, at, steps, NAMES, args)


def displaced(model, seed):
    """Each of the 13 parameters is 30% too high or too low."""
    factors = np.random.default_rng(seed).choice([0.7, 1.3], len(NAMES))
    return from_vector(model, as_vector(model) * factors)


def fit(start, ys, timing, n, key):
    options = {"progress": False, **timing}
    keys = jr.split(key)
    warm = dsmc.iterated_filtering(
        start, ys, num_iterations=6, num_particles=n, key=keys[0], **options
    )
    newton = dsmc.bhhh(optax.linear_schedule(1.0, 0.2, 6, transition_begin=13))
    return dsmc.fit(
        warm.model, ys, newton, num_steps=20, num_particles=n // 2, key=keys[1], **options
    ).model


def peer_fit(start, ys, timing, n, key):
    """With the settings of the example in its own documentation, and the same 13 parameters."""
    import pypomp

    pomp, shares = peer(start), ["S_0", "E_0", "I_0"]
    steps = dict.fromkeys([*PEER_NAMES.values(), *shares], 0.02) | {"mu": 0.0, "R_0": 0.0}
    pomp.mif(
        J=n, M=50, rw_sd=pypomp.RWSigma(steps, init_names=shares).geometric_cooling(0.5), key=key
    )
    names = [*PEER_NAMES.values(), *shares]
    return from_vector(start, np.ravel(pomp.theta.to_jax_array(names)))


def compare_fits(model, ys, timing, args):
    """Each fit starts with nothing compiled."""
    rows = []
    for seed in args.seeds:
        rows.append([seed])
        for method in [fit, peer_fit][: 1 + args.peer]:
            jax.clear_caches()
            start = time.perf_counter()
            try:
                fitted = method(displaced(model, seed), ys, timing, args.particles, jr.key(seed))
            except dsmc.FitError:
                rows[-1] += ["", "failed"]
                continue
            seconds = time.perf_counter() - start
            rows[-1] += [f"{seconds:.0f}", f"{score(fitted, ys, timing, args):.1f}"]
        print(rows[-1], flush=True)
    header = ["start", "dsmc: seconds", "log-likelihood", "pypomp: seconds", "log-likelihood"]
    print_table(f"Fits, against the published {PUBLISHED}", header[: len(rows[0])], rows)


def draw(model, ys, timing, args):
    import matplotlib.pyplot as plt

    fitted = fit(displaced(model, args.seeds[0]), ys, timing, args.particles, jr.key(args.seeds[0]))
    rows = zip(NAMES, as_vector(fitted), as_vector(model), strict=True)
    print_table(
        "Estimates", ["", "fitted", "published"], [[n, f"{a:.3g}", f"{b:.3g}"] for n, a, b in rows]
    )
    print(f"Log-likelihood: {score(fitted, ys, timing, args):.1f}")
    options = {"num_particles": 10 * args.particles, "save_history": True, **timing}
    solution = dsmc.smc(fitted, ys, **options, key=jr.key(0))
    bands = dsmc.smooth_paths(fitted, solution, num_paths=1000, lag=26, key=jr.key(1)).quantiles()
    years = 1950 + timing["times"]
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
    top.plot(years, ys, "k.", markersize=2, label="reported")
    top.plot(
        years,
        fitted.reporting * bands.states["cases"][1],
        linewidth=1,
        label="smoothed mean of a report",
    )
    top.set(yscale="log", ylabel="cases in a week")
    top.legend(loc="lower right", ncols=2)
    low, median, high = bands.states["S"] / 1000
    bottom.fill_between(years, low, high, alpha=0.4, label="90% band")
    bottom.plot(years, median, linewidth=0.7, label="median")
    bottom.set(ylabel="susceptibles (thousands)", xlabel="year")
    bottom.legend(loc="lower right", ncols=2)
    figure.savefig(args.pictures / "measles.png", dpi=110)


TASKS = {
    "filter": compare_filters,
    "gradient": compare_gradients,
    "bias": measure_bias,
    "fit": compare_fits,
    "draw": draw,
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="+", choices=TASKS)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--keys", type=int, default=16, help="for the gradients")
    parser.add_argument("--rounds", type=int, default=5, help="of timing the filters")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(20, 25), help="of the starts")
    parser.add_argument("--pictures", type=Path, default=PICTURES)
    parser.add_argument("--peer", action="store_true", help="run pypomp too")
    args = parser.parse_args(argv)
    print(machine())
    for task in args.tasks:
        TASKS[task](*load(args.data), args)


if __name__ == "__main__":
    main()
