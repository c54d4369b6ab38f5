"""Controls where derivatives flow, as score-function gradients need."""

from typing import NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

_Tree = TypeVar("_Tree")


def derivative_only(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero in value, with the derivatives of `x`.

    Unlike `x - stop_gradient(x)`, it is zero at `inf`, and no program has to compute `x`.
    """
    return _zero.bind(x)


def held_fixed(tree: _Tree) -> _Tree:
    """`stop_gradient` for a tree, such as a model, in which some leaves are not arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def refuse_derivative(tree: _Tree, message: str) -> _Tree:
    """The same values. To differentiate through them raises a `TypeError` with this message."""
    mark = lambda x: _refusal.bind(x, message=message) if eqx.is_inexact_array(x) else x
    return jax.tree.map(mark, tree)


def refusal(x: Float[Array, "..."], message: str) -> Float[Array, ""]:
    """Zero. To differentiate it in `x` raises a `TypeError` with this message."""
    # It is weakly typed, so that it can be added to a float of any precision.
    return jnp.where(jnp.isnan(derivative_only(refuse_derivative(x, message).sum())), 1.0, 0.0)


def _refuse(*_: object, message: str) -> NoReturn:
    raise TypeError(message)


# Neither is a `custom_jvp`, whose rule JAX forgets inside a scan that it has differentiated once.
_zero = core.Primitive("derivative_only")
_zero.def_impl(jnp.zeros_like)
_zero.def_abstract_eval(lambda x: x)
ad.defjvp(_zero, lambda tangent, _: tangent)
batching.defvectorized(_zero)
mlir.register_lowering(_zero, mlir.lower_fun(jnp.zeros_like, multiple_results=False))

_refusal = core.Primitive("refuse_derivative")
_refusal.def_impl(lambda x, message: x)
_refusal.def_abstract_eval(lambda x, message: x)
ad.primitive_jvps[_refusal] = _refuse
batching.defvectorized(_refusal)
mlir.register_lowering(_refusal, lambda _, x, message: [x])
