"""Controls where derivatives flow, as score-function gradients need."""

from typing import NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

_Tree = TypeVar("_Tree")


@jax.custom_jvp
def derivative_only(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero in value, with the derivatives of `x`.

    Unlike `x - stop_gradient(x)`, it is zero at `inf`, and a program that takes no gradient never
    computes `x`.
    """
    # `zeros_like` would be unbatched under `vmap`, beside a batched derivative, which JAX refuses.
    return jnp.where(False, x, 0)


@derivative_only.defjvp
def _derivative_only_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Not a recursive call: inside a scan JAX forgets the rule, and second derivatives go wrong.
    finite = jnp.where(jnp.isfinite(primals[0]), primals[0], 0)
    return finite - jax.lax.stop_gradient(finite), tangents[0]


def held_fixed(tree: _Tree) -> _Tree:
    """`stop_gradient` for a tree, such as a model, in which some leaves are not arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def refuse_derivative(tree: _Tree, message: str) -> _Tree:
    """The same values. To differentiate through them raises a `TypeError` with this message."""
    mark = lambda x: _refusal.bind(x, message=message) if eqx.is_inexact_array(x) else x
    return jax.tree.map(mark, tree)


def _refuse(*_: object, message: str) -> NoReturn:
    raise TypeError(message)


# Not a `custom_jvp`, whose rule JAX forgets inside a scan that it has differentiated once.
_refusal = core.Primitive("refuse_derivative")
_refusal.def_impl(lambda x, message: x)
_refusal.def_abstract_eval(lambda x, message: x)
ad.primitive_jvps[_refusal] = _refuse
batching.defvectorized(_refusal)
mlir.register_lowering(_refusal, lambda _, x, message: [x])
