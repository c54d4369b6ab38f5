"""Gives a model's square roots a slope of 0 at 0.

At tied times, a scale such as `sqrt(variance * ctx.dt)` is 0 whatever the variance is. JAX finds
its derivative as 0 × ∞, and nothing that is done with the result can undo that NaN.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, Float, PyTree

_P = ParamSpec("_P")
_T = TypeVar("_T")


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Its derivative at 0 is 0, not infinite."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def _safe_power(x: Array, power: Array) -> Array:
    x, power = jnp.broadcast_arrays(x, power)
    is_root_of_zero = (x == 0) & (power > 0) & (power < 1)
    return jnp.where(is_root_of_zero, 0, jax.lax.pow(jnp.where(is_root_of_zero, 1, x), power))


_SAFE = {"sqrt": jax.jit(safe_sqrt), "pow": jax.jit(_safe_power)}


def with_finite_roots(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """The same values, from the traced program with each root replaced."""

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        program, shapes, rest = eqx.filter_make_jaxpr(lambda: function(*args, **kwargs))()
        arrays = core.jaxpr_as_fun(_replaced(program, {}))()
        return eqx.combine(jax.tree.structure(shapes).unflatten(arrays), rest)

    return wrapped


def _replaced(part: PyTree, done: dict[int, PyTree]) -> PyTree:
    """What has no root stays the same object, and what was shared stays so, for JAX's caches."""
    if isinstance(part, core.Jaxpr):
        if id(part) not in done:
            equations = [_replaced_equation(x, done) for x in part.eqns]
            is_same = all(a is b for a, b in zip(equations, part.eqns, strict=True))
            done[id(part)] = part if is_same else part.replace(eqns=equations)
        return done[id(part)]
    if isinstance(part, core.ClosedJaxpr) and _replaced(part.jaxpr, done) is not part.jaxpr:
        return done.setdefault(id(part), part.replace(jaxpr=done[id(part.jaxpr)]))
    return tuple(_replaced(x, done) for x in part) if type(part) is tuple else part


def _replaced_equation(equation: core.JaxprEqn, done: dict[int, PyTree]) -> core.JaxprEqn:
    name, bodies = equation.primitive.name, [*core.jaxprs_in_params(equation.params)]
    if name in _SAFE:
        (call,) = jax.make_jaxpr(lambda *x: _SAFE[name](*x))(
            *(x.aval for x in equation.invars)
        ).eqns
        return equation.replace(primitive=call.primitive, params=call.params)
    # A custom rule does not look inside, and a device's own program has types of its own.
    if name.startswith("custom_") or name == "shard_map":
        return equation
    if all(_replaced(body, done) is body for body in bodies):
        return equation
    return equation.replace(params={k: _replaced(x, done) for k, x in equation.params.items()})
