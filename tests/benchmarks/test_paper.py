"""The paper's experiments at their smallest size, and the parts that their figures rest on."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

from benchmarks.paper import harness, linear_gaussian, mixture, pendulum, predator_prey, timing
from benchmarks.paper.mixture_problem import MixtureProblem
from benchmarks.paper.pendulum_models import Upsample, paint

from ..helpers import kalman

pytestmark = [pytest.mark.slow, pytest.mark.experiments, pytest.mark.lenient]


@pytest.fixture
def smoke(tmp_path):
    return ["--size", "smoke", "--results", str(tmp_path), "--pictures", str(tmp_path)]


def test_the_mixtures_posterior_is_the_limit_of_its_importance_samples():
    problem = MixtureProblem(0, 5000)
    bound = 16 * float(problem.cloud.variance.sum() / problem.cloud.ess)
    assert problem.squared_error(problem.cloud) < bound
    assert problem.distance(problem.cloud) < np.sqrt(bound / 8)


def test_the_mixture_experiment_resumes(smoke, monkeypatch):
    first = mixture.main(smoke)
    assert len(first) == 7 + 7
    assert all(0 < run["distance"] < np.inf for runs in first.values() for run in runs)
    monkeypatch.delattr(MixtureProblem, "distance")
    assert mixture.main(smoke) == first


def test_transport_keeps_the_mean_of_the_timed_clouds(smoke):
    found = timing.main([*smoke, "--methods", "paper", "transport"])[32]["transport, ε = 0.8"]
    means = np.array([timing.weighted_prior(seed, 32).mean for seed in range(2)])
    expected = np.sqrt(np.mean((means + 0.4) ** 2, axis=1))
    np.testing.assert_allclose(found["errors"], expected, atol=0.01)


def test_the_linear_experiment_finds_the_exact_maximum(smoke, x64):
    results = linear_gaussian.main([*smoke, "--methods", "diffusion", "exact"])
    ys = np.asarray(linear_gaussian.make_data(0)[0])
    # y = cx + noise is a model of cx, whose variances are c².
    loss = lambda t: -kalman(ys, t[0], t[1] ** 2, 0.5, variance=t[1] ** 2)[0]
    best = scipy.optimize.minimize(loss, [0.5, 1.0]).x
    exact = results["exact"][0]
    assert exact["parameters"] == pytest.approx(np.linalg.norm(best - [0.5, 1]), abs=1e-3)
    assert (exact["surface"], exact["KL"]) == (0, 0)
    assert all(run["success"] for run in results["diffusion"])


def test_a_run_that_stays_at_its_start_has_not_converged():
    common = {"surface": 1.0, "surface with log N": 1.0, "KL": 1.0, "success": True}
    moved = common | {"parameters": 0.2, "travelled": 1.3}
    stayed = common | {"parameters": 2**0.5, "travelled": 0.0}
    gave_up = moved | {"parameters": 0.5, "success": False}
    assert linear_gaussian.summarise([moved, stayed, gave_up])[-3:] == ["0.200", "1 / 3", 1]


def test_given_particle_counts_are_not_timed():
    argv = ["--projected-particles", "99", "--methods", "diffusion", "projected", "blocks"]
    args = harness.parser("", linear_gaussian.METHODS).parse_args(argv)
    counts = harness.particles_for(args, None, linear_gaussian.RESAMPLERS, 32, pytest.fail)
    assert counts == {"diffusion": 32, "projected": 99, "blocks": 32}


def test_a_milstein_step_follows_the_predator_prey_equations():
    def rates(t, x):
        # Along a smooth path, Itô's noise is the path's slope less half the variance.
        noise = 0.15 * increment / predator_prey.DT - 0.15**2 / 2
        return x * (np.array([6 - 2 * x[1], 4 * x[0] - 6]) + noise)

    # At the equilibrium the drift vanishes, and only the noise's terms are left.
    x, increment = np.array([1.5, 3.0]), np.array([0.3, -0.2])
    exact = scipy.integrate.solve_ivp(rates, (0, predator_prey.DT), x, rtol=1e-9).y[:, -1]
    np.testing.assert_allclose(predator_prey.milstein(x, increment), exact, rtol=2e-3)


def test_the_predator_prey_experiment_runs(smoke):
    results = predator_prey.main([*smoke, "--methods", "diffusion"])
    assert np.isfinite(results["diffusion"][0]["losses"]).all()
    assert results["true model"][0]["error"] < results["diffusion"][0]["error"]


def test_upsampling_is_a_transposed_convolution():
    layer, x = Upsample(3, 2, jr.key(0)), jr.normal(jr.key(1), (3, 4, 4))
    layout = "NCHW", "HWOI", "NCHW"
    expected = jax.lax.conv_transpose(
        x[None], layer.weight[::-1, ::-1], (2, 2), "SAME", dimension_numbers=layout
    )
    np.testing.assert_allclose(layer(x), expected[0], atol=1e-5)


def test_the_pendulum_hangs_from_the_centre():
    frame = paint(jnp.zeros(2))
    np.testing.assert_allclose(frame, frame[:, ::-1])
    assert (frame[:14].sum(), frame[20, 15], frame[28, 14], frame[20, 13]) == (0, 0.75, 1, 0)


@pytest.mark.parametrize(("setting", "method"), [("tempered", "soft"), ("sharp", "diffusion")])
def test_the_pendulum_experiment_runs(smoke, tmp_path, setting, method):
    (run,) = pendulum.main([*smoke, "--setting", setting, "--methods", method])[method]
    assert not run["failed"]
    assert np.isfinite([run["SSIM"], run["PSNR"]]).all()
    assert (tmp_path / f"paper-pendulum-{setting}.png").exists()
