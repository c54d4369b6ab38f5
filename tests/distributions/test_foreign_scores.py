"""Users' and NumPyro's distributions get a gradient that follows from how they draw."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy import stats
from scipy import special
from scipy.stats import multivariate_normal

import dsmc
from dsmc._distributions import trees
from dsmc._distributions.score import draw_with_score

from ..helpers import assert_mean_is

pytestmark = pytest.mark.lenient


class Births(eqx.Module):
    x: jax.Array
    rate: jax.Array

    def sample(self, key):
        return self.x + jr.poisson(key, self.rate * self.x)

    def log_prob(self, new):
        return stats.poisson.logpmf(new - self.x, self.rate * self.x)


class Trials:
    """Not a PyTree, and its sampler is a loop that returns floats."""

    def __init__(self, start, p):
        self.start, self.p = start, p

    def sample(self, key):
        add = lambda total, key: (total + jr.bernoulli(key, self.p), None)
        return jax.lax.scan(add, self.start + 0.0, jr.split(key, 3))[0]

    def log_prob(self, x):
        k = x - self.start
        return k * jnp.log(self.p) + (3 - k) * jnp.log1p(-self.p)


class Jump(eqx.Module):
    """`x` both moves the draw, and decides whether it jumps."""

    x: jax.Array

    def sample(self, key):
        choice, noise = jr.split(key)
        return self.x + 2 * (jr.uniform(choice) < self.x) + jr.normal(noise)

    def log_prob(self, new):
        stay, jump = (stats.norm.pdf(new, self.x + size) for size in (0, 2))
        return jnp.log((1 - self.x) * stay + self.x * jump)


class Cached(eqx.Module):
    """Its density reads a field that its sampler does not, and its quantile has branches."""

    scale: jax.Array
    log_scale: jax.Array

    def sample(self, key):
        return self.scale * jax.scipy.special.ndtri(jr.uniform(key, minval=1e-6))

    def log_prob(self, x):
        return -((x / self.scale) ** 2) / 2 - self.log_scale


def mixture(p, parts):
    return dist.MixtureSameFamily(dist.Categorical(jnp.stack([p, 1 - p])), parts)


normals = lambda t: mixture(t, dist.Normal(jnp.stack([3 + t, 0]), 0.5))
cosine = lambda k: special.i1(k) / special.i0(k)
same = lambda x: x

# A distribution of t, a function of its draw, and that function's mean.
CASES = {
    "births": (lambda t: Births(2 + t, t), same, lambda t: (2 + t) * (1 + t)),
    "loop": (lambda t: Trials(t, t), same, lambda t: 4 * t),
    "jump": (Jump, same, lambda t: 3 * t),
    "cached": (lambda t: Cached(t, jnp.log(t)), jnp.square, lambda t: t**2),
    "mixture": (normals, same, lambda t: t * (3 + t)),
    "expanded": (lambda t: normals(t).expand([1]).to_event(1), same, lambda t: t * (3 + t)),
    "transformed": (
        lambda t: dist.TransformedDistribution(normals(t), dist.transforms.AffineTransform(0, t)),
        same,
        lambda t: t**2 * (3 + t),
    ),
    "of counts": (
        lambda t: mixture(t, dist.Poisson(jnp.stack([t, 2.0]))),
        same,
        lambda t: t**2 + 2 * (1 - t),
    ),
    "von Mises": (lambda t: dist.VonMises(0.0, 4 * t), jnp.cos, lambda t: cosine(4 * t)),
    "inflated": (lambda t: dist.ZeroInflatedPoisson(t, 2.0), same, lambda t: 2 * (1 - t)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_derivative_of_a_mean_is_right(name):
    make, function, mean = CASES[name]

    def weighted(t, key):
        x, score = draw_with_score(make(t), key)
        return function(1.0 * x).sum() * (1 if score is None else jnp.exp(score))

    keys = jr.split(jr.key(0), 20_000)
    slopes = jax.jit(jax.vmap(jax.grad(weighted), (None, 0)))(0.4, keys)
    exact = (mean(0.401) - mean(0.399)) / 0.002
    assert_mean_is(slopes, exact)
    assert np.std(slopes) / len(keys) ** 0.5 < abs(exact) / 20


def test_a_smooth_draw_has_no_score_term():
    for smooth in dist.Gamma(2.0, 1.0), dist.Beta(2.0, 1.0), dist.TruncatedNormal(low=0.0):
        traced = lambda x: draw_with_score(x, jr.key(0))[1]
        assert jax.eval_shape(traced, smooth) is None


@pytest.mark.parametrize("resampler", [dsmc.StopGradientResampler(), dsmc.ProjectedResampler()])
def test_a_count_held_as_a_float_keeps_its_score_in_a_filter(resampler):
    class Model(dsmc.AbstractStateSpaceModel):
        p: jax.Array

        def initial(self, ctx):
            return dsmc.PointMass(0.0)

        def transition(self, x, ctx):
            return Trials(x, self.p)

        def observation(self, x, ctx):
            return dsmc.Normal(x, 0.05)

    options = {"num_particles": 200, "resampler": resampler, "key": jr.key(0)}
    run = lambda p: dsmc.smc(Model(p), 2.0 * np.arange(4), **options).log_likelihood
    # Every survivor had two successes and one failure, three times over.
    assert jax.grad(run)(0.5) == pytest.approx(3 * (2 / 0.5 - 1 / 0.5), rel=1e-3)


def test_a_draw_by_density_keeps_the_derivative_of_an_element_with_no_noise():
    def weighted(t, key):
        x, score = draw_with_score(dsmc.Normal(t**2, t * jnp.array([0.0, 1.0])), key, True)
        return x**2 * jnp.exp(score)

    slopes = jax.jit(jax.vmap(jax.jacrev(weighted), (None, 0)))(0.5, jr.split(jr.key(0), 20_000))
    assert_mean_is(slopes, [4 * 0.5**3, 4 * 0.5**3 + 2 * 0.5])


FACTOR = np.array([[1.0], [0.5], [-2.0]])
COVARIANCE = FACTOR @ FACTOR.T + np.eye(3)


@pytest.mark.parametrize(
    ("make", "covariance"),
    [
        (lambda loc: dist.MultivariateNormal(loc, COVARIANCE), COVARIANCE),
        (lambda loc: dist.LowRankMultivariateNormal(loc, FACTOR, np.ones(3)), COVARIANCE),
        (lambda loc: dist.Normal(loc, 2.0).to_event(2), 4 * np.eye(3)),
    ],
)
def test_missing_elements_leave_a_joint_gaussian_exactly(make, covariance):
    y = jnp.array([[0.3, np.nan, 1.0], [np.nan] * 3])
    density = lambda loc: trees.log_density_present(make(jnp.full((2, 3), loc)), y, "observation")
    value, slope = jax.jit(jax.value_and_grad(density))(0.5)
    exact = lambda loc: multivariate_normal([loc] * 2, covariance[::2, ::2]).logpdf(y[0, ::2])
    np.testing.assert_allclose([value, slope], [exact(0.5), exact(1.0) - exact(0.0)], rtol=1e-5)


@pytest.mark.parametrize("concentration", [1e30, 1e38, np.finfo("float32").max])
def test_a_huge_concentration_gives_a_draw(concentration):
    r, keys = jnp.float32(concentration), jr.split(jr.key(0), 2000)
    assert_mean_is(jax.vmap(dsmc.NegativeBinomial(5.0, r).sample)(keys), 5.0)
