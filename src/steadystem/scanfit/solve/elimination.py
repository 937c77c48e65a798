"""Compiled products with a frame's Jacobian by its motion.

That Jacobian G takes a change of the nodes, linear between knots, to a change of each reading's
three rows. W is each reading's curvature. Arrays are as in `energy.DataTerm`.
"""

import numpy as np

from steadystem.compiled import njit
from steadystem.numerics.lanes import gather, load, plus, scatter, store, zero
from steadystem.scanfit.objective.kernels import Scene

_kernel = njit(cache=True, nogil=True, error_model="numpy")


@_kernel
def add_normal(scene: Scene, slopes: np.ndarray, weights: np.ndarray, matrix: np.ndarray) -> None:
    """Add GᵀWG to a `banded` matrix."""
    geometry, nothing = scene.geometry, zero(slopes)
    for t in range(len(geometry)):
        first = both = second = (nothing, nothing, nothing, nothing)
        for s in range(geometry.shape[1]):
            yy = yx = xx = nothing
            for row in range(3):
                y, x = load(slopes, (t, s, row, 0)), load(slopes, (t, s, row, 1))
                yy, yx, xx = yy + y * y, yx + y * x, xx + x * x
            share, weight = load(geometry, (t, s, 2)), load(weights, (t, 1, s))
            first = plus(first, weight * (1 - share) * (1 - share), (yy, yx, yx, xx))
            both = plus(both, weight * (1 - share) * share, (yy, yx, yx, xx))
            second = plus(second, weight * share * share, (yy, yx, yx, xx))
        nodes, block = load(scene.tile_nodes, (t,)), 4
        scatter(matrix, nodes, 0, first)
        scatter(matrix, nodes, block, both)
        scatter(matrix, nodes, block * matrix.shape[1], second)


@_kernel
def to_nodes(scene: Scene, slopes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(n, 2) Gᵀ rows."""
    geometry, out, nothing = scene.geometry, np.zeros(scene.nodes.shape), zero(rows)
    for t in range(len(geometry)):
        sums = (nothing, nothing, nothing, nothing)
        for s in range(geometry.shape[1]):
            y = x = nothing
            for row in range(3):
                y += load(rows, (row, t, s)) * load(slopes, (t, s, row, 0))
                x += load(rows, (row, t, s)) * load(slopes, (t, s, row, 1))
            share = load(geometry, (t, s, 2))
            sums = plus(sums, 1.0, (y - share * y, x - share * x, share * y, share * x))
        scatter(out, load(scene.tile_nodes, (t,)), 0, sums)
    return out


@_kernel
def add_from_nodes(
    scene: Scene, slopes: np.ndarray, weights: np.ndarray, change: np.ndarray, rows: np.ndarray
) -> None:
    """Add WG change to the rows."""
    geometry = scene.geometry
    for t in range(len(geometry)):
        y0, x0, y1, x1 = gather(change, load(scene.tile_nodes, (t,)), 0)
        for s in range(geometry.shape[1]):
            share, weight = load(geometry, (t, s, 2)), load(weights, (t, 1, s))
            y, x = weight * (y0 + share * (y1 - y0)), weight * (x0 + share * (x1 - x0))
            for row in range(3):
                more = y * load(slopes, (t, s, row, 0)) + x * load(slopes, (t, s, row, 1))
                store(rows, (row, t, s), load(rows, (row, t, s)) + more)


@_kernel
def apply_weights(weights: np.ndarray, rows: np.ndarray) -> None:
    """Multiply the rows by W."""
    for row in range(3):
        for t in range(rows.shape[1]):
            for s in range(rows.shape[2]):
                store(rows, (row, t, s), load(rows, (row, t, s)) * load(weights, (t, 1, s)))
