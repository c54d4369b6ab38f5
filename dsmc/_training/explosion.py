"""Tells exploding gradients from merely noisy ones, by their tails.

Chaos multiplies a derivative by a random factor at every step, so its size varies over orders of
magnitude from key to key while the loss stays put. Noise that only adds up does not do that.
"""

import numpy as np
from jaxtyping import Bool, Float

RECENT = 40
_NEIGHBOURS = 7

Draws = Float[np.ndarray, " n"]


def has_heavy_tails(losses: Draws, norms: Draws) -> bool:
    """For independent draws of a finite loss and its gradient's norm."""
    excess = _excess(norms, np.median(norms))
    return bool(np.mean(excess, where=~_lost_track(losses, np.median(losses))) > 0.08)


def keeps_spiking(losses: Draws, norms: Draws) -> bool:
    """For a fit's last `RECENT` steps, whose level may drift as it converges."""
    taken = np.isfinite(norms)
    if taken.sum() <= _NEIGHBOURS:
        return False
    # Below the floor lies the rounding noise of a fit that has converged.
    losses, norms = losses[taken], np.maximum(norms[taken], 0.01)
    excess = _excess(norms, _running_median(norms))
    return bool(np.sum(excess, where=~_lost_track(losses, _running_median(losses))) > 5)


def _running_median(x: Draws) -> Draws:
    # At an end, reflecting takes a steep fall for a spike, and repeating trusts one low value.
    padded = [np.pad(x, _NEIGHBOURS, mode="reflect"), np.pad(x, _NEIGHBOURS, mode="edge")]
    around = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=1)
    return np.median(around, axis=2).max(axis=0)


def _excess(norms: Draws, usual: Draws | np.floating) -> Draws:
    """The log of how far each is past five times the usual, capped so that no one draw decides."""
    return np.log(np.clip(norms / np.maximum(5 * usual, 1e-30), 1, 20))


def _lost_track(losses: Draws, usual: Draws | np.floating) -> Bool[np.ndarray, " n"]:
    """A filter that loses the state has a huge loss, and rightly a huge gradient to go with it."""
    return losses - usual > 10 + 5 * np.median(np.abs(losses - usual))
