"""Shorter steps for the scan lines that swing to and fro.

Noise makes the true curvature of some lines twice the expected one or more, so that whole Fisher
steps overshoot for ever. How much of a line's last step is left in its next one tells by how much
(Aitken's rule), and the pull on that line is lessened to match.
"""

import numpy as np
from numba import njit

from steadystem.refine.knots import Knots

_LEAST_SHARE = 0.2


class Swings:
    """Remembers each frame's last step, and the share of its pull that each line gets."""

    def __init__(self, knots: Knots, frames: int) -> None:
        self._starts = np.append(knots.drift_nodes, knots.count - 1)
        self._last = np.zeros((frames, knots.count, 2), np.float32)
        self._shares = np.ones((frames, len(knots.drift_nodes), 2))

    def calmed(self, k: int, gradient: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The gradient to follow in frame k, whose whole ``step`` would answer ``gradient``."""
        return _calmed(gradient, step, self._last[k], self._shares[k], self._starts)


@njit(cache=True, nogil=True)
def _calmed(
    gradient: np.ndarray, step: np.ndarray, last: np.ndarray, shares: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    calmed = gradient.copy()
    for line in range(len(shares)):
        for axis in range(2):
            product, square = 0.0, 1e-12
            for node in range(starts[line], starts[line + 1]):
                product += step[node, axis] * last[node, axis]
                square += last[node, axis] ** 2
                last[node, axis] = step[node, axis]
            share = shares[line, axis] / max(1 - product / square, 0.75)
            shares[line, axis] = share = min(max(share, _LEAST_SHARE), 1.0)
            for node in range(starts[line], starts[line + 1]):
                calmed[node, axis] *= share
    return calmed
