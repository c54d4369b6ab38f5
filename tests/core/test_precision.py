"""Data keep their meaning on the way in, or are refused."""

import hypothesis
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

from dsmc._core.series import as_arrays, make_contexts

from ..analysis_helpers import NILE

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

STEPS = np.arange(40)
NOISE = np.random.default_rng(0).normal(size=40)
FLOAT32 = np.dtype("float32")


def read(ys=NOISE, times=None, inputs=None, dtype=FLOAT32):
    return as_arrays("ys", ys), make_contexts(len(STEPS), times, inputs, dtype)


LOSSY = {
    "northing": {"ys": 5.3e6 + 0.05 * NOISE},
    "fast track": {"ys": 5.3e6 + 100 * STEPS + 0.05 * NOISE},
    "one column": {"ys": {"fix": np.c_[NOISE, np.where(STEPS % 2, np.nan, 51.5 + 1e-6 * NOISE)]}},
    "already rounded": {"ys": jnp.asarray(5.3e6 + NOISE)},
    "int32 meter": {"ys": 10**9 + STEPS},
    "int64 meter": {"ys": pd.Series(10**12 + STEPS)},
    "overflow": {"ys": 1e40 * NOISE},
    "underflow": {"ys": 1e-50 * NOISE},
    "timestamp input": {"inputs": 1.7e9 + 60 * STEPS},
    "millisecond input": {"inputs": 1_700_000_000_000 + 1000 * STEPS},
    "rounded times": {"times": jnp.asarray(1.7e9 + 3600 * STEPS)},
    "merged times": {"times": jnp.asarray(1.7e9 + STEPS)},
}
ORDINARY = {
    "nile": {"ys": NILE},
    "kelvin": {"ys": np.round(288.15 + 0.05 * NOISE, 2)},
    "constant": {"ys": np.full(40, 5.3e6 + 0.1), "inputs": np.diff(0.1 * np.arange(41))},
    "all missing": {"ys": np.full(40, np.nan), "inputs": np.full(40, np.nan)},
    "ramp": {"ys": 1000 + 0.1 * STEPS, "inputs": np.round(1990 + STEPS / 12, 4)},
    "large counts": {"ys": (1e7 + 3000 * NOISE).astype(int), "inputs": 20240101 + STEPS},
    "volumes": {"ys": (3e9 + 1e8 * NOISE).astype(int), "inputs": STEPS % 2 == 0},
    "decimal years": {"times": 2020 + STEPS / 365},
    "daily unix times": {"times": 1_700_000_000 + 86400 * STEPS},
    "repeated times": {"times": jnp.asarray(STEPS // 2 + 0.5)},
}


@pytest.mark.parametrize("name", LOSSY)
def test_lost_digits_are_refused(name):
    with pytest.raises(ValueError, match=r"float32.*jax_enable_x64"):
        read(**LOSSY[name])


@pytest.mark.core
@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_series_is_kept(name):
    ys, _ = read(**ORDINARY[name])
    np.testing.assert_allclose(ys, ORDINARY[name].get("ys", NOISE), rtol=1e-7)


def test_the_remedy_works(x64):
    ys, contexts = read(5.3e6 + 0.05 * NOISE, 1.7e9 + STEPS, 10**12 + STEPS, np.dtype(float))
    np.testing.assert_array_equal(ys, 5.3e6 + 0.05 * NOISE)
    np.testing.assert_array_equal(contexts.time, 1.7e9 + STEPS)
    np.testing.assert_array_equal(contexts.inputs, 10**12 + STEPS)


@hypothesis.given(
    st.lists(st.integers(-(2**70), 2**70) | st.integers(0, 2**33), min_size=1, max_size=3)
)
def test_no_integer_wraps(numbers):
    for given in numbers, np.array(numbers), np.array([abs(n) % 2**64 for n in numbers], "uint64"):
        found = np.asarray(as_arrays("ys", given, is_series=False), float)
        np.testing.assert_allclose(found, np.asarray(given, float), rtol=1e-7)


def test_integer_times_are_differenced_exactly():
    contexts = make_contexts(3, 2**60 + np.array([0, 1, 3]), None, FLOAT32, 2**60 - 5)
    np.testing.assert_array_equal(contexts.dt, [5, 1, 2])
    np.testing.assert_allclose(contexts.time, 2.0**60)
