"""Picks the adjoint in a config, and measures what each costs on one filter."""

import sys
import time
import timeit
import tomllib

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import pandas as pd

import dsmc

QUICK = "--quick" in sys.argv
data_key, filter_key = jr.split(jr.key(0))

# 1. The config, as it would stand in a file for `dsmc train`. The adjoint decides how each
# resampling's solve is differentiated. It matters most when the solver takes many steps.
config = tomllib.loads("""
[resampler]
kind = "diffusion"
num_steps = 64
adjoint = "scan"
""")

ys = dsmc.simulate(dsmc.models.LocalLevel(1.0, 0.5), num_steps=30, key=data_key).observations
variances = jnp.array([2.0, 2.0])  # where the gradient is taken


# 2. One key changes, and the model and the filter do not. `fit` picks the mode of differentiation
# by itself. By hand, the `forward` adjoint needs `jacfwd`.
def compile_gradient(adjoint):
    resampler = dsmc.resampler_from_config(config["resampler"] | {"adjoint": adjoint})
    options = {"num_particles": 32 if QUICK else 128, "resampler": resampler, "throw": False}

    def log_likelihood(variances):
        model = dsmc.models.LocalLevel(*variances)
        return dsmc.smc(model, ys, key=filter_key, **options).log_likelihood

    differentiate = jax.jacfwd if adjoint == "forward" else jax.grad
    return jax.jit(differentiate(log_likelihood)).lower(variances).compile()


# 3. The measurements. The key is the same for all, so their gradients should agree.
gradients, costs = {}, {}
for adjoint in ["scan", "forward"] + ([] if QUICK else ["recursive_checkpoint", "backsolve"]):
    gradient = compile_gradient(adjoint)
    gradients[adjoint] = gradient(variances)
    run = lambda gradient=gradient: gradient(variances).block_until_ready()
    seconds = timeit.repeat(run, timer=time.process_time, number=1, repeat=1 if QUICK else 5)
    difference = jnp.linalg.norm(gradients[adjoint] - gradients["scan"])
    costs[adjoint] = {
        "processor time (ms)": 1e3 * min(seconds),
        "working memory (MB)": gradient.memory_analysis().temp_size_in_bytes / 1e6,
        "relative difference": float(difference / jnp.linalg.norm(gradients["scan"])),
    }
table = pd.DataFrame(costs).T
print(table.to_string(float_format="{:.3g}".format))

figure, axes = plt.subplots(1, 3, figsize=(7, 2.2), sharey=True, layout="constrained")
for ax, (name, column) in zip(axes, table[::-1].items(), strict=True):
    ax.bar_label(ax.barh(column.index, column), fmt="{:.3g}", padding=2)
    ax.set(xlabel=name, xticks=[], xmargin=0.4)
    ax.spines[["top", "right", "bottom"]].set_visible(False)
figure.savefig("adjoint_by_config.png")
