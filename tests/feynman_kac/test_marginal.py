import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.sharding import Mesh

import dsmc
from dsmc._feynman_kac.predictive import log_predictive, log_predictive_by_pairs

from ..helpers import ModelA, assert_likelihood_is, assert_mean_is, kalman, over_keys

CTX = dsmc.Context(jnp.int32(1), jnp.float32(1), jnp.float32(1))


class Linear(dsmc.AbstractStateSpaceModel):
    """Its parameters are the initial mean, the coefficient, and the two noise variances."""

    theta: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(self.theta[0], 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(self.theta[1] * x, jnp.sqrt(self.theta[2]))

    def observation(self, x, ctx):
        return dsmc.Normal(x, jnp.sqrt(self.theta[3]))


class Moved(dsmc.AbstractStateSpaceModel):
    """Any transition, as `law(theta, x)`."""

    theta: jax.Array
    law: object = eqx.field(static=True)

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return self.law(self.theta, x)

    def observation(self, x, ctx):
        return dsmc.Normal(x, 1.0)


def differences(function, theta):
    steps = 1e-5 * np.eye(len(theta))
    return np.array([function(theta + step) - function(theta - step) for step in steps]) / 2e-5


def estimates(build, theta, ys, num_particles, count, **options):
    options |= {"num_particles": num_particles, "resampler": dsmc.SystematicResampler()}
    run = lambda theta, key: dsmc.smc(build(theta), ys, key=key, throw=False, **options)
    value = jax.value_and_grad(lambda theta, key: run(theta, key).log_likelihood)
    return jax.jit(jax.vmap(value, (None, 0)))(jnp.asarray(theta), jr.split(jr.key(0), count))


@pytest.mark.parametrize("block_size", [7, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize("wrap", ["plain", "guided and auxiliary"])
def test_gradient_is_kalmans_with_missing_values_and_adaptive_resampling(wrap, block_size):
    theta, ys = np.array([0.5, 0.8, 0.6, 0.9]), np.array([1.0, 2.0, np.nan, 0.5, -1.0, 0.0])
    exact = lambda t: kalman(ys, mean=t[0], a=t[1], q=t[2], r=t[3])[0]

    def build(theta):
        if wrap == "plain":
            return dsmc.Marginal(Linear(theta), block_size=block_size)
        look_ahead = lambda x, y, ctx: dsmc.Normal(theta[1] * x, 1.5).log_prob(y)
        guided = dsmc.Marginal(Linear(theta), dsmc.OptimalGaussianProposal(), block_size)
        return dsmc.Auxiliary(guided, look_ahead)

    values, slopes = estimates(build, theta, ys, 300, 200, ess_threshold=0.7)
    assert_likelihood_is(values, exact(theta))
    assert_mean_is(slopes, differences(exact, theta))


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [dsmc.Marginal, dsmc.Bootstrap])
def test_score_estimators_give_second_derivatives(wrap):
    def run(a, key):
        options = {"num_particles": 500, "resampler": dsmc.StopGradientResampler(), "throw": False}
        return dsmc.smc(wrap(ModelA(a)), ys, key=key, **options).log_likelihood

    ys = np.array([1.0, 2.0, 3.0])
    curvatures = over_keys(lambda key: jax.hessian(run)(1.0, key), 50)
    ahead, here, behind = (kalman(ys, a)[0] for a in (1.001, 1, 0.999))
    assert_mean_is(curvatures, (ahead - 2 * here + behind) / 1e-6)


@pytest.mark.lenient
@pytest.mark.parametrize("block_size", [2, None])
def test_integer_states_and_killed_particles_match_the_forward_algorithm(block_size):
    class Choice(eqx.Module):
        log_odds: jax.Array

        def sample(self, key):
            return jr.categorical(key, self.log_odds)

        def log_prob(self, x):
            return jax.nn.log_softmax(self.log_odds)[x]

    emission = np.array([[0.9, 0.1], [0.4, 0.6], [0.0, 1.0]])

    class Chain(dsmc.AbstractStateSpaceModel):
        theta: jax.Array

        def initial(self, ctx):
            return Choice(self.theta[0] * jnp.arange(3))

        def transition(self, x, ctx):
            return Choice(self.theta[1] * (jnp.arange(3) == x))

        def observation(self, x, ctx):
            return Choice(jnp.log(emission)[x])

    def exact(theta):
        move, forward = np.exp(theta[1] * np.eye(3)), np.exp(theta[0] * np.arange(3))
        forward = forward / forward.sum() * emission[:, ys[0]]
        for y in ys[1:]:
            forward = forward @ (move / move.sum(axis=1)) * emission[:, y]
        return np.log(forward.sum())

    theta, ys = np.array([0.3, 1.0]), np.array([0, 1, 1, 0, 0])
    build = lambda t: dsmc.Marginal(Chain(t), block_size=block_size)
    values, slopes = estimates(build, theta, ys, 200, 100)
    assert_likelihood_is(values, exact(theta))
    assert_mean_is(slopes, differences(exact, theta))


GROWTH = np.array([0.5, np.log(10) / 2, 0.0])


def growth_mean(theta, x, j, xp=np):
    return theta[0] * x + 25 * x / (1 + x**2) + 8 * xp.cos(1.2 * j)


class Growth(dsmc.AbstractStateSpaceModel):
    """Kitagawa's model. The observation hides the state's sign, so there are two modes."""

    theta: jax.Array

    def initial(self, ctx):
        return dsmc.Normal(0.0, 2.0)

    def transition(self, x, ctx):
        return dsmc.Normal(growth_mean(self.theta, x, ctx.time, jnp), jnp.exp(self.theta[1]))

    def observation(self, x, ctx):
        return dsmc.Normal(x**2 / 20, jnp.exp(self.theta[2]))


def growth_gradients(num_steps, num_particles, block_size=None):
    """On each of 64 series: the gradient from one run of the filter, and that by quadrature."""
    rng, count = np.random.default_rng(0), 64
    xs = [2 * rng.normal(size=count)]
    for j in range(1, num_steps):
        xs.append(growth_mean(GROWTH, xs[-1], j) + np.sqrt(10) * rng.normal(size=count))
    ys = np.array(xs) ** 2 / 20 + rng.normal(size=(num_steps, count))

    def by_quadrature(theta):
        grid, width = np.linspace(-35, 35, 351, retstep=True)
        x = grid[:, None]
        density = lambda x, loc, s: np.exp(-(((x - loc) / s) ** 2) / 2) / (s * np.sqrt(2 * np.pi))
        mass, total = width * density(x, 0, 2), 0.0
        for j, y in enumerate(ys):
            if j:
                mass = width * density(x, growth_mean(theta, grid, j), np.exp(theta[1])) @ mass
            mass = mass * density(y, x**2 / 20, np.exp(theta[2]))
            total, mass = total + np.log(mass.sum(axis=0)), mass / mass.sum(axis=0)
        return total

    def run(theta, ys, key):
        model = dsmc.Marginal(Growth(theta), block_size=block_size)
        return dsmc.smc(model, ys, num_particles=num_particles, key=key, throw=False).log_likelihood

    rows = ys.T, jr.split(jr.key(0), count)
    slopes = jax.lax.map(lambda row: jax.grad(run)(GROWTH, *row), rows)
    return np.asarray(slopes, float), differences(by_quadrature, GROWTH).T


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("num_particles", "block_size", "tolerance"), [(8192, 8, 0.08), (1024, None, 0.15)]
)
def test_gradient_on_kitagawas_model_is_that_of_quadrature(num_particles, block_size, tolerance):
    slopes, exact = growth_gradients(10, num_particles, block_size)
    errors, norms = slopes - exact, np.linalg.norm(exact, axis=1)
    assert_mean_is(errors, 0)
    # True gradients average to 0 over the series, so a wrong factor shows only along each of them.
    assert_mean_is(np.sum(errors * exact, axis=1) / norms, 0)
    # A very noisy gradient would pass both of those.
    near = np.linalg.norm(errors, axis=1) < tolerance * norms
    assert near.mean() - 4 * near.std() / np.sqrt(len(near)) > 0.5


@pytest.mark.slow
@pytest.mark.heavy
def test_few_particles_are_mostly_within_half_the_gradients_norm_on_kitagawas_model():
    # On some series 128 particles lose the state altogether.
    slopes, exact = growth_gradients(60, 128)
    near = np.linalg.norm(slopes - exact, axis=1) < np.linalg.norm(exact, axis=1) / 2
    assert near.mean() - 2 * near.std() / np.sqrt(len(near)) > 0.5


LAWS = {
    "scale from the state": lambda t, x: dsmc.Normal(t[0] * x, t[1] * (2 + jnp.sin(x))),
    "correlated": lambda t, x: dsmc.MultivariateNormal(t[0] * x, t[1] ** 2 * (jnp.eye(2) + 0.5)),
    "covariance from the state": lambda t, x: dsmc.MultivariateNormal(
        t[0] * x, t[1] ** 2 * (jnp.eye(2) + jnp.outer(jnp.sin(x), jnp.sin(x)))
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_gaussian_path_agrees_with_pairs_down_to_tiny_noise(name):
    x = 50 + jr.normal(jr.key(0), (40, 2))
    logits = jnp.where(jnp.arange(40) < 38, jr.normal(jr.key(1), (40,)), -jnp.inf)

    @jax.jit
    def both(theta):
        draw = lambda x, key: LAWS[name](theta, x).sample(key)
        children = jax.vmap(draw)(x[:38], jr.split(jr.key(2), 38))

        def total(theta, logits, path):
            parents = dsmc.Particles(x, jax.nn.log_softmax(logits))
            return path(Moved(theta, LAWS[name]), parents, children, CTX).mean()

        paths = log_predictive, log_predictive_by_pairs
        return [jax.value_and_grad(total, (0, 1))(theta, logits, path) for path in paths]

    for noise in [1.0, 0.03, 1e-4]:
        fast, slow = map(jax.tree.leaves, both(jnp.array([1.0, noise])))
        for ours, theirs in zip(fast, slow, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=2e-3 * np.abs(theirs).max())


def slope(law, num_particles, mesh=None, block_size=None):
    def log_likelihood(theta):
        options = {"resampler": dsmc.SystematicResampler(), "mesh": mesh, "throw": False}
        model = dsmc.Marginal(Moved(theta, law), block_size=block_size)
        ys = np.array([1.0, 2.0, 3.0])
        return dsmc.smc(
            model, ys, num_particles=num_particles, key=jr.key(0), **options
        ).log_likelihood

    return jax.jit(jax.grad(log_likelihood))


@pytest.mark.slow
def test_four_devices_give_one_devices_gradient_by_either_path():
    law = lambda t, x: dsmc.Normal(t[0] * x, t[1])
    shared, alone = slope(law, 64, Mesh(np.array(jax.devices()), "particles")), slope(law, 64)
    for theta in jnp.array([[1.0, 1.0], [1.0, 1e-3]]):
        np.testing.assert_allclose(shared(theta), alone(theta), rtol=2e-3)


@pytest.mark.slow
def test_four_devices_give_one_devices_gradient_in_blocks():
    law, mesh = lambda t, x: dsmc.Normal(t * x, 1.0), Mesh(np.array(jax.devices()), "particles")
    np.testing.assert_allclose(slope(law, 60, mesh, 8)(0.9), slope(law, 60, None, 8)(0.9), 1e-4)


def test_blocks_copy_by_default_and_refuse_a_resampler_that_does_not():
    model = dsmc.Marginal(ModelA(), block_size=8)
    assert dsmc.ParticleFilter(model, num_particles=9).resampler == dsmc.SystematicResampler()
    with pytest.raises(ValueError, match="SystematicResampler"):
        dsmc.ParticleFilter(model, num_particles=9, resampler=dsmc.DiffusionResampler())
    with pytest.raises(ValueError, match="block_size"):
        dsmc.Marginal(ModelA(), block_size=0)


def test_a_gradient_holds_no_square_array():
    n = 20_000
    program = slope(lambda t, x: dsmc.Normal(t * x, 1.0), n).lower(1.0).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * n**2 / 10


def test_a_transition_without_a_density_is_refused():
    with pytest.raises(TypeError, match=r"Moved\.transition.*without `Marginal`"):
        slope(lambda t, x: dsmc.Simulator(lambda key: t * x), 8)(1.0)


def test_a_fixed_initial_state_keeps_its_gradient_and_a_fixed_transition_is_refused():
    class Fixed(Linear):
        def initial(self, ctx):
            return dsmc.PointMass(self.theta[0])

    theta, ys = np.array([0.5, 0.8, 0.6, 0.9]), np.array([1.0, 2.0, 0.5])
    exact = lambda t: kalman(ys, mean=t[0], variance=0, a=t[1], q=t[2], r=t[3])[0]
    _, slopes = estimates(lambda t: dsmc.Marginal(Fixed(t), block_size=4), theta, ys, 300, 100)
    assert_mean_is(slopes, differences(exact, theta))
    with pytest.raises(TypeError, match=r"PointMass.*without `Marginal`"):
        slope(lambda t, x: dsmc.PointMass(t * x), 8)(1.0)


def test_a_scale_of_zero_fails_the_filter():
    model = dsmc.Marginal(Moved(jnp.zeros(()), lambda t, x: dsmc.Normal(x, t)))
    resampler = dsmc.SystematicResampler()
    with pytest.raises(dsmc.FilterError, match=r"step 1.*scale that is not positive"):
        dsmc.smc(model, [1.0, 2.0], num_particles=8, key=jr.key(0), resampler=resampler)
