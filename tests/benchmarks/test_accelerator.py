"""The accelerator's benchmark keeps to its time, and says what it leaves out."""

import os
import time

import numpy as np
import pytest

from benchmarks import accelerator

pytestmark = [pytest.mark.slow, pytest.mark.lenient]


class Here:
    """A worker that runs `jobs[function]`, or else the function, in this process."""

    def __init__(self, **jobs):
        self.jobs = jobs

    def start(self, deadline, function, *args):
        return lambda: self.jobs.get(function.__name__, function)(*args)

    def close(self):
        pass


def test_a_worker_has_its_own_environment_and_is_ended_when_it_overruns():
    worker, soon = accelerator.Worker(DSMC_EXAMPLE="set"), lambda x: time.monotonic() + x
    assert worker.start(soon(100), os.getenv, "DSMC_EXAMPLE")() == "set"
    assert "DSMC_EXAMPLE" not in os.environ
    with pytest.raises(accelerator.Skipped, match="out of time"):
        worker.start(soon(0.1), time.sleep, 1000)()
    assert worker.pool is None


def test_sizes_that_would_not_fit_are_left_out(capsys):
    costs = {"dsmc": (1e-3, 0.5), "textbook": (1e-3, 0.5), "matmul": (10.0, 0.0)}
    device = Here(time_form=lambda name, n: (-1.0, *costs[name]))
    accelerator.time_forms(device, (256, 1024), time.monotonic() + 100)
    assert "| 1024 | 1 | too large for memory | would take too long |" in capsys.readouterr().out


def test_a_gradient_that_differs_fails_the_check():
    draws = np.random.default_rng(0).normal(size=(16, 3))
    shifted = lambda by: Here(estimates=lambda name: draws + np.array([0, 0, by]))
    verdicts = [accelerator.check(shifted(x), shifted(0), ["soft"], 0) for x in (1e-4, 1, np.nan)]
    assert verdicts == [True, False, False]


def test_with_no_accelerator_it_says_so_and_runs_only_the_tiny_size(monkeypatch, capsys):
    monkeypatch.setattr(accelerator, "Worker", lambda **_: Here())
    assert accelerator.main([]) == 1
    assert "no accelerator" in capsys.readouterr().out
    assert accelerator.main(["--tiny", "--estimators"]) == 0
    assert capsys.readouterr().out.count("×) |") == 2
