"""What every resampler owes its caller."""

import functools

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dsmc
from dsmc._resampling import config

from ..helpers import ModelA, assert_likelihood_is, assert_mean_is, over_keys

KINDS = list(config.RESAMPLERS)
RESAMPLERS = {kind: dsmc.resampler_from_config({"kind": kind}) for kind in KINDS} | {
    "block": dsmc.BlockResampler(dsmc.DiffusionResampler(), 10),
    "uneven blocks of copies": dsmc.BlockResampler(dsmc.StopGradientResampler(), 5),
    "unrolled": dsmc.OptimalTransportResampler(gradient="unrolled"),
    "kernel_score": dsmc.KernelResampler(gradient="score"),
    "paper": dsmc.DiffusionResampler.paper(),
    "paper_sde": dsmc.DiffusionResampler.paper(stochastic=True),
    "full": dsmc.DiffusionResampler(reference="full"),
    "shrinkage": dsmc.DiffusionResampler(reference="shrinkage"),
    "mixture": dsmc.DiffusionResampler(reference=dsmc.MixtureReference()),
}
USUAL = ["systematic", "projected", "diffusion"]


def for_each(names):
    marks = lambda name: [] if name in USUAL else pytest.mark.slow
    return pytest.mark.parametrize("name", [pytest.param(n, marks=marks(n)) for n in names])


every_resampler = for_each(RESAMPLERS)

N = 24
X = np.random.default_rng(0).normal(size=(N, 3))
LOG_WEIGHTS = np.random.default_rng(1).normal(size=N)
FIRST, ODD = np.arange(N) == 0, np.arange(N) % 2 == 1
CLOUDS = {
    "ordinary": (X, LOG_WEIGHTS),
    "all equal": (np.full_like(X, 0.7), LOG_WEIGHTS),
    "one live": (X, np.where(FIRST, 0, -np.inf)),
    "one nearly alone": (X, np.where(FIRST, 0, -30.0)),
    "constant coordinate": (X * [1, 0, 1] + 2, LOG_WEIGHTS),
    "on a line": (X[:, :1] * [1, -2, 3], LOG_WEIGHTS),
    "zero weights": (X, np.where(ODD, -np.inf, LOG_WEIGHTS)),
    "tiny": (X * 1e-12, LOG_WEIGHTS),
    "huge": (X * 1e12, LOG_WEIGHTS),
    "shifted": (X + 1e4, LOG_WEIGHTS),
    "zero weight at inf": (
        np.where(FIRST[:, None], np.inf, X),
        np.where(FIRST, -np.inf, LOG_WEIGHTS),
    ),
    "zero weight at nan": (
        np.where(FIRST[:, None], np.nan, X),
        np.where(FIRST, -np.inf, LOG_WEIGHTS),
    ),
    "faint at 1e20": (np.where(FIRST[:, None], 1e20, X), np.where(FIRST, -1e4, LOG_WEIGHTS)),
}


def as_tree(x):
    return {"level": x[:, 0], "rest": (x[:, 1:, None],)}


def resample(name, x, log_weights, key):
    """A number to differentiate, and the new cloud as a matrix."""
    cloud = dsmc.Particles(as_tree(x), jax.nn.log_softmax(log_weights))
    new, result = RESAMPLERS[name].attempt(cloud, key=key)
    assert jax.eval_shape(lambda: new) == jax.eval_shape(lambda: cloud)
    matrix = jnp.concatenate([new.values["level"][:, None], new.values["rest"][0][..., 0]], axis=1)
    total = jnp.sum(jnp.exp(new.log_weights)[:, None] * matrix)
    return total, (matrix, new.log_weights, result == dsmc.RESULTS.successful)


@functools.cache
def compiled(name):
    one = jax.grad(functools.partial(resample, name), argnums=(0, 1), has_aux=True)
    return jax.jit(jax.vmap(one))


def run(name, clouds, keys=None):
    """Every call has as many clouds as `CLOUDS`, so each resampler compiles once."""
    x, log_weights = (np.stack(part).astype("float32") for part in zip(*clouds, strict=True))
    keys = jnp.stack([jr.key(0)] * len(x)) if keys is None else keys
    return jax.tree.map(np.asarray, compiled(name)(x, log_weights, keys))


def assert_sound(name, clouds):
    gradients, (values, log_weights, succeeded) = run(name, clouds.values())
    for i, (label, (x, old)) in enumerate(clouds.items()):
        assert succeeded[i], label
        assert all(np.isfinite(gradient[i]).all() for gradient in gradients), label
        assert np.exp(log_weights[i]).sum() == pytest.approx(1, abs=1e-5), label
        live = x[old > old.max() - 100].astype("float32")
        margin = 3 * np.ptp(live, axis=0) + 1e-6 * np.abs(live).max(axis=0)
        assert np.all(values[i] >= live.min(axis=0) - margin), label
        assert np.all(values[i] <= live.max(axis=0) + margin), label


@every_resampler
def test_degenerate_clouds_stay_finite_and_near(name):
    assert_sound(name, CLOUDS)


@every_resampler
@hypothesis.settings(max_examples=8)
@hypothesis.given(seed=st.integers(0, 2**32), sharpness=st.floats(0, 50), tails=st.floats(1, 30))
def test_random_clouds_stay_finite_and_near(name, seed, sharpness, tails):
    rng = np.random.default_rng(seed)
    draw = lambda: (rng.standard_t(tails, (N, 3)), sharpness * rng.normal(size=N))
    assert_sound(name, {i: draw() for i in range(len(CLOUDS))})


@every_resampler
def test_units_do_not_matter(name):
    units = 10.0 ** np.random.default_rng(2).uniform(-12, 12, (len(CLOUDS), 1, 3))
    clouds = [((X + shift) * unit, LOG_WEIGHTS) for shift, unit in enumerate(units)]
    (_, d_weights), (values, log_weights, _) = run(name, clouds)
    standard = values / units - np.arange(len(units))[:, None, None]
    np.testing.assert_allclose(standard, np.broadcast_to(standard[0], standard.shape), atol=5e-3)
    np.testing.assert_allclose(log_weights - log_weights[0], 0, atol=1e-5)
    assert np.isfinite(d_weights).all()


@every_resampler
def test_the_mean_is_kept(name):
    batches = jr.split(jr.key(1), (30, len(CLOUDS)))
    means = []
    for keys in batches:
        _, (values, log_weights, _) = run(name, [CLOUDS["ordinary"]] * len(keys), keys)
        means.extend(np.einsum("bn,bnd->bd", np.exp(log_weights), values))
    # A few solver steps, or weights normalised afresh, leave a bias. It must be small beside the
    # standard error of the mean of N independent draws.
    allowed = 0 if RESAMPLERS[name].has_unbiased_likelihood else 1 / np.sqrt(N) / 5
    expected = np.average(X, axis=0, weights=np.exp(LOG_WEIGHTS))
    assert_mean_is(means, expected, bias=allowed)


@for_each([*KINDS, "kernel_score"])
def test_one_particle_is_left_as_it_is(name):
    one = jax.jit(jax.grad(functools.partial(resample, name), has_aux=True))
    gradient, (values, log_weights, succeeded) = one(jnp.asarray(X[:1]), jnp.zeros(1), jr.key(0))
    np.testing.assert_allclose(values, X[:1], rtol=1e-6)
    np.testing.assert_allclose(gradient, 1, rtol=1e-5)
    assert log_weights == 0
    assert succeeded


@every_resampler
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_dtypes_are_kept_without_promotion(name, dtype, x64, strict):
    one = jax.grad(functools.partial(resample, name), argnums=(0, 1), has_aux=True)
    outputs = jax.eval_shape(one, X.astype(dtype), LOG_WEIGHTS.astype(dtype), jr.key(0))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(outputs)} == {dtype, "bool"}


@every_resampler
def test_integer_leaves_are_copied_or_refused(name):
    values = {"label": jnp.arange(N), "place": jnp.arange(N) / 2}
    cloud = dsmc.Particles(values, jax.nn.log_softmax(jnp.asarray(LOG_WEIGHTS)))
    call = jax.jit(lambda: RESAMPLERS[name](cloud, key=jr.key(0)).values)
    if not RESAMPLERS[name].copies_particles:
        with pytest.raises(TypeError, match=r"values\['label'\]"):
            call()
        return
    new = call()
    assert new["label"].dtype == values["label"].dtype
    np.testing.assert_array_equal(new["label"], 2 * new["place"])


class Reversing(dsmc.AbstractResampler):
    """A user's, with `__call__` alone."""

    copies_particles = True

    def __call__(self, particles, ctx=None, *, key):
        return jax.tree.map(lambda x: x[::-1], particles)


@pytest.mark.parametrize("name", ["systematic", "projected", "soft", "uneven blocks of copies", ""])
def test_ancestors_come_with_the_particles_of_a_plain_call(name):
    resampler, key = RESAMPLERS.get(name, Reversing()), jr.key(0)
    cloud = dsmc.Particles(jnp.asarray(X), jax.nn.log_softmax(jnp.asarray(LOG_WEIGHTS)))
    both = lambda: (
        resampler.attempt_with_ancestors(None, cloud, None, key=key),
        resampler(cloud, key=key),
    )
    (new, ancestors, _), plain = jax.jit(both)()
    np.testing.assert_array_equal(new.values, np.asarray(cloud.values)[ancestors])
    jax.tree.map(np.testing.assert_array_equal, new, plain)


@every_resampler
def test_a_malformed_cloud_is_refused(name):
    with pytest.raises(ValueError, match="particle axis first"):
        RESAMPLERS[name](dsmc.Particles(X.T, LOG_WEIGHTS), key=jr.key(0))


@every_resampler
def test_nan_weights_stay_visible(name):
    _, (_, log_weights, _) = run(name, [(X, np.full(N, np.nan))] * len(CLOUDS))
    assert np.isnan(log_weights).all()


@pytest.mark.core
@for_each(KINDS)
def test_defaults_give_the_likelihood_of_a_linear_model(name):
    def log_likelihood(a, key):
        options = {"num_particles": 500, "resampler": RESAMPLERS[name], "throw": False}
        return dsmc.smc(ModelA(a), np.array([1.0, 2.0, 3.0]), key=key, **options).log_likelihood

    values, slopes = over_keys(lambda key: jax.value_and_grad(log_likelihood)(1.0, key), 12)
    assert_likelihood_is(values, -5.231598)
    assert np.isfinite(slopes).all()
    if RESAMPLERS[name].has_consistent_gradient or name in ["projected", "block"]:
        assert_mean_is(slopes, 1.408284)
