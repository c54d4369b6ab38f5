from jaxtyping import PRNGKeyArray

from .._core.checks import check_count, typechecked
from .._core.context import Context
from .._core.errors import throw_if_failed
from .._core.particles import Particles, check_particles
from .._core.results import RESULTS
from .base import AbstractResampler, check_resampler


class BlockResampler(AbstractResampler):
    """Resamples within small blocks of particles, which turns a cost of O(N²) into O(NB).

    The particles are dealt into blocks like cards. Each block keeps its total weight, so the new
    weights are uneven, and the next deal mixes the blocks. This is butterfly resampling (Heine,
    Whiteley, Cemgil and Guldas, 2016). It is smooth at a fixed key if `resampler` is.

    **Arguments:**

    - `resampler`: the one to run in each block, such as `dsmc.DiffusionResampler()`.
    - `block_size`: B, the most particles in a block. It need not divide their number.
    """

    resampler: AbstractResampler
    block_size: int = 64

    @property
    def has_unbiased_likelihood(self) -> bool | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.resampler.has_unbiased_likelihood

    @property
    def has_consistent_gradient(self) -> bool | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        # Blending within blocks of a fixed size leaves some blur, however many blocks there are.
        return self.resampler.has_consistent_gradient and self.resampler.copies_particles

    @property
    def is_smooth(self) -> bool | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.resampler.is_smooth

    @property
    def copies_particles(self) -> bool | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.resampler.copies_particles

    @property
    def needs_forward_mode(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.resampler.needs_forward_mode

    def __check_init__(self):
        check_resampler(self.resampler)
        check_count("block_size", self.block_size, 2)

    def __call__(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> Particles:
        return throw_if_failed(*self.attempt(particles, ctx, key=key))

    @typechecked
    def attempt(
        self, particles: Particles, ctx: Context | None = None, *, key: PRNGKeyArray
    ) -> tuple[Particles, RESULTS]:
        size = int(self.block_size)
        if check_particles(particles) <= size:
            return self.resampler.attempt(particles, ctx, key=key)
        return self.resampler._attempt_in_blocks(particles, ctx, size, key)
