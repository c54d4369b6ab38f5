"""`SupervisedLoss`, against the Kalman filter's moments."""

import dataclasses

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from scipy import stats

import dsmc

from ..analysis_helpers import build
from ..helpers import ModelA, assert_mean_is, kalman, over_keys

KEY = jr.key(0)
YS, STATES = np.array([1.0, 2.0, 0.5, -1.0]), np.array([0.5, np.nan, 1.5, 0.0])
DATA = dsmc.Series(YS, states=STATES)


def squared_error(a):
    return np.nansum((kalman(YS, a)[1] - STATES) ** 2) - 0.5 * kalman(YS, a)[0]


def log_density(a):
    _, means, variances = kalman(YS, a)
    return -np.nansum(stats.norm.logpdf(STATES, means, np.sqrt(variances + 0.3**2)))


@pytest.mark.parametrize(
    ("loss", "exact"),
    [
        (dsmc.SupervisedLoss(1024, bandwidth=0.3), log_density),
        pytest.param(
            dsmc.SupervisedLoss(1024, "squared_error", 0.5), squared_error, marks=pytest.mark.slow
        ),
    ],
)
def test_the_loss_and_its_gradient_are_the_kalman_filters(loss, exact):
    run = jax.value_and_grad(lambda a, key: -loss(ModelA(a), DATA, key=key))
    values, slopes = over_keys(lambda key: run(0.6, key), 40)
    assert_mean_is(values, exact(0.6))
    assert_mean_is(slopes, (exact(0.601) - exact(0.599)) / 0.002)


def fixed(state, support=None):
    """Every particle is `state`."""
    still = lambda *_: dsmc.PointMass(state)
    return build(still, still, lambda x, ctx: dsmc.Normal(0.0, 1.0), support)


def test_angles_wrap_and_unlabelled_entries_are_left_out():
    state = {"angle": 3.0, "mode": 1, "rest": 7.0}
    model = fixed(state, {"angle": dsmc.Circular(), "mode": None, "rest": None})
    data = dsmc.Series([0.0, 0.0], states={"angle": [-3.0, np.nan], "mode": [1, 1]})
    score = lambda *args, **options: -dsmc.SupervisedLoss(2, *args, **options)(model, data, key=KEY)
    gap = 2 * np.pi - 6
    assert score("squared_error") == pytest.approx(gap**2, rel=1e-4)
    assert score(bandwidth=0.5) == pytest.approx(-stats.norm.logpdf(gap, 0, 0.5), rel=1e-4)
    assert score(lambda particles, truth: particles.mean["rest"] * truth["mode"]) == 14


@pytest.mark.slow
def test_the_default_kernel_is_a_density_that_suits_separate_modes():
    draw = lambda key: 10 * jnp.sign(jr.normal(key)) + 0.3 * jr.normal(jr.fold_in(key, 1))
    model = build(lambda ctx: dsmc.Simulator(draw), observation=lambda x, _: dsmc.Normal(0.0, 1.0))
    at = lambda x: dsmc.SupervisedLoss(256)(model, dsmc.Series([0.0], states=x[None]), key=KEY)
    grid = np.linspace(-80, 80, 3201, dtype="float32")
    densities = np.exp(jax.vmap(at)(jnp.asarray(grid)))
    assert densities.sum() * 0.05 == pytest.approx(1, abs=0.01)
    # Scott's width alone would give a tenth of the true density there.
    assert densities[grid == 10] > 0.25 * stats.norm.pdf(0, 0, 0.3) / 2


class Smoothed(ModelA):
    width: jax.Array = dsmc.parameter(dsmc.Positive(), default=1.0)


@pytest.mark.slow
@pytest.mark.lenient
def test_a_fit_with_unequal_series_windows_validation_a_mesh_and_a_checkpoint(tmp_path):
    truth = dsmc.simulate(ModelA(0.8), num_steps=200, num_paths=5, key=KEY)
    data = [
        dsmc.Series(y[:n], states=x[:n] if n != 120 else None)
        for y, x, n in zip(truth.observations, truth.states, [200, 120, 180, 200, 150], strict=True)
    ]
    loss = dsmc.SupervisedLoss(64, bandwidth=lambda model: model.width)
    options = {"likelihood": loss, "num_steps": 150, "window": 25, "validation": data[4:]}
    options |= {"checkpoint_file": tmp_path / "fit", "progress": False, "key": KEY}
    options |= {"mesh": jax.sharding.Mesh(jax.devices()[:2], "devices")}
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 150))
    fitted = dsmc.fit(Smoothed(0.2), data[:4], optimiser, **options).model
    # The standard error of a regression on 580 labelled steps is 0.025, and the filter adds more.
    assert fitted.a == pytest.approx(0.8, abs=0.15)
    assert fitted.width < 0.6
    data[0] = dataclasses.replace(data[0], states=-data[0].states)
    with pytest.raises(dsmc.StorageError, match="data"):
        dsmc.fit(Smoothed(0.2), data[:4], optimiser, **options)


@pytest.mark.parametrize(
    ("states", "message"),
    [(None, "needs true states"), (STATES[:2], "has 2 rows"), ({"x": STATES}, "Shape it as")],
)
def test_labels_that_do_not_fit_are_refused(states, message):
    with pytest.raises(ValueError, match=message):
        dsmc.SupervisedLoss(2)(ModelA(), dsmc.Series(YS, states=states), key=KEY)


class Score:
    """A sensor that is known only by an unnormalised score."""

    def __init__(self, x):
        self.x = x

    def log_prob(self, y):
        return 2 * jnp.cos(y - self.x["angle"])


@pytest.mark.slow
@pytest.mark.lenient
def test_a_uniform_start_and_a_learnt_sensor_under_every_wrapper():
    dist = pytest.importorskip("numpyro.distributions")
    model = build(
        lambda ctx: {"angle": dist.Uniform(-1.0, 1.0), "z": dsmc.Normal(0.0, 1.0)},
        lambda x, ctx: {"angle": dsmc.Normal(x["angle"], 0.3), "z": dsmc.Normal(x["z"], 1.0)},
        lambda x, ctx: {"score": Score(x), "compass": dist.VonMises(x["angle"], 2.0)},
    )
    ys, (grid, width) = np.array([0.5, 1.0]), np.linspace(-4, 4, 4001, retstep=True)
    first = (np.abs(grid) <= 1) / 2 * width * np.exp(4 * np.cos(ys[0] - grid))
    second = stats.norm.pdf(grid[:, None], grid, 0.3) @ first * width
    exact = np.log(second @ np.exp(4 * np.cos(ys[1] - grid)))
    exact -= 2 * np.log(2 * np.pi * np.i0(2))
    ys = {"score": ys, "compass": ys}
    wrappers = [dsmc.Twisted, lambda x: dsmc.RaoBlackwellised(x, ["z"])]
    wrappers += [lambda x: dsmc.Auxiliary(dsmc.Tempered(dsmc.Marginal(x), 1.0))]
    for wrap in wrappers:
        run = lambda key: dsmc.smc(wrap(model), ys, num_particles=64, throw=False, key=key)  # noqa: B023
        assert_mean_is(np.exp(over_keys(run, 50).log_likelihood - exact), 1, bias=2 * width)
