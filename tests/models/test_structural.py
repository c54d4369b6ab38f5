import equinox as eqx
import jax.random as jr
import numpy as np
import pytest
from scipy import linalg, stats

import dsmc
from dsmc._numerics.structure import find_structure, leftover_pattern
from dsmc.models import Structural

from ..analysis_helpers import NILE, SYSTEMATIC, exact_posterior
from ..helpers import over_keys

T = np.arange(120)
SEASON = np.sin(2 * np.pi * T / 12) + 0.5 * np.cos(2 * np.pi * T / 4)


def noise(seed, size=120):
    return np.random.default_rng(seed).normal(size=size)


def turn(angle):
    return [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


def test_the_model_is_the_textbook_one():
    model = dsmc.models.model_from_config(
        {"kind": "structural", "periods": [7.5], "harmonics": [2], "damping": 0.9}
        | {"coefficients": [2.0], "input_mean": [1.0], "initial_level": 3, "season_scale": 0.2}
    )
    ys, inputs = 3 + noise(0, 12), noise(1, 12)
    ys[4] = np.nan
    a = linalg.block_diag([[1, 1], [0, 0.9]], turn(2 * np.pi / 7.5), turn(4 * np.pi / 7.5))
    q, prior = np.diag([0.01, 1e-4, *[0.04] * 4]), np.diag([1, 0.01, 1, 1, 1, 1])
    parts = a, q, [[1, 0, 1, 0, 1, 0]], 1.0, [3, 0, 0, 0, 0, 0], prior
    total, means, _ = exact_posterior(ys - 2 * (inputs - 1), *parts)
    solution = dsmc.kalman_smoother(model, ys, inputs=inputs)
    assert solution.log_likelihood == pytest.approx(total, abs=1e-4)
    found = [solution.mean[name].reshape(12, -1) for name in ("level", "slope", "season")]
    np.testing.assert_allclose(np.hstack(found), means, atol=1e-4)

    # One long step does what several short ones do.
    kept = ~np.isnan(ys)
    skipped = dsmc.kalman_filter(model, ys[kept], inputs=inputs[kept], times=np.flatnonzero(kept))
    assert skipped.log_likelihood == pytest.approx(total, abs=1e-3)


def test_a_part_that_is_left_out_has_no_parameters():
    names = set(dsmc.named_parameters(Structural(noise="poisson", trend=False)))
    assert names == {"level_scale", "initial_level", "initial_level_scale"}


@pytest.mark.parametrize("candidates", [(), (12,)])
@pytest.mark.parametrize(
    ("ys", "expected"),
    [
        (NILE, ("gaussian", False, [])),
        (10 + SEASON + 0.3 * noise(0), ("gaussian", False, [12])),
        (10 + 0.2 * T + noise(1), ("gaussian", True, [])),
        (np.exp(0.02 * T + 0.2 * SEASON + 0.03 * noise(2)), ("lognormal", True, [12])),
        (np.where(noise(3) > 1, np.nan, 50 + T + 5 * SEASON + noise(4)), ("gaussian", True, [12])),
    ],
)
def test_what_is_there_is_found(ys, expected, candidates):
    found = find_structure(ys, candidates=candidates)
    assert (found["noise"], found["trend"], found["periods"]) == expected


def test_chance_seldom_passes_for_a_season():
    walks = [noise(seed, 80).cumsum() * (seed % 2) + noise(seed + 100, 80) for seed in range(40)]
    assert sum(bool(find_structure(ys)["periods"]) for ys in walks) <= 2
    assert sum(leftover_pattern(noise(seed)) is not None for seed in range(300)) <= stats.binom.ppf(
        0.999, 300, 0.01
    )
    assert leftover_pattern(np.tile(noise(0, 30), 4) + 0.5 * noise(1), [30])[0] == 30


def test_two_seasons_an_input_and_another_unit_of_time():
    hours, u = np.arange(600), 280 + noise(5, 600)
    ys = (
        np.sin(2 * np.pi * hours / 24)
        + np.sin(2 * np.pi * hours / 168)
        + 2 * u
        + 0.2 * noise(6, 600)
    )
    found = find_structure(ys, 60.0 * hours, u, candidates=[1440, 10080, 525960], noise="gaussian")
    assert found["periods"] == [1440, 10080]
    assert found["coefficients"] == pytest.approx([2], abs=4 * 0.2 / 600**0.5)


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("ys", [[1.0], [0, 0, 0], [5.0] * 30, [1, np.nan, 2], 1.0 + T, SEASON])
def test_any_series_gives_a_model(ys):
    assert Structural.from_data(ys).level_scale > 0
    assert Structural.from_data(ys, periods=12, trend=True).periods == (12,)


@pytest.mark.parametrize(
    ("ys", "options", "message"),
    [
        ([1, 0, 2], {"noise": "lognormal"}, "positive data, not 0"),
        ([1, 0.5], {"noise": "poisson"}, "counts, not 0.5"),
        ([np.nan], {}, "at least one observation"),
        (np.ones((5, 2)), {}, "one column"),
        ([1, 2], {"times": [2, 1]}, "order of time"),
        ([1, 2], {"times": np.array(["2020", "2021"], "datetime64")}, "numbers"),
    ],
)
def test_bad_data_name_the_cause(ys, options, message):
    with pytest.raises(ValueError, match=message):
        Structural.from_data(ys, **options)


@pytest.mark.slow
def test_the_proposal_steadies_the_likelihood():
    rng, signal = np.random.default_rng(0), (5 + 0.3 * SEASON + 0.2 * noise(1).cumsum())[:48]
    ys = rng.poisson(np.exp(signal))
    model = Structural.from_data(ys, noise="poisson", periods=12)
    options = {"num_particles": 64, "resampler": SYSTEMATIC}
    plain, guided = (
        over_keys(lambda key: dsmc.smc(m, ys, key=key, **options).log_likelihood, 40)  # noqa: B023
        for m in (model, dsmc.Guided(model, dsmc.LaplaceProposal()))
    )
    assert guided.std() < plain.std()
    assert guided.mean() > plain.mean()


@pytest.mark.slow
@pytest.mark.parametrize("guided", [False, True])
def test_an_input_may_be_missing_where_the_observation_is(guided):
    model, ys = Structural(trend=False, coefficients=[2.0]), np.array([1, np.nan, 3])

    @eqx.filter_jit
    @eqx.filter_grad
    def slopes(model, inputs):
        if not guided:
            return dsmc.kalman_filter(model, ys, inputs=inputs).log_likelihood
        model = dsmc.Guided(model, dsmc.LaplaceProposal())
        options = {"num_particles": 4, "resampler": SYSTEMATIC, "key": jr.key(0)}
        return dsmc.smc(model, ys, inputs=inputs, **options).log_likelihood

    holed, whole = (slopes(model, np.float32([1, x, 2])).coefficients for x in (np.nan, 7))
    assert np.isfinite(holed) & (holed == whole)
    predicted = dsmc.kalman_filter(model, ys, inputs=[1, np.nan, 2]).predicted.loc
    assert np.isnan(predicted).tolist() == [False, True, False]
