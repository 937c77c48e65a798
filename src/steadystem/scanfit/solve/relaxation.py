"""Under-relaxation: shorter steps for what overshoots.

The true curvature can be twice the expected one or more, so that whole Fisher steps overshoot for
ever. Noise does that to some scan lines, and a background with detail does it to slow warps of the
sample. How much of the last step is left in the next one tells by how much (Aitken's rule,
as Irons and Tuck use it: Int. J. Numer. Methods Eng. 1, 275, 1969).
"""

import numpy as np

from steadystem.compiled import njit
from steadystem.scanfit.layout.knots import Knots

_LEAST_SHARE = 0.2  # of its pull that a line keeps
_LEAST_SHARED = 0.5  # the same for the sample
_RECOVERY = 0.75  # the share grows by at most its inverse in one step


class Relaxation:
    """Remembers each frame's last step, and the share of its pull that each line gets."""

    def __init__(self, knots: Knots, frames: int) -> None:
        self._moves: np.ndarray | None = None
        self._share = 1.0
        self._starts = np.append(knots.drift_nodes, knots.count - 1)
        self._last = np.zeros((frames, knots.count, 2), np.float32)
        self._shares = np.ones((frames, len(knots.drift_nodes), 2))

    def share(self, moves: np.ndarray) -> float:
        """The share to take of a step of the sample that would move its marks like this."""
        if not len(moves):
            return 1.0
        moves = moves - np.median(moves, axis=0)
        moves = np.clip(moves, *np.percentile(moves, (10, 90)))  # a few faint ones do not decide
        last, self._moves = self._moves, moves
        if last is not None:
            left = np.vdot(moves, last) / (np.vdot(last, last) + 1e-12)
            self._share = min(max(self._share / max(1 - left, _RECOVERY), _LEAST_SHARED), 1.0)
        return self._share

    def relaxed(self, k: int, gradient: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The gradient to follow in frame k, whose whole ``step`` would answer ``gradient``."""
        return _relaxed(gradient, step, self._last[k], self._shares[k], self._starts)


@njit(cache=True, nogil=True)
def _relaxed(
    gradient: np.ndarray, step: np.ndarray, last: np.ndarray, shares: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    relaxed = gradient.copy()
    for line in range(len(shares)):
        for axis in range(2):
            product, square = 0.0, 1e-12
            for node in range(starts[line], starts[line + 1]):
                product += step[node, axis] * last[node, axis]
                square += last[node, axis] ** 2
                last[node, axis] = step[node, axis]
            share = shares[line, axis] / max(1 - product / square, _RECOVERY)
            shares[line, axis] = share = min(max(share, _LEAST_SHARE), 1.0)
            for node in range(starts[line], starts[line + 1]):
                relaxed[node, axis] *= share
    return relaxed
