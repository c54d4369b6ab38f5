"""Densities and samplers in float32 against SciPy in float64, from tiny values to huge ones."""

import functools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import dsmc
from dsmc._distributions import trees

from ..helpers import assert_mean_is

# Each kind's distribution and SciPy's, from the same two numbers.
KINDS = {
    "poisson": (lambda a, b: dsmc.Poisson(a), lambda a, b: stats.poisson(a)),
    "binomial": (dsmc.Binomial, stats.binom),
    "negative binomial": (dsmc.NegativeBinomial, lambda m, r: stats.nbinom(r, r / (r + m))),
    "gamma": (dsmc.Gamma, lambda a, rate: stats.gamma(a, scale=1 / rate)),
    "student": (lambda df, s: dsmc.StudentT(df, 0.0, s), lambda df, s: stats.t(df, scale=s)),
    "normal": (dsmc.Normal, stats.norm),
    "log-normal": (dsmc.LogNormal, lambda loc, s: stats.lognorm(s, scale=np.exp(loc))),
}


def as_float32(x):
    return float(np.float32(x))


def powers(low, high):
    return st.floats(low, high).map(lambda power: as_float32(10**power))


RANGES = {
    "poisson": (powers(-6, 9), st.just(0.0)),
    "binomial": (powers(0, 9).map(np.round), powers(-9, 0) | powers(-7, 0).map(lambda q: 1 - q)),
    "negative binomial": (powers(-3, 8), powers(-2, 7)),
    "gamma": (powers(-1, 7), powers(-6, 6)),
    "student": (powers(-0.3, 9), powers(-6, 6)),
    "normal": (powers(-6, 9), powers(-9, 9)),
    "log-normal": (st.floats(-15, 15), powers(-2, 0.5)),
}


def log_density(reference, x):
    return reference.logpmf(x) if hasattr(reference.dist, "pmf") else reference.logpdf(x)


@functools.cache
def compiled(kind):
    return jax.jit(jax.value_and_grad(lambda a, b, x: KINDS[kind][0](a, b).log_prob(x), (0, 1)))


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=100)
@given(data=st.data(), level=st.floats(1e-5, 1 - 1e-5))
def test_a_density_keeps_its_digits(kind, data, level):
    a, b = (as_float32(data.draw(values)) for values in RANGES[kind])
    reference = KINDS[kind][1](a, b)
    x = max(as_float32(reference.ppf(level)), 1e-30 if kind == "gamma" else -np.inf)
    found, slopes = compiled(kind)(a, b, x)
    # A product such as n × p is rounded, which moves x by that many standard deviations.
    in_stds = {"binomial": reference.std(), "gamma": abs(a) ** 0.5}.get(kind, 0)
    assert found == pytest.approx(log_density(reference, x), abs=1e-3 + 1e-6 * in_stds)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    ("kind", "a", "b", "x", "expected"),
    [
        ("poisson", 1e7, 0.0, 1e7 + 3000, (3e-4, 0)),
        ("poisson", 0.0, 0.0, 0.0, (-1, 0)),
        ("binomial", 2.0**24, 0.25, 2.0**22 + 3000, (3000 / (0.75 * 2**24), 3000 / (0.25 * 0.75))),
        ("binomial", 5.0, 0.0, 0.0, (0, -5)),
        ("binomial", 5.0, 1.0, 5.0, (1, 5)),
        ("binomial", 0.0, 0.3, 0.0, (-0.3, 0)),
        ("negative binomial", 0.0, 2.0, 0.0, (-1, 0)),
        ("negative binomial", 4.0, 2.0, 1.0, (-0.25, 1 - np.log(3))),
        ("gamma", 3.0, 2.0, 1.0, (np.log(2) - special.digamma(3), 0.5)),
    ],
)
def test_derivatives_at_large_counts_and_at_the_edges(kind, a, b, x, expected):
    np.testing.assert_allclose(compiled(kind)(a, b, x)[1], expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "a", "b", "x", "expected"),
    [
        ("poisson", -1.0, 0.0, 0.0, np.nan),
        ("poisson", 1.0, 0.0, np.inf, -np.inf),
        ("binomial", 3.0, 0.5, 4.0, -np.inf),
        ("binomial", 3.0, 0.0, 1.0, -np.inf),
        ("binomial", 3.5, 0.5, 1.0, np.nan),
        ("binomial", 3.0, 1.1, 3.0, np.nan),
        ("negative binomial", 3.0, 1.0, 0.5, -np.inf),
        ("negative binomial", 3.0, 0.0, 0.0, np.nan),
        ("negative binomial", 3.0, 1e15, 2.0, stats.poisson.logpmf(2, 3)),
        ("gamma", 2.0, 1.0, -1.0, -np.inf),
        ("gamma", 1.0, 2.0, 0.0, np.log(2)),
        ("gamma", -2.0, 1.0, 1.0, np.nan),
        ("student", -1.0, 1.0, 0.0, np.nan),
    ],
)
def test_impossible_values_and_bad_parameters(kind, a, b, x, expected):
    np.testing.assert_allclose(compiled(kind)(a, b, x)[0], expected, rtol=1e-5)


def test_float64_gets_all_its_digits(x64):
    counts = np.arange(60.0)
    found = jax.jit(dsmc.NegativeBinomial(12.0, 7.5).log_prob)(counts)
    np.testing.assert_allclose(found, stats.nbinom.logpmf(counts, 7.5, 7.5 / 19.5), rtol=1e-12)


def test_logits_and_integers_keep_what_floats_would_round_away():
    found = jax.jit(dsmc.Binomial(2_000_000_001, logits=20.0).log_prob)(1_999_999_998)
    assert found == pytest.approx(stats.binom.logpmf(3, 2_000_000_001, special.expit(-20)), 1e-4)


GOOD = {
    "poisson": [(m, 0) for m in (0, 1e-3, 1, 9.99, 10, 30, 1e4, 1e7, 2e9)],
    "binomial": [(0, 0.3), (1, 0.3), (7, 1), (19, 0.5), (20, 0.5), (700, 0.9),
                 (1e9, 5e-9), (1e9, 0.25)],
    "negative binomial": [(3, 0.1), (50, 5), (1e7, 1e7)],
    "gamma": [(0.1, 1), (1, 3), (4, 1e-3), (1e7, 1)],
    "student": [(1, 1), (4, 2), (1e8, 1)],
}  # fmt: skip
BAD = {
    "poisson": [(-1, 0), (np.nan, 0), (np.inf, 0), (1e10, 0)],
    "binomial": [(-1, 0.5), (2.5, 0.5), (np.nan, 0.5), (1e10, 0.5), (5, 1.5), (50, np.nan)],
    "negative binomial": [(-1, 1), (1, 0), (np.nan, 1)],
    "gamma": [(0, 1), (np.nan, 1), (np.inf, 1), (1, -1)],
    "student": [(0, 1), (3, -1)],
}


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("kind", GOOD)
def test_draws_follow_the_distribution_and_bad_ones_show(kind):
    ours, theirs = KINDS[kind]
    cases = np.array(GOOD[kind] + BAD[kind], np.float32)
    keys = jr.split(jr.key(0), 50_000)
    case = lambda row: jax.vmap(ours(row[0], row[1]).sample)(keys)
    draws = np.asarray(jax.jit(lambda: jax.lax.map(case, cases))())
    for row, x in zip(cases[: len(GOOD[kind])].astype(float), draws, strict=False):
        reference = theirs(*row)
        levels = np.array([0.001, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999])
        edges = np.unique(reference.ppf(levels).astype(x.dtype))
        expected = len(x) * np.diff([0, *reference.cdf(edges.astype(float)), 1])
        found = np.bincount(np.searchsorted(edges, x), minlength=len(expected))
        possible = expected > 0
        assert not found[~possible].any(), row
        misfit = np.sum((found - expected)[possible] ** 2 / expected[possible])
        assert misfit < stats.chi2.isf(1e-4, possible.sum()), row
    bad = draws[len(GOOD[kind]) :]
    assert np.all(bad == -1 if draws.dtype.kind == "i" else np.isnan(bad))
    if kind == "poisson":
        assert_mean_is(draws[len(GOOD[kind]) - 1] % 2, 0.5)


def test_a_gamma_draw_has_the_derivative_of_its_distribution():
    concentrations = jnp.array([0.02, 0.7, 20.0, 150.0, 1e6])
    draw = lambda key: jax.jvp(lambda a: dsmc.Gamma(a).sample(key), (concentrations,), (ones,))
    ones = jnp.ones(5)
    x, slope = np.asarray(jax.jit(jax.vmap(draw))(jr.split(jr.key(0), 10_000)), float)
    assert_mean_is(slope, 1)
    # The variance is the concentration too, and half its derivative is this covariance.
    assert_mean_is(2 * (x - np.asarray(concentrations)) * (slope - 1), 1)


def test_categories():
    probs = np.array([[2.0, 0.0, 6.0], [1.0, 1.0, 2.0], [1.0, -1.0, 1.0]])
    choice = dsmc.Categorical(probs)
    draws = np.asarray(jax.jit(jax.vmap(lambda key: choice.sample(key)))(jr.split(jr.key(0), 4000)))
    assert_mean_is(np.eye(3)[draws[:, :2]], [[0.25, 0, 0.75], [0.25, 0.25, 0.5]])
    assert np.all(draws[:, 2] == -1)
    found = dsmc.Categorical(logits=[0.0, np.log(3)]).log_prob(np.array([1, 2, -1, 0.5]))
    np.testing.assert_allclose(np.exp(found), [0.75, 0, 0, 0], rtol=1e-6)
    with pytest.raises(ValueError, match="Bernoulli"):
        dsmc.Categorical(0.5)
    with pytest.raises(TypeError, match="either `probs` or `logits`"):
        dsmc.Binomial(3)


@jax.jit
def _root_and_slope(covariance):
    def draws(scale):
        gaussian = dsmc.MultivariateNormal(jnp.zeros(4), scale**2 * covariance)
        return jax.vmap(gaussian.sample)(jr.split(jr.key(0), 4))

    noise = jax.vmap(dsmc.Normal(jnp.zeros(4), 1.0).sample)(jr.split(jr.key(0), 4))
    return [jnp.linalg.solve(noise, x).T for x in jax.jvp(draws, (1.0,), (1.0,))]


@given(seed=st.integers(0, 1000), rank=st.integers(0, 4), constant=st.booleans())
def test_a_singular_covariance_can_be_sampled(seed, rank, constant):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(4, rank)) * 10 ** rng.uniform(-4, 4, (4, 1))
    factor[1] *= not constant
    covariance = factor @ factor.T
    root, slope = np.asarray(_root_and_slope(covariance), float)
    scales = np.outer(*[np.sqrt(np.diag(covariance))] * 2)
    assert np.all(abs(root @ root.T - covariance) <= 1e-4 * scales)
    assert np.all(abs(slope @ root.T - covariance) <= 1e-2 * scales)


def test_an_indefinite_covariance_gives_nan():
    assert np.isnan(_root_and_slope(np.eye(4) + 1.01 * np.eye(4)[::-1])[0]).any()


def test_every_distribution_leaves_out_missing_values():
    def ours(p):
        choice = dsmc.Categorical(jnp.stack([p, 1 - p]))
        counts = dsmc.Binomial(4, p), dsmc.NegativeBinomial(p, 2.0), choice
        return *counts, dsmc.Gamma(2.0, p), dsmc.StudentT(3.0, p), dsmc.PointMass(2.0)

    def exact(p):
        counts = stats.binom(4, p), stats.nbinom(2, 2 / (2 + p)), stats.bernoulli(1 - p)
        parts = *counts, stats.gamma(2, scale=1 / p), stats.t(3, p), stats.randint(2, 3)
        return np.nansum(list(map(log_density, parts, ys)))

    ys = tuple(np.array([y, np.nan]) for y in (3, 5, 0, 0.7, -2, 2))
    present = lambda p, ys: trees.log_density_present(ours(p), ys, "test")
    expected = exact(0.4), (exact(0.4 + 1e-7) - exact(0.4)) / 1e-7
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(present))(0.4, ys), expected, rtol=1e-4)
