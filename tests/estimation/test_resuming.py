"""Searches, profiles and posteriors resume from a checkpoint to the same result."""

import shutil
from pathlib import Path

import jax
import jax.random as jr
import numpy as np
import optax
import pytest

import dsmc
from dsmc._estimation import batches, journal

from .helpers import Wave, simulate

YS = simulate(12)
STORED = Path(__file__).parents[1] / "stored"
OPTIONS = {"frozen": ["frequency"], "exact": True, "progress": False, "key": jr.key(0)}
PRIOR = lambda model: -model.q - model.r
pytestmark = pytest.mark.filterwarnings("ignore::dsmc.ConvergenceWarning")


def search(**changes):
    options = OPTIONS | {"box": {"q": (0.1, 3)}, "num_starts": 4, "num_kept": 2, "num_steps": 12}
    return dsmc.fit_multistart(Wave(), **{"ys": YS} | options | changes)


def profile(**changes):
    values = np.geomspace(0.1, 4, 7)
    return dsmc.profile_likelihood(Wave(), YS, "q", values, num_steps=8, **OPTIONS | changes)


def posterior(log_prior=PRIOR, **changes):
    options = OPTIONS | {"num_samples": 100, "num_warmup": 60, "num_chains": 2}
    options |= {"exact": False, "num_particles": 8}
    return dsmc.sample_posterior(Wave(), YS, log_prior, **options | changes)


@pytest.fixture
def runs(monkeypatch):
    """Lists the batches that are computed. It calls `runs.stop` before the fifth."""

    class Runs(list):
        stop = None

    def run(*arguments):
        if len(found) == 4 and found.stop:
            found.stop()
        found.append(arguments[0].__name__)
        return compute(*arguments)

    found, compute = Runs(), batches._run
    monkeypatch.setattr(batches, "_run", run)
    return found


@pytest.mark.parametrize(
    ("work", "figures"),
    [
        (search, lambda x: (x.paths, x.log_likelihoods)),
        pytest.param(profile, lambda x: (x.parameters, x.curve), marks=pytest.mark.slow),
        pytest.param(posterior, lambda x: x.samples, marks=pytest.mark.slow),
    ],
)
def test_ctrl_c_or_a_kill_loses_nothing(work, figures, runs, tmp_path):
    expected, total = figures(work()), len(runs)
    stopped, killed = tmp_path / "stopped", tmp_path / "killed"

    def stop():
        shutil.copy(stopped, killed)
        raise KeyboardInterrupt

    runs.clear()
    runs.stop = stop
    with pytest.raises(KeyboardInterrupt):
        work(checkpoint_file=stopped)
    runs.stop = None
    # One batch of each kind is computed again, as a check of the code.
    for path, most in (stopped, total - 3), (killed, total), (stopped, 2):
        runs.clear()
        jax.tree.map(np.testing.assert_array_equal, figures(work(checkpoint_file=path)), expected)
        assert len(runs) <= most


def test_progress_is_saved_as_it_is_made(runs, tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(journal, "time", type("Still", (), {"monotonic": lambda: 0}))
    runs.stop = lambda: shutil.copy(tmp_path / "file", tmp_path / "killed")
    search(checkpoint_file=tmp_path / "file")
    total, runs.stop = len(runs), None
    runs.clear()
    search(checkpoint_file=tmp_path / "killed")
    assert len(runs) == total - 3


def test_a_checkpoint_of_other_work_is_refused_and_left_alone(tmp_path):
    search(checkpoint_file=(path := tmp_path / "file"))
    before = path.read_bytes()
    others = {
        "other data": lambda: search(ys=YS + 1, checkpoint_file=path),
        "`key` is": lambda: search(key=jr.key(1), checkpoint_file=path),
        "`num_steps` is 12": lambda: search(num_steps=13, checkpoint_file=path),
        "another optimiser": lambda: search(optimiser=optax.sgd(0.1), checkpoint_file=path),
        "not written by `profile_likelihood`": lambda: profile(checkpoint_file=path),
        "progress of `fit_multistart`, not a fitted": lambda: dsmc.load_model(path, Wave()),
        "not a checkpoint of `fit`": lambda: dsmc.fit(Wave(), YS, checkpoint_file=path, **OPTIONS),
    }
    for problem, call in others.items():
        with pytest.raises(dsmc.StorageError, match=problem):
            call()
    assert path.read_bytes() == before


def test_a_stored_search_resumes(runs, tmp_path):
    path = shutil.copy(STORED / "journal-1.safetensors", tmp_path)
    resumed, count = search(checkpoint_file=path), len(runs)
    np.testing.assert_allclose(resumed.log_likelihoods, search().log_likelihoods, rtol=1e-5)
    assert count == len(runs) - count - 3
