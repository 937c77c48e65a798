"""Least-squares adjustment of columns, one at a time.

It frees the positions from the grid and the heights from the shrinkage of the sparsity term, and
leaves a residual in which the noise can be measured.

Columns are rows (y, x, height, width), in cells. They share an ``oval``: the symmetric 2×2 matrix
of determinant one that makes them round. It is the identity unless the probe is astigmatic.
"""

import math

import numpy as np

from steadystem.compiled import njit
from steadystem.numerics.lanes import plus

_REACH = 3.7  # widths
_NARROWEST, _WIDEST = 0.7, 1.5  # times the common width
_WIDTH_SPREAD = 0.1  # relative; what is expected of columns too faint to tell
_LONGEST_STEP = 0.3  # widths

_kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "arcp"})


@_kernel
def drawn(like: np.ndarray, columns: np.ndarray, oval: np.ndarray) -> np.ndarray:
    """An image of the columns, of the shape and type of ``like``."""
    image = np.zeros_like(like)
    for column in columns:
        top, left, bump = _bump(column, oval, image.shape)
        _add(image, top, left, bump, column[2])
    return image


@_kernel
def correlations(
    image: np.ndarray, weights: np.ndarray, columns: np.ndarray, oval: np.ndarray
) -> np.ndarray:
    """(2, N) Σ w b image and Σ w b², where b is a column at height one."""
    sums = np.zeros((2, len(columns)))
    for i in range(len(columns)):
        top, left, bump = _bump(columns[i], oval, image.shape)
        for r in range(bump.shape[0]):
            for c in range(bump.shape[1]):
                weighted = weights[top + r, left + c] * bump[r, c]
                sums[0, i] += weighted * image[top + r, left + c]
                sums[1, i] += weighted * bump[r, c]
    return sums


@_kernel
def sweep(
    residual: np.ndarray,
    weights: np.ndarray,
    columns: np.ndarray,
    oval: np.ndarray,
    width: float,
    noise: float,
    tallest: float,
) -> np.ndarray:
    """Take one Gauss-Newton step for each column in turn, updating it and the residual in place.

    Widths are drawn towards ``width``, the more firmly the less of a column is seen above the
    ``noise``. Returns Σ w b² for each column: its height's inverse variance at unit noise.
    """
    seen = np.zeros(len(columns))
    normal, step = np.zeros((4, 4)), np.zeros(4)
    for i in range(len(columns)):
        column = columns[i]
        y, x, height, own = column[0], column[1], max(column[2], 1e-9), column[3]
        top, left, bump = _bump(column, oval, residual.shape)
        pulls = first = second = third = fourth = (0.0, 0.0, 0.0, 0.0)
        for r in range(bump.shape[0]):
            for c in range(bump.shape[1]):
                dy, dx = (top + r - y) / own, (left + c - x) / own
                u, v = oval[0, 0] * dy + oval[0, 1] * dx, oval[1, 0] * dy + oval[1, 1] * dx
                # The unknowns: height times the move and the widening in widths, and the height.
                value, weight = bump[r, c], weights[top + r, left + c]
                terms = (value * u, value * v, value, value * (u * u + v * v))
                pulls = plus(pulls, weight * residual[top + r, left + c], terms)
                first = plus(first, weight * terms[0], terms)
                second = plus(second, weight * terms[1], terms)
                third = plus(third, weight * terms[2], terms)
                fourth = plus(fourth, weight * terms[3], terms)
        for a in range(4):
            step[a], normal[0, a], normal[1, a] = pulls[a], first[a], second[a]
            normal[2, a], normal[3, a] = third[a], fourth[a]
        seen[i] = normal[2, 2]
        firmness = 0.1 * math.pi * width**2 + (noise / (_WIDTH_SPREAD * height)) ** 2
        normal[3, 3] += firmness
        step[3] += firmness * height * (width - own) / own
        _solve_damped(normal, step)
        longest = max(abs(step[0]), abs(step[1]), abs(step[3])) / height
        for a in range(4):
            step[a] /= max(1.0, longest / _LONGEST_STEP)
        _add(residual, top, left, bump, column[2])
        column[0] += (oval[1, 1] * step[0] - oval[0, 1] * step[1]) * own / height
        column[1] += (oval[0, 0] * step[1] - oval[1, 0] * step[0]) * own / height
        column[2] = min(max(height + step[2], 0.0), tallest)
        column[3] = min(max(own * (1 + step[3] / height), _NARROWEST * width), _WIDEST * width)
        top, left, bump = _bump(column, oval, residual.shape)
        _add(residual, top, left, bump, -column[2])
    return seen


@_kernel
def _add(image: np.ndarray, top: int, left: int, bump: np.ndarray, height: float) -> None:
    for r in range(bump.shape[0]):
        for c in range(bump.shape[1]):
            image[top + r, left + c] += height * bump[r, c]


@_kernel
def _bump(
    column: np.ndarray, oval: np.ndarray, shape: tuple[int, int]
) -> tuple[int, int, np.ndarray]:
    """The first row and column that a column reaches, and its values at height one from there."""
    y, x, width = column[0], column[1], column[3]
    yy, xx = oval[0, 0] ** 2 + oval[0, 1] ** 2, oval[1, 1] ** 2 + oval[0, 1] ** 2
    yx, scale = oval[0, 1] * (oval[0, 0] + oval[1, 1]), -0.5 / width**2
    down, across = _REACH * width * math.sqrt(xx), _REACH * width * math.sqrt(yy)
    top, left = max(math.ceil(y - down), 0), max(math.ceil(x - across), 0)
    bottom, right = min(math.ceil(y + down), shape[0]), min(math.ceil(x + across), shape[1])
    bump = np.empty((max(bottom - top, 0), max(right - left, 0)))
    # Along either axis, the ratio of successive values changes by a constant factor.
    dy, dx = top - y, left - x
    first = math.exp(scale * (yy * dy * dy + 2 * yx * dy * dx + xx * dx * dx))
    to_next_row = math.exp(scale * (2 * yx * dx + yy * (2 * dy + 1)))
    first_ratio = math.exp(scale * (2 * yx * dy + xx * (2 * dx + 1)))
    by_yy, by_yx, by_xx = (
        math.exp(2 * scale * yy),
        math.exp(2 * scale * yx),
        math.exp(2 * scale * xx),
    )
    for r in range(bump.shape[0]):
        value, ratio = first, first_ratio
        for c in range(bump.shape[1]):
            bump[r, c] = value
            value *= ratio
            ratio *= by_xx
        first, to_next_row, first_ratio = (
            first * to_next_row,
            to_next_row * by_yy,
            first_ratio * by_yx,
        )
    return top, left, bump


@_kernel
def _solve_damped(matrix: np.ndarray, vector: np.ndarray) -> None:
    """Solve a positive semidefinite system in place, with its diagonal slightly raised."""
    size = len(vector)
    for a in range(size):
        matrix[a, a] = 1.02 * matrix[a, a] + 1e-4
    for a in range(size):
        for b in range(size):
            if b != a:
                ratio = matrix[b, a] / matrix[a, a]
                vector[b] -= ratio * vector[a]
                for c in range(size):
                    matrix[b, c] -= ratio * matrix[a, c]
    for a in range(size):
        vector[a] /= matrix[a, a]
