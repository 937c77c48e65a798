"""The energy's exact gradient and Hessian as one sparse matrix, for the paper's solver.

The Hessian is the kernels' Gauss-Newton part, with d's true curvature, plus the model's second
derivatives times the slopes. For those, every parameter of a Gaussian acts as a differential
operator on it (its covariance by the heat equation), so all that is needed are its spatial
derivatives up to the fifth, which follow from Hermite's recursion. An operator is an array whose
entry [i, j] multiplies ∂yⁱ ∂xʲ.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from steadystem.numerics.lanes import LANES
from steadystem.refine.energy import DataTerm, Energy
from steadystem.refine.kernels import Normal, normal_equations, place

# Rows, columns and values, each broadcastable to the others.
_Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


def derivatives(energy: Energy) -> tuple[np.ndarray, sparse.csc_array]:
    """Gradient and Hessian at ``energy.x``, by all unknowns, with the weights as they are."""
    parameters, size = energy.parameters, len(energy.x)
    vector, _ = energy.split(energy.x)
    table = parameters.table(vector)
    frames = energy.workers.map(lambda k: _Frame(energy, k, table).derivatives(), energy.count)
    gradient = np.sum([frame[0] for frame in frames], axis=0)
    gradient[: parameters.size] += energy.penalty(vector)[1]
    # Assembled from entries, because adding sparse matrices drops zeros and changes the pattern.
    parts = [*(frame[1] for frame in frames), sparse.coo_array(parameters.penalty / 2)]
    rows, columns, values = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("row", "col", "data")
    )
    both = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    return gradient, sparse.csc_array((np.tile(values, 2), both), (size, size))


class _Frame:
    """One frame's share. Its matrix M is half of it: the Hessian is M + Mᵀ."""

    def __init__(self, energy: Energy, k: int, table: np.ndarray) -> None:
        self.energy, self.k = energy, k
        self.scene = scene = energy.scene(k, energy.x, table)
        parameters, self.size = energy.parameters, len(energy.x)
        self.source = np.where(parameters.source < parameters.size, parameters.source, self.size)
        self.first_node = parameters.size + k * scene.nodes.size
        self.tile = np.repeat(np.arange(len(scene.tile_nodes)), np.diff(scene.starts))
        # (T, 4, 8) and (slots, 4): where the lanes' motion and the listed blocks are in x.
        self.motion = self.first_node + 2 * scene.tile_nodes[:, None] + np.arange(4)[:, None]
        self.listed = self.source[scene.blocks]

    def derivatives(self) -> tuple[np.ndarray, sparse.coo_array]:
        energy, scene, motion, listed = self.energy, self.scene, self.motion, self.listed
        data = energy.data_term(self.k, scene, exact=True)
        curvatures = data.curvatures * (not energy.variant.row_sums)
        pulls, (pairs, coupling, motion_pulls, own) = self._normal(data.slopes, curvatures)
        gradient = np.bincount(listed.ravel(), pulls.sum(-1).ravel(), self.size + 1)
        gradient += np.bincount(motion.ravel(), motion_pulls.ravel(), self.size + 1)

        starts, blocks = energy.pattern
        pairs[starts[:-1]] /= 2
        first = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        terms = sparse.kron(energy.prior.terms, np.eye(2), format="csr")
        precisions = (energy.precisions * energy.tears[self.k]).ravel()
        prior = sparse.coo_array(terms.T @ sparse.diags_array(precisions) @ terms)
        gradient[self.first_node :][: scene.nodes.size] += prior @ scene.nodes.ravel()
        entries = [
            (self.source[first][:, :, None], self.source[blocks][:, None], pairs),
            (listed[:, :, None, None], motion[self.tile][:, None], coupling),
            (motion[:, :, None], motion[:, None], own / 2),
            (prior.row + self.first_node, prior.col + self.first_node, prior.data / 2),
            *self._second_order(data),
        ]
        if energy.variant.row_sums:
            entries.append(self._line_products(data))
        matrix = _matrix(entries, self.size + 1, self.size + 1)[:-1, :-1]
        return gradient[:-1], sparse.coo_array(matrix)

    def _normal(self, slopes: np.ndarray, curvatures: np.ndarray) -> tuple[np.ndarray, Normal]:
        coupling = np.empty((len(self.listed), 4, 4, LANES), np.float32)
        pattern = self.energy.pattern
        out = Normal.blank(self.scene, len(pattern[1]), coupling)
        return normal_equations(self.scene, slopes, curvatures, 3, *pattern, out), out

    def _line_products(self, data: DataTerm) -> _Entries:
        """The Gauss-Newton part where only each line's sum is compared with the model."""
        lines = self.energy.scans.tiles.lines
        ones = np.zeros_like(data.slopes)
        ones[0] = np.isfinite(self.energy.scans.values[self.k])
        pulls, normal = self._normal(ones, np.zeros_like(data.curvatures))
        entries = [
            (lines[self.tile][:, None], self.listed[..., None], pulls),
            (lines[:, None], self.motion, normal.motion_pulls),
        ]
        sums = _matrix(entries, lines.max() + 1, self.size + 1)
        weights, counts = (
            np.bincount(lines.ravel(), a.sum(1).ravel()) for a in (data.curvatures[0], ones[0])
        )
        scaled = sparse.diags_array(weights / np.maximum(counts, 1) ** 2 / 2)
        product = sparse.coo_array(sums.T @ scaled @ sums)
        return product.row, product.col, product.data

    def _second_order(self, data: DataTerm) -> list[_Entries]:
        scene, table = self.scene, self.scene.table
        count, samples = scene.geometry.shape[:2]
        points, lanes = np.empty((count, samples, 2, LANES)), np.empty((count, 7, LANES))
        for t in range(count):
            place(scene, t, points[t], lanes[t])
        slots = np.flatnonzero(scene.blocks < self.energy.parameters.count)
        tile, columns = self.tile[slots], table[scene.blocks[slots]]
        moments = _moments(scene, columns, points[tile], lanes[tile], data.slopes[:, tile])
        shares = np.stack([1 - scene.geometry[:, :, 2], scene.geometry[:, :, 2]], 1)

        operators, second = _operators(columns, table[-1, :2])
        height = columns[:, 2]
        total = moments.sum((3, 4)).transpose(2, 0, 1)
        shifted = np.lib.stride_tricks.sliding_window_view(total, (3, 3), (1, 2))
        block = np.einsum("spij,sqkl,sijkl->spq", operators, operators, shifted, optimize=True)
        block += np.einsum("spqij,sij->spq", second, total[:, :3, :3])
        # The model is linear in the height, whose operator is 1 on a column of unit height.
        factor = np.where(np.arange(6) == 2, 1.0, height[:, None])
        block *= np.where(np.arange(6)[:, None] == 2, 1.0, factor[:, None])
        block[:, 2, 2] = 0
        shape = np.broadcast_to(self.source[-1, :2], (len(slots), 2))
        unknowns = np.column_stack([self.listed[slots], shape])

        turn = scene.pose[:, :2]
        by_knot = np.einsum("ijsml,snml->sijnl", moments[:4, :4], shares[tile], optimize=True)
        slopes = np.stack([by_knot[:, 1:, :3], by_knot[:, :3, 1:]], 1)
        cross = np.einsum("spij,saijnl,ab->spnbl", operators, slopes, turn, optimize=True)
        cross = cross.reshape(-1, 6, 4, LANES) * factor[:, :, None, None]

        bends = np.zeros((count, 3, samples, LANES))
        np.add.at(
            bends, tile, moments[(2, 1, 0), (0, 1, 2)].swapaxes(0, 1) * height[:, None, None, None]
        )
        bends = np.einsum(
            "ab,tacml,cd->tbdml", turn, bends[:, [[0, 1], [1, 2]]], turn, optimize=True
        )
        own = np.einsum("tbdml,tnml,toml->tnbodl", bends, shares, shares, optimize=True)
        motion = self.motion
        return [
            (unknowns[:, :, None], unknowns[:, None], block / 2),
            (unknowns[:, :, None, None], motion[tile][:, None], cross),
            (motion[:, :, None], motion[:, None], own.reshape(-1, 4, 4, LANES) / 2),
        ]


def _matrix(entries: list[_Entries], height: int, width: int) -> sparse.csr_array:
    flat = [[a.ravel() for a in np.broadcast_arrays(*entry)] for entry in entries]
    rows, columns, values = (np.concatenate(part) for part in zip(*flat, strict=True))
    return sparse.csr_array((values, (rows, columns)), (height, width))


def _moments(
    scene: Any, columns: np.ndarray, points: np.ndarray, lanes: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """(5, 5, slots, m, 8): the data term's change with ∂yⁱ ∂xʲ of a column of unit height."""
    a, b = scene.table[-1, :2]
    c = math.sqrt(1 + a * a + b * b)
    square = np.exp(2 * columns[:, 3])[:, None, None]
    yy, yx, xx = (square * e + lanes[:, i, None] for i, e in enumerate((c + a, b, c - a)))
    determinant = yy * xx - yx * yx
    p_yy, p_yx, p_xx = xx / determinant, -yx / determinant, yy / determinant
    dy, dx = (points[:, :, i] - columns[:, i, None, None] for i in range(2))
    zy, zx = p_yy * dy + p_yx * dx, p_yx * dy + p_xx * dx
    of = {(0, 0): scene.sign * square / np.sqrt(determinant) * np.exp(-(dy * zy + dx * zx) / 2)}
    for order in range(1, 6):
        of[0, order] = -zx * of[0, order - 1] - (order - 1) * p_xx * of.get((0, order - 2), 0)
        for i in range(1, order + 1):
            j = order - i
            of[i, j] = -zy * of[i - 1, j] - (i - 1) * p_yy * of.get((i - 2, j), 0)
            of[i, j] -= j * p_yx * of.get((i - 1, j - 1), 0)
    along_y = lanes[:, 3, None] * slopes[1]
    along_x = lanes[:, 4, None] * slopes[1] + lanes[:, 5, None] * slopes[2]
    moments = np.zeros((5, 5, *dy.shape))
    for i, j in of:
        if i + j < 5:
            moments[i, j] = slopes[0] * of[i, j] + along_y * of[i + 1, j] + along_x * of[i, j + 1]
    return moments


def _operators(columns: np.ndarray, ellipticity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Operators (slots, 6, 3, 3) of y, x, height, log width, a and b, and their own derivatives."""
    a, b = ellipticity
    c = math.sqrt(1 + a * a + b * b)
    square = np.exp(2 * columns[:, 3])[:, None, None]

    def heat(yy: float, yx: float, xx: float) -> np.ndarray:
        return square * np.array([[0, 0, xx / 2], [0, yx, 0], [yy / 2, 0, 0]])

    first, second = np.zeros((len(columns), 6, 3, 3)), np.zeros((len(columns), 6, 6, 3, 3))
    first[:, 0, 1, 0] = first[:, 1, 0, 1] = -1
    first[:, 3] = 2 * heat(c + a, b, c - a)
    first[:, 4], first[:, 5] = heat(a / c + 1, 0, a / c - 1), heat(b / c, 1, b / c)
    second[:, 3, 3:] = second[:, 3:, 3] = 2 * first[:, 3:]
    bend = np.eye(2) / c - np.outer(ellipticity, ellipticity) / c**3
    second[:, 4:, 4:] = bend[:, :, None, None] * heat(1, 0, 1)[:, None, None]
    first[:, 2, 0, 0], first[:, 3, 0, 0] = 1, 2
    return first, second
