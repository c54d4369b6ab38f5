"""The solvers under `diffeqsolve`, on problems that have nothing to do with resampling."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
from scipy.linalg import expm

import dsmc

from ...helpers import assert_mean_is

pytestmark = pytest.mark.usefixtures("x64")
ORDERS = [
    (dsmc.EulerMaruyama(), 1),
    (dsmc.JentzenKloeden(), 1),
    (dsmc.LordRougemont(), 1),
    (dsmc.Tweedie(), 1),
    (dsmc.AdamsBashforth(), 2),
]
each_solver = pytest.mark.parametrize(
    ("solver", "order"), ORDERS, ids=[type(solver).__name__ for solver, _ in ORDERS]
)
STEPS = np.array([32, 64, 128, 256])


def ends(terms, solver, y0, t0=0.0, t1=1.0, steps=STEPS):
    def end(dt):
        return dfx.diffeqsolve(terms, solver, t0, t1, dt, y0, adjoint=dfx.ForwardMode()).ys[0]

    return np.asarray(jax.jit(lambda dts: jax.lax.map(end, dts))((t1 - t0) / steps))


def measured_order(found, exact):
    errors = np.sqrt(((found - exact) ** 2).reshape(len(STEPS), -1).mean(axis=1))
    return -np.polyfit(np.log(STEPS), np.log(errors), 1)[0]


@each_solver
def test_order_on_the_logistic_equation(solver, order):
    terms = dsmc.SemilinearTerm(2.0, lambda t, y, args: -(y**2))
    exact = 2 / (1 + 3 * np.exp(-2))
    assert measured_order(ends(terms, solver, jnp.array(0.5)), exact) == pytest.approx(order, 0.1)
    assert solver.order(terms) == order


@each_solver
def test_order_with_a_singular_matrix_and_time_running_backwards(solver, order):
    matrix = np.array([[-1.0, 2.0], [0.5, -1.0]])
    path = lambda t: jnp.stack([jnp.sin(t), t**2])
    forcing = lambda t, y, args: jnp.stack([jnp.cos(t), 2 * t]) - matrix @ path(t)
    terms = dsmc.SemilinearTerm(lx.MatrixLinearOperator(jnp.asarray(matrix)), forcing)
    offset = np.array([1.0, -0.5])
    found = ends(terms, solver, path(1.0) + offset, t0=1.0, t1=0.0)
    assert measured_order(found, expm(-matrix) @ offset) == pytest.approx(order, 0.1)


FINE = 2**13


def brownian(paths):
    increments = np.asarray(jr.normal(jr.key(0), (FINE, paths))) / np.sqrt(FINE)
    times = np.linspace(0, 1, FINE + 1)
    path = dfx.LinearInterpolation(
        jnp.asarray(times), jnp.asarray(np.cumsum(np.pad(increments, ((1, 0), (0, 0))), axis=0))
    )
    noise = dfx.ControlTerm(
        lambda t, y, args: lx.DiagonalLinearOperator(jnp.full_like(y, 0.8)), path
    )
    return noise, increments, (times[1:] + times[:-1]) / 2


@each_solver
def test_strong_order_on_an_ornstein_uhlenbeck_process(solver, order):
    noise, increments, times = brownian(200)
    terms = dfx.MultiTerm(dsmc.SemilinearTerm(-1.0, lambda t, y, args: 1 - 0.5 * y), noise)
    decay = np.exp(-1.5)
    exact = 2 * decay + (1 - decay) / 1.5 + 0.8 * np.exp(-1.5 * (1 - times)) @ increments
    assert measured_order(ends(terms, solver, jnp.full(200, 2.0)), exact) == pytest.approx(1, 0.1)
    assert solver.strong_order(terms) == 1


def test_jentzen_kloeden_is_exact_in_law_in_one_step():
    path = dfx.VirtualBrownianTree(0, 1, 0.25, (20_000,), jr.key(0))
    noise = dfx.ControlTerm(lambda t, y, args: lx.DiagonalLinearOperator(jnp.ones_like(y)), path)
    terms = dfx.MultiTerm(dsmc.SemilinearTerm(-2.0, lambda t, y, args: jnp.ones_like(y)), noise)
    (found,) = ends(terms, dsmc.JentzenKloeden(), jnp.zeros(20_000), steps=np.array([1]))
    mean = (1 - np.exp(-2)) / 2
    assert_mean_is(found, mean)
    assert_mean_is((found - mean) ** 2, (1 - np.exp(-4)) / 4)


def test_an_exponential_solver_asks_for_the_linear_part():
    with pytest.raises(ValueError, match="SemilinearTerm"):
        ends(dfx.ODETerm(lambda t, y, args: y), dsmc.LordRougemont(), jnp.array(1.0))
