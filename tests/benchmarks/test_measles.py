"""The measles model on made-up tables, against the filter in NumPy."""

import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dsmc
from benchmarks import measles

pytestmark = [pytest.mark.slow, pytest.mark.lenient, pytest.mark.heavy]


def test_the_two_filters_estimate_the_same_likelihood(tmp_path):
    table = {"time": [1949, 1952], "pop": [3.3e6, 3.4e6], "birthrate": [4.5e4, 5e4]}
    pd.DataFrame(table).to_csv(tmp_path / "london_covariates.csv")
    # These weeks include the end of the summer holiday, and the admission of a cohort.
    pd.DataFrame({"day": 236 + 7 * np.arange(6), "cases": 0}).to_csv(
        tmp_path / "london_measles.csv"
    )
    model, _, timing = measles.load(tmp_path)
    ys = np.asarray(dsmc.simulate(model, **timing, key=jr.key(0)).observations, float)
    rng, keys = np.random.default_rng(0), jr.split(jr.key(1), 30)
    ours = [measles.log_likelihood(model, ys, timing, 2000, key) for key in keys]
    theirs = [measles.numpy_filter(model, ys, timing, 2000, rng) for _ in keys]
    assert abs(np.mean(ours) - np.mean(theirs)) < 4 * np.hypot(stats.sem(ours), stats.sem(theirs))
