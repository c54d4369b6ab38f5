"""Proves from a traced program that its results are affine in its arguments."""

from collections.abc import Sequence
from typing import NamedTuple

from jax.extend import core

from .tracing import is_float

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
    count = len(program.jaxpr.invars)
    return _follow(program.jaxpr, [Form(frozenset([i])) for i in range(count)])


def _joined(forms: Sequence[Form]) -> Form:
    """Of the values side by side."""
    arguments = frozenset().union(*(form.arguments for form in forms))
    apart = len(arguments) == sum(len(form.arguments) for form in forms)
    return Form(
        arguments,
        all(form.is_affine for form in forms),
        apart and all(form.is_separate for form in forms),
    )


def _follow(jaxpr: core.Jaxpr, inputs: Sequence[Form]) -> list[Form]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    read = lambda x: Form() if isinstance(x, core.Literal) else known.get(x, Form())
    for equation in jaxpr.eqns:
        operands = [*map(read, equation.invars)]
        if any(form.arguments for form in operands):
            known |= zip(equation.outvars, _apply(equation, operands), strict=True)
    return [*map(read, jaxpr.outvars)]


def _apply(equation: core.JaxprEqn, operands: list[Form]) -> list[Form]:
    name, whole = equation.primitive.name, _joined(operands)
    if name == "jit":
        return _follow(equation.params["jaxpr"].jaxpr, operands)
    varying = [x for x, form in zip(equation.invars, operands, strict=True) if form.arguments]
    is_affine = (
        whole.is_affine
        and name in _PASSING | _JOINING | _MIXING
        and not (name in _PRODUCTS and len(varying) > 1)
        and not (name == "div" and operands[1].arguments)
        and all(map(is_float, equation.outvars))
    )
    size = lambda x: getattr(x.aval, "size", 0)
    passes = lambda result: name in _PASSING and all(size(result) <= size(x) for x in varying)
    is_separate = lambda x: size(x) == 1 or (whole.is_separate and (name in _JOINING or passes(x)))
    return [Form(whole.arguments, is_affine, is_separate(x)) for x in equation.outvars]
