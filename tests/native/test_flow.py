"""The kernels against their definition: the Diffrax term and solvers, differentiated by JAX."""

import functools

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import special

import dsmc
from dsmc import DiffusionResampler

from ..helpers import ModelA
from ..resampling.test_resampler_contract import CLOUDS
from .helpers import each_instruction_set, needs_kernels

pytestmark = needs_kernels

SDE = {"horizon": 2.0, "stochastic": True}
SETTINGS = {
    "default": {},
    "fixed bandwidth": {"bandwidth": 0.4, "num_steps": 3},
    "uneven grid": {"grid": np.linspace(0, 1, 9) ** 0.7},
    "one step": {"num_steps": 1},
    "paper": {"solver": "euler", "horizon": 1.0, "num_steps": 4, "bandwidth": 0.0},
    "Adams–Bashforth SDE": SDE,
    "Jentzen–Kloeden SDE": {"solver": "jentzen_kloeden", **SDE},
    "Lord–Rougemont SDE": {"solver": "lord_rougemont", **SDE},
    "Tweedie": {"solver": "tweedie", **SDE},
}
MARKS = {"default": [], "Tweedie": [pytest.mark.slow, pytest.mark.native]}


def resampled(name, adjoint, block_size, x, log_weights):
    """A number that depends on every new particle in its own way, and those particles."""
    resampler = DiffusionResampler(adjoint=adjoint, **SETTINGS[name])
    resampler = dsmc.BlockResampler(resampler, block_size) if block_size else resampler
    new = resampler(dsmc.Particles(x, jax.nn.log_softmax(log_weights)), key=jr.key(0))
    return jnp.sum(new.values * jr.normal(jr.key(1), x.shape, x.dtype)), new.values


@functools.cache
def with_gradient(name, adjoint, block_size=None):
    one = functools.partial(resampled, name, adjoint, block_size)
    return jax.jit(jax.grad(one, argnums=(0, 1), has_aux=True))


def two_modes(n, d, seed, unevenness=1.0, width=0.3):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, d)) * width + rng.choice([-1, 1], (n, 1))
    return x, special.log_softmax(unevenness * rng.normal(size=n))


def assert_close(found, expected, tolerance):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * max(np.abs(b).max(), 1))


def assert_kernel_is_diffrax(name, cloud, tolerance, block_size=None):
    expected = with_gradient(name, "recursive_checkpoint", block_size)(*cloud)
    native = with_gradient(name, "scan", block_size)
    assert "dsmc_flow_reverse" in native.lower(*cloud).as_text()
    for _ in each_instruction_set():
        assert_close(native(*cloud), expected, tolerance)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=MARKS.get(name, pytest.mark.slow)) for name in SETTINGS],
)
def test_each_solver_and_setting(name, x64):
    assert_kernel_is_diffrax(name, two_modes(45, 2, 0, 0.5), 1e-9)


@pytest.mark.slow
@hypothesis.settings(max_examples=1)
@hypothesis.example(n=300, d=1, block_size=None, unevenness=1.0, seed=0)  # shared by threads
@hypothesis.example(n=300, d=3, block_size=37, unevenness=0.5, seed=0)
@hypothesis.example(n=9, d=70, block_size=None, unevenness=1.0, seed=0)
@hypothesis.given(
    n=st.integers(2, 200),
    d=st.integers(1, 20),
    block_size=st.none() | st.integers(2, 70),
    unevenness=st.floats(0, 10),
    seed=st.integers(0, 2**32),
)
@pytest.mark.native
def test_any_number_of_particles_and_dimensions(n, d, block_size, unevenness, seed):
    with jax.enable_x64():
        assert_kernel_is_diffrax("default", two_modes(n, d, seed, unevenness), 1e-7, block_size)


@pytest.mark.parametrize(
    "d", [pytest.param(1, marks=pytest.mark.core)]
    + [pytest.param(d, marks=pytest.mark.slow) for d in (2, 3, 4, 5)],
)  # fmt: skip
@pytest.mark.native
def test_single_precision(d):
    """Up to four dimensions, each has code of its own.

    The logits' rounding grows as 1 / bandwidth², so here the two modes merge into one broad one.
    """
    cloud = jax.tree.map(np.float32, two_modes(150, d, d, 0.5, width=1.0))
    assert_kernel_is_diffrax("default", cloud, 5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "block_size"), [("default", 10), ("paper", None)])
def test_degenerate_particles(name, block_size, x64):
    for label, cloud in CLOUDS.items():
        # There a block of faint particles lies 10⁶ standard deviations out. Its logits are near
        # 10¹², so they have four digits after the point.
        is_far = label == "one nearly alone" and block_size
        assert_kernel_is_diffrax(name, cloud, 1e-4 if is_far else 1e-6, block_size)


@pytest.mark.native
def test_points_far_from_every_particle_and_denormal_particles_stay_finite():
    """In a block of faint outliers the logits are so large that their last digit is many bits."""
    x, log_weights = jax.tree.map(np.float32, two_modes(40, 2, 0))
    odd = np.arange(40) % 2 == 1
    far = np.where(odd[:, None], 1e6 * x, x), np.where(odd, np.float32(-30), log_weights)
    for _ in each_instruction_set():
        for cloud in far, (x * np.float32(1e-40), log_weights):
            found = with_gradient("default", "scan", 20)(*cloud)
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
        x[3, 0], kept = np.nan, x[3, 0]
        assert np.isnan(with_gradient("default", "scan", 20)(x, log_weights)[1][:, 0]).all()
        x[3, 0] = kept


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "Tweedie"])
def test_forward_mode_through_the_twin_is_the_kernels_gradient(name, x64):
    cloud, direction = two_modes(45, 2, 0, 0.5), two_modes(45, 2, 1)
    total = lambda *cloud: resampled(name, "scan", None, *cloud)[0]
    slope = jax.jit(lambda: jax.jvp(total, cloud, direction)[1])()
    gradient = with_gradient(name, "scan")(*cloud)[0]
    assert slope == pytest.approx(float(sum(map(np.vdot, gradient, direction))), rel=1e-8)


@pytest.mark.slow
def test_a_batch_is_its_members(x64):
    clouds = [two_modes(150, 2, seed) for seed in range(3)]
    one, xs = with_gradient("default", "scan"), np.stack([x for x, _ in clouds])
    members = [one(x, clouds[0][1]) for x in xs]
    expected = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    assert_close(jax.vmap(one, (0, None))(xs, clouds[0][1]), expected, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "derivative",
    [jax.hessian, lambda f: jax.grad(jax.grad(f))],
    ids=["forward over reverse", "reverse over reverse"],
)
def test_second_derivatives_are_the_slopes_of_the_kernels_gradient(derivative, x64):
    def log_likelihood(a):
        options = {"num_particles": 20, "resampler": DiffusionResampler(), "throw": False}
        ys = np.array([1.0, 2.0, 3.0])
        return dsmc.smc(ModelA(a), ys, key=jr.key(0), **options).log_likelihood

    slope = jax.jit(jax.grad(log_likelihood))
    expected = (slope(0.9 + 1e-5) - slope(0.9 - 1e-5)) / 2e-5
    assert jax.jit(derivative(log_likelihood))(0.9) == pytest.approx(float(expected), rel=1e-6)


def test_other_platforms_and_exported_programs_get_the_twin():
    cloud = jax.tree.map(np.float32, two_modes(20, 1, 0))
    traced = with_gradient("default", "scan").trace(*cloud)
    assert "@dsmc_" in traced.lower().as_text()
    assert "@dsmc_" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "@dsmc_" not in jax.export.export(with_gradient("default", "scan"))(*cloud).mlir_module()
