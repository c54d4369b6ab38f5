"""Walks a traced program, to find for each result what a rule makes of its inputs."""

import operator
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
from jax.extend import core

Atom = core.Var | core.Literal
_T = TypeVar("_T")
_Sets = TypeVar("_Sets", bound=tuple)


def follow(
    jaxpr: core.Jaxpr,
    inputs: Sequence[_T],
    rule: Callable[[core.JaxprEqn, list[_T]], Sequence[_T]],
    constant: Callable[[Atom], _T],
) -> list[_T]:
    """`inputs` stand for the last of the constants and arguments, and `constant` for any other."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars][::-1], inputs[::-1], strict=False))
    read = lambda x: constant(x) if isinstance(x, core.Literal) or x not in known else known[x]
    for equation in jaxpr.eqns:
        known |= zip(equation.outvars, rule(equation, [*map(read, equation.invars)]), strict=True)
    return [*map(read, jaxpr.outvars)]


def follow_loop(
    equation: core.JaxprEqn,
    inputs: list[_Sets],
    run: Callable[[core.Jaxpr, list[_Sets]], list[_Sets]],
) -> list[_Sets]:
    """Feeds the carried results of a `scan` or a `while` back in, until nothing changes."""
    params, end, carried = equation.params, len(inputs), len(equation.outvars)
    is_while = equation.primitive.name == "while"
    body = params["body_jaxpr"].jaxpr if is_while else bodies(equation)[0]
    if not is_while:
        # Versions of JAX record the carry differently. What is scanned has one axis more outside.
        ranks = lambda atoms: [getattr(x.aval, "ndim", 0) for x in atoms]
        whole = lambda outer, inner: sum(map(operator.eq, ranks(outer), ranks(inner)))
        end, carried = whole(equation.invars, body.invars), whole(equation.outvars, body.outvars)
    carry = slice(end - carried, end)
    while True:
        results, test = run(body, inputs[len(inputs) - len(body.invars) :]), []
        if is_while:  # The test decides how many times the body runs.
            test = run(params["cond_jaxpr"].jaxpr, inputs[: params["cond_nconsts"]] + inputs[carry])
        new = [union(*pair, *test) for pair in zip(inputs[carry], results, strict=False)]
        if new == inputs[carry]:
            return new + results[carried:]
        inputs[carry] = new


def bodies(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    """The programs that give the equation's results. A reduction's own gives only one element."""
    if equation.primitive.name.startswith(("scatter", "reduce", "sort")):
        return []
    found = core.jaxprs_in_params(equation.params)
    return [body for body in found if len(body.outvars) == len(equation.outvars)]


def union(first: _Sets, *rest: _Sets) -> _Sets:
    """Field by field, of named tuples of sets."""
    return type(first)(*(frozenset().union(*sets) for sets in zip(first, *rest, strict=True)))


def is_float(variable: Atom) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)
