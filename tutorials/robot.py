# %% [markdown]
# # A robot in four like rooms
#
# If you know the true states for some data, as from motion capture or a simulator, you can train a
# filter to find them. In this lesson a robot learns what its camera sees. Its filter must keep four
# hypotheses alive, because the rooms look alike.
#
# ## The world
#
# Four rooms form a ring, so the position is an angle with a period of 4. The camera gives three
# noisy numbers. Two are the same in every room, and the third is a lamp that hangs in only one.
# The robot also knows how far it has told its wheels to go, but they slip.

# %%
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import optax

import dsmc


def drive(seed, steps=32):
    rng = np.random.default_rng(seed)
    orders = rng.uniform(0.05, 0.2, steps)
    x = (rng.uniform(0, 4) + np.cumsum(orders + rng.normal(0, 0.02, steps))) % 4
    seen = np.c_[np.cos(2 * np.pi * x), np.sin(2 * np.pi * x), 2 * (np.abs(x - 2.5) < 0.3)]
    return dsmc.Series(seen + rng.normal(0, 0.3, seen.shape), inputs=orders, states=x)


# %% [markdown]
# `states` holds the true positions. They reach the loss, and never the model. Mark any that you do
# not know with NaN.
#
# ## A learnt sensor
#
# The model starts anywhere, and learns how much its wheels slip. Its sensor is a network that
# scores how well a picture fits a position. That score need not be a normalised density, and it has
# no `sample`. The filter then works as usual, but the model cannot simulate or forecast pictures.


# %%
class Match(eqx.Module):
    expected: jax.Array

    def log_prob(self, picture):
        return picture @ self.expected[1:] + self.expected[0]


class Robot(dsmc.AbstractStateSpaceModel):
    network: eqx.nn.MLP
    slip: jax.Array = dsmc.parameter(dsmc.Positive(), default=0.1)

    def state_support(self):
        return dsmc.Circular(4.0)

    def initial(self, ctx):
        return dsmc.Simulator(lambda key: 4 * jr.uniform(key))

    def transition(self, x, ctx):
        return dsmc.Normal(x + ctx.inputs, self.slip)

    def observation(self, x, ctx):
        angles = jnp.pi / 2 * jnp.arange(1, 5) * x
        return Match(self.network(jnp.r_[jnp.cos(angles), jnp.sin(angles)]))


# %% [markdown]
# ## Training
#
# `dsmc.SupervisedLoss` scores the particles at each step by their density at the true position. A
# squared error would be a poor choice here, since the mean of four hypotheses is in none of them.

# %%
start, loss = Robot(eqx.nn.MLP(8, 4, 32, 1, key=jr.key(0))), dsmc.SupervisedLoss(128)
training, held_out = [drive(i) for i in range(200)], [drive(i) for i in range(200, 232)]
options = {"num_steps": 120, "batch_size": 8, "validation": held_out, "validate_every": 40}
result = dsmc.fit(start, training, optax.adam(0.02), likelihood=loss, key=jr.key(1), **options)
print(result.validation_losses_per_time_step.round(2))

# %% [markdown]
# A filter that knows nothing has a loss of log 4 = 1.39 at each step. This one is below 0.
#
# ## Hypotheses die out
#
# Here are the particles on a new drive, each as dark as its weight. Four lines begin. One ends
# whenever it passes the lamp's place in the dark, and the rest end when the lamp is seen.

# %% alt="Four lines of particles, of which three end one by one, leaving the true path"
robot, trip = result.model, drive(1004)
settings = {"num_particles": 512, "key": jr.key(2)}
history = dsmc.smc(robot, **trip.arguments, save_history=True, **settings).history

_, ax = plt.subplots(figsize=(7, 3), layout="constrained")
shade = history.weights / history.weights.max(axis=1, keepdims=True)
ax.scatter(np.indices(shade.shape)[0], history.values % 4, s=8, alpha=shade.ravel() / 4, lw=0)
ax.plot(trip.states, "k+", label="truth")
ax.set(xlabel="step", ylabel="position", yticks=range(5))
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()

# %% [markdown]
# ## Online
#
# On the robot itself, the pictures arrive one at a time:

# %%
online = dsmc.ParticleFilter(robot, num_particles=512)
state = online.init(trip.ys[0], inputs=trip.inputs[0], key=jr.key(3))
for picture, order in zip(trip.ys[1:], trip.inputs[1:], strict=True):
    state = online.step(state, picture, inputs=order)
print(f"estimate {state.particles.mean % 4:.2f}, truth {trip.states[-1]:.2f}")
