"""Compartments held as floats: the same whole numbers, with a derivative that matches moments."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import dsmc
from dsmc._distributions import flows, trees


def assert_mean(draws, expected, slack=1e-4):
    draws = np.asarray(draws, float)
    error = np.abs(draws.mean(axis=0) - expected)
    assert np.all(error <= 4 * stats.sem(draws) + slack * np.abs(expected)), draws.mean(axis=0)


def step(theta, key, dtype="float32"):
    """From `n` in A, which leave for B and die, while others arrive in B."""
    n, to_b, death, arrivals = theta
    x = {"A": n.astype(dtype), "B": jnp.asarray(50, dtype)}
    rates = {("A", None): death, ("A", "B"): to_b, (None, "B"): arrivals}
    ctx = dsmc.Context(jnp.asarray(1), jnp.asarray(1.0), jnp.asarray(1.0), None)
    return trees.sample_scored(dsmc.CompartmentStep(rates, x, ctx), key, "step")


def moments(theta):
    n, to_b, death, arrivals = theta
    p = to_b / (to_b + death) * -jnp.expm1(-to_b - death)
    return 50 + n * p + arrivals, n * p * (1 - p) + arrivals


def test_floats_and_integers_get_the_same_draws():
    theta, keys = jnp.array([3e6, 0.3, 0.1, 40.0]), jr.split(jr.key(0), 50)
    floats, integers = (jax.vmap(lambda k, t=t: step(theta, k, t)[0])(keys) for t in ("f4", "i4"))
    np.testing.assert_equal(*jax.device_get((floats, integers)))


@pytest.mark.parametrize("n", [5.0, 1e5], ids=["score terms", "matched moments"])
@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_mean_and_variance_have_the_right_derivatives(n, order):
    theta = jnp.array([n, 0.3, 0.1, 40.0])
    centre = moments(theta)[0]

    def sampled(theta, key):
        x, score = step(theta, key)
        return jnp.exp(score) * jnp.stack([x["B"] - centre, (x["B"] - centre) ** 2])

    def exact(theta):
        mean, variance = moments(theta)
        return jnp.stack([mean - centre, (mean - centre) ** 2 + variance])

    for _ in range(order):
        sampled, exact = jax.jacfwd(sampled), jax.jacfwd(exact)
    draws = jax.jit(jax.vmap(sampled, (None, 0)))(theta, jr.split(jr.key(1), 40_000))
    expected = np.asarray(exact(theta))
    if n < 10 and order == 2:
        # A score times a square is a third moment, whose derivative in `n` is not matched.
        assert_mean(draws[:, 1, 1:, 1:], expected[1, 1:, 1:])
        draws, expected = draws[:, 0], expected[0]
    assert_mean(draws, expected)
    if n > 10 and order == 1:
        # A score term would have a standard deviation of more than its mean.
        assert np.std(draws[:, 0, 1]) < 0.01 * np.mean(draws[:, 0, 1])


class Decay(dsmc.AbstractStateSpaceModel):
    """A pure death process, seen with Gaussian noise."""

    size: jax.Array = dsmc.parameter(dsmc.Positive())
    rate: jax.Array = dsmc.parameter(dsmc.Positive())
    noise: float = 6.0

    def initial(self, ctx):
        return dsmc.PointMass(dsmc.round_counts({"alive": self.size}))

    def transition(self, x, ctx):
        return dsmc.CompartmentStep({("alive", None): self.rate}, x, ctx)

    def observation(self, x, ctx):
        return dsmc.Normal(x["alive"], self.noise)


class DeclaredDiscrete(Decay):
    def state_support(self):
        return dsmc.Discrete()


def forward_algorithm(size, rate, noise, ys):
    counts = np.arange(size + 1)
    moves, mass = stats.binom.pmf(counts[None], counts[:, None], np.exp(-rate)), counts == size
    for y in ys:
        mass = (mass @ moves) * stats.norm.pdf(y, counts, noise)
    return np.log(mass.sum())


def gradients(model, ys, **options):
    def value(theta, key):
        own = type(model)(*theta, model.noise)
        given = {"num_particles": 2000, "initial_time": -1.0, **options}
        return dsmc.smc(own, jnp.array(ys), key=key, **given).log_likelihood

    theta, keys = jnp.stack([model.size, model.rate]), jr.split(jr.key(2), 40)
    return jax.jit(lambda keys: jax.lax.map(lambda key: jax.grad(value)(theta, key), keys))(keys)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("kind", "resampler"),
    [
        (Decay, None),
        pytest.param(DeclaredDiscrete, None, marks=pytest.mark.slow),
        pytest.param(Decay, dsmc.StopGradientResampler(), marks=pytest.mark.slow),
    ],
)
def test_the_filters_gradient_in_a_rate_and_an_initial_count_is_the_exact_one(kind, resampler):
    ys = [335.0, 270.0, 228.0, 180.0, 160.0]
    exact = lambda size, rate: forward_algorithm(size, rate, 6, ys)
    expected = [
        (exact(401, 0.21) - exact(399, 0.21)) / 2,
        (exact(400, 0.2101) - exact(400, 0.2099)) / 2e-4,
    ]
    # The bias of matched moments is of the order of one over a draw's variance, which is about 40.
    assert_mean(gradients(kind(400.2, 0.21), ys, resampler=resampler), expected, slack=1 / 40)


@pytest.mark.slow
@pytest.mark.heavy
def test_score_terms_keep_the_gradient_right_where_a_count_dies_out():
    ys = [2.0, 1.0, 0.0, 0.0]
    exact = lambda rate: forward_algorithm(3, rate, 0.1, ys)
    found = gradients(Decay(3.0, 0.4, 0.1), ys, resampler=dsmc.StopGradientResampler())
    assert_mean(found[:, 1], (exact(0.4001) - exact(0.3999)) / 2e-4)


REPORTS = {
    "poisson": lambda k: dsmc.Poisson(0.9 * k),
    "binomial, 60%": lambda k: dsmc.Binomial(k, 0.6),
    "binomial, 90%": lambda k: dsmc.Binomial(k, 0.9),
}


@pytest.mark.parametrize(
    "name", [x if "90" in x else pytest.param(x, marks=pytest.mark.slow) for x in REPORTS]
)
def test_the_bias_is_under_5_per_cent_at_any_mean(name, x64):
    """Sums over every count and every report, for data from a flow one deviation higher."""
    k, flow = np.arange(1300), ("A", "B")

    def log_weights(logs, mean):
        x = {"A": jnp.full(len(k), 1e7) * jnp.exp(logs[0]), "B": jnp.full(len(k), 100.0)}
        hazards = {flow: jnp.full(len(k), mean / 1e7) * jnp.exp(logs[1])}
        whole, chances = (
            jax.tree.map(lambda x: x.astype(int), x),
            flows.exit_chances(hazards, ["A"]),
        )
        moved, score = flows.derivatives(hazards, chances, whole, {flow: jnp.asarray(k)}, x)
        return (score[:, None] + REPORTS[name](moved[flow][:, None]).log_prob(k[None]),) * 2

    slopes_and_values = jax.jit(jax.jacfwd(log_weights, has_aux=True))
    for mean in 0.1, 1, 4.9, 5.1, 10, 30, 100, 1000:
        slopes, values = jax.device_get(slopes_and_values(jnp.zeros(2), float(mean)))
        joint = stats.poisson.pmf(k, mean)[:, None] * np.exp(values)
        reports = stats.poisson.pmf(k, mean + mean**0.5) @ np.exp(values)
        weights = joint * reports / np.maximum(joint.sum(axis=0), 1e-300)
        found = np.einsum("ky,kyp->p", weights, np.where(weights[..., None] > 0, slopes, 0))
        np.testing.assert_allclose(found, weights.sum(axis=1) @ (k - mean), rtol=0.05)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(("size", "share"), [(400, 0.6), (100, 1.0)])
def test_the_filters_gradient_passes_through_a_binomials_total(size, share):
    class Reported(Decay):
        def initial(self, ctx):
            return dsmc.PointMass({"alive": float(size)})

        def observation(self, x, ctx):
            return dsmc.Binomial(x["alive"], share)

    ys, counts = np.round(share * size * np.exp(-0.25 * np.arange(1, 4))), np.arange(size + 1)

    def exact(rate):
        moves, mass = stats.binom.pmf(counts[None], counts[:, None], np.exp(-rate)), counts == size
        for y in ys:
            mass = (mass @ moves) * stats.binom.pmf(y, counts, share)
        return np.log(mass.sum())

    found = gradients(Reported(1.0, 0.21), ys)[:, 1]
    assert_mean(found, (exact(0.2101) - exact(0.2099)) / 2e-4, slack=0.05)


def test_a_count_too_large_for_its_type_fails_the_filter():
    with pytest.raises(dsmc.FilterError, match="too large for its type"):
        dsmc.smc(Decay(1e8, 1e-3, 1e4), jnp.array([1e7, 1e7]), num_particles=8, key=jr.key(0))


@pytest.mark.slow
@pytest.mark.heavy
def test_a_ready_made_epidemic_has_a_steadier_gradient_than_in_integers():
    class InIntegers(dsmc.models.SIR):
        def initial(self, ctx):
            return jax.tree.map(lambda x: x.astype(int), super().initial(ctx))

    settings = {"population": 10**5, "initial_infected": 100, "max_substeps": 4}
    ys = dsmc.simulate(dsmc.models.SIR(**settings), num_steps=12, key=jr.key(0)).observations

    def run(kind):
        def value(rate, key):
            model = kind(infection_rate=rate, **settings)
            solution = dsmc.smc(model, ys, num_particles=200, save_history=True, key=key)
            return solution.log_likelihood, solution.history

        gradient = jax.vmap(jax.grad(value, has_aux=True), (None, 0))
        return jax.device_get(jax.jit(gradient)(1.05, jr.split(jr.key(1), 60)))

    (slopes, history), (scores, expected) = run(dsmc.models.SIR), run(InIntegers)
    np.testing.assert_equal(history.values, expected.values)
    assert_mean(slopes - scores, 0)
    assert slopes.std() < scores.std() / 3
