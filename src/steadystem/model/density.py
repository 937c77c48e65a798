"""The noise-free image: Gaussian columns on a slowly varying background (the paper's u)."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numba import njit
from scipy.ndimage import map_coordinates

_REACH = 5.0  # widths beyond which a column is not drawn


@dataclass(frozen=True, eq=False)
class Density:
    """The sample as a perfect microscope would see it, in the input's intensity units.

    Attributes
    ----------
    positions, heights, widths : (N, 2), (N,), (N,); every column, helpers outside the view too
    background : (ny, nx) values on a grid, bilinear in between
    origin, spacing : where the grid's first node is, and the distance between nodes, in pixels
    ellipticity : (a, b); a column's covariance is width² [[c + a, b], [b, c - a]], with
        c = sqrt(1 + a² + b²), so that its area does not depend on them
    sign : 1 for bright atoms, -1 for dark ones
    """

    positions: np.ndarray
    heights: np.ndarray
    widths: np.ndarray
    background: np.ndarray
    origin: tuple[float, float] = (0.0, 0.0)
    spacing: float = 1.0
    ellipticity: tuple[float, float] = (0.0, 0.0)
    sign: int = 1

    def rescaled(self, factor: float, level: float) -> "Density":
        """The same sample in intensities that are ``factor`` × ours + ``level``."""
        heights, background = self.heights * factor, self.background * factor + level
        return replace(self, heights=heights, background=background)

    def moved(self, offset: np.ndarray) -> "Density":
        """The same sample at coordinates that are larger by ``offset``."""
        y, x = self.origin + offset
        return replace(self, positions=self.positions + offset, origin=(float(y), float(x)))

    def only(self, kept: np.ndarray) -> "Density":
        """The same background with some of the columns."""
        positions, heights, widths = self.positions[kept], self.heights[kept], self.widths[kept]
        return replace(self, positions=positions, heights=heights, widths=widths)

    def background_at(self, points: np.ndarray) -> np.ndarray:
        """The background at (..., 2) points."""
        nodes = np.moveaxis((points - np.array(self.origin)) / self.spacing, -1, 0)
        return map_coordinates(self.background, nodes, order=1, mode="nearest")

    def at(self, points: np.ndarray) -> np.ndarray:
        """The intensity at (..., 2) points of the sample."""
        values = self.background_at(points)
        if len(self.positions) == 0:
            return values
        a, b = self.ellipticity
        c = math.sqrt(1 + a * a + b * b)
        cell = _REACH * float(self.widths.max()) * math.sqrt(c + math.hypot(a, b))
        corner = self.positions.min(0)
        cells = ((self.positions - corner) // cell).astype(np.int64)
        rows, columns = cells.max(0) + 1
        keys = cells[:, 0] * columns + cells[:, 1]
        order = np.argsort(keys, kind="stable")
        table = np.column_stack([self.positions - corner, self.heights, self.widths**-2.0])[order]
        starts = np.searchsorted(keys[order], np.arange(rows * columns + 1))
        flat = np.ascontiguousarray(points - corner, float).reshape(-1, 2)
        bumps = _sum_bumps(flat, table, starts, rows, columns, cell, c - a, -b, c + a)
        return values + self.sign * bumps.reshape(values.shape)


@njit(cache=True, nogil=True)
def _sum_bumps(
    points: np.ndarray, table: np.ndarray, starts: np.ndarray, rows: int, columns: int,
    cell: float, yy: float, yx: float, xx: float,
) -> np.ndarray:  # fmt: skip
    total = np.zeros(len(points))
    for i in range(len(points)):
        y, x = points[i, 0], points[i, 1]
        if not math.isfinite(y + x):
            total[i] = np.nan
            continue
        row, column = math.floor(y / cell), math.floor(x / cell)
        left, right = min(max(column - 1, 0), columns), max(min(column + 2, columns), 0)
        for r in range(max(row - 1, 0), min(row + 2, rows)):
            for j in range(starts[r * columns + left], starts[r * columns + right]):
                dy, dx = y - table[j, 0], x - table[j, 1]
                square = (yy * dy * dy + 2 * yx * dy * dx + xx * dx * dx) * table[j, 3]
                if square < _REACH**2:
                    total[i] += table[j, 2] * math.exp(-square / 2)
    return total
