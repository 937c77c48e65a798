"""A frame's pixels, regrouped for the kernels.

Neighbouring pixels of a line are averaged into samples, as far as the columns are wide enough
for nothing to be lost. Eight segments that lie side by side form a tile, a lane each, and share
one list of the columns within reach.
"""

import math

import numpy as np
from numba import njit

from steadystem.numerics.lanes import LANES
from steadystem.refine.knots import Knots


class Tiles:
    """The tiles of a frame, the same for all frames. Sample arrays are (T, m, 8).

    Attributes
    ----------
    geometry : (T, m, 3, 8) row, column, and share of the way between the knots, of each sample
    nodes, lines : (T, 8) the first of each lane's two nodes, and its scan line
    boxes : (T, 2, 2) the least and the greatest row and column
    blur : the variance (yy, yx, xx) that averaging adds to the columns' shape
    """

    def __init__(self, knots: Knots, binning: int, fast_axis: int) -> None:
        self.binning, self.shape = binning, knots.shape
        samples = -(-knots.spacing // binning)
        members = np.full((len(knots.segment_node) + 1, samples * binning), -1, np.int32)
        members[knots.segment, knots.place] = knots.pixels
        # Short segments and spare lanes repeat a real pixel, which keeps the boxes tight.
        filled = np.where(members < 0, members[:, :1], members)[:-1]
        middle = np.divmod(filled[:, samples * binning // 2], knots.shape[1])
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
            return table.reshape(-1, LANES, samples, binning).transpose(3, 0, 2, 1).copy()

        self._pixels = regroup(members[segments])
        rows, columns = (a.mean(0) for a in np.divmod(regroup(filled[real]), knots.shape[1]))
        centres = np.arange(samples) * binning + (binning - 1) / 2 + knots.mid_dwell / 2
        shares = np.broadcast_to(centres[:, None] / knots.spacing, rows.shape)
        self.geometry = np.ascontiguousarray(np.stack([rows, columns, shares], 2))
        self.nodes = knots.segment_node[real]
        self.lines = knots.segment_line[real]
        corners = [[pick(a, axis=(1, 2)) for a in (rows, columns)] for pick in (np.min, np.max)]
        self.boxes = np.ascontiguousarray(np.moveaxis(np.array(corners), 2, 0))
        self.blur = (binning**2 - 1) / 12 * np.array([1 - fast_axis, 0.0, fast_axis])

    def gather(self, window: np.ndarray) -> np.ndarray:
        """The samples of a frame's window; NaN where a pixel of one is missing."""
        return np.append(window, np.float32(np.nan)).take(self._pixels).mean(0)

    def scatter(self, samples: np.ndarray) -> np.ndarray:
        """The window in which each pixel has the value of its sample."""
        flat = np.full(self.shape[0] * self.shape[1] + 1, np.nan, np.float32)
        flat[self._pixels] = samples
        return flat[:-1].reshape(self.shape)


@njit(cache=True, nogil=True)
def list_blocks(
    boxes: np.ndarray, tile_nodes: np.ndarray, nodes: np.ndarray, pose: np.ndarray,
    positions: np.ndarray, reach: np.ndarray, grid: np.ndarray, oval: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """The blocks that each tile depends on: its columns, its background cell, the ellipticity.

    The last is listed only if ``oval`` is 1.
    ``grid`` is the background's (origin y, origin x, spacing, rows of cells, columns of cells).
    Returns where each tile's list starts, the lists, each in rising order, and for each tile
    where the window's first pixel would be from the first corner of its cell.
    """
    count = len(positions)
    local = np.empty((count, 2))
    size = 2.0
    for i in range(count):
        dy, dx = positions[i, 0] - pose[0, 2], positions[i, 1] - pose[1, 2]
        local[i, 0] = pose[0, 0] * dy + pose[1, 0] * dx
        local[i, 1] = pose[0, 1] * dy + pose[1, 1] * dx
        size = max(size, reach[i])
    # Columns are chained into buckets of a table that wraps around.
    side = max(int(math.sqrt(count)) * 2, 4)
    head, chain = np.full(side * side, -1), np.empty(count, np.int64)
    for i in range(count):
        bucket = math.floor(local[i, 0] / size) % side * side
        bucket += math.floor(local[i, 1] / size) % side
        chain[i], head[bucket] = head[bucket], i

    starts = np.zeros(len(boxes) + 1, np.int64)
    blocks = np.empty(8 * len(boxes) + count + 2, np.int32)
    in_cell, used = np.empty((len(boxes), 2)), 0
    for t in range(len(boxes)):
        if used + count + 2 > len(blocks):
            blocks = np.concatenate((blocks, blocks))
        top = left = np.inf
        bottom = right = -np.inf
        for first in tile_nodes[t]:
            for node in (first, first + 1):
                top, bottom = min(top, nodes[node, 0]), max(bottom, nodes[node, 0])
                left, right = min(left, nodes[node, 1]), max(right, nodes[node, 1])
        shift = ((top + bottom) / 2, (left + right) / 2)
        top, bottom = top + boxes[t, 0, 0], bottom + boxes[t, 1, 0]
        left, right = left + boxes[t, 0, 1], right + boxes[t, 1, 1]
        row, column = math.floor(top / size) - 1, math.floor(left / size) - 1
        for r in range(row, min(math.floor(bottom / size) + 2, row + side)):
            for c in range(column, min(math.floor(right / size) + 2, column + side)):
                i = head[r % side * side + c % side]
                while i >= 0:
                    dy = max(top - local[i, 0], local[i, 0] - bottom, 0.0)
                    dx = max(left - local[i, 1], local[i, 1] - right, 0.0)
                    if dy * dy + dx * dx < reach[i] ** 2:
                        at = used
                        while at > starts[t] and blocks[at - 1] > i:
                            blocks[at] = blocks[at - 1]
                            at -= 1
                        blocks[at] = i
                        used += 1
                    i = chain[i]
        cell = 0
        for axis in range(2):
            centre = (pose[axis, 0] * (top + bottom) + pose[axis, 1] * (left + right)) / 2
            place = math.floor((centre + pose[axis, 2] - grid[axis]) / grid[2])
            place = min(max(place, 0), int(grid[3 + axis]) - 1)
            cell = cell * int(grid[4]) + place
            in_cell[t, axis] = pose[axis, 0] * shift[0] + pose[axis, 1] * shift[1] + pose[axis, 2]
            in_cell[t, axis] -= grid[axis] + place * grid[2]
        blocks[used], blocks[used + 1] = count + cell, count + int(grid[3] * grid[4])
        used += 1 + oval
        starts[t + 1] = used
    return starts, blocks[:used].copy(), in_cell


@njit(cache=True, nogil=True)
def shared_pairs(starts: np.ndarray, blocks: np.ndarray, count: int) -> np.ndarray:
    """i × ``count`` + j for the blocks i < j that share a tile's list, with few repeats."""
    recent, codes = np.full(2**14, -1), []
    for t in range(len(starts) - 1):
        for i in range(starts[t], starts[t + 1]):
            for j in range(i + 1, starts[t + 1]):
                code, place = blocks[i] * count + blocks[j], (blocks[i] * 131 + blocks[j]) % 2**14
                if recent[place] != code:
                    recent[place] = code
                    codes.append(code)
    return np.array(codes)
