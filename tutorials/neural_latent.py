"""Learns an oscillator's hidden state, dynamics and sensors from its noisy readings alone."""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import optax

import dsmc

QUICK = "--quick" in sys.argv
sensor_key, data_key, model_key, fit_key, filter_key, forecast_key = jr.split(jr.key(0), 6)

# 1. The data: a noisy Van der Pol oscillator, seen through six sensors that saturate.
SENSORS = 0.6 * jr.normal(sensor_key, (6, 2))


class Oscillator(dsmc.AbstractStateSpaceModel):
    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, ctx):
        position, speed = x
        speed += 0.35 * (0.5 * (1 - position**2) * speed - position)
        return dsmc.Normal(jnp.stack([position + 0.35 * speed, speed]), 0.05)

    def observation(self, x, ctx):
        return dsmc.Normal(jnp.tanh(SENSORS @ x), 0.15)


truth = Oscillator()
data = dsmc.simulate(truth, num_steps=60, num_paths=33, key=data_key)
*training, held_out = data.observations


# 2. The model knows only that the state has two elements. Its step is a network fed with noise,
# which can be sampled but has no density. Diffusion resampling needs none.
class Latent(dsmc.AbstractStateSpaceModel):
    dynamics: eqx.nn.MLP
    decoder: eqx.nn.MLP
    jitter: jax.Array = dsmc.parameter(dsmc.Positive(), default=0.5)
    noise: jax.Array = dsmc.parameter(dsmc.Positive(), default=0.5)

    def initial(self, ctx):
        return dsmc.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, ctx):
        def move(key):
            shaken = x + self.jitter * jr.normal(key, (2,))
            return shaken + 0.3 * self.dynamics(shaken)

        return dsmc.Simulator(move)

    def observation(self, x, ctx):
        return dsmc.Normal(self.decoder(x), self.noise)


first, second = jr.split(model_key)
start = Latent(
    dynamics=eqx.nn.MLP(2, 2, width_size=32, depth=1, activation=jnp.tanh, key=first),
    decoder=eqx.nn.MLP(2, 6, width_size=32, depth=1, activation=jnp.tanh, key=second),
)

# 3. The fit trains both networks and both scales at once, on minibatches of series. There is no
# encoder: the filter infers the state, and its likelihood is the whole loss.
num_steps = 40 if QUICK else 300
schedule = optax.cosine_decay_schedule(0.02, num_steps)
result = dsmc.fit(
    start,
    [dsmc.Series(ys[:30]) for ys in training],
    optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule)),
    num_steps=num_steps,
    num_particles=16 if QUICK else 64,
    batch_size=1 if QUICK else 4,
    key=fit_key,
)
model = result.model

# 4. The check: filter the first half of a series that the fit never saw, and forecast the rest.
options = {"num_particles": 2000, "resampler": dsmc.SystematicResampler(), "key": filter_key}
solution = dsmc.smc(model, held_out[:30], **options)
future = dsmc.forecast(model, solution, num_steps=30, num_paths=1000, key=forecast_key)
error = jnp.sqrt(jnp.mean((future.observations.mean(axis=0) - held_out[30:]) ** 2))
print(f"sensor noise {model.noise:.3f}, against 0.15")
print(f"forecast error {error:.3f}, against {held_out[30:].std():.3f} for a constant")

figure, axes = plt.subplot_mosaic("ab;cc", figsize=(7, 5), layout="constrained")
dsmc.plot.loss(result, ax=axes["a"])
axes["b"].plot(*solution.mean.T, ".-", label="filtered")
axes["b"].plot(*future.states.mean(axis=0).T, ".-", label="forecast")
axes["b"].set(xlabel="learnt state 0", ylabel="learnt state 1")
axes["b"].spines[["top", "right"]].set_visible(False)
axes["b"].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
dsmc.plot.forecast(future, solution, label="sensor 0", ax=axes["c"])
axes["c"].plot(future.times, held_out[30:, 0], "x", color="black", markersize=4)
figure.savefig("neural_latent.png")
