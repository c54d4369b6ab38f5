"""Fits stochastic volatility to daily returns from a poor start, and scores it by quadrature.

    python benchmarks/volatility.py gbp_usd.csv

The file is a CSV with a header, whose last column holds returns in percent. The documented figure
is for the pound against the dollar, 1981 to 1985: 945 returns from Harvey, Ruiz and Shephard
(1994), as distributed in the R package fanplot.
"""

import argparse
from pathlib import Path

import jax.random as jr
import numpy as np
import optax
import pandas as pd
from scipy import optimize, special, stats

import dsmc

NAMES = ("persistence", "state_scale", "observation_scale")
POOR_START = (0.5, 1.0, 2.0)


def quadrature(returns: np.ndarray, persistence: float, sigma: float, beta: float) -> float:
    """The exact log-likelihood, by filtering on a grid with two or more points to each σ."""
    spread = sigma / np.sqrt(1 - persistence**2)
    size = int(np.clip(32 * spread / sigma, 200, 2000))
    grid, width = np.linspace(-8 * spread, 8 * spread, size, retstep=True)
    moves = width * stats.norm.pdf(grid, persistence * grid[:, None], sigma)
    mass, total = width * stats.norm.pdf(grid, 0, spread), 0.0
    for density in stats.norm.pdf(returns[:, None], 0, beta * np.exp(grid / 2)):
        mass = mass * density
        total += np.log(mass.sum())
        mass = mass / mass.sum() @ moves
    return float(total)


def exact_maximum(returns: np.ndarray, start: list[float]) -> list[float]:
    natural = lambda free: [special.expit(free[0]), *np.exp(free[1:])]
    free = [special.logit(start[0]), *np.log(start[1:])]
    loss = lambda free: -quadrature(returns, *natural(free))
    return natural(optimize.minimize(loss, free, method="Nelder-Mead", tol=1e-3).x)


def read_returns(path: Path) -> np.ndarray:
    returns = pd.read_csv(path).iloc[:, -1].to_numpy(float)
    if len(returns) < 2 or not np.isfinite(returns).all():
        raise ValueError("its last column must hold two or more returns, and no gaps")
    return returns - returns.mean()


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the CSV file of returns")
    parser.add_argument("--num-steps", type=int, default=150)
    parser.add_argument("--num-particles", type=int, default=128)
    parser.add_argument("--seed", type=int, default=0)
    settings = parser.parse_args(arguments)
    try:
        returns = read_returns(settings.data)
    except (OSError, ValueError) as error:
        parser.error(f"cannot use {settings.data}: {error}")

    # A short memory of squared gradients forgets the huge ones of the first steps.
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, settings.num_steps), b2=0.9)
    model = dsmc.fit(
        dsmc.models.StochasticVolatility(*POOR_START),
        returns,
        optimiser,
        num_steps=settings.num_steps,
        num_particles=settings.num_particles,
        key=jr.key(settings.seed),
    ).model
    fitted = [float(getattr(model, name)) for name in NAMES]
    points = {"start": POOR_START, "fitted": fitted, "maximum": exact_maximum(returns, fitted)}
    rows = {name: [*point, quadrature(returns, *point)] for name, point in points.items()}
    table = pd.DataFrame(rows, index=[*NAMES, "log_likelihood"]).T
    print(table.round(4))
    return table


if __name__ == "__main__":
    main()
