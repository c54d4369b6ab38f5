import hypothesis
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import special, stats

import dsmc

log_prob = lambda loc, scale, x: dsmc.RoundedNormal(loc, scale).log_prob(x)
value_and_slopes = jax.jit(jax.value_and_grad(log_prob, (0, 1)))


def exact(loc, scale, x):
    if x == 0:
        return special.log_ndtr((0.5 - loc) / scale)
    near, far = (special.log_ndtr((end - abs(x - loc)) / scale) for end in (0.5, -0.5))
    return near + np.log(-np.expm1(far - near))


@hypothesis.settings(max_examples=200)
@hypothesis.given(st.integers(-20, 10**5), st.floats(-2, 4), st.integers(-3000, 3000))
def test_the_log_probability_and_its_slopes_hold_far_into_the_tails(loc, log_scale, offset):
    loc, scale, x = loc + 0.25, float(np.float32(10**log_scale)), float(max(loc + offset, 0))
    value, (by_loc, by_scale) = value_and_slopes(loc, scale, x)
    assert value == pytest.approx(exact(loc, scale, x), rel=1e-5, abs=1e-5)
    h = 1e-3 * scale
    for slope, (a, b) in (by_loc, (h, 0)), (by_scale, (0, h)):
        expected = (exact(loc + a, scale + b, x) - exact(loc - a, scale - b, x)) / (2 * h)
        assert slope == pytest.approx(expected, rel=1e-3, abs=1e-4 / scale)


def test_float64_keeps_its_digits(x64):
    cases = [(3.2, 0.4, 5.0), (1e3, 30.0, 900.0), (50.0, 2.0, 67.0), (40.0, 2.0, 0.0)]
    found = log_prob(*jnp.array(cases).T)
    np.testing.assert_allclose(found, [exact(*case) for case in cases], rtol=1e-11)


def test_draws_follow_the_probabilities_and_zero_takes_the_lower_tail():
    draws = np.asarray(dsmc.RoundedNormal(jnp.full(20_000, 1.3), 2.0).sample(jr.key(0)))
    expected = np.diff(stats.norm.cdf([-np.inf, *np.arange(6) + 0.5, np.inf], 1.3, 2))
    assert stats.chisquare(np.bincount(draws.clip(max=6)), 20_000 * expected).pvalue > 1e-3
    np.testing.assert_allclose(np.exp(log_prob(1.3, 2.0, jnp.arange(6))), expected[:6], rtol=1e-5)


def test_what_is_no_count_is_impossible_and_a_bad_parameter_is_invalid():
    assert np.all(log_prob(1.0, 2.0, jnp.array([-1, 0.5, jnp.inf])) == -np.inf)
    loc, scale = jnp.array([1.0, 1.0, jnp.nan]), jnp.array([0.0, -1.0, 1.0])
    assert np.isnan(log_prob(loc, scale, 1)).all()
    assert np.all(dsmc.RoundedNormal(loc, scale).sample(jr.key(0)) == -1)
