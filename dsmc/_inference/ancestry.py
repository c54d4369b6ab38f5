"""Smoothing that follows particles back through their ancestors, and so needs no density."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._core.particles import Particles
from .simulate import draw_from


@eqx.filter_jit
def trace_ancestors(
    history: Particles,
    ancestors: Int[Array, "time n"],
    num_paths: int,
    lag: int | None,
    key: PRNGKeyArray,
) -> tuple[PyTree, Int[Array, "paths time"]]:
    """The states, and which particle each one is.

    Time is cut into stretches of `lag` steps. Each is traced from the particles `lag` steps after
    its end, so a path is one line of descent within a stretch. With no `lag` there is one stretch.
    """
    steps, n = ancestors.shape
    size = min(lag or steps, steps)
    ahead = min(size, steps - size)

    def stretch(first: Int[Array, ""]) -> Int[Array, "size paths"]:
        # Past the last step, every particle is its own ancestor.
        times = first + jnp.arange(size + ahead, dtype="int32")
        weights = history.log_weights[jnp.minimum(times[-1], steps - 1)]
        last = draw_from(
            Particles(jnp.arange(n, dtype="int32"), weights), num_paths, jr.fold_in(key, first)
        )

        def back(chosen: Array, time: Array) -> tuple[Array, Array]:
            parents = ancestors[jnp.minimum(time, steps - 1), chosen]
            return jnp.where(time < steps, parents, chosen), chosen

        return jax.lax.scan(back, last, times, reverse=True)[1][:size]

    chosen = jax.vmap(stretch)(jnp.arange(0, steps, size, dtype="int32"))
    chosen = chosen.reshape(-1, num_paths)[:steps].T
    return jax.tree.map(lambda x: x[jnp.arange(steps)[None], chosen], history.values), chosen
