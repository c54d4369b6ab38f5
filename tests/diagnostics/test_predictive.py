import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import dsmc

from ..analysis_helpers import SYSTEMATIC, build


@pytest.mark.slow
def test_each_distribution_places_its_observations_as_scipy_does():
    cases = {
        "binomial": (dsmc.Binomial(20, 0.3), stats.binom(20, 0.3)),
        "negative": (dsmc.NegativeBinomial(6.0, 2.0), stats.nbinom(2, 0.25)),
        "student": (dsmc.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
        "gamma": (dsmc.Gamma(2.0, 0.5), stats.gamma(2, scale=2)),
        "category": (
            dsmc.Categorical(jnp.array([0.2, 0.5, 0.3])),
            stats.rv_discrete(values=([0, 1, 2], [0.2, 0.5, 0.3])),
        ),
        "point": (dsmc.PointMass(jnp.array(4.0)), stats.randint(4, 5)),
    }
    rng, n = np.random.default_rng(0), 2000
    ys = {
        name: np.append(np.nan, x.rvs(size=100, random_state=rng)) for name, (_, x) in cases.items()
    }
    model = build(observation=lambda x, ctx: {name: ours for name, (ours, _) in cases.items()})
    pit = dsmc.predictive_check(model, ys, num_particles=n, resampler=SYSTEMATIC, key=jr.key(0)).pit
    # Among 600 values, of a standard error of at most 0.5 / √n each.
    tolerance = 4.5 * 0.5 / n**0.5
    for name, (_, exact) in cases.items():
        found, y = np.asarray(pit[name]), ys[name][1:]
        assert np.isnan(found[0]), name
        assert np.all(exact.cdf(y - 1e-6) - tolerance < found[1:]), name
        assert np.all(found[1:] < exact.cdf(y) + tolerance), name
        assert stats.kstest(found[1:], "uniform").pvalue > 1e-3, name
