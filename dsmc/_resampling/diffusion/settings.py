"""The names that a config can use, and the combinations that cannot be right."""

import math
from typing import Literal, get_args

import diffrax as dfx
from jaxtyping import PyTree

from ..._core.checks import check_choice
from .adjoints import ADJOINTS, Adjoint, as_diffrax
from .references.base import AbstractReference
from .references.gaussian import GaussianReference, ShrinkageReference
from .references.langevin import LangevinReference
from .references.mixture import MixtureReference
from .references.transformed import TransformedReference
from .solvers import (
    AbstractExponentialSolver,
    AdamsBashforth,
    EulerMaruyama,
    JentzenKloeden,
    LordRougemont,
    Tweedie,
)

SolverName = Literal[
    "adams_bashforth", "euler", "jentzen_kloeden", "lord_rougemont", "tweedie",
    "heun", "midpoint", "ralston", "bosh3", "tsit5", "dopri5", "shark",
]  # fmt: skip
ReferenceName = Literal["auto", "diagonal", "full", "shrinkage", "mixture"]
SOLVERS = {
    "adams_bashforth": AdamsBashforth(),
    "euler": EulerMaruyama(),
    "jentzen_kloeden": JentzenKloeden(),
    "lord_rougemont": LordRougemont(),
    "tweedie": Tweedie(),
}
DIFFRAX_SOLVERS = {
    "heun": dfx.Heun(),
    "midpoint": dfx.Midpoint(),
    "ralston": dfx.Ralston(),
    "bosh3": dfx.Bosh3(),
    "tsit5": dfx.Tsit5(),
    "dopri5": dfx.Dopri5(),
    "shark": dfx.ShARK(),
}
REFERENCES = {
    "auto": GaussianReference("auto"),
    "diagonal": GaussianReference("diagonal"),
    "full": GaussianReference("full"),
    "shrinkage": ShrinkageReference(),
    "mixture": MixtureReference(),
}


def build_diffrax_solver(solver: PyTree) -> PyTree:
    """A name of one of Diffrax's solvers becomes that solver. Anything else stays as it is."""
    return DIFFRAX_SOLVERS.get(solver, solver) if isinstance(solver, str) else solver


def find_solver(solver: object) -> dfx.AbstractSolver:
    if isinstance(solver, dfx.AbstractSolver):
        return solver
    check_choice(
        "solver", solver, SOLVERS | DIFFRAX_SOLVERS, "a Diffrax solver such as `diffrax.Heun()`"
    )
    return SOLVERS[str(solver)]


def find_reference(reference: object) -> AbstractReference:
    if isinstance(reference, AbstractReference):
        return reference
    check_choice("reference", reference, REFERENCES, "a `dsmc.AbstractReference`")
    return REFERENCES[str(reference)]


def check_solver(solver: dfx.AbstractSolver, stochastic: bool, horizon: float) -> None:
    name = type(solver).__name__
    if isinstance(solver, Tweedie) and not stochastic:
        raise ValueError(
            "The `tweedie` solver steps the SDE, and has no form for the ODE. Pass "
            "`stochastic=True` with a finite `horizon`, or choose another solver."
        )
    if horizon == math.inf and (stochastic or isinstance(solver, AbstractExponentialSolver)):
        cause = "`stochastic=True`" if stochastic else f"The solver `{name}`"
        raise ValueError(f"{cause} needs a finite `horizon`. Pass one, such as `horizon=3.0`.")
    if isinstance(solver, dfx.AbstractImplicitSolver):
        raise ValueError(
            f"The solver `{name}` is implicit, and needs the Jacobian of all the particles. "
            "Choose an explicit one."
        )
    if stochastic and not isinstance(
        solver, dfx.AbstractItoSolver | dfx.AbstractStratonovichSolver
    ):
        raise ValueError(
            f"The solver `{name}` cannot solve an SDE. Pass `stochastic=False`, or choose one "
            "such as `'euler'` or `diffrax.Heun()`."
        )
    if not stochastic and get_args(solver.term_structure):
        raise ValueError(
            f"The solver `{name}` needs a noise term. Pass `stochastic=True` with a finite "
            "`horizon`, or choose an ODE solver."
        )


def check_adjoint(
    adjoint: Adjoint, solver: dfx.AbstractSolver, stochastic: bool, bandwidth: float | None
) -> None:
    if not isinstance(adjoint, dfx.AbstractAdjoint):
        check_choice("adjoint", adjoint, ADJOINTS, "a Diffrax adjoint")
    found = as_diffrax(adjoint)
    if isinstance(found, dfx.ImplicitAdjoint):
        raise ValueError(
            "`ImplicitAdjoint` differentiates a steady state, which the reverse diffusion is not. "
            "Use `adjoint='scan'` or `'recursive_checkpoint'`."
        )
    if not isinstance(found, dfx.BacksolveAdjoint):
        return
    if bandwidth == 0:
        raise ValueError(
            "`backsolve` starts from the end of the diffusion, where the score is singular if "
            "`bandwidth` is 0. Set a `bandwidth` above 0, or use `adjoint='recursive_checkpoint'`."
        )
    if isinstance(found.kwargs["solver"], AbstractExponentialSolver):
        raise ValueError(
            "The adjoint system is not semilinear, so `backsolve` cannot run an exponential solver "
            "backwards. Use `BacksolveAdjoint(solver=diffrax.Heun())`."
        )
    if get_args(solver.term_structure) or (
        stochastic and isinstance(solver, dfx.AbstractItoSolver)
    ):
        raise ValueError(
            f"Diffrax cannot use `backsolve` with the solver `{type(solver).__name__}` on an SDE. "
            "Choose a solver by name, such as `'euler'`, or another adjoint."
        )


def check_reference(reference: AbstractReference, solver: dfx.AbstractSolver, plain: bool) -> None:
    """`plain` is whether the other settings are the paper's."""
    while isinstance(reference, TransformedReference):
        reference = reference.base
    if isinstance(reference, LangevinReference) and (
        not plain or isinstance(solver, AbstractExponentialSolver)
    ):
        raise ValueError(
            "A `LangevinReference` is not Gaussian, so it needs a finite `horizon`, `bandwidth=0`, "
            "`quasi_random=False` and a solver that is not exponential. "
            "`DiffusionResampler.paper(reference=...)` sets all of those."
        )
