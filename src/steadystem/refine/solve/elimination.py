"""Compiled products with a frame's Jacobian by its motion.

That Jacobian G takes a change of the nodes, linear between knots, to a change of each sample's
three rows. W is each sample's curvature. Arrays are as in `energy.DataTerm`.
"""

import numpy as np
from numba import njit

from steadystem.numerics.lanes import LANES, load, plus, spread, store
from steadystem.refine.objective.kernels import Scene

_kernel = njit(cache=True, nogil=True, error_model="numpy")


@_kernel
def add_normal(scene: Scene, slopes: np.ndarray, weights: np.ndarray, matrix: np.ndarray) -> None:
    """Add GᵀWG to a `banded` matrix."""
    geometry, tile_nodes, lanes = scene.geometry, scene.tile_nodes, np.empty((3, 4, LANES))
    for t in range(len(tile_nodes)):
        first = both = second = (spread(0.0), spread(0.0), spread(0.0), spread(0.0))
        for s in range(geometry.shape[1]):
            yy = yx = xx = spread(0.0)
            for row in range(3):
                y, x = load(slopes, (t, s, row, 0)), load(slopes, (t, s, row, 1))
                yy, yx, xx = yy + y * y, yx + y * x, xx + x * x
            share, weight = load(geometry, (t, s, 2)), load(weights, (t, 1, s))
            first = plus(first, weight * (1 - share) * (1 - share), (yy, yx, yx, xx))
            both = plus(both, weight * (1 - share) * share, (yy, yx, yx, xx))
            second = plus(second, weight * share * share, (yy, yx, yx, xx))
        for i in range(4):
            store(lanes, (0, i), first[i])
            store(lanes, (1, i), both[i])
            store(lanes, (2, i), second[i])
        for lane in range(LANES):
            node = tile_nodes[t, lane]
            for i in range(4):
                matrix[node, 0, i // 2, i % 2] += lanes[0, i, lane]
                matrix[node, 1, i // 2, i % 2] += lanes[1, i, lane]
                matrix[node + 1, 0, i // 2, i % 2] += lanes[2, i, lane]


@_kernel
def to_nodes(scene: Scene, slopes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(n, 2) Gᵀ rows."""
    geometry, tile_nodes = scene.geometry, scene.tile_nodes
    out, lanes = np.zeros(scene.nodes.shape), np.empty((4, LANES))
    for t in range(len(tile_nodes)):
        sums = (spread(0.0), spread(0.0), spread(0.0), spread(0.0))
        for s in range(geometry.shape[1]):
            y = x = spread(0.0)
            for row in range(3):
                y += load(rows, (row, t, s)) * load(slopes, (t, s, row, 0))
                x += load(rows, (row, t, s)) * load(slopes, (t, s, row, 1))
            share = load(geometry, (t, s, 2))
            sums = plus(sums, 1.0, (y - share * y, x - share * x, share * y, share * x))
        for i in range(4):
            store(lanes, (i,), sums[i])
        for lane in range(LANES):
            for i in range(4):
                out[tile_nodes[t, lane] + i // 2, i % 2] += lanes[i, lane]
    return out


@_kernel
def add_from_nodes(
    scene: Scene, slopes: np.ndarray, weights: np.ndarray, change: np.ndarray, rows: np.ndarray
) -> None:
    """Add WG change to the rows."""
    geometry, tile_nodes, lanes = scene.geometry, scene.tile_nodes, np.empty((4, LANES))
    for t in range(len(tile_nodes)):
        for lane in range(LANES):
            for i in range(4):
                lanes[i, lane] = change[tile_nodes[t, lane] + i // 2, i % 2]
        for s in range(geometry.shape[1]):
            share, weight = load(geometry, (t, s, 2)), load(weights, (t, 1, s))
            y = weight * (load(lanes, (0,)) + share * (load(lanes, (2,)) - load(lanes, (0,))))
            x = weight * (load(lanes, (1,)) + share * (load(lanes, (3,)) - load(lanes, (1,))))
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
