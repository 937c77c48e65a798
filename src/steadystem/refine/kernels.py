"""The model at a frame's samples, and its normal equations.

The sample's parameters come in blocks of four, the rows of ``table``: a column (y, x, height,
log width), a background cell (its corners) and last the shared ellipticity (a, b, unused, unused).
A lane's motion is a block too: (dy, dx) at its two knots.

Where the motion is uncertain, with covariance Σ = L Lᵀ, a sample's expected value ū is that of
columns blurred by Σ, and its variance is |Lᵀ∇ū|². So each sample gives three rows of the
Jacobian: ū and the two components of Lᵀ∇ū.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from steadystem.numerics.lanes import LANES, bell, load, plus, root, spread, store, total

_inline = njit(inline="always")
_kernel = njit(cache=True, nogil=True, error_model="numpy")


class Scene(NamedTuple):
    """What the kernels need to know about one frame."""

    geometry: np.ndarray  # Tiles.geometry
    tile_nodes: np.ndarray  # Tiles.nodes
    blur: np.ndarray  # (2, 3) variance in the frame's axes: from binning, and added to Σ
    nodes: np.ndarray  # (n, 2) motion
    covariance: np.ndarray  # (n, 3) its Σ as (yy, yx, xx)
    pose: np.ndarray  # (2, 3) from the window to the sample
    starts: np.ndarray  # the tiles' lists of blocks, from list_blocks
    blocks: np.ndarray
    in_cell: np.ndarray  # (T, 2) also from there, see `_in_cell`
    table: np.ndarray
    per_cell: float  # 1 / the spacing of the background's nodes
    sign: float
    oval: int  # 1 if the lists end with the ellipticity's block, 0 if it is held at zero

    def piece(self, tiles: slice) -> tuple["Scene", slice]:
        """The scene of some tiles, and their slots in ``blocks``."""
        starts = self.starts[tiles.start : tiles.stop + 1]
        slots = slice(starts[0], starts[-1])
        return self._replace(
            geometry=self.geometry[tiles], tile_nodes=self.tile_nodes[tiles],
            starts=starts - starts[0], blocks=self.blocks[slots], in_cell=self.in_cell[tiles],
        ), slots  # fmt: skip


class Normal(NamedTuple):
    """A frame's normal equations, but for the sample's gradient."""

    pairs: np.ndarray  # (pairs, 4, 4) the upper triangle of the blocks in a pattern
    coupling: np.ndarray  # (slots, 4, 4, 8) each listed block with the motion
    motion_pulls: np.ndarray  # (T, 4, 8) the motion's gradient, lane by lane
    motion: np.ndarray  # (T, 4, 4, 8) the motion with itself

    @classmethod
    def blank(cls, scene: Scene, pairs: int, coupling: np.ndarray) -> "Normal":
        """Room for those of a scene, with this many pairs."""
        count = len(scene.tile_nodes)
        return cls(
            np.zeros((pairs, 4, 4)), coupling, np.empty((count, 4, LANES)),
            np.empty((count, 4, 4, LANES)),
        )  # fmt: skip

    def piece(self, tiles: slice, slots: slice) -> "Normal":
        """The part that `Scene.piece` fills in."""
        pairs, coupling, motion_pulls, motion = self
        return Normal(pairs, coupling[slots], motion_pulls[tiles], motion[tiles])


@_kernel
def place(scene: Scene, t: int, points: np.ndarray, lanes: np.ndarray) -> None:
    """Fill in a tile's ``points`` (m, 2, 8) on the sample, and ``lanes`` (7, 8).

    The first six of those are, in the sample's axes, the blur (yy, yx, xx) and L (yy, xy, xx).
    """
    geometry, nodes, covariance, blur = scene.geometry, scene.nodes, scene.covariance, scene.blur
    pose, tile_nodes = scene.pose, scene.tile_nodes
    for lane in range(LANES):
        node = tile_nodes[t, lane]
        for i in range(3):
            lanes[i, lane] = (covariance[node, i] + covariance[node + 1, i]) / 2 + blur[1, i]
        for i in range(2):
            lanes[3 + i, lane] = nodes[node, i]
            lanes[5 + i, lane] = nodes[node + 1, i] - nodes[node, i]
    a, b, c, d = pose[0, 0], pose[0, 1], pose[1, 0], pose[1, 1]
    for s in range(geometry.shape[1]):
        share = load(geometry, (t, s, 2))
        y = load(geometry, (t, s, 0)) + load(lanes, (3,)) + share * load(lanes, (5,))
        x = load(geometry, (t, s, 1)) + load(lanes, (4,)) + share * load(lanes, (6,))
        store(points, (s, 0), a * y + b * x + pose[0, 2])
        store(points, (s, 1), c * y + d * x + pose[1, 2])
    yy, yx, xx = _turn(a, b, c, d, load(lanes, (0,)), load(lanes, (1,)), load(lanes, (2,)))
    more = _turn(a, b, c, d, blur[0, 0], blur[0, 1], blur[0, 2])
    first = root(yy + 1e-14)
    store(lanes, (0,), yy + more[0])
    store(lanes, (1,), yx + more[1])
    store(lanes, (2,), xx + more[2])
    store(lanes, (3,), first)
    store(lanes, (4,), yx / first)
    store(lanes, (5,), root(xx * 1.000001 + 1e-14 - yx * yx / (yy + 1e-14)))


@_inline
def _turn(a: float, b: float, c: float, d: float, yy: Any, yx: Any, xx: Any) -> Any:
    return (
        a * a * yy + 2 * a * b * yx + b * b * xx,
        a * c * yy + (a * d + b * c) * yx + b * d * xx,
        c * c * yy + 2 * c * d * yx + d * d * xx,
    )


@_inline
def _in_cell(scene: Scene, t: int, s: int) -> Any:
    """A sample's place (down, across) in its background cell, from 0 to 1.

    It is taken at the displacement that the tile had when it was listed. A smooth background says
    next to nothing about the motion, and bent by a missed column it would pull on it.
    """
    y, x = load(scene.geometry, (t, s, 0)), load(scene.geometry, (t, s, 1))
    down = (scene.pose[0, 0] * y + scene.pose[0, 1] * x + scene.in_cell[t, 0]) * scene.per_cell
    across = (scene.pose[1, 0] * y + scene.pose[1, 1] * x + scene.in_cell[t, 1]) * scene.per_cell
    return down, across


@_inline
def _precision(table: np.ndarray, block: int, lanes: np.ndarray) -> Any:
    """A blurred column's inverse covariance (yy, yx, xx), its loss of height, and its width²."""
    a, b = table[-1, 0], table[-1, 1]
    c = math.sqrt(1 + a * a + b * b)
    square = math.exp(2 * table[block, 3])
    yy = square * (c + a) + load(lanes, (0,))
    yx = square * b + load(lanes, (1,))
    xx = square * (c - a) + load(lanes, (2,))
    inverse = 1.0 / (yy * xx - yx * yx)
    return xx * inverse, 0.0 - yx * inverse, yy * inverse, square * root(inverse), square


@_kernel
def predict(scene: Scene) -> np.ndarray:
    """(3, T, m, 8): ū and Lᵀ∇ū at every sample."""
    count, samples = scene.geometry.shape[:2]
    table, blocks, starts = scene.table, scene.blocks, scene.starts
    out = np.empty((3, count, samples, LANES))
    points, lanes = np.empty((samples, 2, LANES)), np.empty((7, LANES))
    for t in range(count):
        place(scene, t, points, lanes)
        last = starts[t + 1] - 1 - scene.oval
        cell = blocks[last]
        for s in range(samples):
            down, across = _in_cell(scene, t, s)
            upper = table[cell, 0] + across * (table[cell, 1] - table[cell, 0])
            lower = table[cell, 2] + across * (table[cell, 3] - table[cell, 2])
            store(out, (0, t, s), upper + down * (lower - upper))
            store(out, (1, t, s), 0.0)
            store(out, (2, t, s), 0.0)
        l_yy, l_xy, l_xx = load(lanes, (3,)), load(lanes, (4,)), load(lanes, (5,))
        for slot in range(starts[t], last):
            block = blocks[slot]
            p_yy, p_yx, p_xx, loss, _ = _precision(table, block, lanes)
            height = loss * (scene.sign * table[block, 2])
            for s in range(samples):
                dy = load(points, (s, 0)) - table[block, 0]
                dx = load(points, (s, 1)) - table[block, 1]
                zy, zx = p_yy * dy + p_yx * dx, p_yx * dy + p_xx * dx
                bump = height * bell(dy * zy + dx * zx)
                store(out, (0, t, s), load(out, (0, t, s)) + bump)
                store(out, (1, t, s), load(out, (1, t, s)) - bump * (l_yy * zy + l_xy * zx))
                store(out, (2, t, s), load(out, (2, t, s)) - bump * (l_xx * zx))
    return out


@_kernel
def _differentiate(
    scene: Scene, t: int, points: np.ndarray, lanes: np.ndarray, jacobian: np.ndarray
) -> None:
    """Fill in a tile's ``jacobian`` (its blocks and then its motion, 3 m rows × 4, 8)."""
    table, blocks, geometry, pose = scene.table, scene.blocks, scene.geometry, scene.pose
    samples, oval = len(points), scene.oval
    first, atoms = scene.starts[t], scene.starts[t + 1] - scene.starts[t] - 1 - oval
    shape, motion = atoms + 1, atoms + 1 + oval
    for row in range(3 * samples):
        for i in range(4 if oval else 0):
            store(jacobian, (shape, 4 * row + i), 0.0)
        for i in range(2):
            store(jacobian, (motion, 4 * row + i), 0.0)
    a, b = table[-1, 0], table[-1, 1]
    c = math.sqrt(1 + a * a + b * b)
    l_yy, l_xy, l_xx = load(lanes, (3,)), load(lanes, (4,)), load(lanes, (5,))
    for j in range(atoms):
        block = blocks[first + j]
        p_yy, p_yx, p_xx, loss, square = _precision(table, block, lanes)
        for s in range(samples):
            dy = load(points, (s, 0)) - table[block, 0]
            dx = load(points, (s, 1)) - table[block, 1]
            zy, zx = p_yy * dy + p_yx * dx, p_yx * dy + p_xx * dx
            unit = scene.sign * loss * bell(dy * zy + dx * zx)
            bump = unit * table[block, 2]
            for part in range(3):
                # Each row is (factor - v·z) × bump, with v = 0 or a column of L.
                if part == 0:
                    factor, vy, vx = spread(1.0), spread(0.0), spread(0.0)
                elif part == 1:
                    factor = 0.0 - l_yy * zy - l_xy * zx
                    vy, vx = p_yy * l_yy + p_yx * l_xy, p_yx * l_yy + p_xx * l_xy
                else:
                    factor, vy, vx = 0.0 - l_xx * zx, p_yx * l_xx, p_xx * l_xx
                value, vy, vx = bump * factor, bump * vy, bump * vx
                gy, gx = value * zy + vy, value * zx + vx
                # Second spatial derivatives: by the heat equation, those by the covariance.
                yy = (gy + vy) * zy - value * p_yy
                xx = (gx + vx) * zx - value * p_xx
                yx = gy * zx + vx * zy - value * p_yx
                mean, split = (yy + xx) * (square / 2), (yy - xx) * (square / 2)
                by_width = 2 * (value + c * mean + a * split + (b * square) * yx)
                row = part * samples + s
                store(jacobian, (j, 4 * row), gy)
                store(jacobian, (j, 4 * row + 1), gx)
                store(jacobian, (j, 4 * row + 2), unit * factor)
                store(jacobian, (j, 4 * row + 3), by_width)
                if oval:
                    _add(jacobian, shape, row, split + (a / c) * mean, square * yx + (b / c) * mean)
                _add(jacobian, motion, row, 0.0 - gy, 0.0 - gx)

    for s in range(samples):
        down, across = _in_cell(scene, t, s)
        store(jacobian, (atoms, 4 * s), (1 - down) * (1 - across))
        store(jacobian, (atoms, 4 * s + 1), (1 - down) * across)
        store(jacobian, (atoms, 4 * s + 2), down * (1 - across))
        store(jacobian, (atoms, 4 * s + 3), down * across)
        share = load(geometry, (t, s, 2))
        for row in range(s, 3 * samples, samples):
            gy, gx = load(jacobian, (motion, 4 * row)), load(jacobian, (motion, 4 * row + 1))
            for axis in range(2):
                slope = pose[0, axis] * gy + pose[1, axis] * gx
                store(jacobian, (motion, 4 * row + axis), slope - slope * share)
                store(jacobian, (motion, 4 * row + 2 + axis), slope * share)


@_inline
def _add(jacobian: np.ndarray, block: int, row: int, first: Any, second: Any) -> None:
    store(jacobian, (block, 4 * row), load(jacobian, (block, 4 * row)) + first)
    store(jacobian, (block, 4 * row + 1), load(jacobian, (block, 4 * row + 1)) + second)


@_inline
def _four(array: np.ndarray, block: int, row: int) -> Any:
    return (
        load(array, (block, 4 * row)), load(array, (block, 4 * row + 1)),
        load(array, (block, 4 * row + 2)), load(array, (block, 4 * row + 3)),
    )  # fmt: skip


@_kernel
def normal_equations(
    scene: Scene, slopes: np.ndarray, weights: np.ndarray, parts: int, pair_starts: np.ndarray,
    pair_blocks: np.ndarray, out: Normal,
) -> np.ndarray:  # fmt: skip
    """Jᵀ slopes and Jᵀ diag(weights) J over the first ``parts`` of the three kinds of row.

    ``slopes`` is (3, T, m, 8); ``weights`` is (2, T, m, 8), the second serving both later parts.
    Adds to the pairs of ``out`` and fills in the rest. Returns the gradient (slots, 4, 8) of the
    listed blocks, lane by lane.
    """
    count, samples = scene.geometry.shape[:2]
    starts, blocks = scene.starts, scene.blocks
    pulls, (pairs, coupling, motion_pulls, motion) = np.empty((len(blocks), 4, LANES)), out
    points, lanes = np.empty((samples, 2, LANES)), np.empty((7, LANES))
    most = (starts[1:] - starts[:-1]).max() + 1
    shape = (most + 1, 12 * samples, LANES)
    memory = np.empty(shape[0] * shape[1] * LANES + LANES)
    skip = -(np.int64(memory.ctypes.data) // 8) % LANES  # loads are fastest within a cache line
    jacobian = memory[skip : skip + len(memory) - LANES].reshape(shape)
    weighted, products = most, np.empty((16, LANES))
    zero = spread(0.0)
    zeros = (zero, zero, zero, zero)
    for t in range(count):
        place(scene, t, points, lanes)
        _differentiate(scene, t, points, lanes, jacobian)
        first, size = starts[t], starts[t + 1] - starts[t]
        cell = size - 1 - scene.oval
        for i in range(size + 1):
            pull = zeros
            for part in range(1 if i == cell else parts):  # the background has ū rows only
                for s in range(samples):
                    row = part * samples + s
                    four = _four(jacobian, i, row)
                    pull = plus(pull, load(slopes, (part, t, s)), four)
                    weight = load(weights, (min(part, 1), t, s))
                    for p in range(4):
                        store(jacobian, (weighted, 4 * row + p), weight * four[p])
            for p in range(4):
                if i < size:
                    store(pulls, (first + i, p), pull[p])
                else:
                    store(motion_pulls, (t, p), pull[p])
            pair = pair_starts[blocks[first + i]] if i < size else 0
            for j in range(i, size + 1):
                s0 = s1 = s2 = s3 = zeros
                for row in range(samples * (1 if cell in (i, j) else parts)):
                    left, right = _four(jacobian, weighted, row), _four(jacobian, j, row)
                    s0, s1 = plus(s0, left[0], right), plus(s1, left[1], right)
                    s2, s3 = plus(s2, left[2], right), plus(s3, left[3], right)
                for q in range(4):
                    store(products, (q,), s0[q])
                    store(products, (4 + q,), s1[q])
                    store(products, (8 + q,), s2[q])
                    store(products, (12 + q,), s3[q])
                while j < size and pair_blocks[pair] != blocks[first + j]:
                    pair += 1
                for p in range(4):
                    for q in range(4):
                        if j < size:
                            pairs[pair, p, q] += total(load(products, (4 * p + q,)))
                        elif i < size:
                            store(coupling, (first + i, p, q), load(products, (4 * p + q,)))
                        else:
                            store(motion, (t, p, q), load(products, (4 * p + q,)))
    return pulls
