"""What dsmc asks of a distribution."""

from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

import equinox as eqx
from jaxtyping import PRNGKeyArray, PyTree


@runtime_checkable
class CanSample(Protocol):
    def sample(self, key: PRNGKeyArray, /) -> PyTree: ...


@runtime_checkable
class HasDensity(Protocol):
    def log_prob(self, x: PyTree, /) -> PyTree: ...


# A transition may lack a density, and an observation a sampler. A container holds a distribution
# for each independent part of the value.
Distribution = CanSample | HasDensity | Mapping | Sequence | eqx.Module
