# %% [markdown]
# # Twisting
#
# The proposals in the earlier lessons look at one observation. *Twisting* steers each particle by
# all the observations that are still to come. In this lesson one wrapper makes a likelihood and its
# gradient far less noisy, and you then fit a model with only 16 particles.
#
# ## The model
#
# We count events, such as sightings of an animal, in each of 200 weeks. The logarithm of their rate
# wanders around a mean $\mu$:
#
# $$x_0 \sim \mathcal{N}(0, 1)$$
#
# $$x_t \mid x_{t-1} \sim \mathcal{N}(\rho \, x_{t-1}, \sigma^2)$$
#
# $$y_t \mid x_t \sim \mathrm{Poisson}\left(e^{\mu + x_t}\right)$$
#
# We fix $\mu = 2$, and simulate data with the persistence $\rho = 0.9$ and the step size
# $\sigma = 0.5$. The counts are not Gaussian, so no Kalman filter applies.

# %% alt="Weekly counts, which are mostly small and have a few large bursts"
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import optax

import dsmc


class Sightings(dsmc.AbstractStateSpaceModel):
    persistence: jax.Array = dsmc.parameter(dsmc.Interval(-1, 1))
    step: jax.Array = dsmc.parameter(dsmc.Positive())

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(self.persistence * x, self.step)

    def observation(self, x, ctx):
        return dsmc.Poisson(log_rate=2 + x)


data_key, filter_key, fit_key = jr.split(jr.key(0), 3)
truth = Sightings(persistence=0.9, step=0.5)
ys = dsmc.simulate(truth, num_steps=200, key=data_key).observations

_, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
ax.plot(ys, ".-", linewidth=0.5)
ax.set(xlabel="week", ylabel="count")
plt.show()

# %% [markdown]
# ## The idea
#
# Write $f$ for the transition density, and $g$ for the observation density. Suppose that we knew
# how well each state explains the present observation and all the later ones:
#
# $$\psi_t(x_t) = p(y_t, y_{t+1}, \ldots \mid x_t)$$
#
# We could then use it to tilt, or *twist*, each move towards the states that will do well:
#
# $$M_t(x_t \mid x_{t-1}) = \frac{f(x_t \mid x_{t-1}) \, \psi_t(x_t)}{c_t(x_{t-1})}$$
#
# Here $c_t$ is the integral of the numerator over $x_t$. These potentials make up for the tilt:
#
# $$G_t(x_t) = \frac{g(y_t \mid x_t) \, c_{t+1}(x_t)}{\psi_t(x_t)}$$
#
# The first potential also has the factor $c_0$, and the last has no $c_{t+1}$. With any positive
# functions $\psi_t$, this [Feynman–Kac model](feynman_kac.py) has the same likelihood as the
# original. With the ideal ones above, every particle gets the same weight, and the estimate has no
# noise at all.
#
# The ideal $\psi_t$ is as hard to compute as the likelihood itself. `dsmc.Twisted` approximates it
# by a Gaussian function, which it finds from the model and the data. An imperfect approximation
# leaves some noise, but the estimate of the likelihood stays unbiased.
#
# ## Compare the noise
#
# We run the plain filter and the twisted one 100 times each, with 16 particles, and record the
# log-likelihood and its gradient. `dsmc.StopGradientResampler` suits a twisted filter, because it
# is cheap, and nearly equal weights remove most of its usual noise.

# %%
options = {"num_particles": 16, "resampler": dsmc.StopGradientResampler()}


@eqx.filter_jit
@eqx.filter_value_and_grad
def estimate(model, twist, key):
    model = dsmc.Twisted(model) if twist else model
    return dsmc.smc(model, ys, key=key, **options).log_likelihood


def repeat(twist):
    runs = [estimate(truth, twist, key) for key in jr.split(filter_key, 100)]
    return jnp.array([[value, slope.persistence, slope.step] for value, slope in runs])


runs = {"plain": repeat(twist=False), "twisted": repeat(twist=True)}

# %% [markdown]
# The state is a single number, so we can also get an almost exact answer without particles. We
# restrict the state to a fine grid, and carry the probability of each grid point through the
# series. This check would be too expensive with more than two or three dimensions.


# %%
@jax.jit
@jax.value_and_grad
def on_grid(model):
    grid, spacing = jnp.linspace(-6, 6, 400, retstep=True)
    moves = spacing * jax.scipy.stats.norm.pdf(grid, model.persistence * grid[:, None], model.step)

    def update(predicted, y):
        joint = predicted * jax.scipy.stats.poisson.pmf(y, jnp.exp(2 + grid))
        return joint / joint.sum() @ moves, jnp.log(joint.sum())

    return jax.lax.scan(update, spacing * jax.scipy.stats.norm.pdf(grid), ys)[1].sum()


value, slope = on_grid(truth)
exact = [value, slope.persistence, slope.step]

# %% [markdown]
# The table gives the mean and standard deviation of the 100 runs, beside the grid's answer.

# %% alt="The twisted estimates cluster at the exact values, and the plain ones are widely spread"
_, axes = plt.subplots(1, 3, figsize=(7, 2.4), sharey=True, layout="constrained")
print(f"{'':15}{'grid':>8}{'plain':>19}{'twisted':>19}")
for i, label in enumerate(["log-likelihood", "derivative in ρ", "derivative in σ"]):
    columns = [f"{found[:, i].mean():.1f} ± {found[:, i].std():.2f}" for found in runs.values()]
    print(f"{label:15}{exact[i]:8.1f}{columns[0]:>19}{columns[1]:>19}")
    for name, found in runs.items():
        axes[i].plot(found[:, i], [name] * 100, "|", markersize=20, alpha=0.5)
    axes[i].axvline(exact[i], color="black", linestyle="--", linewidth=1)
    axes[i].set(xlabel=label, ymargin=0.6)
plt.show()

# %% [markdown]
# With so few particles, the plain filter's log-likelihood is far too low, and its gradient is
# mostly noise. The twisted filter agrees with the grid, and all three of its standard deviations
# are more than 20 times smaller.
#
# ## Fit
#
# Pass the wrapped model to `dsmc.fit` as you would pass the model itself. The result is wrapped in
# the same way, and your own model is in its field `model`.

# %%
start = Sightings(persistence=0.5, step=1.0)
optimiser = optax.adam(optax.cosine_decay_schedule(0.2, 100), b2=0.9)
result = dsmc.fit(dsmc.Twisted(start), ys, optimiser, num_steps=100, key=fit_key, **options)
fitted = result.model.model

for name, model in {"start": start, "fitted": fitted, "truth": truth}.items():
    score = on_grid(model)[0]
    print(f"{name:6}  ρ {model.persistence:.3f}  σ {model.step:.3f}  log-likelihood {score:.2f}")

# %% [markdown]
# The fit is close to the values that made the data. By the grid's calculation it even scores a
# little higher than they do, as a maximum-likelihood estimate should.
#
# ## When to twist
#
# The transition must be Gaussian, though its mean can be any function of the state. One Gaussian
# can cover only one mode, so twisting does not help if the data leave the state with several
# plausible paths. dsmc tests for that, and then warns you and moves the particles as the plain
# filter does.
#
# A twisted filter also takes longer to compile, and to run, than a plain one with the same number
# of particles. It pays when the plain filter is noisy, or when you will run it many times. A fit
# that names no resampler moves to it by itself if the plain filter is too noisy.
# [Choosing a filter](../docs/choosing-a-filter.md#twisted) has the details.
#
# The [next lesson](flu.py) has a model that cannot be twisted, because its state is made of counts.
