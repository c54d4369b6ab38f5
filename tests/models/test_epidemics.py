"""The SIR and SEIR models against the forward algorithm over every state of a small population."""

import collections
import itertools

import equinox as eqx
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import dsmc

from ..helpers import assert_likelihood_is, assert_mean_is, over_keys

TIMES, YS = np.array([0.0, 1.0, 1.5, 2.5]), np.array([np.nan, 2, 1, 1])


def exact_sir(infection, recovery):
    """Of the incidence among 5 people, in steps of 0.5."""
    mass = {(4, 1, 0): 1.0}
    for y, dt in zip(YS[1:], np.diff(TIMES), strict=True):
        for substep in range(round(dt / 0.5)):
            mass, before = collections.defaultdict(float), mass
            for (s, i, cases), weight in before.items():
                ill = stats.binom.pmf(range(s + 1), s, -np.expm1(-infection * i / 5 * 0.5))
                well = stats.binom.pmf(range(i + 1), i, -np.expm1(-recovery * 0.5))
                for (a, p), (b, q) in itertools.product(enumerate(ill), enumerate(well)):
                    mass[s - a, i + a - b, cases * (substep > 0) + a] += weight * p * q
        seen = stats.nbinom.pmf(y, 10, 10 / (10 + 0.9 * np.arange(5) + 1e-3))
        mass = {state: weight * seen[state[2]] for state, weight in mass.items()}
    return np.log(sum(mass.values()))


@pytest.mark.slow
def test_the_sir_has_the_exact_likelihood_and_gradient():
    model = dsmc.models.SIR(population=5, infection_rate=2, observed="incidence", max_step_size=0.5)
    options = {"num_particles": 256, "times": TIMES, "resampler": dsmc.StopGradientResampler()}
    run = eqx.filter_value_and_grad(lambda m, k: dsmc.smc(m, YS, key=k, **options).log_likelihood)
    values, slopes = over_keys(lambda key: run(model, key), 200)
    exact = exact_sir(2, 0.5)
    assert_likelihood_is(values, exact)
    ratios = np.exp(values - exact)
    assert_mean_is(ratios * slopes.infection_rate, (exact_sir(2 + 1e-7, 0.5) - exact) / 1e-7)
    assert_mean_is(ratios * slopes.recovery_rate, (exact_sir(2, 0.5 + 1e-7) - exact) / 1e-7)


@pytest.mark.slow
def test_a_large_seir_follows_its_mean_equations_and_loses_no_one():
    size, start = 10**9, 10**7
    model = dsmc.models.SEIR(population=size, initial_infected=start, incubation_rate=0.8)
    x = dsmc.simulate(model, times=np.array([0.0, 5.0]), key=jr.key(0)).states
    s, e, i, cases = size - start, 0, start, 0
    for _ in range(20):
        caught, ill, well = np.array([s, e, i]) * -np.expm1(-0.25 * np.array([i / size, 0.8, 0.5]))
        s, e, i, cases = s - caught, e + caught - ill, i + ill - well, cases + ill
    np.testing.assert_allclose([x[k][1] for k in ("S", "E", "I", "cases")], [s, e, i, cases], 2e-3)
    assert sum(int(x[name][1]) for name in "SEIR") == size


@pytest.mark.parametrize(
    "mistake", [{"population": 0}, {"initial_infected": 11}, {"observed": "I"}, {"reporting": 1.5}]
)
def test_bad_settings_are_refused(mistake):
    with pytest.raises(ValueError, match=r"population|observed|reporting"):
        dsmc.models.SIR(**{"population": 10} | mistake)
