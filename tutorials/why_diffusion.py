# %% [markdown]
# # Why resampling has no gradient
#
# If you apply `jax.grad` to an ordinary particle filter, you get a number and no error message, but
# the number is wrong. This lesson shows why, first on one resampling step and then on a whole
# filter. It also shows how diffusion resampling repairs the gradient.
#
# ## One resampling step
#
# Take $N$ fixed particles $x_1, \ldots, x_N$, with weights that depend on a parameter $\theta$:
#
# $$w_i(\theta) = \frac{\exp(\theta x_i)}{\sum_j \exp(\theta x_j)}$$
#
# Raising $\theta$ shifts weight to the particles on the right. Resampling replaces these weighted
# particles by $N$ equally weighted ones that represent the same distribution, so the new particles
# should shift to the right too.

# %%
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt

import dsmc

cloud_key, resample_key, data_key, filter_key = jr.split(jr.key(0), 4)
resamplers = {"systematic": dsmc.SystematicResampler(), "diffusion": dsmc.DiffusionResampler()}


def weighted(theta, x):
    return dsmc.Particles(x, jax.nn.log_softmax(theta * x))


@eqx.filter_jit
def resample(theta, x, resampler):
    return resampler(weighted(theta, x), key=resample_key).values


# %% [markdown]
# We resample eight particles at many values of $\theta$, always with the same random key, and draw
# a line for each new particle. Systematic resampling is the usual choice in a classical filter.

# %% alt="Systematic resampling gives staircases, and diffusion resampling gives smooth curves"
few, thetas = jnp.linspace(-2, 2, 8), jnp.linspace(-1, 1, 400)

_, axes = plt.subplots(1, 2, figsize=(7, 3), sharey=True, layout="constrained")
for ax, (name, resampler) in zip(axes, resamplers.items(), strict=True):
    positions = jax.vmap(resample, (0, None, None))(thetas, few, resampler)
    ax.plot(thetas, positions, color="C0", linewidth=1)
    ax.set(title=name, xlabel="θ")
axes[0].set_ylabel("new particles")
plt.show()

# %% [markdown]
# Systematic resampling makes each new particle a *copy* of an old one. A small change in $\theta$
# usually changes nothing, and occasionally makes a particle jump to a different ancestor. All of
# the movement is in those jumps. Automatic differentiation sees only the flat parts between them,
# so it reports a derivative of zero. Under diffusion resampling, the particles move smoothly, and
# they are not confined to the old positions.
#
# We can put a number on this. The derivative of the weighted mean is the weighted variance:
#
# $$\frac{d}{d\theta} \sum_i w_i x_i = \sum_i w_i x_i^2 - \left(\sum_i w_i x_i\right)^2$$
#
# The mean of the resampled particles should have about the same derivative.

# %%
many = jr.normal(cloud_key, (256,))
slope_of_mean = jax.grad(lambda theta, resampler: resample(theta, many, resampler).mean())
slopes = {name: slope_of_mean(jnp.array(0.5), resampler) for name, resampler in resamplers.items()}

for name, slope in {"exact": weighted(0.5, many).variance, **slopes}.items():
    print(f"{name:10}  {slope:.3f}")

# %% [markdown]
# ## What diffusion does
#
# Diffusion resampling (Andersson and Zhao, 2025) moves random points instead of copying particles.
# Suppose that the particles have been scaled to have mean 0 and variance 1. Shrink each by a factor
# $\alpha$, and add Gaussian noise of variance $\sigma^2 = 1 - \alpha^2$. The result has the density
#
# $$p_\sigma(u) = \sum_i w_i \, \mathcal{N}(u; \alpha x_i, \sigma^2)$$
#
# At $\sigma = 1$ this is a standard Gaussian, which is easy to sample. As $\sigma$ falls to 0, it
# becomes the weighted particles. A differential equation carries samples from the first
# distribution towards the second. In a time $s$ for which $\alpha$ grows as $e^s$, it is
#
# $$\frac{du}{ds} = u + \nabla \log p_\sigma(u)$$
#
# A diffusion model for images must learn $\nabla \log p_\sigma$, which is called the *score*. Here
# $p_\sigma$ is a known mixture of Gaussians, so there is nothing to train. The score is a smooth
# function of the weights and the positions, and so is the solution of the equation.
#
# The argument `bandwidth` is the value of $\sigma$ at which the solver stops. To watch the process,
# we stop it at three points, on particles that form two clusters with unequal weights.

# %% alt="One broad histogram separates into two clusters as the bandwidth falls"
clusters = weighted(0.3, 0.3 * many + jnp.tile(jnp.array([-2.0, 2.0]), 128))
style = {"bins": 40, "range": (-5, 5), "density": True}

_, axes = plt.subplots(1, 3, figsize=(7, 2.4), sharey=True, layout="constrained")
for ax, bandwidth in zip(axes, [0.95, 0.5, 0.1], strict=True):
    new = eqx.filter_jit(dsmc.DiffusionResampler(bandwidth=bandwidth))(clusters, key=resample_key)
    ax.hist(new.values, **style)
    ax.hist(clusters.values, weights=clusters.weights, histtype="step", color="black", **style)
    ax.set(title=f"σ = {bandwidth}", xlabel="x")
plt.show()

# %% [markdown]
# The outline shows the weighted particles, and the filled bars show the new ones. They begin as one
# broad Gaussian, and end with the right share in each cluster.
#
# If $\sigma$ went all the way to 0, the new particles would be copies again, and the staircases
# would return. So the resampler stops a little early, at a bandwidth that it chooses from the
# number of particles and their weights. The price of a useful derivative is this blur.
#
# ## A whole filter
#
# Now take a model with 100 observations, in which $\theta$ says how much of the state persists from
# one step to the next:
#
# $$x_0 \sim \mathcal{N}(0, 1)$$
#
# $$x_t \mid x_{t-1} \sim \mathcal{N}(\theta x_{t-1}, 0.5^2)$$
#
# $$y_t \mid x_t \sim \mathcal{N}(x_t, 1)$$
#
# We simulate the data with $\theta = 0.9$. The model is linear and Gaussian, so
# `dsmc.kalman_filter` gives the exact log-likelihood to compare with.


# %%
class Autoregression(dsmc.AbstractStateSpaceModel):
    theta: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(self.theta * x, 0.5)

    def observation(self, x, ctx):
        return dsmc.Normal(x, 1.0)


ys = dsmc.simulate(Autoregression(0.9), num_steps=100, key=data_key).observations


@jax.jit
@jax.value_and_grad
def exact(theta):
    return dsmc.kalman_filter(Autoregression(theta), ys).log_likelihood


@eqx.filter_jit
@jax.value_and_grad
def estimate(theta, resampler, key):
    model = Autoregression(theta)
    return dsmc.smc(model, ys, num_particles=128, resampler=resampler, key=key).log_likelihood


# %% [markdown]
# As before, we hold the key fixed and vary $\theta$.

# %% alt="The systematic estimate is jagged, and the diffusion estimate is a smooth curve"
thetas = jnp.linspace(0.4, 0.95, 60)

_, ax = plt.subplots(figsize=(7, 3), layout="constrained")
for name, resampler in resamplers.items():
    ax.plot(thetas, [estimate(theta, resampler, filter_key)[0] for theta in thetas], label=name)
ax.plot(thetas, [exact(theta)[0] for theta in thetas], "k--", label="exact")
ax.set(xlabel="θ", ylabel="log-likelihood")
ax.legend()
plt.show()

# %% [markdown]
# This short, noisy series happens to favour a lower $\theta$ than the one that made it. Both
# estimates follow the exact curve, up to Monte Carlo error. But the systematic one is jagged, and
# `jax.grad` returns the slope between its jumps, which is not the slope of the overall trend.
#
# Averaging does not remove that error. Here are the mean and standard deviation of the gradient at
# $\theta = 0.7$, over 100 keys. We add a third method, `dsmc.StopGradientResampler`, which copies
# particles but corrects the gradient by a term for the probability of each choice of ancestor.

# %%
resamplers["stop-gradient"] = dsmc.StopGradientResampler()
theta, keys, gradients = jnp.array(0.7), jr.split(filter_key, 100), {}

print(f"{'exact':13}  mean {exact(theta)[1]:5.1f}")
for name, resampler in resamplers.items():
    found = gradients[name] = jnp.array([estimate(theta, resampler, key)[1] for key in keys])
    print(f"{name:13}  mean {found.mean():5.1f}  standard deviation {found.std():4.1f}")

# %% [markdown]
# The systematic gradient is more than twice the exact one. It is not zero, because $\theta$ also
# moves the particles through the transition, and that part is differentiated correctly. What is
# missing is the effect of $\theta$ on which particles survive.
#
# The other two are close to the exact gradient on average. With the same number of particles, the
# diffusion gradient has less than half the standard deviation of the stop-gradient one.
#
# ## What to use
#
# Diffusion resampling has costs. Its time grows with the square of the number of particles, unless
# it works on them in blocks. Its blur biases the likelihood, by little on this model but by many
# nats if it hides narrow modes. So the default is `dsmc.ProjectedResampler`, which copies
# particles and also has a steady gradient. Use diffusion for its smooth curve, which L-BFGS and
# NUTS need. [Choosing a gradient](../docs/gradients.md) says more, and
# [Diffusion resampling](../docs/diffusion.md) gives the method in full.
#
# The [next lesson](feynman_kac.py) turns to the other half of the filter: how particles are moved
# and weighted.
