"""A gradient that crosses a jump is right or is refused, and a kink is no jump."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import dsmc
from dsmc._distributions.jumps import Flow, find_jumps, merged

from ..helpers import assert_mean_is, over_keys

pytestmark = pytest.mark.lenient
KEY, CONSISTENT = jr.key(0), dsmc.StopGradientResampler()
YS = np.array([0.7, 1.1, 0.4, np.nan, 0.9, 1.2])


class Chain(dsmc.AbstractStateSpaceModel):
    """`move` and `see` are functions of the parameter and the state."""

    theta: jax.Array
    move: Callable = lambda t, x: dsmc.Normal(x + t, 0.3)
    see: Callable = lambda t, x: dsmc.Normal(x, 0.4)
    shape: tuple = eqx.field(default=(), static=True)

    def initial(self, ctx):
        return dsmc.Normal(jnp.full(self.shape, 0.5), 0.3)

    def transition(self, x, ctx):
        return self.move(self.theta, x)

    def observation(self, x, ctx):
        return self.see(self.theta, x)


def likelihood(build, n=8, **options):
    run = lambda t, key=KEY: dsmc.smc(build(t), YS, num_particles=n, key=key, **options)
    return lambda *arguments: run(*arguments).log_likelihood


def exact_slope(mean, seen, theta=0.3, scale=0.3):
    """By quadrature, on cells whose edges include every jump."""
    grid = np.arange(-2.5, 4, 0.01) + 0.005

    def total(t):
        p, kernel = (
            stats.norm.pdf(grid, 0.5, 0.3),
            stats.norm.pdf(grid, mean(t, grid)[:, None], scale),
        )
        for i, y in enumerate(YS):
            p = (p @ kernel / 100 if i else p) * (1 if np.isnan(y) else seen(y, grid))
        return np.log(p.sum())

    return (total(theta + 1e-4) - total(theta - 1e-4)) / 2e-4


emptied = lambda t, x: x * (x <= 1) + t
tank = lambda t: Chain(t, lambda t, x: dsmc.Normal(emptied(t, x), 0.3))
gaussian = lambda y, x: stats.norm.pdf(y, x, 0.4)


class Stepped(Chain):
    def transition(self, x, ctx):
        step = lambda x, ctx: dsmc.Normal(emptied(self.theta, x), 0.3)
        return dsmc.Substeps(step, x, ctx, max_step_size=1.0, max_substeps=1)


slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("build", "resampler"),
    [
        (tank, None),
        slow(tank, CONSISTENT),
        slow(Stepped, CONSISTENT),
        slow(lambda t: dsmc.Guided(tank(t), dsmc.OptimalGaussianProposal()), CONSISTENT),
        slow(lambda t: Chain(t, lambda t, x: dist.Normal(emptied(t, x), 0.3)), CONSISTENT),
    ],
)
def test_the_gradient_across_a_threshold_is_a_quadratures(build, resampler):
    slope = jax.grad(likelihood(build, 2048, resampler=resampler))
    found, exact = over_keys(lambda key: slope(0.3, key), 32), exact_slope(emptied, gaussian)
    assert_mean_is(found, exact)
    assert found.std() < 0.5


@pytest.mark.slow
def test_the_gradient_under_bounded_noise_is_a_quadratures():
    gauge = lambda t: Chain(t, see=lambda t, x: dist.Uniform(x - 0.5, x + 0.5))
    slope = jax.grad(likelihood(gauge, 2048))
    exact = exact_slope(lambda t, x: x + t, lambda y, x: abs(y - x) < 0.5)
    assert_mean_is(over_keys(lambda key: slope(0.3, key), 32), exact)
    assert abs(exact) > 5


def simulated(f):
    """With no density to fall back on, the gradient is refused just if `f` is taken to jump."""
    move = lambda t, x: dsmc.Simulator(lambda key: f(t, x + jr.normal(key, (2,))) + t)
    return lambda t: Chain(t, move, lambda t, x: dsmc.Normal(x.sum(), 1.0), (2,))


def traces(build, resampler=CONSISTENT):
    return jax.eval_shape(jax.grad(likelihood(build, resampler=resampler, throw=False)), 0.3)


norm, where, knots = jnp.linalg.norm, jnp.where, jnp.array([0.0, 1.0, 3.0])
KINKS = {
    "activations": lambda t, x: jax.nn.leaky_relu(jax.nn.elu(jax.nn.softplus(jax.nn.relu(x)) - t)),
    "clipped": lambda t, x: where(x > t, t, where(x < -t, -t, x)) + jnp.clip(abs(x), 0, t),
    "masked": lambda t, x: (x - t) * (x > t) + jnp.sign(x) * jnp.maximum(abs(x) - t, 0),
    "Huber": lambda t, x: where(abs(x) < t, x**2 / 2, t * (abs(x) - t / 2)),
    "speed limit": lambda t, x: where(norm(x) > t, x * t / norm(x), x),
    "guards": lambda t, x: (
        where(x > 0, jnp.log(where(x > 0, x, 1)), 0)
        + where(x.sum() > 1e-6, x / x.sum(), 0)
        + where((x < 0).any(), jnp.nan, x)
    ),
    "branch": lambda t, x: jax.lax.cond(x[0] > 1, lambda: x * x[0], lambda: x),
    "library": lambda t, x: (
        jnp.interp(x, knots, knots**2)
        + jnp.linalg.solve(jnp.outer(x, x), jnp.sort(x))
        + jax.scipy.special.ndtr(x)
    ),
    "angle": lambda t, x: (x + jnp.pi) % (2 * jnp.pi) - jnp.pi,
    "truncated": lambda t, x: (
        jax.scipy.stats.truncnorm.logpdf(t, -x, 9 - x, x)
        + dist.TruncatedNormal(x, t, low=0.0).log_prob(1.0)
    ),
    "certain": lambda t, x: where(t > 0, x, 0),
    "straight through": lambda t, x: x + jax.lax.stop_gradient(jnp.round(x) - x),
}
JUMPS = {
    "far threshold": lambda t, x: where(x > 1e6, 0, x),
    "narrow window": lambda t, x: where(abs(x - 70) < 0.01, 0, x),
    "box": lambda t, x: x * ((x[0] > 20) & (x[0] < 21) & (x[1] > 50) & (x[1] < 51)),
    "sign": lambda t, x: x - 0.1 * jnp.sign(x),
    "floor": lambda t, x: jnp.floor(x),
    "remainder": lambda t, x: x % 3,
    "lookup": lambda t, x: knots[x.astype(int)],
    "bins": lambda t, x: knots[jnp.searchsorted(knots, x)],
    "winner": lambda t, x: x * jax.nn.one_hot(jnp.argmax(x), 2),
    "neighbours": lambda t, x: (abs(x[:, None] - x[None]) < 1) @ x,
    "branch": lambda t, x: jax.lax.cond(x[0] > 1, lambda: 2 * x, lambda: x),
    "loop": lambda t, x: jax.lax.fori_loop(0, 3, lambda _, x: where(x > 1, 0, x + t), x),
}


def places(f):
    """Where `f(t, x, key)` jumps, over particles as in a filter."""
    arguments = jnp.float32(0.3), jnp.zeros((3, 2)), jr.split(KEY, 3)
    program = jax.make_jaxpr(jax.vmap(f, (None, 0, 0)))(*arguments)
    t, x, key = (frozenset([name]) for name in ("t", "x", "key"))
    inputs = [Flow()] * len(program.consts) + [Flow(t), Flow(x, x), Flow(noise=key)]
    return {jump.place.split(":")[0] for jump in merged(find_jumps(program, inputs)).jumps}


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_is_no_jump(name):
    assert not places(lambda t, x, key: KINKS[name](t, x))


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_found_with_its_place(name):
    assert places(lambda t, x, key: JUMPS[name](t, x)) == {"test_jumps.py"}


def test_a_simulator_is_refused_a_jump_but_not_a_kink():
    assert traces(simulated(KINKS["clipped"])).shape == ()
    with pytest.raises(TypeError, match=r"jumps at test_jumps\.py:\d+"):
        traces(simulated(JUMPS["sign"]))


COINS = {
    "JAX": lambda t, key: jr.bernoulli(key, t),
    "by hand": lambda t, key: jr.uniform(key) < t,
    "choice": lambda t, key: jr.categorical(key, jnp.stack([t, 0])),
    "binomial": lambda t, key: jr.binomial(key, 5, t),
    "dsmc": lambda t, key: dsmc.Poisson(t).sample(key),
    "NumPyro": lambda t, key: dist.Binomial(5, t).sample(key),
}


@pytest.mark.parametrize("name", COINS)
def test_a_coin_jumps_with_its_chance(name):
    assert places(lambda t, x, key: x + COINS[name](t, key))
    assert not places(lambda t, x, key: x + t * COINS[name](0.5, key))


def test_a_simulators_coin_is_refused_only_if_its_chance_is_differentiated():
    tossed = lambda chance, x: dsmc.Simulator(lambda key: x + jr.bernoulli(key, chance))
    with pytest.raises(TypeError, match="returns_log_prob"):
        traces(lambda t: Chain(t, tossed))
    assert traces(lambda t: Chain(t, lambda t, x: tossed(0.5, x + t))).shape == ()


@pytest.mark.slow
def test_a_parameter_that_places_an_edge_is_refused_but_its_value_is_not():
    gauge = lambda t: Chain(jnp.zeros(()), see=lambda _, x: dist.Uniform(x - t, x + t))
    mark = lambda t: Chain(t, lambda t, x: dsmc.Normal(jnp.where(x > t, 0, x), 0.3))
    for build in gauge, mark, lambda t: dsmc.Marginal(mark(t)):
        with pytest.raises(TypeError, match="edge of a support"):
            traces(build)
    wide = jax.jit(likelihood(gauge, resampler=CONSISTENT))(50.0)
    assert wide == pytest.approx(-5 * np.log(100))


def test_a_resampler_that_moves_particles_is_refused_a_threshold():
    with pytest.raises(TypeError, match="`DiffusionResampler` passes the derivative"):
        traces(tank, dsmc.DiffusionResampler())


@pytest.mark.slow
def test_an_online_step_is_refused_too():
    def step(t):
        build = lambda t: dsmc.ParticleFilter(simulated(JUMPS["sign"])(t), num_particles=8)
        return build(t).step(build(0.3).init(0.0, key=KEY), 1.0).log_likelihood

    with pytest.raises(TypeError, match="jumps at"):
        jax.eval_shape(jax.grad(step), 0.3)


class Broken(eqx.Module):
    rate: jax.Array

    def sample(self, key):
        return 1.0 * jr.poisson(key, self.rate)

    def log_prob(self, x):
        return self.rat * x


def test_an_error_in_a_discrete_draws_log_prob_is_raised():
    with pytest.raises(AttributeError, match="rat"):
        jax.eval_shape(likelihood(lambda t: Chain(t, lambda t, x: Broken(t))), 0.3)


@pytest.mark.slow
def test_a_discrete_proposal_has_the_gradient_of_the_mean_log_likelihood():
    class Coin(Chain):
        def initial(self, ctx):
            return dsmc.Bernoulli(0.3)

        def transition(self, x, ctx):
            return dsmc.Bernoulli(0.3)

    class Guess(dsmc.AbstractProposal):
        chance: jax.Array

        def initial(self, y, ctx):
            return dsmc.Bernoulli(self.chance)

        def transition(self, x, y, ctx):
            return dsmc.Bernoulli(self.chance)

    def exact(q, n=4):
        """The steps are independent, and each depends only on how many particles drew a 1."""
        ones, ys = np.arange(n + 1), YS[~np.isnan(YS), None]
        total = ones * 0.3 / q * gaussian(ys, 1) + (n - ones) * 0.7 / (1 - q) * gaussian(ys, 0)
        return np.sum(np.log(total / n) @ stats.binom.pmf(ones, n, q))

    build = lambda q: dsmc.Guided(Coin(jnp.zeros(())), Guess(q))
    slope = jax.grad(likelihood(build, 4, resampler=CONSISTENT))
    found = over_keys(lambda key: slope(0.3, key), 20_000)
    assert_mean_is(found, expected := (exact(0.301) - exact(0.299)) / 0.002)
    assert found.std() / len(found) ** 0.5 < expected / 20
