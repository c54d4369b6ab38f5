"""Finds where the results of a traced program jump as its inputs change.

Differentiating a draw misses a jump: the derivative is right on both sides, and says nothing of the
probability that moves across. A derivative that the code stops or defines is taken as meant.
"""

import functools
import os
from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util
from jaxtyping import PyTree

from .formulas import DECISIONS, OPERATIONS, REACH, Formula, does_jump
from .programs import Atom, bodies, follow, follow_loop, is_float, union

KEY = "key"
# Names of scopes. In the first, a score term accounts for every random choice. The second is passed
# over, since it differentiates only the elements of a draw that turn out to have no noise.
SCORED, NOISELESS, _UNSCORED = "dsmc_scored", "dsmc_noiseless", "dsmc_unscored"

_REARRANGING = "broadcast_in_dim", "reshape", "squeeze", "transpose", "copy", "convert_element_type"
_ROOT = os.path.dirname(os.path.dirname(__file__)) + os.sep
_JAX = os.path.dirname(jax.__file__) + os.sep
# Their decisions guard against bad values, or control a solver.
_TRUSTED = tuple(
    os.sep + name + os.sep for name in ("diffrax", "equinox", "lineax", "optimistix", "blackjax")
)
_NUMPYRO = os.sep + "numpyro" + os.sep

# The caller chooses the labels.
Sources = frozenset[Any]


class Jump(NamedTuple):
    """At a `place` in the code. The `sources` move its edge, and the `noise` makes it random."""

    sources: Sources
    noise: Sources
    place: str


class Flow(NamedTuple):
    """What reaches a value: derivatives from `sources`, randomness from `noise`, and `jumps`."""

    sources: Sources = frozenset()
    noise: Sources = frozenset()
    jumps: frozenset[Jump] = frozenset()


class _Value(NamedTuple):
    """`pending` holds the decisions in the formula that may yet prove to be kinks."""

    flow: Flow
    formula: Formula
    pending: frozenset[tuple[Formula, Jump]] = frozenset()


class _Scope(NamedTuple):
    """`caller` is the equation that called one of JAX's own functions, inside that function."""

    is_scored: bool = False
    is_trusted: bool = False
    caller: core.JaxprEqn | None = None


def unscored(draw: PyTree, causes: PyTree) -> PyTree:
    """The same draw, marked as one that jumps with its `causes`. The compiler removes the mark."""
    floats = [
        x for x in jax.tree.leaves(causes) if isinstance(x, jax.Array) and x.dtype.kind == "f"
    ]
    for cause in floats:
        with jax.named_scope(_UNSCORED):
            mark = functools.partial(jax.lax.select, jnp.isnan(cause).any())
            draw = jax.tree.map(lambda x: mark(x, x), draw)  # noqa: B023
    return draw


def find_jumps(
    program: core.ClosedJaxpr, inputs: Sequence[Flow], periods: Collection[float] = ()
) -> list[Flow]:
    """From the flows of the constants and the arguments, to those of the results.

    A jump by a whole turn, or by one of the `periods`, only wraps an angle and does not count.
    """
    return _Search(periods).run(_Scope(), program.jaxpr, inputs)


def merged(flows: Sequence[Flow]) -> Flow:
    return union(Flow(), *flows)


class _Search:
    def __init__(self, periods: Collection[float]):
        # One object for equal formulas, so that `x[0]` is the same unknown each time it is taken.
        self.formula = functools.cache(lambda _identity, **fields: Formula(**fields))
        self.does_jump = functools.cache(functools.partial(does_jump, periods=periods))
        self.held: dict[Formula, Formula] = {}

    def unknown(self, identity: Hashable, variable: core.Var, flow: Flow) -> _Value:
        flow = flow if is_float(variable) else flow._replace(sources=frozenset())
        kind = _kind(variable)
        return _Value(flow, self.formula(identity, kind=kind, is_random=bool(flow.noise)))

    def run(self, scope: _Scope, jaxpr: core.Jaxpr, flows: Sequence[Flow]) -> list[Flow]:
        pairs = zip([*jaxpr.constvars, *jaxpr.invars][::-1], flows[::-1], strict=False)
        values = [self.unknown(x, x, flow) for x, flow in pairs][::-1]
        return [*map(self.settle, self.follow(jaxpr, values, scope))]

    def settle(self, value: _Value) -> Flow:
        """Decides the pending jumps, since the formula ends here."""
        real = {jump for at, jump in value.pending if self.does_jump(value.formula, at)}
        return value.flow._replace(jumps=value.flow.jumps | real)

    def follow(self, jaxpr: core.Jaxpr, inputs: Sequence[_Value], scope: _Scope) -> list[_Value]:
        def constant(x: Atom) -> _Value:
            if not isinstance(x, core.Literal):
                return self.unknown(x, x, Flow())
            is_number = np.size(x.val) == 1 and _kind(x) in "fiub"
            return self._constant(float(np.asarray(x.val).item()) if is_number else None)

        return follow(jaxpr, inputs, functools.partial(self._apply, scope=scope), constant)

    def _constant(self, value: float | None) -> _Value:
        return _Value(Flow(), Formula() if value is None else self.formula(None, value=value))

    def _apply(self, equation: core.JaxprEqn, inputs: list[_Value], scope: _Scope) -> list[_Value]:
        name, results = equation.primitive.name, equation.outvars
        scopes = str(equation.source_info.name_stack)
        scope = scope._replace(is_scored=True) if SCORED in scopes else scope
        if NOISELESS in scopes:
            return [self._constant(0.0)] * len(results)
        if _UNSCORED in scopes:
            return self._mark(equation, inputs, scope)
        if name == "stop_gradient":
            # A draw that is held fixed stays where it is when its distribution jumps.
            flow, formula = Flow(noise=inputs[0].flow.noise), inputs[0].formula
            held = self.unknown((name, formula), results[0], flow)
            self.held[held.formula] = formula
            return [held if inputs[0].flow != flow or inputs[0].pending else inputs[0]]
        if name == "convert_element_type" and _kind(results[0]) in "iu":
            name = "trunc" if is_float(equation.invars[0]) else name
        if name in _REARRANGING and len(inputs) == 1:
            return inputs
        if name in OPERATIONS and _kind(results[0]) != "u":
            return [self._operate(name, equation, inputs, scope)]
        if name in ("scan", "while"):
            run = functools.partial(self.run, scope)
            flows = follow_loop(equation, [*map(self.settle, inputs)], run)
            return [self.unknown(x, x, flow) for x, flow in zip(results, flows, strict=True)]

        parts = bodies(equation)
        if name == "cond":
            cases = zip(*(self.follow(body, inputs[1:], scope) for body in parts), strict=True)
            pairs = zip(cases, results, strict=True)
            return [self._combine("select_n", [inputs[0], *case], x) for case, x in pairs]
        is_custom, is_jaxs = name.startswith("custom_"), _is_jaxs_own(equation)
        if len(parts) == 1 and (not (is_custom or is_jaxs) or _is_elementwise(parts[0])):
            caller = (scope.caller or equation) if is_jaxs else None
            inner = scope._replace(is_trusted=scope.is_trusted or is_custom, caller=caller)
            found = self.follow(parts[0], inputs, inner)
            # A custom rule may give a derivative in any input.
            also = Flow(merged([x.flow for x in inputs]).sources if is_custom else frozenset())
            return [x._replace(flow=merged([x.flow, also])) for x in found]

        # The whole numbers that a custom rule takes are flags, as for `equinox.error_if`.
        pairs = zip(inputs, equation.invars, strict=True)
        whole = merged(
            [self.settle(x) if is_float(v) or not is_custom else x.flow for x, v in pairs]
        )
        # JAX's functions from floats to floats, such as `interp` and `solve`, are continuous.
        counts = (is_jaxs or name in ("argmax", "argmin")) and not any(map(is_float, results))
        counts |= is_jaxs and equation.params["name"] in ("_binomial", "_multinomial")
        if counts and (jump := _jump_at(equation, whole, scope)):
            whole = whole._replace(jumps=whole.jumps | {jump})
        settings = [*map(id, core.jaxprs_in_params(equation.params))] or [repr(equation.params)]
        identity = name, *settings, *(x.formula for x in inputs)
        return [self.unknown((identity, i), x, whole) for i, x in enumerate(results)]

    def _mark(self, equation: core.JaxprEqn, inputs: list[_Value], scope: _Scope) -> list[_Value]:
        """Within `unscored`, the sources pass through the flag as far as the `select`."""
        if equation.primitive.name != "select_n":
            return [_Value(merged([x.flow for x in inputs]), Formula())] * len(equation.outvars)
        cause, draw = inputs[0].flow, inputs[1]
        if scope.is_scored or not cause.sources:
            return [draw]
        jump = Jump(cause.sources, draw.flow.noise, _callers_place(equation))
        return [draw._replace(flow=draw.flow._replace(jumps=draw.flow.jumps | {jump}))]

    def _operate(
        self, name: str, equation: core.JaxprEqn, inputs: list[_Value], scope: _Scope
    ) -> _Value:
        if name == "integer_pow":
            inputs = [*inputs, self._constant(float(equation.params["y"]))]
        value = self._combine(name, inputs, equation.outvars[0])
        if name not in DECISIONS:
            return value
        jump = _jump_at(equation, merged([x.flow for x in inputs]), scope)
        flow = value.flow if name == "rem" else value.flow._replace(sources=frozenset())
        pending = value.pending | {(value.formula, jump)} if jump else value.pending
        return _Value(flow, value.formula, pending)

    def _combine(self, name: str, inputs: list[_Value], result: core.Var) -> _Value:
        operands = tuple(x.formula for x in inputs)
        if name == "select_n" and len({self.held.get(x, x) for x in operands[1:]}) == 1:
            # Under `vmap`, `lax.cond` chooses between each operand and the same held fixed.
            return next((x for x in inputs[1:] if x.formula not in self.held), inputs[1])
        if name == "select_n" and any(x.value is not None and np.isnan(x.value) for x in operands):
            inputs = inputs[1:]  # The choice only marks a value as invalid.
        flow, depth = merged([x.flow for x in inputs]), 1 + max(x.depth for x in operands)
        flow = flow if is_float(result) else flow._replace(sources=frozenset())
        fields = {"kind": _kind(result), "is_random": bool(flow.noise), "depth": depth}
        formula = self.formula(None, name=name, operands=operands, **fields)
        pending = frozenset().union(*(x.pending for x in inputs))
        if name == "select_n" and is_float(result):
            pending = frozenset(x for x in pending if self.does_jump(formula, x[0]))
        old = frozenset(x for x in pending if depth > x[0].depth + 2 * REACH)
        return _Value(self.settle(_Value(flow, formula, old)), formula, pending - old)


def _jump_at(equation: core.JaxprEqn, flow: Flow, scope: _Scope) -> Jump | None:
    """The jump that this decision would make, unless it is no concern of the gradient."""
    if scope.is_trusted or not (flow.sources and flow.noise):
        return None
    if scope.is_scored and KEY in flow.noise:
        return None
    equation = scope.caller or equation
    frames = source_info_util.summarize(equation.source_info, 8).split("\n")
    if frames[-1].startswith(_ROOT) or any(name in frames[-1] for name in _TRUSTED):
        return None
    if _NUMPYRO in frames[-1]:
        # Its only jumps are the edges of supports, and the choices that its samplers make.
        is_sampling = "util.py" in frames[-1] or any(x.endswith(".sample)") for x in frames[-3:])
        is_edge = "constraints.py" in frames[-1]
        if not (is_edge or (is_sampling and KEY in flow.noise and not scope.is_scored)):
            return None
    return Jump(flow.sources, flow.noise, _callers_place(equation))


def _callers_place(equation: core.JaxprEqn) -> str:
    frames = source_info_util.summarize(equation.source_info, 8).split("\n")[::-1]
    own = (x for x in frames if not x.startswith(_ROOT) and "site-packages" not in x)
    return os.path.basename(next(own, frames[0]))


def _kind(variable: Atom) -> str:
    dtype = getattr(variable.aval, "dtype", None)
    return "f" if is_float(variable) else getattr(dtype, "kind", "u")


def _is_jaxs_own(equation: core.JaxprEqn) -> bool:
    is_jit = equation.primitive.name == "jit"
    return is_jit and (bodies(equation)[0].debug_info.func_filename or "").startswith(_JAX)


def _is_elementwise(jaxpr: core.Jaxpr) -> bool:
    def holds(equation: core.JaxprEqn) -> bool:
        if (name := equation.primitive.name) in ("jit", "custom_jvp_call"):
            return all(map(_is_elementwise, bodies(equation)))
        return name in OPERATIONS or name in (*_REARRANGING, "stop_gradient")

    return all(map(holds, jaxpr.eqns))
