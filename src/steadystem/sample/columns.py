"""Compiled sums of columns: at any points, and on a grid with their derivatives."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from steadystem.sample.shape import TERMS, profile

_kernel = njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")


class Columns(NamedTuple):
    """Columns as the kernels take them."""

    table: np.ndarray  # (N, 4) y, x, height (negative if dark), width
    rounding: np.ndarray  # see `shape.rounding`
    weights: np.ndarray  # of the shape's terms; none for Gaussians
    reach: float  # widths beyond which a column is left out

    def extent(self) -> np.ndarray:
        """How far a column reaches along y and x, in widths."""
        return self.reach * np.hypot(*self.rounding[0][::-1].T)


class Slopes(NamedTuple):
    """The derivatives of an image of P nodes."""

    starts: np.ndarray  # with the next two, the sparse (4 N, P) matrix of those by each column's
    nodes: np.ndarray  # y, x, height and log width
    values: np.ndarray
    shared: np.ndarray  # (P, 4 + terms) by the node's own y and x, the ellipticity, the weights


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
    sums, terms = np.zeros(len(points)), np.empty((TERMS, 3))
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
                    own = profile(zy / table[j, 3], zx / table[j, 3], weights, terms)
                    sums[i] += table[j, 2] * own[0]
    return sums


@njit(inline="always")
def _times(matrices: np.ndarray, which: int, y: float, x: float) -> tuple[float, float]:
    return (
        matrices[which, 0, 0] * y + matrices[which, 0, 1] * x,
        matrices[which, 1, 0] * y + matrices[which, 1, 1] * x,
    )


@_kernel
def on_grid(
    columns: Columns, points: np.ndarray, boxes: np.ndarray, differentiate: bool
) -> tuple[np.ndarray, Slopes]:
    """The columns' sum at ``points`` (rows, columns, 2), and if asked for, its derivatives.

    ``boxes`` (N, 2, 2) holds the first row and column that each reaches, and those after the last.
    """
    table, rounding, weights, reach = columns
    height, width = points.shape[:2]
    most = 1
    room = 0
    for box in boxes:
        area = (box[1, 0] - box[0, 0]) * (box[1, 1] - box[0, 1]) * differentiate
        most, room = max(most, area), room + 4 * area
    image, terms = np.zeros((height, width)), np.empty((TERMS, 3))
    starts, nodes = np.zeros(4 * len(table) + 1, np.int32), np.empty(room, np.int32)
    values, shared = np.empty(room), np.zeros((image.size * differentiate, 4 + len(weights)))
    own, places = np.empty((most, 4)), np.empty(most, np.int32)
    for j in range(len(table)):
        peak, scale, count = table[j, 2], 1 / table[j, 3], 0
        for row in range(boxes[j, 0, 0], boxes[j, 1, 0]):
            for column in range(boxes[j, 0, 1], boxes[j, 1, 1]):
                dy = (points[row, column, 0] - table[j, 0]) * scale
                dx = (points[row, column, 1] - table[j, 1]) * scale
                zy, zx = _times(rounding, 0, dy, dx)
                if zy * zy + zx * zx >= reach * reach:
                    continue
                value, by_y, by_x = profile(zy, zx, weights, terms)
                image[row, column] += peak * value
                if not differentiate:
                    continue
                node, by_y, by_x = row * width + column, peak * by_y, peak * by_x
                gy, gx = _times(rounding, 0, by_y * scale, by_x * scale)
                own[count, 0], own[count, 1] = -gy, -gx
                own[count, 2], own[count, 3] = value, -(by_y * zy + by_x * zx)
                places[count], count = node, count + 1
                shared[node, 0] += gy
                shared[node, 1] += gx
                for i in range(2):
                    my, mx = _times(rounding, 1 + i, dy, dx)
                    shared[node, 2 + i] += by_y * my + by_x * mx
                for i in range(len(weights)):
                    shared[node, 4 + i] += peak * terms[i, 0]
        for i in range(4):
            begin = starts[4 * j + i]
            starts[4 * j + i + 1] = begin + count
            for at in range(count):
                nodes[begin + at], values[begin + at] = places[at], own[at, i]
    return image, Slopes(starts, nodes[: starts[-1]], values[: starts[-1]], shared)
