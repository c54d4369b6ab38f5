"""The cholera model on made-up tables, against its equations solved by SciPy."""

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import dsmc
from benchmarks import dhaka

pytestmark = [pytest.mark.slow, pytest.mark.lenient]


def test_without_noise_the_deaths_follow_the_differential_equations(tmp_path):
    years, months, deaths = np.array([0, 0.2, 0.5]), np.arange(1, 4) / 12, [2000, 900, 800]
    seasons = {f"seas_{i}": 1 / 6 for i in range(1, 7)}
    table = {"time": 1891 + years, "trend": years, "dpopdt": 2e4, "pop": 2e6 + 2e4 * years}
    pd.DataFrame(table | seasons).to_csv(tmp_path / "dhaka_covariates.csv")
    pd.DataFrame({"time": 1891 + months, "deaths": deaths}).to_csv(tmp_path / "dhaka_deaths.csv")
    model, ys, timing = dhaka.load(tmp_path)
    model = eqx.tree_at(lambda m: m.process_noise, model, jnp.zeros(()))

    def slope(t, x):
        (s, i, _, r1, r2, r3, _), people = x, 2e6 + 2e4 * t
        contact = np.exp(np.mean(model.log_contact) - 0.00498 * t)
        ill = (stats.gmean(model.reservoir) + contact * i / people) * s
        births = 2e4 + 0.02 * people
        flows = [births - ill + 57.3 * r3, ill - 20.86 * i, 0, 20.8 * i - 57.3 * r1]
        return [*(np.array([*flows, 57.3 * (r1 - r2), 57.3 * (r2 - r3)]) - 0.02 * x[:6]), 0.06 * i]

    start = [*(2e6 * np.asarray(model.shares / model.shares.sum())), 0]
    total = integrate.solve_ivp(slope, (0, 0.25), start, t_eval=months, rtol=1e-6).y[-1]
    options = {"num_particles": 2, "resampler": dsmc.SystematicResampler(), "key": jr.key(0)}
    found = dsmc.smc(model, ys, **options, **timing).mean["deaths"]
    # Euler's error is of the order of the step size times the rate of recovery, 20.8 / 240.
    np.testing.assert_allclose(found, np.diff(total, prepend=0), rtol=20.8 / 240)
