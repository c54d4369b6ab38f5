"""Runs each tutorial at its small size, and checks what it claims to show."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

ROOT = Path(__file__).parents[2]

pytestmark = [pytest.mark.slow, pytest.mark.lenient]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["tutorial", "--quick"])

    def run(name):
        names = runpy.run_path(str(ROOT / "tutorials" / f"{name}.py"), run_name="__main__")
        assert plt.imread(tmp_path / f"{name}.png").std() > 0
        return SimpleNamespace(**names)

    yield run
    plt.close("all")


def test_the_nile_fit_is_within_the_likelihood_ratio_region(run):
    tutorial = run("nile")

    def log_likelihood(step, noise):
        years = np.arange(100)
        covariance = 100**2 + step**2 * np.minimum.outer(years, years) + noise**2 * np.eye(100)
        return stats.multivariate_normal.logpdf(tutorial.flow, np.full(100, 1000), covariance)

    fitted = log_likelihood(float(tutorial.model.step), float(tutorial.model.noise))
    # The variances are Durbin and Koopman's estimates.
    least = log_likelihood(1469.1**0.5, 15099**0.5) - stats.chi2.ppf(0.5, 2) / 2
    assert log_likelihood(200, 200) < least < fitted
    assert tutorial.exact == pytest.approx(fitted, abs=1e-2)


@pytest.mark.heavy
def test_the_flu_fit_interval_and_posterior_agree_with_a_grid(run):
    tutorial = run("flu")
    least = tutorial.surface.max() - stats.chi2.ppf(0.5, 2) / 2
    assert tutorial.surface[0, 0] < least < tutorial.fitted

    (low, high), rates = tutorial.profile.interval, tutorial.infection[0]
    drops = tutorial.surface.max() - tutorial.surface.max(axis=0)
    inside = (low < rates) & (rates < high)
    assert drops[inside].max() < tutorial.profile.cutoff + 0.5 < drops.max() + 0.5
    assert drops[~inside].min() > tutorial.profile.cutoff - 0.5

    weights = np.exp(tutorial.surface) * stats.lognorm.pdf(tutorial.grid, 1).prod(axis=-1)
    found = tutorial.posterior.summary().loc["infection_rate"]
    error = found["mean"] - np.average(tutorial.infection, weights=weights)
    assert abs(error) < 4 * found["std"] / found["ess"] ** 0.5


def test_the_learnt_proposal_meets_the_exact_likelihood(run):
    tutorial = run("learnt_proposal")
    # The likelihood's estimate, unlike its logarithm, has no bias.
    ratios = np.exp(-np.asarray(tutorial.result.losses[-40:]) - float(tutorial.exact))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)
    assert np.log(ratios).std() < 1 < tutorial.result.losses[0] + tutorial.exact


def test_adjoints_agree_and_differ_in_memory(run):
    tutorial = run("adjoint_by_config")
    np.testing.assert_allclose(tutorial.gradients["forward"], tutorial.gradients["scan"], rtol=1e-3)
    memory = tutorial.table["working memory (MB)"]
    assert memory["forward"] < memory["scan"]


def test_the_neural_model_beats_independent_noise_on_held_out_data(run):
    tutorial = run("neural_latent")
    ys = np.asarray(tutorial.held_out[:30])
    independent = stats.norm.logpdf(ys, ys.mean(axis=0), ys.std(axis=0)).sum()
    assert tutorial.solution.log_likelihood > independent


def test_the_manual_shows_every_tutorial():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs/tutorials").glob("*.md"))
    for script in (ROOT / "tutorials").glob("*.py"):
        assert f'--8<-- "tutorials/{script.name}"' in pages
