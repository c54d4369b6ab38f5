"""Writes a Feynman–Kac model by hand, and learns its proposal through the filter."""

import sys

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import optax

import dsmc

QUICK = "--quick" in sys.argv
data_key, fit_key, filter_key = jr.split(jr.key(0), 3)

# 1. The problem: x′ = 0.9x + N(0, 1) and y = x + N(0, 0.2²). The observations are five times
# sharper than a step, so most particles that move blindly land where they get no weight.
MEMORY, NOISE = 0.9, 0.2


class Truth(dsmc.AbstractStateSpaceModel):
    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(MEMORY * x, 1.0)

    def observation(self, x, ctx):
        return dsmc.Normal(x, NOISE)


truth = Truth()
ys = dsmc.simulate(truth, num_steps=50, key=data_key).observations


# 2. The Feynman–Kac model. `step` moves one particle in any way it likes, and returns a
# log-potential that makes up for it: observation × transition / proposal. Whatever the proposal,
# the filter then estimates the same likelihood. A good one does so with less variance.
class Steered(dsmc.AbstractFeynmanKac):
    gain: jax.Array = dsmc.parameter()
    spread: jax.Array = dsmc.parameter(dsmc.Positive())

    def init(self, y, ctx, *, key):
        return self.move(truth.initial(ctx), y, ctx, key)

    def step(self, x, y, ctx, *, key):
        return self.move(truth.transition(x, ctx), y, ctx, key)

    def move(self, prior, y, ctx, key):
        proposal = dsmc.Normal(prior.loc + self.gain * (y - prior.loc), self.spread)
        x = proposal.sample(key)  # differentiable in both fields
        return x, truth.observation(x, ctx).log_prob(y) + prior.log_prob(x) - proposal.log_prob(x)


blind = Steered(gain=0.0, spread=1.0)  # the bootstrap filter

# 3. The fit. The logarithm of a noisy estimate is too low on average, so maximising it drives the
# noise down. Few particles make that signal stronger.
num_steps = 150 if QUICK else 400
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, num_steps), b2=0.9)
result = dsmc.fit(blind, ys, optimiser, num_steps=num_steps, num_particles=16, key=fit_key)
learnt = result.model

# 4. The check. Here the proposal that evens out one step's weights is known, as is the likelihood.
best_gain = 1 / (1 + NOISE**2)
print(f"gain   {learnt.gain:.3f}, against {best_gain:.3f}")
print(f"spread {learnt.spread:.3f}, against {NOISE * jnp.sqrt(best_gain):.3f}")
exact = dsmc.kalman_filter(truth, ys).log_likelihood

figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3), layout="constrained")
dsmc.plot.loss(result, ax=left)
left.axhline(-exact, color="black", linestyle="--", linewidth=0.8, label="exact")
for name, model in ("blind", blind), ("learnt", learnt):
    right.plot(dsmc.smc(model, ys, num_particles=16, key=filter_key).ess, label=name)
right.set(xlabel="time", ylabel="effective sample size", ylim=(0, 17))
right.spines[["top", "right"]].set_visible(False)
for ax in left, right:
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
figure.savefig("learnt_proposal.png")
