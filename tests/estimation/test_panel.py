import equinox as eqx
import jax
import jax.random as jr
import numpy as np
import optax
import pytest
from scipy import optimize

import dsmc

from .helpers import Wave, exact, simulate
from .test_uncertainty import Direct, Independent

FREQUENCIES = [0.5, 1.5]
YS = [simulate(20 + 5 * i, FREQUENCIES[i], 0.25, r, seed=i) for i, r in enumerate([1.0, 6.0])]
SERIES = list(map(dsmc.Series, YS))
PANEL = dsmc.Panel([Wave(w, 0.25, 2.0) for w in FREQUENCIES], per_series=["frequency", "r"])
RUN = {"num_particles": 128, "frozen": ["frequency"], "progress": False, "key": jr.key(0)}


def total(q, *rs):
    return sum(exact(ys, w, q, r) for ys, w, r in zip(YS, FREQUENCIES, rs, strict=True))


def test_a_panel_stacks_its_own_parameters_and_gives_each_model_back(tmp_path):
    shapes = {name: x.shape for name, x in dsmc.named_parameters(PANEL).items()}
    assert shapes == {"frequency": (2,), "q": (), "r": (2,)}
    assert eqx.tree_equal(list(PANEL), [Wave(w, 0.25, 2.0) for w in FREQUENCIES])
    dsmc.save_model(tmp_path / "panel", PANEL)
    like = dsmc.Panel([Wave()] * 2, ["frequency", "r"])
    assert eqx.tree_equal(dsmc.load_model(tmp_path / "panel", like), PANEL)


def test_mistakes_are_refused():
    with pytest.raises(ValueError, match="differ in 'q'"):
        dsmc.Panel([Wave(), Wave(q=2.0)], ["r"])
    with pytest.raises(ValueError, match="names 'nope'"):
        dsmc.Panel([Wave()], ["nope"])
    with pytest.raises(TypeError, match="list of models"):
        dsmc.Panel(Wave(), ["r"])
    with pytest.raises(TypeError, match=r"panel\[i\]"):
        dsmc.smc(PANEL, YS[0], num_particles=4, key=jr.key(0))
    with pytest.raises(ValueError, match="2 models, but the data have 3"):
        dsmc.fit(PANEL, [*SERIES, SERIES[0]], optax.sgd(0.1), num_steps=1, **RUN)
    with pytest.raises(ValueError, match="2 models, but the data have 1"):
        dsmc.standard_errors(PANEL, YS[0], num_particles=4, key=jr.key(0))


@pytest.mark.slow
def test_a_fit_of_a_panel_reaches_the_exact_maximum():
    best = -optimize.minimize(lambda x: -total(0.25, *np.exp(x)), np.zeros(2)).fun
    options = RUN | {"frozen": ["frequency", "q"], "num_steps": 60}
    optimiser = optax.sgd(optax.cosine_decay_schedule(0.03, 60))
    # One series at a time, so each must meet its own parameters.
    fitted = dsmc.fit(PANEL, SERIES, optimiser, batch_size=1, **options).model
    assert total(0.25, *(float(model.r) for model in fitted)) > best - 0.1


@pytest.mark.slow
def test_a_panel_of_covariances_has_textbook_errors_and_profiles():
    samples = np.random.default_rng(0).normal(size=(2, 50, 2)) * np.array([[[1.0]], [[5.0]]])
    models = [Direct(ys.mean(0), np.cov(ys.T, ddof=0)) for ys in samples]
    panel, series = dsmc.Panel(models, ["mean", "covariance"]), list(map(dsmc.Series, samples))
    options = {"likelihood": Independent(), "key": jr.key(0)}
    errors = dsmc.standard_errors(panel, series, num_keys=3, **options)
    np.testing.assert_allclose(errors["mean"], samples.std(axis=1) / 50**0.5, rtol=0.01)
    centre, half = samples[1, :, 0].mean(), samples[1, :, 0].std() * np.expm1(3.8415 / 50) ** 0.5
    values = centre + half * np.linspace(-2, 2, 12)
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    profile = dsmc.profile_likelihood(panel, series, "mean[1, 0]", values, mesh=mesh, **options)
    np.testing.assert_allclose(profile.interval, [centre - half, centre + half], atol=0.02 * half)
