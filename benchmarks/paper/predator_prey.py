"""Learns predator–prey dynamics with a neural network, from Poisson counts.

python -m benchmarks.paper.predator_prey
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import optax

import dsmc

from ..common import mean_and_error, print_table
from . import harness

STEPS, PARTICLES, START, VOLATILITY = 256, 64, (2.0, 5.0), 0.15
DT = 3 / STEPS
RESAMPLERS = harness.resamplers(
    paper={"horizon": 2.0}, epsilon=0.5, temperature=0.3, alpha=0.9, block_size=32
)
METHODS = [name for name in RESAMPLERS if name != "multinomial"]
# size: (runs, training steps)
SIZES = {"smoke": (1, 2), "small": (5, 1000), "paper": (20, 1000)}


class Populations(dsmc.AbstractStateSpaceModel):
    """Prey and predators. `move` takes the state and a Brownian increment to the next state."""

    move: object

    def initial(self, ctx):
        return dsmc.Simulator(lambda key: jnp.array(START))

    def transition(self, x, ctx):
        increment = dsmc.Normal(jnp.zeros(2), DT**0.5)
        return dsmc.Simulator(lambda key: self.move(x, increment.sample(key)))

    def observation(self, x, ctx):
        # The rate itself underflows in float32, on the paths of a model that has gone astray.
        log_share = jax.nn.log_sigmoid(x[0] * jnp.array([5, x[1]]) - 4)
        return dsmc.Poisson(log_rate=jnp.log(5) + log_share)


def milstein(x, increment):
    growth = jnp.array([6 - 2 * x[1], 4 * x[0] - 6])
    return x * (1 + growth * DT + VOLATILITY * increment + VOLATILITY**2 * (increment**2 - DT) / 2)


class NeuralMove(eqx.Module):
    network: eqx.nn.MLP

    def __init__(self, *, key):
        self.network = eqx.nn.MLP(4, 2, 32, depth=2, activation=jax.nn.swish, key=key)

    def __call__(self, x, increment):
        return x + DT * self.network(jnp.concatenate([x, increment]))


def prediction_error(model, reference, key):
    """The mean over 100 simulated paths of each one's root-mean-square error, and their mean."""
    paths = dsmc.simulate(model, num_steps=STEPS + 1, num_paths=100, key=key).states
    errors = jnp.sqrt(jnp.mean((paths - reference) ** 2, axis=(1, 2)))
    return float(errors.mean()), paths.mean(axis=0).tolist()


def make_data(seed):
    paths = dsmc.simulate(Populations(milstein), num_steps=STEPS + 1, key=jr.key(seed))
    return paths.states, paths.observations


def run(store, method, n, seed, num_steps):
    states, counts = make_data(seed)
    model_key, fit_key, test_key = jr.split(jr.fold_in(jr.key(seed), 1), 3)
    if method == "true model":
        model, losses, failed = Populations(milstein), [], False
    else:
        result = harness.train(
            store,
            f"{method}/{seed}",
            Populations(NeuralMove(key=model_key)),
            counts,
            optax.adam(0.005),
            num_steps=num_steps,
            num_particles=n,
            resampler=RESAMPLERS[method],
            key=fit_key,
        )
        model, losses, failed = result.model, result.losses.tolist(), result.stop_reason == "failed"
    error, mean = prediction_error(model, states, test_key)
    return {"error": error, "failed": failed or not error < 50, "losses": losses, "mean": mean}


def draw(results, seed, path):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for method, runs in results.items():
        if traces := [r["losses"] for r in runs if r["losses"] and not r["failed"]]:
            left.plot(np.nanmedian(traces, axis=0), lw=0.8, label=method)
    left.set(xlabel="training step", ylabel="median loss", yscale="log")
    left.legend(frameon=False, ncols=2, loc="upper right")
    method, times = next(iter(results)), DT * np.arange(STEPS + 1)
    right.plot(times, make_data(seed)[0], label=["prey", "predators"])
    right.set_prop_cycle(None)
    right.plot(times, results[method][0]["mean"], "--")
    right.set(xlabel="time", title=f"truth, and the mean prediction ({method})")
    right.legend(frameon=False)
    figure.savefig(path, dpi=90)


def main(argv=None):
    args = harness.parser(__doc__, METHODS).parse_args(argv)
    store, (num_runs, num_steps) = harness.open_store(args, "predator_prey"), SIZES[args.size]
    seeds, results, rows = args.seeds or range(num_runs), {}, []
    untrained = Populations(NeuralMove(key=jr.key(0)))
    gradient = functools.partial(harness.filter_gradient, untrained, make_data(0)[1])
    counts = harness.particles_for(args, store, RESAMPLERS, PARTICLES, gradient)
    for method, n in (counts | {"true model": None}).items():
        runs = [store.get(f"{method}/{s}", run, store, method, n, s, num_steps) for s in seeds]
        errors = [np.inf if r["failed"] else r["error"] for r in runs]
        sound = [error for error in errors if error < np.inf]
        failed = f"{len(runs) - len(sound)} / {len(runs)}"
        rows.append([method, f"{np.median(errors):.2f}", mean_and_error(sound), failed])
        results[method] = runs
    print_table("Prediction error", ["Method", "Median RMSE", "Mean RMSE", "Failed"], rows)
    draw(results, seeds[0], args.pictures / "paper-predator-prey.png")
    return results


if __name__ == "__main__":
    main()
