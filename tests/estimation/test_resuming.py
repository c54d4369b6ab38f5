"""Every long job resumes from a checkpoint to the same result, or hands back its work so far."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
import safetensors.numpy

import dsmc
from dsmc._estimation import batches, iterated
from dsmc._training import job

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


def iterate(**changes):
    options = OPTIONS | {"exact": False, "num_particles": 8, "num_iterations": 14}
    return dsmc.iterated_filtering(Wave(), YS, **options | changes)


@pytest.fixture
def runs(monkeypatch):
    """Lists the batches of filters that are computed. It calls `runs.stop` before one of them."""

    class Runs(list):
        stop, at = None, 10

    def counted(compute):
        def run(*arguments):
            if len(found) == found.at and found.stop:
                stop, found.stop = found.stop, None
                stop()
            found.append(None)
            return compute(*arguments)

        return run

    found = Runs()
    monkeypatch.setattr(batches, "_run", counted(batches._run))
    monkeypatch.setattr(iterated, "_iterate", counted(iterated._iterate))
    return found


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("work", "figures"),
    [
        (search, lambda x: (x.paths, x.log_likelihoods)),
        pytest.param(iterate, lambda x: (x.paths, x.log_likelihoods), marks=pytest.mark.slow),
        pytest.param(profile, lambda x: (x.parameters, x.curve), marks=pytest.mark.slow),
        pytest.param(posterior, lambda x: x.samples, marks=pytest.mark.slow),
    ],
)
def test_ctrl_c_or_a_kill_loses_nothing(work, figures, runs, tmp_path, monkeypatch):
    monkeypatch.setattr(job, "_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(job, "time", type("Still", (), {"monotonic": lambda: 0}))
    expected, total = figures(work()), len(runs)
    stopped, killed = tmp_path / "stopped", tmp_path / "killed"
    runs.clear()
    runs.at, runs.stop = total - 2, lambda: shutil.copy(stopped, killed) and interrupt()
    with pytest.raises(KeyboardInterrupt):
        work(checkpoint_file=stopped)
    for path, left in (stopped, 2), (killed, 2), (stopped, 0):
        runs.clear()
        jax.tree.map(np.testing.assert_array_equal, figures(work(checkpoint_file=path)), expected)
        assert len(runs) == left


@pytest.mark.parametrize(
    ("work", "count", "figures"),
    [
        (search, 10, lambda x: x.log_likelihood_paths[np.argsort(x.paths["q"][:, 0])].T),
        pytest.param(iterate, 2, lambda x: x.paths["q"], marks=pytest.mark.slow),
        pytest.param(posterior, 2, lambda x: x.samples["q"].T, marks=pytest.mark.slow),
    ],
)
def test_with_no_checkpoint_ctrl_c_hands_back_the_work_so_far(work, count, figures, runs):
    whole = figures(work())
    runs.at, runs.stop = len(runs) - count, interrupt
    runs.clear()
    with pytest.warns(dsmc.ConvergenceWarning, match="Interrupted"):
        part = figures(work())
    assert len(whole) / 2 < len(part) < len(whole)
    np.testing.assert_array_equal(part, whole[: len(part)])


@pytest.mark.slow
def test_a_prior_that_differs_only_in_its_tail_is_refused_and_more_samples_are_not(tmp_path):
    below = lambda most: lambda model: jnp.where(model.q < most, PRIOR(model), -jnp.inf)
    first = posterior(prior := below(2.5), checkpoint_file=tmp_path / "file").samples["q"]
    for most in np.quantile(first, 0.97), 3.0:
        with pytest.raises(dsmc.StorageError, match="`log_prior` has changed"):
            posterior(below(most), checkpoint_file=tmp_path / "file")
    longer = posterior(prior, checkpoint_file=tmp_path / "file", num_samples=140).samples["q"]
    np.testing.assert_array_equal(longer[:, :100], first)


def test_a_checkpoint_of_other_work_is_refused_and_left_alone(tmp_path):
    search(checkpoint_file=(path := tmp_path / "file"))
    before = path.read_bytes()
    others = {
        "other data": lambda: search(ys=YS + 1, checkpoint_file=path),
        "`key` is": lambda: search(key=jr.key(1), checkpoint_file=path),
        "`num_steps` is 12": lambda: search(num_steps=13, checkpoint_file=path),
        "another optimiser": lambda: search(optimiser=optax.sgd(0.1), checkpoint_file=path),
        "not a checkpoint of `profile_likelihood`": lambda: profile(checkpoint_file=path),
        "progress of `fit_multistart`, not a fitted": lambda: dsmc.load_model(path, Wave()),
        "not a checkpoint of `fit`": lambda: dsmc.fit(Wave(), YS, checkpoint_file=path, **OPTIONS),
    }
    for problem, call in others.items():
        with pytest.raises(dsmc.StorageError, match=problem):
            call()
    assert path.read_bytes() == before


def test_a_stored_search_resumes(tmp_path):
    path = shutil.copy(STORED / "journal-1.safetensors", tmp_path)
    with pytest.raises(dsmc.StorageError, match="another optimiser"):
        search(checkpoint_file=path, optimiser=optax.sgd(0.1))
    stored = safetensors.numpy.load_file(path)["value_and_grad/1"]
    resumed = search(checkpoint_file=path)
    assert set(stored.ravel()) == set(resumed.log_likelihood_paths[:, :2].ravel())
    np.testing.assert_allclose(resumed.log_likelihoods, search().log_likelihoods, rtol=1e-5)
