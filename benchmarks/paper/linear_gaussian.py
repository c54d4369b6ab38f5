"""A linear Gaussian model: the likelihood's surface, the filter's error, and L-BFGS.

python -m benchmarks.paper.linear_gaussian
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import dsmc

from ..common import mean_and_error, print_table
from . import harness

TRUTH, STEPS, PARTICLES = np.array([0.5, 1.0]), 129, 32
START = TRUTH + 1
PAPER = {"solver": "jentzen_kloeden", "stochastic": True}
RESAMPLERS = harness.resamplers(paper=PAPER, epsilon=0.4, temperature=0.1, alpha=0.9, block_size=16)
RESAMPLERS["paper-long"] = dsmc.DiffusionResampler.paper(**PAPER, horizon=3.0, num_steps=8)
RESAMPLERS["exact"] = None
METHODS = [name for name in RESAMPLERS if name != "stop-gradient"]
# size: (runs, points along each side of the grid, and of the picture's)
SIZES = {"smoke": (2, 2, 2), "small": (100, 6, 18), "paper": (100, 128, 128)}


class Model(dsmc.AbstractStateSpaceModel):
    theta: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(self.theta[0] * x, 1.0)

    def observation(self, x, ctx):
        return dsmc.Normal(self.theta[1] * x, 0.5**0.5)


def run_filter(theta, ys, resampler, n, key):
    """With no resampler, the Kalman filter."""
    if resampler is None:
        return dsmc.kalman_filter(Model(theta), ys)
    settings = {"num_particles": n, "resampler": resampler, "throw": False}
    return dsmc.smc(Model(theta), ys, key=key, **settings)


@eqx.filter_jit
def evaluate(thetas, *args):
    """The log-likelihood and the filtering moments, at each row of `thetas`."""

    def one(theta):
        solution = run_filter(theta, *args)
        return solution.log_likelihood, solution.mean, solution.variance

    return jax.lax.map(one, thetas)


@eqx.filter_jit
@eqx.filter_value_and_grad
def loss_and_gradient(theta, *args):
    return -run_filter(theta, *args).log_likelihood


def grid(side):
    """The centres of equal cells within 0.1 of the truth."""
    offsets = 0.2 * (np.arange(side) + 0.5) / side - 0.1
    return TRUTH + np.stack(np.meshgrid(offsets, offsets), axis=-1).reshape(-1, 2)


def make_data(seed):
    data_key, key = jr.split(jr.key(seed))
    return dsmc.simulate(Model(jnp.asarray(TRUTH)), num_steps=STEPS, key=data_key).observations, key


def score(resampler, n, seed, side):
    ys, key = make_data(seed)
    thetas = np.vstack([TRUTH, grid(side)])
    values, means, variances = map(np.asarray, evaluate(thetas, ys, resampler, n, key))
    exact, exact_means, exact_variances = map(np.asarray, evaluate(thetas, ys, None, None, key))
    gap, ratio = (values - exact)[1:], exact_variances[0] / variances[0]
    twice_kl = ratio - 1 - np.log(ratio) + (means[0] - exact_means[0]) ** 2 / variances[0]

    objective = lambda theta: jax.device_get(loss_and_gradient(theta, ys, resampler, n, key))
    found = scipy.optimize.minimize(objective, START, jac=True, method="L-BFGS-B")
    return {
        "surface": np.sqrt(np.mean(gap**2)),
        # The paper's first increment is a sum where a mean is due.
        "surface with log N": np.sqrt(np.mean((gap + np.log(n)) ** 2)),
        "KL": twice_kl.mean(),
        "parameters": np.linalg.norm(found.x - TRUTH),
        "travelled": np.linalg.norm(found.x - START),
        "success": bool(found.success),
    }


def stuck(run):
    """Whether L-BFGS stayed at its start. On a rough likelihood it may still report success."""
    return run["travelled"] < 0.1


def summarise(runs):
    converged = [
        r["parameters"] for r in runs if r["success"] and r["parameters"] < 1.9 and not stuck(r)
    ]
    return [
        *(mean_and_error([r[name] for r in runs]) for name in ("surface", "surface with log N")),
        mean_and_error([r["KL"] for r in runs], digits=3),
        mean_and_error(converged, digits=3),
        f"{len(converged)} / {len(runs)}",
        sum(map(stuck, runs)),
    ]


def draw_surfaces(store, counts, side, path):
    ys, key = make_data(0)
    surface = lambda name: evaluate(grid(side), ys, RESAMPLERS[name], counts[name], key)[0].tolist()
    figure = plt.figure(figsize=(9, 4.6), layout="constrained")
    axes = figure.subplots(2, (len(counts) + 1) // 2, sharex=True, sharey=True, squeeze=False)
    for axis, name in zip(axes.flat, counts, strict=False):
        values = np.array(store.get(f"surface/{name}", surface, name))
        axis.contourf(*grid(side).T.reshape(2, side, side), values.reshape(side, side), 12)
        axis.plot(*grid(side)[values.argmax()], "rx")
        axis.set_title(name)
    figure.supxlabel("θ₁")
    figure.supylabel("θ₂")
    figure.savefig(path, dpi=80)


@jax.enable_x64()
def main(argv=None):
    args = harness.parser(__doc__, METHODS).parse_args(argv)
    store = harness.open_store(args, "linear_gaussian")
    num_runs, side, picture_side = SIZES[args.size]
    gradient = functools.partial(
        harness.filter_gradient, Model(jnp.asarray(TRUTH)), make_data(0)[0]
    )
    counts = harness.particles_for(args, store, RESAMPLERS, PARTICLES, gradient)
    results = {
        name: [
            store.get(f"{name}/{seed}", score, RESAMPLERS[name], counts[name], seed, side)
            for seed in args.seeds or range(num_runs)
        ]
        for name in args.methods
    }
    header = ["Method", "‖L − L̂‖", "With log N", "Filtering KL", "‖θ − θ̂‖", "Converged", "Stuck"]
    rows = [[name, *summarise(runs)] for name, runs in results.items()]
    print_table("Mean ± standard error", header, rows)
    draw_surfaces(store, counts, picture_side, args.pictures / "paper-surfaces.png")
    return results


if __name__ == "__main__":
    main()
