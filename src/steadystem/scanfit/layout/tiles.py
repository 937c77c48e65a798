"""A frame's pixels, regrouped for the kernels.

Neighbouring pixels of a line are averaged into readings, as far as the columns are wide enough
for nothing to be lost. Eight segments that lie side by side form a tile, a lane each.
"""

import numpy as np

from steadystem.numerics.lanes import LANES
from steadystem.scanfit.layout.knots import Knots


class Tiles:
    """The tiles of a frame, the same for all frames. Arrays of readings are (T, m, 8).

    Attributes
    ----------
    geometry : (T, m, 3, 8) row, column, and share of the way between the knots, of each reading
    nodes, lines : (T, 8) the first of each lane's two nodes, and its scan line
    blur : the variance (yy, yx, xx) that averaging adds to the columns' shape
    """

    def __init__(self, knots: Knots, binning: int, fast_axis: int) -> None:
        self.binning, self.shape = binning, knots.shape
        readings = -(-knots.spacing // binning)
        members = np.full((len(knots.segment_node) + 1, readings * binning), -1, np.int32)
        members[knots.segment, knots.place] = knots.pixels
        # Short segments and spare lanes repeat a real pixel.
        filled = np.where(members < 0, members[:, :1], members)[:-1]
        middle = np.divmod(filled[:, readings * binning // 2], knots.shape[1])
        cell = (middle[1 - fast_axis] // LANES) * max(knots.shape)
        cell += middle[fast_axis] // knots.spacing
        order = np.argsort(cell, kind="stable")
        _, firsts, sizes = np.unique(cell[order], return_index=True, return_counts=True)
        tiles_of_cell = -(-sizes // LANES)
        begin = LANES * (np.cumsum(tiles_of_cell) - tiles_of_cell)
        segments = np.full((tiles_of_cell.sum(), LANES), -1)
        segments.flat[np.repeat(begin - firsts, sizes) + np.arange(len(order))] = order
        real = np.where(segments < 0, segments[:, :1], segments)

        def regroup(table: np.ndarray) -> np.ndarray:
            return table.reshape(-1, LANES, readings, binning).transpose(3, 0, 2, 1).copy()

        self._pixels = regroup(members[segments])
        rows, columns = (a.mean(0) for a in np.divmod(regroup(filled[real]), knots.shape[1]))
        centres = np.arange(readings) * binning + (binning - 1) / 2 + knots.mid_dwell / 2
        shares = np.broadcast_to(centres[:, None] / knots.spacing, rows.shape)
        self.geometry = np.ascontiguousarray(np.stack([rows, columns, shares], 2), np.float32)
        self.nodes = knots.segment_node[real].astype(np.int32)
        self.lines = knots.segment_line[real]
        self.blur = (binning**2 - 1) / 12 * np.array([1 - fast_axis, 0.0, fast_axis])

    def gather(self, window: np.ndarray) -> np.ndarray:
        """The readings of a frame's window; NaN where a pixel of one is missing."""
        return np.append(window, np.float32(np.nan)).take(self._pixels).mean(0)

    def scatter(self, readings: np.ndarray) -> np.ndarray:
        """The window in which each pixel has the value of its reading."""
        flat = np.full(self.shape[0] * self.shape[1] + 1, np.nan, np.float32)
        flat[self._pixels] = readings
        return flat[:-1].reshape(self.shape)
