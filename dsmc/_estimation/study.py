"""What a search, a profile and a posterior all begin with."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from .._core.checks import Count, check_count
from .._feynman_kac.base import Model
from .._numerics.random import as_key
from .._training.devices import is_first_process
from .._training.likelihood import take_likelihood
from .._training.progress import say
from .._training.storage.atomic import FilePath
from .._training.storage.checkpoints import identify
from .._training.storage.replay import environment
from .batches import Batches
from .journal import Journal
from .surface import Surface, make_surface


class Study:
    """A surface with an unbiased likelihood, and the means to run it at many points."""

    def __init__(
        self,
        caller: str,
        model: Model,
        ys: PyTree,
        options: dict[str, Any],
        mesh: Mesh | None,
        progress: bool,
        checkpoint_file: FilePath | None,
        **given: Any,
    ):
        self.caller, self.model, self.mesh, self.path = caller, model, mesh, checkpoint_file
        self.progress = progress
        self.likelihood = take_likelihood(caller, options, **given)
        self.surface, self.choice = make_surface(
            caller,
            model,
            ys,
            self.likelihood,
            options,
            checkpoint_file=checkpoint_file,
        )

    def choose_filter(self) -> Surface:
        """Call it once the arguments are checked, since it compiles. Resumed work keeps its own."""
        resumed = self.path is not None and Path(self.path).exists()
        if not resumed and (found := self.surface.stronger_at(self.surface.origin)):
            self.surface, self.choice = found
            if self.progress and is_first_process(self.mesh):
                say(self.choice.reason)
        return self.surface

    def score_particles(self, given: Count | None) -> int:
        count = 4 * self.surface.objective.num_particles if given is None else given
        check_count("num_score_particles", count)
        return int(count)

    @contextlib.contextmanager
    def running(self, num_rows: int, key: PRNGKeyArray, **settings: object) -> Iterator[Batches]:
        """`settings` are the caller's own, which a checkpoint must match."""
        surface = self.surface
        batches = Batches.plan(num_rows, surface.total_particles, self.mesh)
        if self.path is None:
            yield batches
            return
        objective = dataclasses.replace(surface.objective, key=as_key(key))
        settings["number of devices"] = 1 if self.mesh is None else self.mesh.size
        identity = identify(self.model, surface.free, objective, None, **settings)
        about = self.caller, identity, self.choice, environment(objective), self.mesh
        with Journal(Path(self.path), *about) as journal:
            yield dataclasses.replace(batches, journal=journal)
