from jaxtyping import PRNGKeyArray

from .._core.checks import check_count, typechecked
from .._core.context import Context
from .._core.errors import throw_if_failed
from .._core.particles import Particles, check_particles
from .._core.results import RESULTS
from .base import AbstractResampler, check_resampler, derived


class BlockResampler(AbstractResampler):
    """Runs another resampler within blocks of B particles, to cut a cost of O(N²) to O(NB).

    The particles are divided among the blocks, and each block is resampled on its own. A block
    keeps its total weight, so the new weights are not all equal. The blocks are formed anew at each
    resampling, which mixes the particles over time.

    It is smooth at a fixed key if `resampler` is. If `resampler` moves particles, as diffusion
    does, a fixed block size leaves some bias however large N is.

    This is a form of butterfly resampling (Heine, Whiteley, Cemgil and Guldas, 2016).

    **Arguments:**

    - `resampler`: the resampler to run in each block, such as `dsmc.DiffusionResampler()`.
    - `block_size`: B, the largest number of particles in a block. It need not divide N.
    """

    resampler: AbstractResampler
    block_size: int = 64

    has_unbiased_likelihood = derived(lambda self: self.resampler.has_unbiased_likelihood)
    is_smooth = derived(lambda self: self.resampler.is_smooth)
    copies_particles = derived(lambda self: self.resampler.copies_particles)
    needs_forward_mode = derived(lambda self: self.resampler.needs_forward_mode)

    @derived
    def has_consistent_gradient(self) -> bool | None:
        # Blending within blocks of a fixed size leaves some blur, however many blocks there are.
        return self.resampler.has_consistent_gradient and self.resampler.copies_particles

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
