"""Supports, without a filter: how they are found, and how particles move within them."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import dsmc
from dsmc._feynman_kac.supports import state_supports
from dsmc._resampling.flat import flatten_particles

from ..analysis_helpers import build

N, RNG = 64, np.random.default_rng(0)
CTX = dsmc.Context(jnp.int32(1), jnp.ones(()), jnp.ones(()))
PARTS = {
    "amount": (dsmc.NonNegative(), np.maximum(RNG.normal(size=N), 0)),
    "compass": (dsmc.Circular(360), RNG.normal(0, 10, N) % 360),
    "fraction": (dsmc.Interval(0, 1), np.append(RNG.beta(0.5, 0.5, N - 2), [0, 1])),
    "pose": (
        (dsmc.Real(), dsmc.Circular()),
        np.c_[RNG.normal(size=N), RNG.normal(0, 0.1, N) % (2 * np.pi) - np.pi],
    ),
    "rate": (dsmc.Positive(), RNG.lognormal(0, 2, N)),
    "shares": (dsmc.Simplex(), np.c_[RNG.dirichlet([0.3, 2], N), np.zeros(N)]),
}
SUPPORTS = tuple(support for support, _ in PARTS.values())
VALUES = {name: x.astype("float32") for name, (_, x) in PARTS.items()}
LOG_WEIGHTS = np.log(RNG.dirichlet(np.full(N, 5.0))).astype("float32")


@pytest.mark.parametrize(
    "resampler",
    [
        pytest.param(dsmc.DiffusionResampler(), marks=pytest.mark.core),
        pytest.param(dsmc.KernelResampler(), marks=pytest.mark.slow),
        pytest.param(dsmc.GumbelResampler(), marks=pytest.mark.slow),
        pytest.param(dsmc.OptimalTransportResampler(), marks=pytest.mark.slow),
    ],
    ids=lambda resampler: type(resampler).__name__,
)
def test_moved_particles_stay_in_their_support(resampler):
    # The first particle has no weight, and lies outside every support.
    values = {name: np.concatenate([x[:1] * np.nan, x[1:]]) for name, x in VALUES.items()}
    log_weights = jax.nn.log_softmax(jnp.asarray(LOG_WEIGHTS).at[0].set(-jnp.inf))

    def total(values):
        new = resampler(dsmc.Particles(values, log_weights, SUPPORTS), key=jr.key(0)).values
        return sum(jnp.sum(x**2) for x in new.values()), new

    slopes, new = jax.device_get(jax.jit(jax.grad(total, has_aux=True))(values))
    assert all(np.isfinite(slope).all() for slope in slopes.values())
    assert new["amount"].min() == 0
    assert new["rate"].min() > 0
    assert np.all(np.abs(new["fraction"] - 0.5) <= 0.5)
    assert np.all((np.abs(new["compass"] - 180) > 120) & (np.abs(new["compass"] - 180) <= 180))
    assert np.all((np.abs(new["pose"][:, 1]) > 2.5) & (np.abs(new["pose"][:, 1]) < 3.1416))
    assert np.all(new["shares"][:, :2] > 0)
    np.testing.assert_allclose(new["shares"][:, :2].sum(1), 1, rtol=1e-6)


def test_the_coordinates_lead_back_to_the_particles():
    @jax.jit
    def there_and_back(values):
        x, _, restore = flatten_particles(dsmc.Particles(values, LOG_WEIGHTS, SUPPORTS), None)
        return restore(x).values

    for name, x in there_and_back(VALUES).items():
        # The two fractions at the limits come back just inside them.
        np.testing.assert_allclose(x, VALUES[name], 1e-5, 4e-4 if name == "fraction" else 1e-6)


@pytest.mark.parametrize(
    "reference",
    [
        dsmc.TransformedReference(dsmc.Positive()),
        dsmc.SuppliedReference(lambda _: dsmc.Normal(0.0, 9.0)),
    ],
    ids=["transformed", "supplied"],
)
def test_a_reference_on_the_states_own_scale_keeps_that_scale(reference):
    resampler = dsmc.DiffusionResampler(reference=reference)
    plain, declared = (
        np.asarray(resampler(dsmc.Particles(VALUES["rate"], LOG_WEIGHTS, s), key=jr.key(0)).values)
        for s in (None, (dsmc.Positive(),))
    )
    assert declared.min() > 0
    np.testing.assert_allclose(declared[plain > 0], plain[plain > 0], rtol=1e-4)


@pytest.mark.parametrize(("low", "period"), [(-np.pi, 2 * np.pi), (0, 360), (-180, 360), (0, 24)])
def test_an_angles_moments_are_circular_and_in_the_models_range(low, period):
    centres = low + period * np.array([-0.01, 0.01, 0.3, 0.5, 0.7])
    offsets = period * 0.03 * RNG.normal(size=(5, N))
    x = (centres[:, None] + offsets - low) % period + low
    particles = dsmc.Particles(x, np.full((5, N), -np.log(N)), (dsmc.Circular(period),))
    mean, variance = jax.jit(lambda p: (p.mean, p.variance))(particles)
    np.testing.assert_allclose(mean, stats.circmean(x, low + period, low, 1), atol=1e-5 * period)
    np.testing.assert_allclose(variance, offsets.var(axis=1), rtol=1e-3)


def test_a_declared_prefix_reaches_every_leaf_through_wrappers():
    parts = {"a": (dsmc.Normal(0.0, 1.0),) * 2, "b": dsmc.Normal(jnp.zeros(2), 1.0)}
    parts |= {"count": dsmc.Poisson(1.0), "free": dsmc.Normal(0.0, 1.0)}
    declared = {"a": dsmc.Positive(), "b": [None, dsmc.Circular()], "count": None, "free": None}
    model = build(lambda ctx: parts, lambda x, ctx: parts, support=declared)
    x = {"a": (jnp.ones(()),) * 2, "b": jnp.ones(2), "count": jnp.int32(1), "free": jnp.ones(())}
    assert state_supports(dsmc.Auxiliary(model), CTX, x) == (
        *(dsmc.Positive(),) * 2,
        (dsmc.Real(), dsmc.Circular()),
        dsmc.Discrete(),
        dsmc.Real(),
    )
    assert state_supports(dsmc.Bootstrap(build()), CTX, jnp.ones(())) is None


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ("positive", "expected a support"),
        (dsmc.Positive, "expected a support"),
        ({"heading": dsmc.Circular()}, "tree structure"),
        ([dsmc.Real(), dsmc.Real()], "tree structure"),
        (dsmc.Simplex(), "one array"),
    ],
)
def test_a_bad_declaration_is_refused(declared, message):
    with pytest.raises((TypeError, ValueError), match=f"`Custom.state_support`.*{message}"):
        state_supports(dsmc.Bootstrap(build(support=declared)), CTX, jnp.ones(()))


@pytest.mark.lenient
def test_numpyros_supports_are_inferred():
    dist = pytest.importorskip("numpyro.distributions")
    for transition, expected in [
        (lambda x, ctx: dist.Gamma(x, 1.0), (dsmc.Positive(),)),
        (lambda x, ctx: dist.Beta(x, 1.0).to_event(1), (dsmc.Interval(0, 1),)),
        (lambda x, ctx: dist.VonMises(x, 1.0), (dsmc.Circular(),)),
        (lambda x, ctx: dist.Dirichlet(x), (dsmc.Simplex(),)),
        (lambda x, ctx: dist.Poisson(x), (dsmc.Discrete(),)),
        (lambda x, ctx: dist.Uniform(x - 1, x + 1), None),
        (lambda x, ctx: dist.Normal(x, 1.0), None),
    ]:
        model = dsmc.Bootstrap(build(transition=transition))
        assert state_supports(model, CTX, jnp.ones(2)) == expected


def test_a_float_that_is_declared_discrete_is_not_moved():
    particles = dsmc.Particles({"crew": VALUES["rate"]}, LOG_WEIGHTS, (dsmc.Discrete(),))
    with pytest.raises(TypeError, match=r"discrete `values\['crew'\]`.*copies") as caught:
        dsmc.DiffusionResampler()(particles, key=jr.key(0))
    assert "a float" not in str(caught.value)
