import jax
import jax.random as jr
import numpy as np
import optax
import pytest
from scipy import optimize

import dsmc
from dsmc._estimation.batches import Batches
from dsmc._estimation.multistart import _halving
from dsmc._training.parameters import sampler_parameters

from .helpers import Wave, exact, simulate

YS = simulate(30, q=0.25, r=2.0)
RUN = {"num_particles": 128, "frozen": ["q"], "progress": False, "key": jr.key(0)}
BOX = {"frequency": (0.1, 2.0), "r": (0.1, 30.0)}


@pytest.mark.core
@pytest.mark.filterwarnings("error::dsmc.ConvergenceWarning")
@pytest.mark.slow
def test_a_box_finds_the_highest_of_many_modes():
    found = dsmc.fit_multistart(Wave(2.0, q=0.25), YS, box=BOX, num_starts=32, num_steps=80, **RUN)
    best = optimize.minimize(lambda x: -exact(YS, x[0], 0.25, np.exp(x[1])), [1.0, 0.0])
    assert exact(YS, float(found.model.frequency), 0.25, float(found.model.r)) > -best.fun - 0.1
    truth = exact(YS, q=0.25, **found.parameters)
    # With eight runs, an error over its estimate has Student's distribution.
    assert np.all(np.abs(found.log_likelihoods - truth) < 6 * found.standard_errors)
    assert np.all(np.diff(found.log_likelihoods) <= 0)
    assert list(found.summary()) == ["log_likelihood", "standard_error", "frequency", "r"]
    assert np.isfinite(found.log_likelihood_paths[:, -1]).tolist() == [True] * 4 + [False] * 28
    np.testing.assert_array_equal(found.paths["r"][:4, -1], found.parameters["r"])
    assert np.all((found.paths["r"][:, 0] > 0.1) & (found.paths["r"][:, 0] < 30))
    assert len(dsmc.plot.starts(found).lines) == len(dsmc.plot.starts(found, "r").lines) == 32


def test_a_start_that_fails_is_left_out_and_a_lone_best_is_reported():
    starts = {"frequency": [1.0, 2.5, 2.8, 1.0], "r": [1.0, 1.0, 1.0, 2e-38]}
    with pytest.warns(dsmc.ConvergenceWarning, match="more starts"):
        found = dsmc.fit_multistart(
            dsmc.Bootstrap(Wave()), YS, optax.adam(0.01), starts=starts, num_steps=20, **RUN
        )
    assert len(found.models) == 3


def test_halving_leaves_the_kept_starts_half_of_the_steps():
    assert [_halving(16, 2, 160, step) for step in range(160)] == [16] * 20 + [8] * 20 + [
        4
    ] * 40 + [2] * 80
    assert _halving(3, 4, 20, 19) == 3


def _noisy(shift, row, key):
    return row + shift + jr.normal(key)


def test_neither_the_batch_size_nor_a_mesh_changes_a_row():
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    plans = [Batches.plan(7, 1, None), Batches.plan(7, 10**6, None), Batches.plan(7, 1, mesh)]
    rows = np.arange(7, dtype="float32")
    first, *others = (plan.map(_noisy, 1.0, rows, jr.key(0)) for plan in plans)
    assert len(set(first - rows)) == 7
    np.testing.assert_allclose(others, [first] * 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either `box` or `starts`"),
        ({"box": {"q": (1, 2)}}, "Choose one of 'frequency', 'r'"),
        ({"box": {"r": (2, 1)}}, "finite bounds"),
        ({"box": {"r": (-2, 1)}}, "strictly inside"),
        ({"box": {"r": (1, 2)}, "num_starts": 10**9}, "`num_starts`"),
        ({"starts": {"r": 1.0}}, "leading axis"),
        ({"starts": {"r": [1.0], "frequency": [1.0, 2.0]}}, "as many values"),
    ],
)
def test_bad_starts_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        dsmc.fit_multistart(Wave(), YS, **arguments, **RUN)


def test_a_proposals_parameters_are_not_searched():
    class Proposal(dsmc.AbstractProposal):
        model: Wave

        def initial(self, y, ctx):
            return self.model.initial(ctx)

        def transition(self, x, y, ctx):
            return self.model.transition(x, ctx)

    model = Wave()
    names = sampler_parameters(dsmc.Guided(model, Proposal(model)))
    assert sorted(names) == ["proposal.model.frequency", "proposal.model.q", "proposal.model.r"]
