"""Compiled sums of columns: at any points, and on a grid with their derivatives.

A grid's nodes are taken in reading order, in tiles of eight (`lanes`).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from steadystem.compiled import njit
from steadystem.density.shape import TERMS, profile
from steadystem.numerics.lanes import LANES, clip, like, load, plus, store, zero

_kernel = njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")


class Columns(NamedTuple):
    """Columns as the kernels take them."""

    table: np.ndarray  # (N, 4) y, x, height (negative if dark), width
    rounding: np.ndarray  # see `shape.rounding`
    weights: np.ndarray  # of the shape's terms; zeros for Gaussians
    reach: float  # widths beyond which a column is left out

    def extent(self) -> np.ndarray:
        """How far a column reaches along y and x, in widths."""
        return self.reach * np.hypot(*self.rounding[0][::-1].T)


class Slopes(NamedTuple):
    """The derivatives of an image by each column's own y, x, signed height and log width."""

    starts: np.ndarray  # (N + 1,) where each column's part of the next two begins
    tiles: np.ndarray  # (M,) the tiles that it reaches
    values: np.ndarray  # (M, 4, 8)


def at_points(columns: Columns, points: np.ndarray) -> np.ndarray:
    """The columns' sum at (M, 2) points."""
    table = columns.table
    cell, corner = float(columns.extent().max() * table[:, 3].max()), table[:, :2].min(0)
    cells = ((table[:, :2] - corner) // cell).astype(np.int64)
    shape = cells.max(0) + 1
    keys = cells @ [shape[1], 1]
    order = np.argsort(keys, kind="stable")
    starts = np.searchsorted(keys[order], np.arange(shape.prod() + 1))
    return _at_points(columns._replace(table=table[order]), points, starts, shape, corner, cell)


@_kernel
def _at_points(
    columns: Columns,
    points: np.ndarray,
    starts: np.ndarray,
    shape: np.ndarray,
    corner: np.ndarray,
    cell: float,
) -> np.ndarray:
    """The columns are sorted into a ``shape`` of square cells, whose lists begin at ``starts``."""
    table, rounding, weights, reach = columns
    sums = np.zeros(len(points))
    for i in range(len(points)):
        y, x = points[i, 0], points[i, 1]
        if not math.isfinite(y + x):
            sums[i] = np.nan
            continue
        row, column = math.floor((y - corner[0]) / cell), math.floor((x - corner[1]) / cell)
        left, right = min(max(column - 1, 0), shape[1]), max(min(column + 2, shape[1]), 0)
        for r in range(max(row - 1, 0), min(row + 2, shape[0])):
            for j in range(starts[r * shape[1] + left], starts[r * shape[1] + right]):
                zy, zx = _times(rounding, 0, y - table[j, 0], x - table[j, 1])
                if zy * zy + zx * zx < (reach * table[j, 3]) ** 2:
                    own = profile(zy / table[j, 3], zx / table[j, 3], weights)[0]
                    sums[i] += table[j, 2] * own[0]
    return sums


@njit(fastmath={"contract"}, forceinline=True)
def _times(matrices: np.ndarray, which: int, y: Any, x: Any) -> tuple[Any, Any]:
    return (
        matrices[which, 0, 0] * y + matrices[which, 0, 1] * x,
        matrices[which, 1, 0] * y + matrices[which, 1, 1] * x,
    )


@_kernel
def reached(boxes: np.ndarray, width: int, tiles: np.ndarray) -> np.ndarray:
    """Fill in `Slopes.tiles`, which must have room, and return `Slopes.starts`.

    ``boxes`` (N, 2, 2) holds the first row and column that each reaches, and those after the last.
    """
    starts, count = np.zeros(len(boxes) + 1, np.int64), 0
    for j in range(len(boxes)):
        end = 0
        for row in range(boxes[j, 0, 0], boxes[j, 1, 0]):
            begin = max((row * width + boxes[j, 0, 1]) // LANES, end)
            end = (row * width + boxes[j, 1, 1] + LANES - 1) // LANES
            for tile in range(begin, end):
                tiles[count], count = tile, count + 1
        starts[j + 1] = count
    return starts


@_kernel
def draw(
    columns: Columns, points: np.ndarray, slopes: Slopes, sums: np.ndarray, begin: int, end: int
) -> None:
    """Add the columns at ``points`` (2, tiles, 8) to ``sums[0]``, in the tiles ``begin:end``.

    If `Slopes.values` is not empty, that is filled in, and ``sums`` (5 + TERMS, tiles, 8) also gets
    the derivatives by a node's own y and x, the ellipticity, and the weights.
    """
    (table, rounding, weights, reach), (starts, tiles, values) = columns, slopes
    for j in range(len(table)):
        y, x, height, scale = table[j, 0], table[j, 1], table[j, 2], 1 / table[j, 3]
        for at in range(starts[j], starts[j + 1]):
            tile = tiles[at]
            if not begin <= tile < end:
                continue
            dy = like(sums, load(points, (0, tile)) - y) * scale
            dx = like(sums, load(points, (1, tile)) - x) * scale
            zy, zx = _times(rounding, 0, dy, dx)
            near = clip((reach * reach - zy * zy - zx * zx) * 1e20, 0, 1)
            zy, zx, peak = near * zy, near * zx, near * height
            (value, by_y, by_x), terms = profile(zy, zx, weights)
            _add(sums, 0, tile, peak * value)
            if not len(values):
                continue
            by_y, by_x = peak * by_y, peak * by_x
            gy, gx = _times(rounding, 0, by_y * scale, by_x * scale)
            own = (0 - gy, 0 - gx, near * value, 0 - by_y * zy - by_x * zx)
            for i in range(4):
                store(values, (at, i), own[i])
            for i in range(2):
                my, mx = _times(rounding, 1 + i, dy, dx)
                _add(sums, 1 + i, tile, (gy, gx)[i])
                _add(sums, 3 + i, tile, by_y * my + by_x * mx)
            for i in range(TERMS):
                _add(sums, 5 + i, tile, peak * terms[i][0])


@njit(forceinline=True)
def _add(sums: np.ndarray, row: int, tile: int, value: Any) -> None:
    store(sums, (row, tile), load(sums, (row, tile)) + value)


@_kernel
def add_changed(slopes: Slopes, changes: np.ndarray, image: np.ndarray) -> None:
    """Add to an ``image`` (tiles, 8) what (N, 4) changes of the columns do to it."""
    starts, tiles, values = slopes
    for j in range(len(changes)):
        for at in range(starts[j], starts[j + 1]):
            total = load(image, (tiles[at],))
            for i in range(4):
                total += changes[j, i] * load(values, (at, i))
            store(image, (tiles[at],), total)


@_kernel
def pulled(slopes: Slopes, image: np.ndarray, pulls: np.ndarray) -> None:
    """The transpose of `add_changed`, into ``pulls`` (N, 4, 8), whose lanes are left to sum."""
    starts, tiles, values = slopes
    for j in range(len(pulls)):
        sums = (zero(image), zero(image), zero(image), zero(image))
        for at in range(starts[j], starts[j + 1]):
            y, x = load(values, (at, 0)), load(values, (at, 1))
            four = (y, x, load(values, (at, 2)), load(values, (at, 3)))
            sums = plus(sums, load(image, (tiles[at],)), four)
        for i in range(4):
            store(pulls, (j, i), sums[i])
