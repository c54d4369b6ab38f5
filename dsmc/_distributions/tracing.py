"""Finds how a sampler's draw depends on its parameters and its noise, from the traced program.

The answer is a property of the distribution: it is the same whatever is being differentiated.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

from .programs import Atom, bodies, follow, follow_loop, is_float, union

_ROUNDINGS = ("floor", "ceil", "round", "sign")
_KEY = "key"

# Each is the `id` of one of the program's constants, the key, or the place of a random float.
_Sources = frozenset[Hashable]


class _Origin(NamedTuple):
    """What a value depends on: at all, smoothly, and through each comparison or rounding."""

    sources: _Sources = frozenset()
    smooth: _Sources = frozenset()
    choices: frozenset[_Sources] = frozenset()


class Dependence(NamedTuple):
    """Of a draw. A parameter is the `id` of an array that the sampler closes over.

    `steering` parameters change it only by jumps. `is_tangled` means that a parameter both moves it
    and steers a random choice, so that neither kind of gradient is whole.
    """

    is_random: bool
    is_continuous: bool
    steering: set[int]
    is_tangled: bool


def find_dependence(sample: Callable[[Array], PyTree]) -> Dependence:
    program, only = jax.make_jaxpr(sample)(jax.random.key(0)), lambda x: frozenset([x])
    inputs = [_Origin(only(id(x)), only(id(x))) for x in program.consts] + [_Origin(only(_KEY))]
    draw = union(*_follow(program.jaxpr, inputs, ()))
    parameters = lambda sources: {x for x in sources if isinstance(x, int)}
    noises = lambda sources: {x for x in sources if isinstance(x, tuple)}
    moving, noise = parameters(draw.smooth), noises(draw.smooth)
    # A test on noise that also moves the draw is only a branch of a formula, as in a quantile.
    tangled = any(noises(choice) - noise and parameters(choice) & moving for choice in draw.choices)
    steering = parameters(draw.sources) - moving
    return Dependence(_KEY in draw.sources, bool(noise), steering, tangled)


def depends_on(function: Callable[[Array], PyTree], x: Array) -> PyTree:
    """For each leaf of `function(x)`, whether it is computed from `x`."""
    program, results = jax.make_jaxpr(function, return_shape=True)(x)
    origins = _follow(program.jaxpr, [_Origin(frozenset([0]))], ())
    return jax.tree.structure(results).unflatten(0 in origin.sources for origin in origins)


def _follow(jaxpr: core.Jaxpr, inputs: Sequence[_Origin], place: tuple) -> list[_Origin]:
    def rule(equation: core.JaxprEqn, inputs: list[_Origin]) -> list[_Origin]:
        return _apply(equation, _as_typed(inputs, equation.invars), (*place, id(equation)))

    return _as_typed(follow(jaxpr, inputs, rule, lambda _: _Origin()), jaxpr.outvars)


def _as_typed(origins: list[_Origin], variables: Sequence[Atom]) -> list[_Origin]:
    pairs = zip(origins, variables, strict=True)
    return [x if is_float(variable) else x._replace(smooth=frozenset()) for x, variable in pairs]


def _apply(equation: core.JaxprEqn, inputs: list[_Origin], place: tuple) -> list[_Origin]:
    name, count, whole = equation.primitive.name, len(equation.outvars), union(_Origin(), *inputs)
    if name in ("while", "scan"):
        return follow_loop(equation, inputs, lambda body, inputs: _follow(body, inputs, place))
    if results := [_follow(body, inputs[name == "cond" :], place) for body in bodies(equation)]:
        # A custom rule may give a derivative in any input, and a condition steers every result.
        also = [whole] if name.startswith("custom_") else inputs[:1] if name == "cond" else []
        return [union(*branches, *also) for branches in zip(*results, strict=True)]
    if name == "stop_gradient":
        return [whole._replace(smooth=frozenset(x for x in whole.smooth if isinstance(x, tuple)))]
    if name in _ROUNDINGS or not any(map(is_float, equation.outvars)):
        return [_Origin(whole.sources, frozenset(), whole.choices | {whole.smooth})] * count
    if inputs and _KEY in inputs[0].sources and _holds_bits(equation.invars[0]):
        whole = whole._replace(smooth=whole.smooth | {place})
    return [whole] * count


def _holds_bits(variable: Atom) -> bool:
    dtype = getattr(variable.aval, "dtype", bool)
    return jnp.issubdtype(dtype, jax.dtypes.prng_key) or jnp.issubdtype(dtype, jnp.unsignedinteger)
