"""Tells exploding gradients from merely noisy ones, by their tails.

Chaos multiplies a derivative by a random factor at every step, so its size varies over orders of
magnitude from key to key. Noise that only adds up, however large, does not.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

RECENT = 40
_NEIGHBOURS = 7


def has_heavy_tails(sizes: Float[np.ndarray, " keys"]) -> bool:
    """For independent draws of a gradient's size."""
    return bool(np.mean(_excess(sizes, np.median(sizes))) > 0.08)


def keeps_spiking(norms: Sequence[float]) -> bool:
    """For a fit's last `RECENT` gradient norms, whose level may drift as it converges.

    Of simulated runs of 40, this flags 90% with log-normal norms of σ = 2.1, none with Gaussian
    gradients, and 0.05% with Student's t of 3 degrees of freedom.
    """
    # Below the floor lies the rounding noise of a fit that has converged.
    x = np.maximum(np.asarray(norms)[np.isfinite(norms)], 0.01)
    if len(x) <= _NEIGHBOURS:
        return False
    padded = np.pad(x, _NEIGHBOURS, mode="reflect")
    around = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1)
    return bool(np.sum(_excess(x, np.median(around, axis=1))) > 5)


def _excess(sizes: Float[np.ndarray, " n"], usual: np.ndarray) -> Float[np.ndarray, " n"]:
    """The log of how far each is past five times the usual, capped so that no one size decides."""
    return np.log(np.clip(sizes / np.maximum(5 * usual, 1e-30), 1, 20))
