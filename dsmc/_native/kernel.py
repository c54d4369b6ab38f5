"""Calls a native kernel as a JAX primitive, which turns to its twin wherever it cannot serve.

`jax.custom_vjp` would not do: inside a scan JAX drops such rules once they have been used, and a
second derivative would then meet the bare foreign call.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from . import library


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Kernel:
    """A handler of native/library.cc, for operands of known shapes.

    - `name`: the handler's, or `None` for a function that has only a twin.
    - `twin`: the same function in JAX, which defines it. It must allow `jax.jvp`.
    - `shapes`: the operands'. A handler trusts them, and would read past the end of any others.
    - `results`: their shapes and dtypes.
    - `attributes`: the handler's static arguments.
    - `reverse`: the kernel from the operands, the later results and the first result's cotangent to
        the cotangents of the leading operands. Other operands and results have no derivative.
    """

    name: str | None
    twin: Callable[..., Sequence[Array]]
    shapes: Sequence[tuple[int, ...]]
    results: Sequence[jax.ShapeDtypeStruct]
    attributes: Mapping[str, object] = dataclasses.field(default_factory=dict)
    reverse: "Kernel | None" = None

    def __call__(self, *operands: Array) -> Sequence[Array]:
        if (found := [jnp.shape(x) for x in operands]) != list(self.shapes):
            raise ValueError(
                f"The kernel `{self.name}` takes arrays of shapes {self.shapes}, not {found}. For "
                "a batch of keys, use `jax.vmap`."
            )
        return _apply(operands, self, 0)

    def __repr__(self) -> str:
        return self.name or "twin"


def differentiable(kernel: Kernel, num_differentiated: int, *operands: Array) -> Array:
    """Calls a kernel, with the handler whose name ends in `_reverse` for its gradient.

    Its twin gives only the first result. The rest are what the handler saves for its reverse pass.
    """

    def forward(*operands: Array) -> list[Array]:
        return [*kernel.twin(*operands), *(jnp.zeros(x.shape, x.dtype) for x in kernel.results[1:])]

    def backward(*given: Array) -> Sequence[Array]:
        fixed = given[num_differentiated : len(operands)]
        varied = lambda *leading: kernel.twin(*leading, *fixed)[0]
        return jax.vjp(varied, *given[:num_differentiated])[1](given[-1])

    cotangents = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands[:num_differentiated]]
    reverse = Kernel(f"{kernel.name}_reverse", backward, (), cotangents, kernel.attributes)
    return dataclasses.replace(kernel, twin=forward, reverse=reverse)(*operands)[0]


def linear(kernel: Kernel, *operands: Array) -> Array:
    """Calls a twin that is linear in its last operand. Only its transpose has a handler."""

    def backward(*given: Array) -> Sequence[Array]:
        zero = jnp.zeros_like(given[-1], shape=kernel.shapes[-1])
        return jax.vjp(lambda x: kernel.twin(*given[:-1], x)[0], zero)[1](given[-1])

    cotangents = [jax.ShapeDtypeStruct(operands[-1].shape, operands[-1].dtype)]
    reverse = Kernel(f"{kernel.name}_reverse", backward, (), cotangents, kernel.attributes)
    return dataclasses.replace(kernel, name=None, reverse=reverse)(*operands)[0]


def can_run(*operands: PyTree) -> bool:
    """Whether kernels are in use, and the operands have no half precision and no mesh."""
    suits = lambda x: x.sharding.mesh.empty and x.dtype not in (jnp.float16, jnp.bfloat16)
    return library.status().in_use and all(suits(jax.typeof(x)) for x in operands)


_call = Primitive("dsmc_kernel")
_call.multiple_results = True


def _apply(operands: Sequence[PyTree], kernel: Kernel, rank: int) -> Sequence[Array]:
    """`rank` is the number of batch axes that lead every operand and result."""
    if not can_run(*operands):
        return _twin(kernel, rank)(*operands)
    return _call.bind(*operands, kernel=kernel, rank=rank)


def _twin(kernel: Kernel, rank: int) -> Callable[..., list[Array]]:
    twin = lambda *operands: list(kernel.twin(*operands))
    for _ in range(rank):
        twin = jax.vmap(twin)
    return twin


@_call.def_impl
def _eagerly(*operands: Array, **params: PyTree) -> PyTree:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_call.bind, **params))(*operands)


@_call.def_abstract_eval
def _shapes(*operands: PyTree, kernel: Kernel, rank: int) -> list[ShapedArray]:
    return [ShapedArray(operands[0].shape[:rank] + x.shape, x.dtype) for x in kernel.results]


def _lower(ctx: PyTree, *operands: PyTree, kernel: Kernel, rank: int, on_cpu: bool) -> PyTree:
    # The compiler cannot shard a foreign call, and would repeat all of it on every device.
    alone = getattr(ctx.module_context.axis_context, "num_devices", 0) == 1
    # An exported program must run without dsmc.
    stays_here = not ctx.module_context.lowering_parameters.for_export
    if not (on_cpu and alone and stays_here and kernel.name and all(x.size for x in ctx.avals_out)):
        return mlir.lower_fun(_twin(kernel, rank), multiple_results=True)(ctx, *operands)
    results: PyTree = jax.ffi.ffi_lowering(f"dsmc_{kernel.name}")(
        ctx, *operands, **kernel.attributes
    )
    _mark_as_typed(results[0].owner.attributes)
    return results


def _mark_as_typed(attributes: PyTree) -> None:
    """JAX leaves this to a pass of XLA's, which can miss it in a function with empty arrays."""
    if "mhlo.backend_config" in attributes:
        attributes["backend_config"] = attributes["mhlo.backend_config"]
        attributes["api_version"] = mlir.i32_attr(4)
        del attributes["mhlo.backend_config"]


def _batch(operands: PyTree, axes: PyTree, *, kernel: Kernel, rank: int) -> tuple[PyTree, PyTree]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    if not can_run(*operands):
        return jax.vmap(_twin(kernel, rank), tuple(axes))(*operands), [0] * len(kernel.results)
    leading = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in pairs
    ]
    return _call.bind(*leading, kernel=kernel, rank=rank + 1), [0] * len(kernel.results)


def _jvp(operands: PyTree, tangents: PyTree, *, kernel: Kernel, rank: int) -> tuple[PyTree, PyTree]:
    results = _apply(operands, kernel, rank)
    tangents = [ad.instantiate_zeros(x) for x in tangents]
    if kernel.name is None or kernel.reverse is None:
        return results, jax.jvp(_twin(kernel, rank), list(operands), tangents)[1]
    count, varied = len(operands), len(kernel.reverse.results)

    def push(*given: Array) -> Sequence[Array]:
        first = lambda *leading: kernel.twin(*leading, *given[varied:count])[:1]
        return jax.jvp(first, given[:varied], given[-varied:])[1]

    # Linear in the tangents. Forward mode runs the twin, and reverse mode transposes it.
    linear = Kernel(None, push, (), kernel.results[:1], reverse=kernel.reverse)
    (tangent,) = _apply([*operands, *results[1:], *tangents[:varied]], linear, rank)
    return results, [tangent, *(ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results[1:])]


def _transpose(cotangents: PyTree, *operands: PyTree, kernel: Kernel, rank: int) -> PyTree:
    assert kernel.name is None
    assert kernel.reverse is not None
    known = operands[: -len(kernel.reverse.results)]
    found = _apply([*known, ad.instantiate_zeros(cotangents[0])], kernel.reverse, rank)
    pairs = zip(operands, [None] * len(known) + list(found), strict=True)
    return [cotangent if ad.is_undefined_primal(x) else None for x, cotangent in pairs]


mlir.register_lowering(_call, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_call, functools.partial(_lower, on_cpu=True), platform="cpu")
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
