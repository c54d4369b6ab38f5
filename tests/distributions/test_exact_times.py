"""Steps and substeps tile time, and no tolerance depends on its unit."""

import dataclasses

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dsmc


class Campaigns(dsmc.AbstractStateSpaceModel):
    """Counts how many substeps hold each of `events`."""

    events: np.ndarray
    step_size: float
    subtracts: bool = False

    def initial(self, ctx):
        return dsmc.PointMass(jnp.zeros(len(self.events), int))

    def transition(self, x, ctx):
        return dsmc.Substeps(self.step, x, ctx, max_step_size=self.step_size)

    def step(self, x, ctx):
        start = ctx.time - ctx.dt if self.subtracts else ctx.start_time
        return dsmc.PointMass(x + ((start < self.events) & (self.events <= ctx.time)).astype(int))

    def observation(self, x, ctx):
        return dsmc.Normal(jnp.zeros(()), 1.0)


@pytest.mark.parametrize(
    ("origin", "unit", "subtracts"),
    [(0, 1, True), (0, 1 / 365, True), (0.003, 1, False), (-35.1, 1, False), (1950, 1 / 52, False)],
)
def test_each_event_falls_in_one_substep(origin, unit, subtracts):
    events = np.float32(origin + unit * np.arange(1, 700) / 10)
    model, times = Campaigns(events, unit / 10, subtracts), origin + unit * np.arange(7, 71, 7)
    options = {"initial_time": origin, "key": jr.key(0)}
    np.testing.assert_array_equal(dsmc.simulate(model, times=times, **options).states[-1], 1)

    solution = dsmc.smc(model, np.zeros(4), times=times[:4], num_particles=2, **options)
    future = dsmc.forecast(model, solution, times=times[4:], num_paths=1, key=jr.key(0))
    np.testing.assert_array_equal(future.states[0, -1], 1)


def test_the_start_time_follows_a_changed_context():
    times = np.array([0.1, 0.3, 7.7])
    contexts = dsmc.kalman_filter(dsmc.models.LocalLevel(), np.zeros(3), times=times).contexts
    np.testing.assert_array_equal(contexts.start_time, np.float32([0.1, 0.1, 0.3]))
    changed = dataclasses.replace(contexts, dt=jnp.full(3, 0.05))
    np.testing.assert_allclose(changed.start_time, times - 0.05, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 86400.0])
def test_a_distant_knot_does_not_bring_a_change_forward(unit):
    held = dsmc.Covariates(unit * np.array([0, 10, 1e6]), [1, 0.5, 0.5], interpolation="constant")
    assert [held(unit * t) for t in (0, 9.8, 9.999, 10)] == [1, 1, 1, 0.5]
    assert np.isnan(held(-0.01 * unit))
