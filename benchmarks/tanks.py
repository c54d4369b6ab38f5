"""Free-run error on the cascaded tanks: `python -m benchmarks.tanks PATH/cascaded_tanks.csv`.

The data are those of Schoukens and Noël (2017). The settings were chosen on held-out quarters of
the training record. `--validate` holds out the last of those, and never reads the test record.
"""

import argparse

import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd

import dsmc

from .common import PICTURES, RESULTS, Store, machine, print_table

WARM_UP = 50
# In volts. It is about the held-out error, since the error on the training record is too small.
NOISE = 0.3
FILTER = {"num_particles": 8, "resampler": dsmc.DiffusionResampler()}
METHODS = {
    "many steps ahead": {"likelihood": dsmc.MultiStepLikelihood(horizon=1024, **FILTER)},
    "likelihood": FILTER,
    "likelihood, windows of 80": {**FILTER, "window": 80, "batch_size": 8, "burn_in": 10},
    "likelihood, carried windows of 80": {**FILTER, "window": 80, "batch_size": 8},
}


def records(path, validate):
    """The record to train on and the one to score, each as the level and the pump's voltage."""
    table = pd.read_csv(path)
    pump = lambda name: ((table[name] - table.uEst.mean()) / table.uEst.std()).to_numpy()[:, None]
    ys, us = table[["yEst"]].to_numpy(), pump("uEst")
    if validate:
        cut = len(ys) * 3 // 4
        return (ys[:cut], us[:cut]), (ys[cut - WARM_UP :], us[cut - WARM_UP :])
    return (ys, us), (table[["yVal"]].to_numpy(), pump("uVal"))


def train(ys, inputs, method, seed, num_steps):
    model_key, fit_key = jr.split(jr.key(seed))
    model = dsmc.models.NeuralStateSpace(
        input_size=1,
        width=8,
        persistence=0.95,
        state_scale=0.03,
        observation_scale=NOISE / ys.std(),
        data_mean=ys.mean(),
        data_scale=ys.std(),
        key=model_key,
    )
    rate = optax.warmup_cosine_decay_schedule(0, 0.03, min(30, num_steps // 2), num_steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))
    options = {"num_steps": num_steps, "frozen": ["observation_scale"], "progress": False}
    options["check_bias"] = False
    return dsmc.fit(model, ys, optimiser, inputs=inputs, key=fit_key, **options, **METHODS[method])


def free_run(training, held_out, method, seed, num_steps):
    """The forecast's mean and 90% band, given the held-out record's first rows and its inputs."""
    model, (ys, us) = train(*training, method, seed, num_steps).model, held_out
    options = {"num_particles": 8192, "resampler": dsmc.SystematicResampler(), "key": jr.key(1)}
    past = dsmc.smc(model, ys[:WARM_UP], inputs=us[:WARM_UP], ess_threshold=0.5, **options)
    future = dsmc.forecast(model, past, inputs=us[WARM_UP:], num_paths=1000, key=jr.key(2))
    draws = np.asarray(future.observations)[..., 0]
    curves = np.array([draws.mean(axis=0), *np.quantile(draws, [0.05, 0.95], axis=0)])
    return {"curves": curves.tolist()}


def draw(truth, mean, low, high):
    figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
    minutes = 4 * np.arange(len(truth)) / 60
    ax.fill_between(minutes[WARM_UP:], low, high, alpha=0.25, linewidth=0, label="90% band")
    ax.plot(minutes[WARM_UP:], mean, label="free run")
    ax.plot(minutes, truth, color="black", linewidth=0.8, label="measured")
    ax.set(xlabel="minutes", ylabel="level of the lower tank, V")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    figure.savefig(PICTURES / "tanks.png", dpi=110)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--methods", nargs="*", default=list(METHODS), choices=METHODS)
    parser.add_argument("--results", default=RESULTS / "tanks")
    parser.add_argument("--validate", action="store_true")
    parser.add_argument("--picture", action="store_true")
    args = parser.parse_args(argv)
    (training, held_out), store, rows = records(args.path, args.validate), Store(args.results), []
    truth = held_out[0][WARM_UP:, 0]
    for method in args.methods:
        name = f"{method} {args.steps} {'validation' if args.validate else 'test'}"
        runs = [
            store.get(f"{name} {seed}", free_run, training, held_out, method, seed, args.steps)
            for seed in range(args.seeds)
        ]
        curves = np.array([run["curves"] for run in runs])
        errors = np.sqrt(np.mean((curves[:, 0] - truth) ** 2, axis=1))
        covered = np.mean((curves[:, 1] <= truth) & (truth <= curves[:, 2]), axis=1)
        each = ", ".join(f"{x:.2f}" for x in errors)
        rows.append([method, f"{np.median(errors):.3f}", each, f"{np.median(covered):.0%}"])
        if args.picture and method == next(iter(METHODS)):
            draw(held_out[0][:, 0], *curves[np.argsort(errors)[len(errors) // 2]])
    print(machine())
    header = ["Objective", "Median RMSE, V", "Each seed's", "Covered"]
    print_table("Free run", header, rows)


if __name__ == "__main__":
    main()
