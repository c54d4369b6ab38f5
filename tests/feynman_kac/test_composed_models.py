"""`Auxiliary`, `Tempered` and the ready-made proposals."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import dsmc

from ..helpers import ModelA, assert_likelihood_is, assert_mean_is, kalman, over_keys

YS = np.array([1.0, 2.0, np.nan, 3.0, 1.5])
SYSTEMATIC = dsmc.SystematicResampler()
OPTIMAL = dsmc.OptimalGaussianProposal()
CTX = dsmc.Context(jnp.int32(1), jnp.float32(1), jnp.float32(1))


def predictive(x, y, ctx):
    return dsmc.Normal(x, 2**0.5).log_prob(y)


def runs(model, ys, count=200, **options):
    options = {"num_particles": 200, "resampler": SYSTEMATIC, "throw": False} | options
    return over_keys(lambda key: dsmc.smc(model, ys, key=key, **options), count)


@pytest.mark.parametrize(
    ("look_ahead", "options"),
    [
        (None, {"ess_threshold": 0.6}),
        (predictive, {"ess_threshold": 0.0, "num_particles": 1000}),
        (predictive, {"resampler": dsmc.DiffusionResampler()}),
    ],
)
def test_auxiliary_keeps_the_likelihood_and_moments(look_ahead, options):
    solution = runs(dsmc.Auxiliary(ModelA(), look_ahead), YS, **options)
    log_likelihood, means, variances = kalman(YS)
    assert_likelihood_is(
        solution.log_likelihood, log_likelihood, bias=0.02 * ("resampler" in options)
    )
    assert_mean_is(solution.mean, means, bias=0.02)
    assert_mean_is(solution.variance, variances, bias=0.02)


def test_a_fully_adapted_filter_has_even_weights():
    solution = runs(dsmc.Auxiliary(dsmc.Guided(ModelA(), OPTIMAL), predictive), YS)
    np.testing.assert_allclose(solution.ess, 200, rtol=1e-4)
    assert_likelihood_is(solution.log_likelihood, kalman(YS)[0])


class Survivor(dsmc.AbstractFeynmanKac):
    """Independent draws from N(0, 1), killed unless above `y`, or else given a weight."""

    shift: jax.Array

    def init(self, y, ctx, *, key):
        x = jr.normal(key)
        return x, jnp.where(x > y, x + self.shift, -jnp.inf)

    def step(self, x, y, ctx, *, key):
        return self.init(y, ctx, key=key)


def test_wrappers_take_a_custom_model_that_kills_particles():
    @jax.jit
    @jax.value_and_grad
    def run(shift, ys, key):
        model = dsmc.Auxiliary(dsmc.Tempered(Survivor(shift), 0.0))
        options = {"num_particles": 4000, "resampler": SYSTEMATIC, "throw": False}
        return dsmc.smc(model, ys, key=key, **options).log_likelihood

    values, slopes = np.array([run(0.0, jnp.zeros(3), k) for k in jr.split(jr.key(0), 50)]).T
    assert_likelihood_is(values, 3 * np.log(0.5))
    assert np.isfinite(slopes).all()
    # No trial move survives at 2.8, though some particles do. At 50 none does.
    assert np.isfinite(run(0.0, jnp.array([0, 2.8, 0]), jr.key(0))).all()
    assert run(0.0, jnp.array([0, 50.0, 0]), jr.key(0))[0] == -np.inf


@pytest.mark.parametrize(
    "wrap",
    [lambda m: dsmc.Guided(m, OPTIMAL), dsmc.Marginal, lambda m: dsmc.Auxiliary(m, predictive)],
)
def test_tempering_a_gaussian_observation_widens_it(wrap):
    def exact(a, power=0.4):
        constant = ((1 - power) * np.log(2 * np.pi) - np.log(power)) / 2
        return kalman(YS, a=a, r=1 / power)[0] + constant * np.sum(~np.isnan(YS))

    def run(a, key):
        options = {"num_particles": 200, "resampler": dsmc.StopGradientResampler(), "throw": False}
        return dsmc.smc(dsmc.Tempered(wrap(ModelA(a)), 0.4), YS, key=key, **options).log_likelihood

    values, slopes = over_keys(lambda key: jax.value_and_grad(run)(1.0, key), 200)
    assert_likelihood_is(values, exact(1))
    assert_mean_is(slopes, (exact(1 + 1e-5) - exact(1 - 1e-5)) / 2e-5, bias=0.03)


SENSORS = np.array([[1.0, 1.0, 0.0], [0.0, 2.0, -1.0], [0.5, 0.0, 1.0]])
ERROR = np.array([[1.0, 0.5, 0.2], [0.5, 1.0, 0.3], [0.2, 0.3, 1.0]])
STEP = np.array([[4.0, 0.0, 0.0], [0.0, 1.0, 0.6], [0.0, 0.6, 1.0]])


class Sensed(dsmc.AbstractStateSpaceModel):
    noise: jax.Array

    def initial(self, ctx):
        return self.transition({"a": jnp.zeros_like(self.noise), "b": jnp.zeros(2, "f")}, ctx)

    def transition(self, x, ctx):
        pair = dsmc.MultivariateNormal(x["b"], STEP[1:, 1:].astype("f"))
        return {"a": dsmc.Normal(jnp.sin(x["a"]), 2.0), "b": pair}

    def observation(self, x, ctx):
        mean = SENSORS.astype("f") @ jnp.append(x["a"], x["b"])
        return dsmc.MultivariateNormal(mean, self.noise**2 * ERROR.astype("f"))


@eqx.filter_jit
def optimal_moves(noise, y):
    x = {"a": jnp.ones(()), "b": jnp.array([0.5, -1.0])}
    move = lambda key: dsmc.Guided(Sensed(noise), OPTIMAL).step(x, y, CTX, key=key)
    return jax.vmap(move)(jr.split(jr.key(0), 4000))


@pytest.mark.parametrize("noise", [0.5, 1e-3])
@pytest.mark.parametrize("y", [[1.0, 2.0, 0.0], [1.0, np.nan, 0.0], [np.nan] * 3])
def test_the_optimal_proposal_is_the_kalman_update(noise, y):
    x, log_potentials = optimal_moves(jnp.float32(noise), jnp.array(y))
    seen, prior = ~np.isnan(y), np.array([np.sin(1), 0.5, -1])
    sensors, residual = SENSORS[seen], (y - SENSORS @ prior)[seen]
    spread = sensors @ STEP @ sensors.T + noise**2 * ERROR[seen][:, seen]
    precision = np.linalg.inv(spread)
    evidence = -(residual @ precision @ residual + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
    np.testing.assert_allclose(log_potentials, evidence, atol=0.01)
    draws = np.column_stack([x["a"], x["b"]])
    assert_mean_is(draws, prior + STEP @ sensors.T @ precision @ residual)


@pytest.mark.slow
def test_a_composed_model_stays_in_float32_when_float64_is_on(x64, strict):
    dtype = "float32"
    model, ys = ModelA(jnp.ones((), dtype)), YS.astype(dtype)
    learnt = dsmc.LearntGaussianProposal(model, ys, key=jr.key(0))
    options = {"num_particles": 8, "resampler": SYSTEMATIC, "key": jr.key(0), "throw": False}
    for inner in [dsmc.Guided(model, learnt), dsmc.Marginal(model, OPTIMAL)]:
        run = lambda m: dsmc.smc(m, ys, **options).log_likelihood
        composed = dsmc.Auxiliary(dsmc.Tempered(inner, 0.5))
        outputs = eqx.filter_eval_shape(eqx.filter_value_and_grad(run), composed)
        assert {leaf.dtype.name for leaf in jax.tree.leaves(outputs)} == {dtype}


class Sharp(dsmc.AbstractStateSpaceModel):
    a: jax.Array = dsmc.parameter()

    def initial(self, ctx):
        return dsmc.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(self.a * x, 1.0)

    def observation(self, x, ctx):
        return dsmc.Normal(x, 0.1)


@pytest.mark.slow
@pytest.mark.lenient
def test_a_proposal_learnt_with_the_model_steadies_the_likelihood():
    rng, xs = np.random.default_rng(0), [0.0]
    for _ in range(30):
        xs.append(0.9 * xs[-1] + rng.normal())
    ys = np.array(xs[1:]) + 0.1 * rng.normal(size=30)
    ys[10] = np.nan
    start = dsmc.Guided(Sharp(0.5), dsmc.LearntGaussianProposal(Sharp(0.5), ys, key=jr.key(0)))
    options = {"num_particles": 32, "resampler": SYSTEMATIC}
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 400))
    fitted = dsmc.fit(
        start, ys, optimiser, num_steps=400, key=jr.key(1), progress=False, **options
    ).model

    exact = lambda a: kalman(ys, a=float(a), r=0.01)[0]
    assert exact(fitted.model.a) > max(map(exact, np.linspace(0, 1.2, 121))) - 0.1
    guided, plain = (runs(model, ys).log_likelihood for model in [fitted, fitted.model])
    assert guided.std() < plain.std() / 3
    assert_likelihood_is(guided, exact(fitted.model.a))


class Counts(dsmc.AbstractStateSpaceModel):
    positive: bool = False

    def initial(self, ctx):
        return (dsmc.LogNormal if self.positive else dsmc.Normal)(0.0, 1.0)

    def transition(self, x, ctx):
        return dsmc.Normal(x, 1.0)

    def observation(self, x, ctx):
        return dsmc.Poisson(jnp.exp(x))


@pytest.mark.slow
def test_an_untrained_proposal_is_the_models_own_law_under_any_observation():
    proposal = dsmc.LearntGaussianProposal(Counts(), np.array([1, 4]), key=jr.key(0))
    law = proposal.propose(Counts(), dsmc.Normal(1.0, 1.0), jnp.ones(()), jnp.array(4), CTX)
    assert law.log_prob(jnp.array(3.0)) == pytest.approx(-2 - np.log(2 * np.pi) / 2)


def start(model, y=1.0):
    return jax.eval_shape(lambda: dsmc.smc(model, [y, y], num_particles=4, key=jr.key(0)))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: dsmc.Auxiliary(ModelA), "the class ModelA"),
        (lambda: dsmc.Auxiliary(ModelA(), 1.0), "`look_ahead` must be a function"),
        (lambda: start(dsmc.Auxiliary(ModelA(), lambda *_: jnp.ones(2))), r"shape \(2,\)"),
        (lambda: dsmc.Tempered(ModelA(), -0.1), "`power`"),
        (lambda: dsmc.Tempered(ModelA(), np.ones(2)), "`power`"),
        (lambda: dsmc.Marginal(ModelA(), "optimal"), "AbstractProposal"),
        (lambda: start(dsmc.Guided(ModelA(), dsmc.AbstractProposal())), "a `propose`, or both"),
        (lambda: start(dsmc.Guided(Counts(), OPTIMAL)), r"Counts\.observation.*Normal"),
        (lambda: start(dsmc.Guided(Counts(True), OPTIMAL)), r"Counts\.initial.*Normal"),
    ],
)
def test_misuse_is_named(action, message):
    with pytest.raises((TypeError, ValueError), match=message):
        action()
