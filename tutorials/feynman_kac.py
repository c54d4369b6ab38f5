# %% [markdown]
# # Composing a Feynman–Kac model
#
# A state-space model says how the data arise. A *Feynman–Kac model* says what the filter does: how
# it moves each particle, and how it weights it. Many Feynman–Kac models have the same likelihood,
# and some estimate it far more precisely than others. In this lesson you write one by hand, train
# it, build the same thing from dsmc's parts, and then add a part of your own.
#
# ## The mathematics
#
# A Feynman–Kac model has two ingredients. The *moves* $M_t$ are the distributions that particles
# are drawn from. The *potentials* $G_t$ are non-negative functions that give their weights. A
# particle filter estimates the expected product of the potentials, along a path drawn by the moves:
#
# $$Z = \mathbb{E}\left[G_0(x_0) \prod_{t=1}^{T-1} G_t(x_{t-1}, x_t)\right]$$
#
# Suppose that a state-space model has the transition density $f$ and the observation density $g$.
# Choose any moves that can reach every possible state, and set
#
# $$G_t(x_{t-1}, x_t) = \frac{g(y_t \mid x_t) \, f(x_t \mid x_{t-1})}{M_t(x_t \mid x_{t-1})}$$
#
# The moves then cancel in the expectation, and $Z$ is the likelihood of the data. The simplest
# choice is $M_t = f$, which leaves $G_t = g$. That is the *bootstrap filter*, and `dsmc.smc` uses
# it when you pass a state-space model and name a resampler.
#
# ## A model that the bootstrap filter finds hard
#
# We track a noisy state with an accurate sensor, for 50 steps:
#
# $$x_0 \sim \mathcal{N}(0, 1)$$
#
# $$x_t \mid x_{t-1} \sim \mathcal{N}(0.9 \, x_{t-1}, 1)$$
#
# $$y_t \mid x_t \sim \mathcal{N}(x_t, 0.2^2)$$
#
# The observation noise is a fifth of the size of a step. So most particles that move without
# looking at $y_t$ land too far from it, and get almost no weight.

# %%
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import optax

import dsmc


class Tracked(dsmc.AbstractStateSpaceModel):
    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(0.9 * x, 1.0)

    def observation(self, x, ctx):
        return dsmc.Normal(x, 0.2)


data_key, filter_key, fit_key, ceiling_key = jr.split(jr.key(0), 4)
model = Tracked()
ys = dsmc.simulate(model, num_steps=50, key=data_key).observations
print(f"exact log-likelihood {dsmc.kalman_filter(model, ys).log_likelihood:.2f}")

# %% [markdown]
# To judge a filter, we run it 200 times with 32 particles, using `dsmc.likelihood_error`. That
# pools the runs into one estimate of $\log Z$, and reports the standard deviation of a single run.

# %%
options = {"num_particles": 32, "resampler": dsmc.SystematicResampler()}


def measure(feynman_kac, key=filter_key):
    found = dsmc.likelihood_error(feynman_kac, ys, num_keys=200, key=key, **options)
    print(f"log Z {found.log_likelihood:.2f}, standard deviation of one run {found.std:.2f}")
    return found


bootstrap = measure(model)

# %% [markdown]
# A standard deviation this large makes a single run useless. Even the pooled estimate is
# unreliable, because it depends on the few luckiest runs.
#
# ## Write the moves and potentials yourself
#
# A better move shifts the particle towards the observation. With $m = 0.9 \, x_{t-1}$, we take
#
# $$M_t = \mathcal{N}\left(m + k (y_t - m), s^2\right)$$
#
# for some gain $k$ and scale $s$. A move that replaces the transition is called a *proposal*.
#
# To write this, subclass `dsmc.AbstractFeynmanKac`. The method `init` handles the first
# observation, and `step` handles each later one. Both return one particle's new state and its
# log-potential, $\log G_t$.


# %%
class Steered(dsmc.AbstractFeynmanKac):
    model: Tracked
    gain: jax.Array = dsmc.parameter()
    scale: jax.Array = dsmc.parameter(dsmc.Positive())

    def init(self, y, ctx, *, key):
        return self.move(self.model.initial(ctx), y, ctx, key)

    def step(self, x, y, ctx, *, key):
        return self.move(self.model.transition(x, ctx), y, ctx, key)

    def move(self, prior, y, ctx, key):
        proposal = dsmc.Normal(prior.loc + self.gain * (y - prior.loc), self.scale)
        x = proposal.sample(key)
        log_g = self.model.observation(x, ctx).log_prob(y)
        return x, log_g + prior.log_prob(x) - proposal.log_prob(x)


# %% [markdown]
# ## Train the proposal
#
# $Z$ does not depend on $k$ or $s$, so it may seem that there is nothing to maximise. But the
# *logarithm* of a noisy estimate is too low on average, and the more so the noisier it is.
# Maximising the estimated log-likelihood therefore reduces the noise.
#
# We start from $k = 0$ and $s = 1$, which is the bootstrap filter. For this model we can compare
# the result with the *locally optimal* proposal $p(x_t \mid x_{t-1}, y_t)$, which has
# $k = 1 / (1 + 0.2^2) \approx 0.962$ and $s = 0.2 \sqrt{k} \approx 0.196$.

# %%
start = Steered(model, gain=0.0, scale=1.0)
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 400), b2=0.9)
trained = dsmc.fit(start, ys, optimiser, num_steps=400, num_particles=16, key=fit_key).model

print(f"gain {trained.gain:.3f}, scale {trained.scale:.3f}")
steered = measure(trained)

# %% [markdown]
# Training has come close to those values, and one run now has a standard deviation well below 1.
# The *effective sample size* shows why. It is 32 if the weights are all equal, and 1 if a single
# particle has all the weight.

# %% alt="The effective sample size is low for the bootstrap filter, and near 32 after training"
_, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
for name, feynman_kac in {"bootstrap": model, "trained proposal": trained}.items():
    ax.plot(dsmc.smc(feynman_kac, ys, key=filter_key, **options).ess, label=name)
ax.set(xlabel="time", ylabel="effective sample size", ylim=(0, 33))
ax.legend()
plt.show()

# %% [markdown]
# ## Build it from parts
#
# You will rarely need to write a potential by hand. `dsmc.Guided` takes a model and a proposal, and
# works out the potentials. It also handles missing observations, which `Steered` does not.
# `dsmc.OptimalGaussianProposal` derives the locally optimal proposal from the model itself. On a
# model like this one, dsmc draws from that proposal by default if you name no resampler.

# %%
guided_model = dsmc.Guided(model, dsmc.OptimalGaussianProposal())
guided = measure(guided_model)

# %% [markdown]
# ## Add a part of your own
#
# $Z$ need not be a likelihood. Suppose that we want the probability, given the data, that the
# hidden state never rose above a ceiling $c$. Multiply each potential by 1 if $x_t \le c$, and by 0
# otherwise. If $Z_c$ belongs to this new model, then
#
# $$\Pr(x_t \le c \text{ for all } t \mid y) = Z_c / Z$$
#
# A subclass of `dsmc.AbstractWrapper` changes one thing about another model, and keeps the rest.
# Its method `after_move` gets each particle's new state and log-potential, and may change either.


# %%
class Below(dsmc.AbstractWrapper):
    model: dsmc.AbstractFeynmanKac
    ceiling: jax.Array

    def after_move(self, x, log_potential, y, ctx):
        return x, jnp.where(x <= self.ceiling, log_potential, -jnp.inf)


# %% [markdown]
# `Below` knows nothing about proposals, so it can wrap any of the filters above. We wrap the guided
# one, and put the ceiling at the largest observation.

# %%
below = measure(Below(guided_model, ceiling=ys.max()), ceiling_key)
probability = jnp.exp(below.log_likelihood - guided.log_likelihood)
print(f"probability that the state stayed below {ys.max():.2f}: {probability:.2f}")

# %% [markdown]
# The result has three layers: `Tracked` describes the data, `Guided` makes the filter efficient,
# and `Below` asks the question. Each can be replaced without touching the other two.
#
# ## Next
#
# [Choosing a filter](../docs/choosing-a-filter.md) lists the other ready-made parts. The
# [next lesson](adjoint_by_config.py) is about the time and memory that a gradient takes.
