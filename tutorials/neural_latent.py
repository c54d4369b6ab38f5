# %% [markdown]
# # A neural latent model
#
# In this lesson you have noisy readings from six sensors, and no equations for the system behind
# them. You train three small networks together: one for the dynamics of a hidden state, a decoder
# from the state to the readings, and an encoder that helps the filter to find the state. Then you
# test the model by forecasting series that it has never seen.
#
# ## The data
#
# We simulate the readings from a Van der Pol oscillator, which has a position and a speed. Each
# sensor reports the tanh of a different mixture of the two, plus noise with a standard deviation of
# 0.15. The networks will see only these readings.

# %% alt="Six noisy sensor readings that oscillate together"
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import optax

import dsmc

sensor_key, data_key, network_key, fit_key, test_key = jr.split(jr.key(0), 5)
sensors = 0.6 * jr.normal(sensor_key, (6, 2))


class Oscillator(dsmc.AbstractStateSpaceModel):
    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, ctx):
        position, speed = x
        speed += 0.35 * (0.5 * (1 - position**2) * speed - position)
        return dsmc.Normal(jnp.stack([position + 0.35 * speed, speed]), 0.05)

    def observation(self, x, ctx):
        return dsmc.Normal(jnp.tanh(sensors @ x), 0.15)


readings = dsmc.simulate(Oscillator(), num_steps=45, num_paths=96, key=data_key).observations
training, held_out = readings[:64, :30], readings[64:]

_, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
ax.plot(training[0], linewidth=1)
ax.set(xlabel="time", ylabel="reading")
plt.show()

# %% [markdown]
# We train on 64 series of 30 steps, and hold out 32 longer series for the test.
#
# ## The model
#
# We assume only that the hidden state $x_t$ has two elements, and changes a little at each step.
# The network $f$ gives that change, and the *decoder* $g$ gives the mean of the six readings:
#
# $$x_0 \sim \mathcal{N}(0, I)$$
#
# $$x_t \mid x_{t-1} \sim \mathcal{N}\left(x_{t-1} + 0.3 f(x_{t-1}), \sigma^2 I\right)$$
#
# $$y_t \mid x_t \sim \mathcal{N}\left(g(x_t), \tau^2 I\right)$$
#
# The factor 0.3 keeps the steps small while $f$ is untrained. A network is a field of the model,
# like any other parameter. The field `jitter` is $\sigma$, and `noise` is $\tau$.


# %%
class Latent(dsmc.AbstractStateSpaceModel):
    dynamics: eqx.nn.MLP
    decoder: eqx.nn.MLP
    jitter: jax.Array = dsmc.parameter(dsmc.Positive(), default=0.5)
    noise: jax.Array = dsmc.parameter(dsmc.Positive(), default=0.5)

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(x + 0.3 * self.dynamics(x), self.jitter)

    def observation(self, x, ctx):
        return dsmc.Normal(self.decoder(x), self.noise)


# %% [markdown]
# ## The encoder
#
# Six readings say a lot about two numbers, so particles that move without seeing them often land in
# the wrong place. The *encoder* is a network that works in the opposite direction to the decoder.
# From the readings $y_t$ it gives a guess $e$ at the state, and a precision $\lambda$ (an inverse
# variance) for each element of that guess.
#
# The dynamics give a second guess, with a mean $m$ and a variance $s^2$. We draw each particle from
# a Gaussian $q$ that combines the two, in proportion to their precisions:
#
# $$q(x_t \mid x_{t-1}, y_t) = \mathcal{N}\left(v (m / s^2 + \lambda e), v\right),
# \qquad v = \frac{1}{1 / s^2 + \lambda}$$
#
# This is a proposal, as in [the lesson on Feynman–Kac models](feynman_kac.py). It needs the model's
# own prediction, so we subclass `dsmc.AbstractProposal`, which receives that as `prior`.


# %%
class Encoder(dsmc.AbstractProposal):
    network: eqx.nn.MLP

    def propose(self, model, prior, x, y, ctx):
        guess, log_precision = jnp.split(self.network(y), 2)
        precision = jnp.exp(log_precision)
        variance = 1 / (1 / prior.scale**2 + precision)
        mean = variance * (prior.loc / prior.scale**2 + precision * guess)
        return dsmc.Normal(mean, jnp.sqrt(variance))


def network(inputs, outputs, key):
    return eqx.nn.MLP(inputs, outputs, width_size=32, depth=1, activation=jnp.tanh, key=key)


keys = jr.split(network_key, 3)
latent = Latent(dynamics=network(2, 2, keys[0]), decoder=network(2, 6, keys[1]))
start = dsmc.Guided(latent, Encoder(network(6, 4, keys[2])))

# %% [markdown]
# ## Train
#
# One call to `dsmc.fit` trains all three networks, and $\sigma$ and $\tau$. Each step filters a
# batch of four series. The loss is the filter's negative log-likelihood, and the encoder needs no
# loss of its own: a better proposal makes the estimate less noisy, which raises its logarithm on
# average.

# %% alt="The training loss falls steeply and then levels off"
schedule = optax.cosine_decay_schedule(0.02, 500)
result = dsmc.fit(
    start,
    [dsmc.Series(ys) for ys in training],
    optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule)),
    num_steps=500,
    num_particles=16,
    batch_size=4,
    key=fit_key,
)
guided = result.model
print(f"learnt sensor noise {guided.model.noise:.3f}")

dsmc.plot.loss(result)
plt.show()

# %% [markdown]
# The learnt noise is close to the true 0.15, so the state explains nearly everything else in the
# readings.
#
# ## What the encoder adds
#
# The encoder changes how the filter samples, and not the model's likelihood. So we can filter the
# held-out series with and without it. `guided.model` is the trained model on its own.

# %%
past, future = held_out[:, :30], held_out[:, 30:]
test_keys = jr.split(test_key, len(held_out))


def filter_past(model, ys, key, num_particles):
    resampler = dsmc.SystematicResampler()
    return dsmc.smc(model, ys, num_particles=num_particles, resampler=resampler, key=key)


scores = {}
for name, model in {"with": guided, "without": guided.model}.items():
    solutions = eqx.filter_vmap(filter_past, in_axes=(None, 0, 0, None))(model, past, test_keys, 16)
    scores[name] = solutions.log_likelihood
    print(f"{name:7} the encoder: mean log-likelihood {scores[name].mean():.1f}")

# %% [markdown]
# Both rows estimate the same log-likelihoods with 16 particles. Such estimates are too low on
# average, so the higher one, with the encoder, is the more accurate.
#
# ## Forecast
#
# A model can predict one step ahead without having learnt the dynamics, just by staying near the
# last reading. A long forecast is a harder test. We filter the first 30 steps of each held-out
# series, and forecast the other 15, which is most of a cycle.


# %% alt="A forecast of one sensor follows the held-out readings through most of a cycle"
def forecast(model, ys, key):
    filter_key, forecast_key = jr.split(key)
    solution = filter_past(model, ys, filter_key, 200)
    return dsmc.forecast(model, solution, num_steps=15, num_paths=200, key=forecast_key), solution


forecasts = [forecast(guided, ys, key) for ys, key in zip(past, test_keys, strict=True)]

paths, solution = forecasts[0]
ax = dsmc.plot.forecast(paths, solution, label="first sensor")
ax.plot(paths.times, future[0, :, 0], "kx")
plt.show()

# %% [markdown]
# The crosses are readings that neither the training nor the filter saw. That is one sensor of one
# series, so we also measure the root-mean-square error over all of them. For comparison, we try two
# forecasts that need no model. Then we count how many readings fall in their 90% interval.

# %%
draws = jnp.stack([paths.observations for paths, _ in forecasts])  # series, path, time, sensor
predictions = {
    "neural model": draws.mean(axis=1),
    "mean of the training data": training.mean(axis=(0, 1)),
    "last reading": past[:, -1:],
}
for name, prediction in predictions.items():
    print(f"{name:25}  error {jnp.sqrt(jnp.mean((prediction - future) ** 2)):.3f}")

low, high = jnp.quantile(draws, jnp.array([0.05, 0.95]), axis=1)
print(f"inside the 90% interval: {jnp.mean((low < future) & (future < high)):.0%}")

# %% [markdown]
# The sensor noise cannot be predicted, so even the true equations could not have an error much
# below 0.15. The neural model comes close to that, and its error is less than a third of either
# simple forecast's. Its intervals also hold about as many readings as they should.
#
# Do not expect the learnt state to be the oscillator's position and speed. A rotated copy of the
# state, with networks to match, would explain the readings equally well.
#
# ## Next
#
# [Neural sequence models](../docs/neural.md) covers ready-made models, other training objectives
# and long records. The [next lesson](twisting.py) builds a proposal that needs no training.
