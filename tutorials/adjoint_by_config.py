# %% [markdown]
# # Picking an adjoint by config
#
# Diffusion resampling solves a differential equation at every step of the filter. An *adjoint* is a
# method for differentiating that solution. The adjoints give nearly the same gradient, but differ
# in time and memory. In this lesson you switch between four of them by changing one line of a
# config, and measure the differences.
#
# ## The model
#
# We use a random walk that is observed with noise, as in [the first lesson](nile.py):
#
# $$x_t \mid x_{t-1} \sim \mathcal{N}(x_{t-1}, q)$$
#
# $$y_t \mid x_t \sim \mathcal{N}(x_t, r)$$
#
# This model is built in, as `dsmc.models.LocalLevel`. We simulate 30 observations with $r = 1$ and
# $q = 0.5$, and will take the gradient of the log-likelihood at $r = q = 2$.

# %%
import time
import timeit
import tomllib

import jax
import jax.numpy as jnp
import jax.random as jr
import pandas as pd

import dsmc

data_key, filter_key = jr.split(jr.key(0))
ys = dsmc.simulate(dsmc.models.LocalLevel(1.0, 0.5), num_steps=30, key=data_key).observations
variances = jnp.array([2.0, 2.0])

# %% [markdown]
# ## What an adjoint does
#
# The solver moves the particles $u$ in $K$ steps, $u_{k+1} = F_k(u_k)$. To differentiate a result
# $L$, reverse mode carries the derivative $a_k = \partial L / \partial u_k$ back through them:
#
# $$a_k = \left(\frac{\partial F_k}{\partial u}(u_k)\right)^\top a_{k+1}$$
#
# This needs the states $u_k$ in the reverse of the order in which they were computed. Each adjoint
# deals with that in its own way:
#
# | Adjoint | What it does |
# |---|---|
# | `scan` | Stores every $u_k$. This is the default. |
# | `recursive_checkpoint` | Stores a few of them, and recomputes the others. |
# | `backsolve` | Recovers them approximately, by solving the equation backwards. |
# | `forward` | Needs none of them. It carries one derivative per parameter forwards. |
#
# ## The config
#
# This is the `[resampler]` table of a config file for the command line. In Python,
# `dsmc.resampler_from_config` builds a resampler from the same table. The adjoint matters most when
# $K$ is large, so we ask for 64 steps in place of the default 8.

# %%
config = tomllib.loads("""
[resampler]
kind = "diffusion"
num_steps = 64
adjoint = "scan"
""")

# %% [markdown]
# The next function replaces the `adjoint` entry and compiles the gradient. The model and the call
# to the filter stay the same. The `forward` adjoint needs `jax.jacfwd` in place of `jax.grad`; if
# you use `dsmc.fit`, it makes that switch for you. With `throw=False`, a filter that fails
# records the failure in its result instead of raising an error.


# %%
def compile_gradient(adjoint):
    resampler = dsmc.resampler_from_config(config["resampler"] | {"adjoint": adjoint})
    options = {"num_particles": 32, "resampler": resampler, "throw": False}

    def log_likelihood(variances):
        model = dsmc.models.LocalLevel(*variances)
        return dsmc.smc(model, ys, key=filter_key, **options).log_likelihood

    differentiate = jax.jacfwd if adjoint == "forward" else jax.grad
    return jax.jit(differentiate(log_likelihood)).lower(variances).compile()


adjoints = ["scan", "recursive_checkpoint", "backsolve", "forward"]
compiled = {adjoint: compile_gradient(adjoint) for adjoint in adjoints}

# %% [markdown]
# ## Compare the gradients
#
# All four filters use the same key, so they differentiate the same function. The last row is the
# gradient of the exact log-likelihood, from a Kalman filter.

# %%
gradients = {adjoint: gradient(variances) for adjoint, gradient in compiled.items()}
exact = lambda variances: dsmc.kalman_filter(dsmc.models.LocalLevel(*variances), ys).log_likelihood
gradients["Kalman filter"] = jax.grad(exact)(variances)

for name, (in_r, in_q) in gradients.items():
    print(f"{name:20}  in r {in_r:.5f}  in q {in_q:.5f}")

# %% [markdown]
# `scan`, `recursive_checkpoint` and `forward` agree up to rounding. `backsolve` is approximate, but
# its error is far smaller than the Monte Carlo error that separates all four from the last row. So
# accuracy is no reason to prefer one of them here.
#
# ## Compare the costs
#
# We time each gradient, and ask the compiler how much working memory it needs.


# %%
def costs(gradient):
    run = lambda: gradient(variances).block_until_ready()
    seconds = min(timeit.repeat(run, timer=time.process_time, number=1, repeat=3))
    memory = gradient.memory_analysis().temp_size_in_bytes
    return {"CPU time (ms)": 1e3 * seconds, "memory (kB)": memory / 1e3}


table = pd.DataFrame({adjoint: costs(gradient) for adjoint, gradient in compiled.items()}).T
print(table.round(1))

# %% [markdown]
# These times are from two cores of an AMD EPYC, and yours will differ. `scan` is the fastest. It
# recomputes no solver steps, and on a CPU it is the only adjoint that runs as a
# [native kernel](../docs/native-kernels.md). It also needs the most memory, because it stores all
# 64 states of every resampling.
#
# ## Which to pick
#
# Keep `scan` unless you have one of these problems:
#
# - If many solver steps exhaust the memory, use `recursive_checkpoint`.
# - If you want `dsmc.fit` to differentiate in forward mode, use `forward`. Its cost grows with the
#   number of parameters.
# - If a long *series* exhausts the memory, leave the adjoint alone, and pass
#   `checkpoint_steps=True` to the filter.
#
# On the command line, you can try an adjoint without editing the config file:
#
# ```sh
# dsmc train tutorials/nile.toml --set resampler.adjoint=recursive_checkpoint
# ```
#
# The [next lesson](neural_latent.py) trains neural networks through the filter.
