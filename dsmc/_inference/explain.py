"""After a failure, finds which method returned NaN, and in which leaf."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from .._core.checks import is_traced, leaf_name
from .._core.context import Context
from .._core.particles import Particles, one_particle
from .._core.supports import map_supports
from .._distributions import trees
from .._distributions.base import Distribution
from .._feynman_kac.base import AbstractFeynmanKac
from .._feynman_kac.observing import fold_all, observer_name
from .._feynman_kac.proposals.base import AbstractProposal
from .._feynman_kac.state_space import draw_state, method_name
from .._feynman_kac.supports import declared_supports, resolved
from .._numerics import random

# Each sentence, with where it is true. The first that is true anywhere names the cause.
Findings = list[tuple[str, Bool[Array, "..."]]]

_ADVICE = {
    "initial": "Look for a NaN parameter, a negative scale or a rate outside its range.",
    "transition": (
        "Look for a NaN parameter, a negative scale or rate, a state that overflows, a time "
        "outside the range of `Covariates`, a step that needs more than `max_substeps`, or a "
        "count that is not a whole number or is too large for its type."
    ),
    "observation": "Look for a NaN parameter, a scale that is not positive or a negative rate.",
    "after_observation": "Look for a NaN parameter, or a missing value that it does not handle.",
}


def invalid_draws(method: str, root: str, draws: PyTree, invalid: Bool[Array, "..."]) -> Findings:
    """Where `draws` are NaN, or are JAX's −1 for a count that is `invalid`, leaf by leaf."""
    advice = _ADVICE.get(method.rpartition(".")[2], _ADVICE["initial"])
    findings = []
    for path, leaf in jax.tree.leaves_with_path(draws):
        anywhere = lambda found: found.any(tuple(range(invalid.ndim, found.ndim)))
        bad = anywhere(jnp.isnan(leaf))
        if leaf.dtype.kind in "if":
            bad |= invalid & anywhere(leaf == -1)
        what = "NaN" if jnp.issubdtype(leaf.dtype, jnp.inexact) else "an invalid count (NaN)"
        findings.append((f"`{method}` returned {what} in {leaf_name(root, path)}. {advice}", bad))
    return findings


def invalid_score(method: str, score: Array) -> Findings:
    advice = _ADVICE[method.rpartition(".")[2]]
    return [(f"`{method}` returned a draw whose probability is NaN. {advice}", jnp.isnan(score))]


def outside_support(model: AbstractFeynmanKac, values: PyTree) -> Findings:
    """For each leaf whose support the model declares, the particles that are outside it."""
    x = one_particle(values)
    declared = declared_supports(model, x)
    inside = (
        map_supports(lambda s, x: s.contains(x), resolved(declared, x), values)
        if any(declared)
        else None
    )
    return [
        (
            f"{leaf_name('state', path)} is outside the {support} that `state_support` declares. "
            "Keep it within that in `initial` and `transition`, or declare a wider support.",
            ~found.all(tuple(range(1, found.ndim))),
        )
        for (path, found), support in zip(jax.tree.leaves_with_path(inside), declared, strict=False)
        if support is not None
    ]


def step_findings(
    model: AbstractFeynmanKac,
    ancestors: PyTree,
    moved: Particles,
    y: PyTree,
    ctx: Context,
    key: PRNGKeyArray,
) -> list[tuple[str, Bool[Array, ""]]]:
    """What went wrong from `ancestors`, which is `None` for the initial draw, to `moved`.

    `moved` has its weights after the step, not normalised. `y` is `None` if nothing was observed.
    """
    inner, n = model.sampled_model, moved.num_particles
    failed = ~(moved.log_weights < jnp.inf)
    if inner is None:
        method = method_name(model, "init" if ancestors is None else "step")
        findings = invalid_draws(method, "state", moved.values, jnp.zeros(n, bool))
        findings += outside_support(model, moved.values)
        findings += [(f"`{method}` returned a log-potential of NaN or +inf.", failed)]
    else:
        name = "initial" if ancestors is None else "transition"
        method = method_name(inner, name)
        draw = lambda x, key: draw_state(inner, x, ctx, key)
        draws, scores = jax.vmap(draw)(ancestors, random.split(key, n))
        findings = invalid_draws(method, "state", draws, jnp.isnan(scores))
        findings += invalid_score(method, scores)
        proposals = [part for part in model.sampler_parts if isinstance(part, AbstractProposal)]
        mover = method_name(proposals[0], name) if proposals and y is not None else method
        findings += invalid_draws(mover, "state", moved.values, failed & jnp.isnan(scores))
        findings += outside_support(model, moved.values)
        if y is not None:
            observation = method_name(inner, "observation")
            densities = jax.vmap(lambda x: _densities(inner.observation(x, ctx), y, observation))
            findings += [
                (
                    f"`{observation}` returned a log-density of NaN or +inf for "
                    f"{leaf_name('ys', path)}. {_ADVICE['observation']}",
                    ~(density < jnp.inf),
                )
                for path, density in jax.tree.leaves_with_path(densities(moved.values))
            ]
        suspects = " or ".join(f"`{one}`" for one in dict.fromkeys([method, mover]))
        advice = "Look for a scale that is not positive, or a `look_ahead` that returns NaN."
        findings += [(f"A log-density of {suspects} is NaN or +inf. {advice}", failed)]
    if model.has_after_observation:
        folded, method = fold_all(model, moved, y, ctx, key), observer_name(model)
        findings += invalid_draws(method, "state", folded.values, jnp.zeros(n, bool))
        findings += outside_support(model, folded.values)
    live = moved.log_weights != -jnp.inf
    return [(sentence, jnp.any(where & live)) for sentence, where in findings]


def _densities(distribution: Distribution, y: PyTree, method: str) -> PyTree:
    density = lambda part, value: trees.log_density_present(part, value, method)
    return jax.tree.map(density, distribution, y, is_leaf=trees.is_distribution)


def name_nans(model: PyTree, inputs: PyTree) -> str:
    """Sentences on the parameters, and this step's inputs, that hold NaN."""
    sentences = ""
    for root, tree, when in ("model", model, ""), ("inputs", inputs, " at this step"):
        for path, leaf in jax.tree.leaves_with_path(tree):
            if isinstance(leaf, float | np.ndarray | jax.Array) and jnp.issubdtype(
                jnp.result_type(leaf), jnp.floating
            ):
                found = jnp.isnan(leaf).any()
                if not is_traced(found) and found:
                    sentences += f" {leaf_name(root, path)} is NaN{when}."
    return sentences
