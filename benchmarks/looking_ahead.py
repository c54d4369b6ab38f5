"""What `Twisted` and `RaoBlackwellised` gain, with their own time counted.

    python -m benchmarks.looking_ahead gradients thalamic_counts.txt
    python -m benchmarks.looking_ahead posterior gbp_usd.csv
    python -m benchmarks.looking_ahead integrating macrodata.csv

It needs an idle machine. The manual's case studies say where the last two files come
from. The first has one number a line: in how many of 50 trials a rat's neuron fired, in each of
3,000 bins (Temereanca, Brown and Simons, 2008, as shipped with the `particles` package, MIT).
"""

import argparse
import functools

import equinox as eqx
import jax.random as jr
import numpy as np

import dsmc

from . import choosing, switching
from .common import RESULTS, machine, print_table, time_together
from .counts import counts
from .estimation import cpu_seconds, volatility_prior
from .volatility import read_returns


@eqx.filter_jit
def log_likelihood(model, ys, num_particles, key):
    options = {"num_particles": num_particles, "resampler": choosing.COPY}
    return dsmc.smc(model, ys, key=key, **options).log_likelihood


def mean_and_variance(model, ys, num_particles, keys=400):
    values = np.array([log_likelihood(model, ys, num_particles, jr.key(k)) for k in range(keys)])
    return values.astype(float).mean(), values.astype(float).var(ddof=1)


def gradients(path):
    bench, rows, short = choosing.Bench(RESULTS / "choosing"), [], choosing.short
    bench.builders |= counts(path)
    for name in "volatility, σ = 0.3", "volatility, σ = 0.05", *counts(path):
        others = choosing.RIVALS | choosing.LINEAR  # The quadratic methods are too large here.
        errors = {method: bench.at_equal_time(name, method)["error"] for method in others}
        best, ours = min(errors, key=errors.get), bench.at_equal_time(name, "Twisted")
        ratio = f"{ours['error'] / errors[best]:.3f}"
        rows.append([name, best, short(errors[best]), ours["n"], short(ours["error"]), ratio])
    header = ["Model", "Best other", "Its error", "N", "Twisted's error", "Ratio"]
    print_table("The gradient's root-mean-square error at equal time", header, rows)
    neuron = bench.problem("thalamic")
    mean, variance = mean_and_variance(dsmc.Twisted(neuron.model), neuron.ys, 128)
    print(f"\nThalamic log-likelihood at N = 128: mean {mean:.2f}, variance {variance:.4f}")
    print(f"By quadrature: {neuron.reference()[0]:.2f}")


def posterior(path, num_samples=2000):
    """The times are CPU seconds, and include compiling and the warm-up."""
    model, returns = dsmc.models.StochasticVolatility(0.97, 0.17, 0.63), read_returns(path)
    rows, options = [], {"num_samples": num_samples, "progress": False, "key": jr.key(0)}
    for wrap, n, method in (
        (dsmc.Bootstrap, 200, "random_walk"),
        (dsmc.Twisted, 8, "random_walk"),
        (dsmc.Twisted, 8, "langevin"),
    ):
        prior = lambda wrapped: volatility_prior(wrapped.model)
        settings = {"num_particles": n, "method": method, **options}
        if method == "langevin":
            settings["resampler"] = dsmc.StopGradientResampler()
        run = functools.partial(dsmc.sample_posterior, wrap(model), returns, prior, **settings)
        found, seconds = cpu_seconds(run)
        ess, means = found.summary().ess.min(), (x.mean() for x in found.samples.values())
        figures = f"{ess:.0f}", f"{seconds:.0f}", f"{ess / seconds:.1f}"
        rows.append([wrap.__name__, n, method, ", ".join(f"{x:.3f}" for x in means), *figures])
    header = ["Filter", "N", "Method", "Means of φ, σ, β", "Least ESS", "Seconds", "ESS/s"]
    print_table("Stochastic volatility", header, rows)


def integrating(path, num_particles=512):
    rows = []
    for model, ys, linear in switching.inflation(path), switching.target():
        wrapped, n = dsmc.RaoBlackwellised(model, linear), num_particles
        run = lambda model, n, ys=ys: functools.partial(log_likelihood, model, ys, n, jr.key(0))
        for _ in range(2):  # The plain filter gets as many particles as take the same time.
            ours, theirs = time_together(run(wrapped, num_particles), run(model, n), rounds=21)
            n = round(n * ours / theirs)
        ours, theirs = (
            mean_and_variance(wrapped, ys, num_particles),
            mean_and_variance(model, ys, n),
        )
        figures = num_particles, f"{ours[1]:.3g}", n, f"{theirs[1]:.3g}"
        rows.append([type(model).__name__, *figures, f"{ours[1] / theirs[1]:.3f}"])
    header = ["Model", "N", "Rao–Blackwellised", "N", "Plain", "Ratio"]
    print_table("The log-likelihood's variance at equal time", header, rows)


def main():
    parts = {part.__name__: part for part in (gradients, posterior, integrating)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("benchmark", choices=parts)
    parser.add_argument("data")
    settings = parser.parse_args()
    print(machine())
    parts[settings.benchmark](settings.data)


if __name__ == "__main__":
    main()
