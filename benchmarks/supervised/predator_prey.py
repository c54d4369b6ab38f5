"""The supervised task of John-JoB/parallel-variational-sequential-monte-carlo (arXiv 2605.21108).

The data are those of the paper's predator–prey experiment, with their true states.
"""

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import optax

import dsmc

from ..paper.predator_prey import DT, STEPS, Populations, milstein
from .common import network, scores


class NormalMove(eqx.Module):
    drift: eqx.nn.MLP
    spread: eqx.nn.MLP

    def __call__(self, x, increment):
        return x + DT * self.drift(x) + jnp.exp(jnp.tanh(self.spread(x))) * increment


def run(resampler, seed, share):
    data_key, drift_key, spread_key, fit_key, test_key = jr.split(jr.key(seed), 5)
    truth = Populations(milstein)
    paths = dsmc.simulate(truth, num_steps=STEPS + 1, num_paths=250, key=data_key)
    pairs = zip(paths.observations, paths.states, strict=True)
    series = [dsmc.Series(ys, states=states) for ys, states in pairs]
    move = NormalMove(*(network(2, 2, 32, 5, key) for key in (drift_key, spread_key)))
    # The loss is a sum over all the training rows, where the authors clip the gradient of a mean.
    optimiser = optax.chain(optax.clip(100.0 * (STEPS + 1)), optax.adam(1e-3))
    result = dsmc.fit(
        Populations(move),
        series[:100],
        optimiser,
        likelihood=dsmc.SupervisedLoss(32, "squared_error", 1.0, resampler),
        num_steps=round(700 * share),
        batch_size=16,
        validation=series[100:150],
        validation_likelihood=dsmc.SupervisedLoss(32, "squared_error"),
        validate_every=35,
        progress=False,
        key=fit_key,
    )
    errors = lambda model: scores(model, series[150:], 1000, test_key, loss="squared_error")
    error = lambda model: float(errors(model).mean())
    return {"filtering error": error(result.model), "the true model's": error(truth)}
