"""How far the fitted motion has dragged each kind of column against its neighbours.

True motion knows nothing of the lattice, so over many columns it moves all kinds alike. But a
slight fault in the columns' shape pulls at the scan lines in the same way in every cell, and that
shifts one sublattice against another. It is taken out of the positions. That mends only a part of
the fault, which the posterior does not hold either, so it is also added to their errors.
"""

import numpy as np
from scipy.spatial import KDTree

from steadystem.model.motion import Motion
from steadystem.model.scan import pixel_grid

_NEIGHBOURS = 12  # columns, whose mean displacement is taken for true motion
_FEWEST = 20  # of a kind, for their own true motion to average out
_AROUND = 0.6 * (pixel_grid((7, 7)).reshape(-1, 2) - 3)  # widths


def dragged(motion: Motion, positions: np.ndarray, kinds: np.ndarray, width: float) -> np.ndarray:
    """(N, 2) that shift in pixels, which is the same for all columns of a kind."""
    shifts, common = np.zeros(positions.shape), np.flatnonzero(np.bincount(kinds) >= _FEWEST)
    if len(common) < 2:
        return shifts
    own = np.mean([_displacements(motion, k, positions, width) for k in motion.used], axis=0)
    own -= own[KDTree(positions).query(positions, _NEIGHBOURS)[1]].mean(1)
    for kind in common:
        shifts[kinds == kind] = own[kinds == kind].mean(0)
    return shifts


def _displacements(motion: Motion, frame: int, positions: np.ndarray, width: float) -> np.ndarray:
    """(N, 2) in one frame. Each pixel counts by the square of the column's slope on it."""
    centres, turn = motion.frame_positions(frame, positions)[:, None], motion.pose(frame)[:, :2]
    pixels = np.rint(centres + width * _AROUND).astype(int)
    squares = ((pixels - centres) @ turn.T / width) ** 2
    weights = squares * np.exp(-squares.sum(-1, keepdims=True)) + 1e-9
    return np.average(motion.at_pixels(frame, pixels) @ turn.T, 1, weights)
