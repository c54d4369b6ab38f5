import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dsmc

from ..helpers import assert_likelihood_is, assert_mean_is, over_keys

RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(12, 3)) + 1
DATA = DESIGN @ [1.0, -2.0, 0.5] + 0.3 * RNG.normal(size=12)


def exact_regression(theta):
    """The log-evidence, and the first coefficient's posterior mean."""
    covariance = theta[0] ** 2 * DESIGN @ DESIGN.T + theta[1] ** 2 * np.eye(len(DATA))
    pull = np.linalg.solve(covariance, DATA)
    evidence = -(DATA @ pull + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    return np.array([evidence, theta[0] ** 2 * DESIGN[:, 0] @ pull])


@pytest.mark.heavy
@pytest.mark.slow
def test_evidence_mean_and_their_gradients_match_bayesian_regression():
    def run(theta, key):
        prior = {"first": dsmc.Normal(0.0, theta[0]), "rest": dsmc.Normal(jnp.zeros(2), theta[0])}
        mean = lambda x: DESIGN @ jnp.append(x["first"], x["rest"])
        log_likelihood = lambda x: dsmc.Normal(mean(x), theta[1]).log_prob(DATA).sum()
        solution = dsmc.tempered_smc(prior, log_likelihood, num_particles=400, key=key, num_moves=4)
        return (jnp.stack([solution.log_likelihood, solution.mean["first"][-1]]),) * 2

    theta = np.array([2.0, 0.4])
    slopes, values = over_keys(lambda key: jax.jacrev(run, has_aux=True)(theta, key), 40)
    ahead, behind = ([exact_regression(theta + s) for s in h * np.eye(2)] for h in (1e-5, -1e-5))
    # Scaling the moves to the particles leaves a bias of order 1 / N.
    assert_mean_is(values, exact_regression(theta), bias=[0.05, 0.002])
    assert_mean_is(slopes, np.subtract(ahead, behind).T / 2e-5, bias=0.01)


def test_two_narrow_modes_get_their_shares():
    def log_likelihood(x):
        return jax.nn.logsumexp(dsmc.Normal(jnp.array([-1.0, 2.0]), 0.05).log_prob(x))

    def run(key):
        solution = dsmc.tempered_smc(
            dsmc.Normal(0.0, 2.0), log_likelihood, num_particles=500, key=key
        )
        return solution.log_likelihood, solution.particles.weights.sum(
            where=solution.particles.values > 0
        )

    values, shares = over_keys(run, 40)
    masses = np.exp(-np.array([1, 4]) / (2 * 4.0025)) / np.sqrt(2 * np.pi * 4.0025)
    assert_likelihood_is(values, np.log(masses.sum()))
    assert_mean_is(shares, masses[1] / masses.sum())


@pytest.mark.heavy
def test_a_posterior_far_from_the_prior_gets_as_many_steps_as_it_needs():
    def run(key):
        log_likelihood = lambda x: dsmc.Normal(x, 0.1).log_prob(jnp.float32(20))
        options = {"num_particles": 500, "schedule": 4, "key": key}
        return dsmc.tempered_smc(dsmc.Normal(0.0, 1.0), log_likelihood, **options).log_likelihood

    exact = -(20**2 / 1.01 + math.log(2 * math.pi * 1.01)) / 2
    assert_likelihood_is(over_keys(run, 10), exact)


@pytest.mark.lenient
def test_moves_stay_in_a_numpyro_priors_support():
    prior = pytest.importorskip("numpyro.distributions").Exponential(1.0, validate_args=False)
    options = {"num_particles": 500, "schedule": [0.25, 0.5, 1]}
    solution = over_keys(lambda key: dsmc.tempered_smc(prior, lambda x: -x, key=key, **options), 40)
    assert solution.particles.values.min() > 0
    np.testing.assert_array_equal(solution.contexts.time[0], options["schedule"])
    assert_likelihood_is(solution.log_likelihood, -math.log(2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        *[({"schedule": bad}, "`schedule`") for bad in [0, 0.5, [], [0.5], [0, 1], [0.6, 0.4, 1]]],
        ({"num_moves": 0}, "`num_moves`"),
        ({"prior": dsmc.Poisson(1.0)}, "real values"),
        ({"log_likelihood": lambda x: jnp.ones(3)}, "Sum it over the data"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    arguments = {"prior": dsmc.Normal(0.0, 1.0), "log_likelihood": lambda x: -x} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        dsmc.tempered_smc(**arguments, num_particles=8, key=jr.key(0))
