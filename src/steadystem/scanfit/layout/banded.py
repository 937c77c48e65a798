"""One frame's motion block, factored in linear time.

In scan order a node meets only the next one, the next line's drift state and the frame's rate (and
its own line's last knot, where the walk carries on), and elimination adds nothing to that. So a
matrix is stored as (n, 4 or 5, 2, 2): for each node its 2×2 diagonal block and its blocks with
those later nodes, ``later[node]``. Where two of them coincide the first holds the block and the
other is -1. The factor is L D Lᵀ, in place, with D⁻¹ on the diagonal.
"""

from itertools import combinations
from typing import Any

import numpy as np

from steadystem.compiled import njit
from steadystem.scanfit.layout.knots import Knots

_inline = njit(inline="always")
_kernel = njit(cache=True, nogil=True, error_model="numpy")


def later_nodes(knots: Knots, carry: bool) -> np.ndarray:
    """(n, 3 or 4) the later nodes that each node is coupled to, in rising order but for the -1s."""
    nodes, rate = np.arange(knots.count), knots.count - 1
    following = np.append(knots.drift_nodes, [rate, rate])
    following = following[np.searchsorted(knots.drift_nodes, nodes, side="right")]
    last = [np.maximum(following - 1, nodes + 1)] if carry else []
    later = np.stack([nodes + 1, *last, following, np.full(knots.count, rate)], 1).astype(np.int32)
    later[:, 1:][later[:, 1:] == later[:, :-1]] = -1
    later[rate] = -1
    return later


def require_couplings(later: np.ndarray, members: list[np.ndarray]) -> None:
    """Refuse terms, each with one node of every array, that the band has no room for."""
    for one, other in combinations(members, 2):
        low, high = np.minimum(one, other), np.maximum(one, other)
        if not np.all((low == high) | np.any(later[low] == high[:, None], axis=1)):
            raise ValueError("A term joins nodes that `later_nodes` does not couple.")


@_inline
def slot(later: np.ndarray, node: int, other: int) -> int:
    """Where ``node`` keeps its block with itself or a later node."""
    at = 0
    if other != node:
        while later[node, at] != other:
            at += 1
        at += 1
    return at


@njit
def _get(matrix: np.ndarray, node: int, at: int) -> Any:
    return (
        np.float64(matrix[node, at, 0, 0]),
        np.float64(matrix[node, at, 0, 1]),
        np.float64(matrix[node, at, 1, 0]),
        np.float64(matrix[node, at, 1, 1]),
    )


@njit
def _put(matrix: np.ndarray, node: int, at: int, block: Any) -> None:
    matrix[node, at, 0, 0], matrix[node, at, 0, 1] = block[0], block[1]
    matrix[node, at, 1, 0], matrix[node, at, 1, 1] = block[2], block[3]


@njit
def _less(c: Any, a: Any, b: Any) -> Any:
    """c - a b, for 2×2 blocks as tuples."""
    return (
        c[0] - a[0] * b[0] - a[1] * b[2],
        c[1] - a[0] * b[1] - a[1] * b[3],
        c[2] - a[2] * b[0] - a[3] * b[2],
        c[3] - a[2] * b[1] - a[3] * b[3],
    )


@njit
def _flip(a: Any) -> Any:
    return a[0], a[2], a[1], a[3]


@_kernel
def factor(matrix: np.ndarray, later: np.ndarray) -> None:
    """Factor a positive definite matrix in place."""
    zero = (0.0, 0.0, 0.0, 0.0)
    for node in range(len(matrix)):
        a, b, _, d = _get(matrix, node, 0)
        scale = 1 / (a * d - b * b)
        _put(matrix, node, 0, (d * scale, -b * scale, -b * scale, a * scale))
        minus_inverse = (-d * scale, b * scale, b * scale, -a * scale)
        for j in range(later.shape[1] - 1, -1, -1):
            if later[node, j] < 0:
                continue
            multiplier = _less(zero, minus_inverse, _get(matrix, node, j + 1))
            for i in range(j + 1):
                row = later[node, i]
                if row >= 0:
                    at = slot(later, row, later[node, j])
                    left = _flip(_get(matrix, node, i + 1))
                    _put(matrix, row, at, _less(_get(matrix, row, at), left, multiplier))
            _put(matrix, node, j + 1, multiplier)


@_kernel
def solve(matrix: np.ndarray, later: np.ndarray, vector: np.ndarray) -> None:
    """Replace ``vector`` (n, 2) by the solution, given the factor."""
    for node in range(len(matrix)):
        y, x = vector[node, 0], vector[node, 1]
        for i in range(later.shape[1]):
            other = later[node, i]
            if other >= 0:
                a, b, c, d = _get(matrix, node, i + 1)
                vector[other, 0] -= a * y + c * x
                vector[other, 1] -= b * y + d * x
        a, b, c, d = _get(matrix, node, 0)
        vector[node, 0], vector[node, 1] = a * y + b * x, c * y + d * x
    for node in range(len(matrix) - 1, -1, -1):
        y, x = vector[node, 0], vector[node, 1]
        for i in range(later.shape[1] - 1, -1, -1):
            other = later[node, i]
            if other >= 0:
                a, b, c, d = _get(matrix, node, i + 1)
                y -= a * vector[other, 0] + b * vector[other, 1]
                x -= c * vector[other, 0] + d * vector[other, 1]
        vector[node, 0], vector[node, 1] = y, x


@_kernel
def invert(matrix: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The inverse's blocks within the pattern, given the factor (Takahashi's recursion)."""
    inverse = np.zeros(matrix.shape)
    for node in range(len(matrix) - 1, -1, -1):
        diagonal = _get(matrix, node, 0)
        for j in range(later.shape[1]):
            column = later[node, j]
            if column < 0:
                continue
            block = (0.0, 0.0, 0.0, 0.0)
            for i in range(later.shape[1]):
                row = later[node, i]
                if row > column:
                    known = _flip(_get(inverse, column, slot(later, column, row)))
                elif row >= 0:
                    known = _get(inverse, row, slot(later, row, column))
                else:
                    continue
                block = _less(block, _get(matrix, node, i + 1), known)
            _put(inverse, node, j + 1, block)
            diagonal = _less(diagonal, _get(matrix, node, j + 1), _flip(block))
        _put(inverse, node, 0, diagonal)
    return inverse
