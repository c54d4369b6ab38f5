"""Proves from a traced program that its results are affine in its arguments."""

from typing import NamedTuple

from jax.extend import core

from .programs import bodies, follow, is_float

# These give each element of an operand to at most one element of a result that is no larger.
_PASSING = {
    *("add", "add_any", "sub", "neg", "mul", "div", "select_n", "convert_element_type", "copy"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "dynamic_slice"),
    "reduce_sum",
}
_JOINING = {"concatenate", "stack"}
_MIXING = {
    *("dot_general", "conv_general_dilated", "cumsum", "gather", "pad", "split", "unstack", "tile"),
    *("dynamic_update_slice", "scatter", "scatter-add"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}


class Form(NamedTuple):
    """How a value depends on the `arguments`, which are given by index.

    `is_separate` means that no element of an argument reaches two of its elements.
    """

    arguments: frozenset[int] = frozenset()
    is_affine: bool = True
    is_separate: bool = True


def find_forms(program: core.ClosedJaxpr) -> list[Form]:
    """For each result. What cannot be proved counts as false."""
    arguments = [Form(frozenset([i])) for i in range(len(program.in_avals))]
    return follow(program.jaxpr, arguments, _apply, lambda _: Form())


def _apply(equation: core.JaxprEqn, operands: list[Form]) -> list[Form]:
    name, arguments = equation.primitive.name, frozenset().union(*(x.arguments for x in operands))
    if not arguments:
        return [Form()] * len(equation.outvars)
    if name == "jit":
        return follow(bodies(equation)[0], operands, _apply, lambda _: Form())
    apart = len(arguments) == sum(len(x.arguments) for x in operands)
    apart &= all(x.is_separate for x in operands)
    varying = [x for x, form in zip(equation.invars, operands, strict=True) if form.arguments]
    is_affine = (
        all(x.is_affine for x in operands)
        and name in _PASSING | _JOINING | _MIXING
        and not (name in _PRODUCTS and len(varying) > 1)
        and not (name == "div" and operands[1].arguments)
        and all(map(is_float, equation.outvars))
    )
    size = lambda x: getattr(x.aval, "size", 0)
    passes = lambda result: name in _PASSING and all(size(result) <= size(x) for x in varying)
    is_separate = lambda x: size(x) == 1 or (apart and (name in _JOINING or passes(x)))
    return [Form(arguments, is_affine, is_separate(x)) for x in equation.outvars]
