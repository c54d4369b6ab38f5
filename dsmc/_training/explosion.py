"""Tells exploding gradients from merely noisy ones."""

from collections.abc import Sequence

import numpy as np

RECENT = 40
_BASELINE = 10


def keeps_spiking(norms: Sequence[float]) -> bool:
    """Whether several gradient norms dwarf the ones just before them."""
    x = np.asarray(norms, float)
    x = x[np.isfinite(x)]
    if len(x) <= _BASELINE:
        return False
    before = np.median(np.lib.stride_tricks.sliding_window_view(x[:-1], _BASELINE), axis=1)
    return bool(np.sum(x[_BASELINE:] > 20 * before) >= 3)
