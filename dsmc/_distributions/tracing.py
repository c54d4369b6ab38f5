"""Finds how a sampler's draw depends on its parameters and its noise, from the traced program.

The answer is a property of the distribution: it is the same whatever is being differentiated.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

_ROUNDINGS = ("floor", "ceil", "round", "sign")
_KEY = "key"

# Each is the index of one of the program's constants, the key, or the place of a random float.
_Sources = frozenset[Hashable]


class _Origin(NamedTuple):
    """What a value depends on: at all, smoothly, and through each comparison or rounding."""

    sources: _Sources = frozenset()
    smooth: _Sources = frozenset()
    choices: frozenset[_Sources] = frozenset()


class Dependence(NamedTuple):
    """Of a draw. The sets hold indices of the program's constants, which are its parameters.

    `moving` ones give the draw a derivative. `steering` ones change it only by jumps. `is_tangled`
    means that a moving one also steers a random choice, so that neither kind of gradient is whole.
    """

    is_random: bool
    is_continuous: bool
    moving: set[int]
    steering: set[int]
    is_tangled: bool


def find_dependence(program: core.ClosedJaxpr, num_outputs: int) -> Dependence:
    """The program's first input is the key, and its first `num_outputs` results are the draw."""
    only = lambda source: frozenset([source])
    constants = [_Origin(only(i), only(i)) for i in range(len(program.consts))]
    inputs = [_Origin(only(_KEY))] + [_Origin()] * (len(program.jaxpr.invars) - 1)
    draw = _merged(_follow(program.jaxpr, constants + inputs, ())[:num_outputs])
    parameters = lambda sources: {x for x in sources if isinstance(x, int)}
    noises = lambda sources: {x for x in sources if isinstance(x, tuple)}
    moving, noise = parameters(draw.smooth), noises(draw.smooth)
    # A test on noise that also moves the draw is only a branch of a formula, as in a quantile.
    tangled = any(noises(choice) - noise and parameters(choice) & moving for choice in draw.choices)
    steering = parameters(draw.sources) - moving
    return Dependence(_KEY in draw.sources, bool(noise), moving, steering, tangled)


def depends_on(function: Callable[[Array], PyTree], x: Array) -> PyTree:
    """For each leaf of `function(x)`, whether it is computed from `x`."""
    program, results = jax.make_jaxpr(function, return_shape=True)(x)
    origins = _follow(program.jaxpr, [_Origin(frozenset([0]))], ())
    return jax.tree.structure(results).unflatten(0 in origin.sources for origin in origins)


def _merged(origins: Sequence[_Origin]) -> _Origin:
    return _Origin(*(frozenset().union(*parts) for parts in zip(_Origin(), *origins, strict=True)))


def is_float(variable: core.Var | core.Literal) -> bool:
    dtype = getattr(variable.aval, "dtype", bool)
    return jnp.issubdtype(dtype, jnp.inexact)


def _follow(jaxpr: core.Jaxpr, inputs: Sequence[_Origin], place: tuple) -> list[_Origin]:
    """The origin of each result. `inputs` are those of the last of the constants and arguments."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars][::-1], inputs[::-1], strict=False))

    def read(variable: core.Var | core.Literal) -> _Origin:
        origin = _Origin() if isinstance(variable, core.Literal) else known.get(variable, _Origin())
        return origin if is_float(variable) else origin._replace(smooth=frozenset())

    for number, equation in enumerate(jaxpr.eqns):
        results = _apply(equation, [*map(read, equation.invars)], (*place, number))
        known |= zip(equation.outvars, results, strict=True)
    return [*map(read, jaxpr.outvars)]


def _apply(equation: core.JaxprEqn, inputs: list[_Origin], place: tuple) -> list[_Origin]:
    name, count, whole = equation.primitive.name, len(equation.outvars), _merged(inputs)
    if name in ("while", "scan"):
        return _loop(equation, inputs, place)
    bodies = [x for x in core.jaxprs_in_params(equation.params) if len(x.outvars) == count]
    if bodies and not name.startswith(("scatter", "reduce")):
        results = [_follow(body, inputs[-len(body.invars) :], place) for body in bodies]
        # A custom rule may give a derivative in any input, and a condition steers every result.
        also = [whole] if name.startswith("custom_") else inputs[:1] if name == "cond" else []
        return [_merged([*branches, *also]) for branches in zip(*results, strict=True)]
    if name == "stop_gradient":
        return [whole._replace(smooth=frozenset(x for x in whole.smooth if isinstance(x, tuple)))]
    if name in _ROUNDINGS or not any(map(is_float, equation.outvars)):
        return [_Origin(whole.sources, frozenset(), whole.choices | {whole.smooth})] * count
    if inputs and _KEY in inputs[0].sources and _holds_bits(equation.invars[0]):
        whole = whole._replace(smooth=whole.smooth | {place})
    return [whole] * count


def _holds_bits(variable: core.Var | core.Literal) -> bool:
    dtype = getattr(variable.aval, "dtype", bool)
    return jnp.issubdtype(dtype, jax.dtypes.prng_key) or jnp.issubdtype(dtype, jnp.unsignedinteger)


def loop_parts(equation: core.JaxprEqn) -> tuple[core.Jaxpr, slice]:
    """The body of a `scan` or a `while`, and which of the equation's inputs it carries."""
    if equation.primitive.name == "while":
        end = len(equation.invars)
        return equation.params["body_jaxpr"].jaxpr, slice(end - len(equation.outvars), end)
    # Versions of JAX record this differently. What is scanned over has one axis more outside.
    body, rank = equation.params["jaxpr"].jaxpr, lambda x: getattr(x.aval, "ndim", 0)
    whole = lambda outer, inner: sum(map(operator.eq, map(rank, outer), map(rank, inner)))
    end = whole(equation.invars, body.invars)
    return body, slice(end - whole(equation.outvars, body.outvars), end)


def _loop(equation: core.JaxprEqn, inputs: list[_Origin], place: tuple) -> list[_Origin]:
    """Feeds the carried results back in until nothing changes."""
    params, is_while = equation.params, equation.primitive.name == "while"
    (body, carry), last = loop_parts(equation), None
    while inputs != last:
        last, also = list(inputs), []
        if is_while:  # the test decides how many times the body runs
            tested = inputs[: params["cond_nconsts"]] + inputs[carry]
            also = _follow(params["cond_jaxpr"].jaxpr, tested, (*place, "test"))
        results = _follow(body, inputs[-len(body.invars) :], place)
        inputs[carry] = [_merged([*x, *also]) for x in zip(inputs[carry], results, strict=False)]
    return inputs[carry] + results[carry.stop - carry.start :]  # pyright: ignore[reportPossiblyUnboundVariable]
