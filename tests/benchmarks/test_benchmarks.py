"""The benchmarks' own oracles, and a small run of each script."""

import dataclasses

import jax
import numpy as np
import pytest

from benchmarks import choosing, devices, performance, plain
from benchmarks.problems import PROBLEMS
from benchmarks.simulators import Simulated
from benchmarks.supervised import __main__ as supervised

from ..helpers import kalman

pytestmark = [pytest.mark.slow, pytest.mark.lenient]


def test_quadrature_and_both_kalman_filters_agree():
    problem = dataclasses.replace(PROBLEMS["linear, d = 1, σ = 1"], steps=10)
    a, (q, r) = problem.theta[0], np.exp(2 * problem.theta[1:])
    expected = kalman(problem.ys[:, 0], a, q, r, variance=problem.initial_scale**2)[0]
    assert problem.reference()[0] == pytest.approx(expected)
    assert problem._quadrature(problem.theta) == pytest.approx(expected, abs=1e-4)


@pytest.mark.heavy
def test_diffusions_gradient_beats_stop_gradient_threefold_on_volatility(tmp_path):
    bench = choosing.Bench(tmp_path)
    error = lambda method: bench.at("volatility, σ = 0.3", method, 128, 20)["error"]
    assert error("diffusion") < error("stop-gradient") / 3


def test_finite_differences_of_filters_stand_in_for_an_exact_gradient():
    exact = dataclasses.replace(PROBLEMS["linear, d = 1, σ = 1"], steps=20)
    _, slopes, variance = Simulated(exact.model, exact.ys, reference_particles=2000).reference(8)
    assert np.sum((np.array(slopes) - exact.reference()[1]) ** 2) < 9 * variance


def test_the_choosing_benchmark_prints_its_tables(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(choosing, "RIVALS", {"stop-gradient": None})
    monkeypatch.setattr(choosing, "DENSE", {})
    monkeypatch.setattr(choosing, "TWISTED", {})
    monkeypatch.setattr(choosing, "LINEAR", {"projected": None})
    short = dataclasses.replace(PROBLEMS[name := "linear, d = 1, σ = 1"], steps=4)
    monkeypatch.setitem(PROBLEMS, name, short)
    argv = ["--problems", name, "--parts", "equal_time", "default"]
    choosing.main([*argv, "--results", str(tmp_path)])
    assert capsys.readouterr().out.count("| linear, d = 1, σ = 1 |") == 2


def test_the_yardsticks_do_the_same_work():
    args = plain.workload(2, 4)
    forms = [plain.plain_filter(500, score) for score in (plain.textbook, plain.matmul)]
    textbook, matmul = (jax.jit(form)(*args) for form in forms)
    np.testing.assert_allclose(textbook, matmul, rtol=1e-5)
    exact = sum(kalman(column, 0.5)[0] for column in args[1].T)
    np.testing.assert_allclose([matmul, plain.library_filter(500)(*args)], exact, rtol=0.05)


def test_a_long_series_fits_in_200_megabytes():
    assert performance.memory_of_long_series() < 200


def test_collectives_are_counted_once_for_each_trip_of_their_loops():
    def step(x, _):
        return x + jax.lax.psum(x, "devices"), None

    mesh, own = jax.make_mesh((4,), ("devices",)), jax.P("devices")
    loop = lambda x: jax.lax.scan(step, x, length=7)[0]
    program = jax.jit(jax.shard_map(loop, mesh=mesh, in_specs=own, out_specs=own))
    x = jax.device_put(np.ones((8, 3)), jax.NamedSharding(mesh, own))
    calls, numbers = devices.traffic(program.lower(x).compile().as_text())
    assert (calls, numbers) == ({"all-reduce": 7}, {"all-reduce": 7 * 2 * 3})


@pytest.mark.experiments
@pytest.mark.parametrize("task", ["predator_prey", "bearings", "robot"])
def test_a_supervised_task_runs(task, tmp_path):
    argv = [task, "--seeds", "0", "--share", "0.003", "--results", str(tmp_path)]
    (found,) = supervised.main(argv)["default"]
    assert np.isfinite([*found.values()]).all()
