"""Measures profile intervals and posterior sampling.

    python -m benchmarks.estimation coverage
    python -m benchmarks.estimation langevin
    python -m benchmarks.estimation pound gbp_usd.csv --peer-python other/bin/python

`pound` takes the file that benchmarks/volatility.py describes, and a Python that has `particles`,
which needs an older NumPy than JAX does. Times are CPU seconds.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from blackjax.diagnostics import ess_bulk
from jax.scipy import stats
from scipy import signal

import dsmc

from .common import RESULTS, Store, machine, print_table
from .volatility import read_returns


def local_level(ys, q, r):
    """The exact log-likelihood, up to a constant. The variances broadcast."""
    total, mean, variance = 0.0, 0.0, 1.0
    for y in ys:
        s = variance + r
        total = total - (np.log(s) + (y - mean) ** 2 / s) / 2
        mean, variance = mean + variance / s * (y - mean), variance * r / s + q
    return total


def intervals(seed, truth, num_particles=128, length=100):
    """For the state variance of one simulated local level: ours, the exact one, and any warning."""
    rng, grid, fine = (
        np.random.default_rng(seed),
        np.geomspace(0.02, 2, 16),
        np.geomspace(0.01, 4, 200),
    )
    steps = rng.normal(size=length) * np.sqrt([1, *[truth] * (length - 1)])
    ys, (fit_key, key) = steps.cumsum() + rng.normal(size=length), jr.split(jr.key(seed))
    options = {"num_particles": num_particles, "num_steps": 25, "progress": False}
    start, model = {"state_variance": [1.0]}, dsmc.models.LocalLevel()
    model = dsmc.fit_multistart(model, ys, starts=start, key=fit_key, **options).model
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dsmc.ConvergenceWarning)
        found = dsmc.profile_likelihood(model, ys, "state_variance", grid, key=key, **options)
    ours = np.where(np.isnan(found.interval), grid[[0, -1]], found.interval)
    profile = local_level(ys, fine[:, None], fine).max(axis=1)
    exact = fine[profile > profile.max() - 1.9207][[0, -1]]
    return ours.tolist(), exact.tolist(), [str(warning.message) for warning in caught]


def coverage(num_series=100, truth=0.25, folder=RESULTS / "coverage"):
    found = [Store(folder).get(str(seed), intervals, seed, truth) for seed in range(num_series)]
    ours, exact, messages = zip(*found, strict=True)
    warned = sum(map(bool, messages))
    row = lambda low, high: [np.sum((low < truth) & (truth < high)), f"{np.median(high / low):.2f}"]
    rows = [["dsmc", *row(*np.transpose(ours))], ["Kalman", *row(*np.transpose(exact))]]
    title = f"95% intervals on {num_series} series, of which {warned} gave a warning"
    print_table(title, ["Profile", "Cover the truth", "Median of upper / lower end"], rows)
    return rows


class Regression(dsmc.AbstractStateSpaceModel):
    """Poisson counts, whose log-rate is linear in covariates, plus a latent autoregression."""

    coefficients: jax.Array = dsmc.parameter()
    persistence: jax.Array = dsmc.parameter(dsmc.Interval(0, 1), default=0.8)
    scale: jax.Array = dsmc.parameter(dsmc.Positive(), default=0.3)

    def initial(self, ctx):
        return dsmc.Normal(0.0, self.scale / jnp.sqrt(1 - self.persistence**2))

    def transition(self, x, ctx):
        return dsmc.Normal(self.persistence * x, self.scale)

    def observation(self, x, ctx):
        return dsmc.Poisson(log_rate=x + self.coefficients @ ctx.inputs)


def regression_prior(model):
    return stats.norm.logpdf(model.coefficients).sum() + stats.gamma.logpdf(model.scale, 3, 0, 0.1)


def langevin(sizes=(12, 32), particle_counts=(64, 128), num_samples=2000, length=100):
    """Effective samples for each second of sampling, after compiling and a long warm-up."""
    rows = []
    for size in sizes:
        rng = np.random.default_rng(0)
        inputs = np.column_stack([np.ones(length), rng.normal(size=(length, size - 3))])
        coefficients = np.append(1, rng.normal(size=size - 3) * 0.5 / np.sqrt(size))
        latent = signal.lfilter([0.3], [1, -0.8], rng.normal(size=length))
        problem = Regression(coefficients), rng.poisson(np.exp(latent + inputs @ coefficients))
        # A random walk needs more steps, both to tune itself and to give a measurable ESS.
        for method, factor in ("langevin", 1), ("random_walk", size // 3):
            for n in particle_counts:
                options = {"inputs": inputs, "method": method, "num_particles": n}
                run = lambda warmup, count, problem=problem, options=options: dsmc.sample_posterior(
                    *problem,
                    regression_prior,
                    num_warmup=warmup,
                    num_samples=count,
                    progress=False,
                    key=jr.key(0),
                    **options,
                )
                count = factor * num_samples
                ess = run(count // 2, count).summary().ess
                with warnings.catch_warnings(action="ignore"):
                    run(20, 300)
                    seconds = cpu_seconds(lambda run=run: run(20, 300))[1] * count / 320
                rates = (f"{x / seconds:.1f}" for x in (ess.min(), ess.median()))
                rows.append([size, method, n, f"{ess.min():.0f}", f"{seconds:.1f}", *rates])
    header = ["Parameters", "Method", "N", "Least ESS", "Seconds", "Least ESS/s", "Median ESS/s"]
    print_table("Poisson regression with a latent autoregression", header, rows)
    return rows


def volatility_prior(model):
    """As in peer_pmmh.py, whose `mu` is 2 log β."""
    log_scale = jnp.log(model.observation_scale)
    return (
        stats.beta.logpdf(model.persistence, 20, 1.5)
        + stats.gamma.logpdf(model.state_scale, 2, 0, 0.1)
        + stats.norm.logpdf(log_scale)
        - log_scale
    )


def pound(returns, peer_python, num_samples=1000, num_particles=200, peer_particles=400):
    """Our time includes compiling and the warm-up. The peer is given our tuning, and no warm-up."""
    model, rows = dsmc.models.StochasticVolatility(0.97, 0.17, 0.63), []

    def report(label, draws, seconds):
        ess = float(ess_bulk(draws).min())
        means = ", ".join(f"{x:.3f}" for x in draws.mean(axis=(0, 1)))
        rows.append([label, means, f"{ess:.0f}", f"{seconds:.0f}", f"{ess / seconds:.2f}"])

    options = {"num_samples": num_samples, "num_particles": num_particles, "progress": False}
    found, seconds = cpu_seconds(
        lambda: dsmc.sample_posterior(model, returns, volatility_prior, key=jr.key(0), **options)
    )
    rho, sigma, beta = found.samples.values()
    draws = np.stack([2 * np.log(beta), rho, sigma], axis=-1).astype(float)
    report(f"dsmc, N = {num_particles}", draws, seconds)
    job = {
        "returns": returns.tolist(),
        "start": draws.mean(axis=(0, 1)).tolist(),
        "covariance": np.cov(draws.reshape(-1, 3).T).tolist(),
        "num_particles": peer_particles,
        "num_samples": num_samples,
    }
    command = [peer_python, Path(__file__).with_name("peer_pmmh.py")]
    peer = json.loads(subprocess.check_output(command, input=json.dumps(job), text=True))
    report(f"particles, N = {peer_particles}", np.array([peer["draws"]]), peer["seconds"])
    header = ["Sampler", "Means of 2 log β, φ, σ", "Least ESS", "Seconds", "ESS/s"]
    print_table("Stochastic volatility", header, rows)


def cpu_seconds(call):
    start = time.process_time()
    return call(), time.process_time() - start


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("benchmark", choices=["coverage", "langevin", "pound"])
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--peer-python", default=sys.executable)
    settings = parser.parse_args()
    print(machine("blackjax"))
    if settings.benchmark != "pound":
        {"coverage": coverage, "langevin": langevin}[settings.benchmark]()
    elif settings.data is None:
        parser.error("`pound` needs the CSV file of returns")
    else:
        pound(read_returns(settings.data), settings.peer_python)


if __name__ == "__main__":
    main()
