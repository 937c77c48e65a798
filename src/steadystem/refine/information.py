"""What the data say about the sample once the motion is unknown: preconditioner and error bars.

Frames scanned at the same angle carry nearly the same information, so each such group is replaced
by one virtual frame: motionless, sampled once per column width, with few knots, and weighted by
what the real frames saw at each point. Their joint matrix H = CᵀC is small and sparse, and its
inverse, restricted to the sample, is the inverse Schur complement. With random signs z,
H⁻¹Cᵀz is a draw from the posterior, so error bars cost no dense matrix.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit
from scipy import sparse
from scipy.spatial import cKDTree

from steadystem.numerics.lanes import LANES, load, spread, store
from steadystem.numerics.sparse import Factoriser
from steadystem.refine.knots import Knots
from steadystem.refine.parameters import Parameters
from steadystem.refine.prior import Prior

_SIGNS = 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1) - 1


@dataclass(frozen=True)
class VirtualFrame:
    """``count`` frames as one, with S samples."""

    count: int
    points: np.ndarray  # (S, 2) on the sample
    weights: np.ndarray  # (S,) inverse variance of the intensity there, all frames together
    turn: np.ndarray  # R
    knots: Knots
    knot_index: np.ndarray  # (S,)
    prior_roots: Any  # sparse, of one frame, on the nodes with their two axes interleaved
    lines: Any = None  # sparse; turns the weighted samples into row sums


def prior_roots(prior: Prior, strengths: np.ndarray) -> Any:
    terms, roots = sparse.coo_array(prior.terms), np.sqrt(prior.precisions(strengths))
    rows, columns = (np.add.outer(2 * a, (0, 1)).ravel() for a in (terms.row, terms.col))
    entries = (terms.data[:, None] * roots[terms.row]).ravel()
    return sparse.csr_array((entries, (rows, columns)), (roots.size, 2 * terms.shape[1]))


class Information:
    """The factored joint matrix of some virtual frames."""

    def __init__(
        self, parameters: Parameters, vector: np.ndarray, frames: list[VirtualFrame]
    ) -> None:
        self.size = parameters.size
        roots = _roots(parameters, vector, frames)
        turned, self._rows = sparse.csr_array(roots.T), roots.shape[0]
        matrix = turned @ roots
        self._roots = turned.indptr.astype(np.uint32), turned.indices.astype(np.uint32), turned.data
        del roots, turned  # factoring is the peak of a large fit's memory
        self._diagonal = matrix.diagonal()
        for boost in (1e-13, 1e-10, 1e-7, 1e-4):  # rounding can spoil a nearly free direction
            solve = Factoriser()(matrix + sparse.diags_array(boost * self._diagonal))
            if solve is not None:
                break
        else:
            raise ArithmeticError("The information matrix is not positive definite.")
        self._solve = solve

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """The inverse Schur complement times a vector of the sample, or each column of several."""
        padded = np.zeros((len(self._diagonal), *gradient.shape[1:]))
        padded[: self.size] = gradient
        return self._solve(padded)[: self.size]

    def draws(self, count: int, seed: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(size, count) draws of the sample's error, and two pieces for better variances.

        Each entry is its mean given all the others, (size, count), plus independent noise whose
        variance, (size,), is known exactly.
        """
        roots, shape = self._roots, (self._rows, -(-count // 8))
        bits = np.random.default_rng(seed).integers(256, size=shape, dtype=np.uint8)
        pulls = _signed_sums(*roots, bits, _SIGNS)[:, :count]
        draws, diagonal = self._solve(pulls)[: self.size], self._diagonal[: self.size]
        return draws, draws - pulls[: self.size] / diagonal[:, None], 1 / diagonal


@njit(cache=True, nogil=True)
def _signed_sums(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, bits: np.ndarray,
    signs: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """A sparse matrix times a dense one of ±1, given as eight bits to a byte."""
    sums = np.empty((len(starts) - 1, bits.shape[1], LANES))
    for row in range(len(sums)):
        for byte in range(bits.shape[1]):
            total = spread(0.0)
            for at in range(starts[row], starts[row + 1]):
                total += entries[at] * load(signs, (bits[columns[at], byte],))
            store(sums, (row, byte), total)
    return sums.reshape(len(sums), -1)


def _roots(
    parameters: Parameters, vector: np.ndarray, frames: list[VirtualFrame]
) -> sparse.csr_array:
    """C, by the sample's unknowns and then each virtual frame's nodes."""
    size = parameters.size
    parts, begin, width = [], size, size + 2 * sum(frame.knots.count for frame in frames)
    for frame in frames:
        rows = _rows(parameters, vector, frame, begin, width)
        parts += [rows if frame.lines is None else frame.lines @ rows]
        parts += [_shifted(math.sqrt(frame.count) * frame.prior_roots, begin, width)]
        begin += 2 * frame.knots.count
    parts.append(_shifted(parameters.roots, 0, width))
    diagonal = np.sum([np.bincount(p.indices, p.data**2, width)[:size] for p in parts], 0)
    damping = sparse.diags_array(np.sqrt(parameters.damping(diagonal)), format="csr")
    return sparse.vstack([*parts, _shifted(damping, 0, width)], format="csr")


def _shifted(matrix: Any, begin: int, width: int) -> sparse.csr_array:
    matrix = sparse.csr_array(matrix)
    arrays = (matrix.data, matrix.indices + begin, matrix.indptr)
    return sparse.csr_array(arrays, (matrix.shape[0], width))


def _rows(
    parameters: Parameters, vector: np.ndarray, frame: VirtualFrame, begin: int, width: int
) -> sparse.csr_array:
    """The weighted Jacobian of a virtual frame, whose nodes are the unknowns from ``begin`` on."""
    table, source, points = parameters.table(vector), parameters.source, frame.points
    columns, (a, b) = table[: parameters.count], table[-1, :2]
    c, widths = math.sqrt(1 + a * a + b * b), np.exp(columns[:, 3])
    trees = [cKDTree(p, balanced_tree=False) for p in (points, columns[:, :2])]
    reach = 3.6 * widths.max() * math.sqrt(c + math.hypot(a, b))
    near = trees[0].sparse_distance_matrix(trees[1], reach, output_type="ndarray")
    sample, atom = near["i"], near["j"]
    dy, dx = (points[sample] - columns[atom, :2]).T / widths[atom]
    zy, zx = (c - a) * dy - b * dx, (c + a) * dx - b * dy
    square = dy * zy + dx * zx
    unit = parameters.density.sign * np.exp(-square / 2)
    bump = unit * columns[atom, 2]
    by_atom = (
        np.column_stack([zy / widths[atom], zx / widths[atom], square, square]) * bump[:, None]
    )
    by_atom[:, 2] = unit
    mean = (zy * zy + zx * zx) / (2 * c)
    by_shape = [bump * ((zy * zy - zx * zx) / 2 + a * mean), bump * (zy * zx + b * mean)]
    sums = [np.bincount(sample, v, len(points)) for v in (*by_atom[:, :2].T, *by_shape)]

    grid = parameters.grid
    place_in_grid = (points - grid[:2]) / grid[2]
    cell = np.clip(np.floor(place_in_grid), 0, grid[3:] - 1)
    down, across = (place_in_grid - cell).T
    block = parameters.count + (cell @ [grid[4], 1]).astype(int)
    bilinear = [v * h for v in (1 - down, down) for h in (1 - across, across)]

    knot, share = np.divmod(frame.knot_index, 1)
    first = begin + 2 * frame.knots.knot_nodes[knot.astype(int)]
    slopes = -np.column_stack(sums[:2]) @ frame.turn
    by_knots = [slopes * (1 - share[:, None]), slopes * share[:, None]]
    values = np.column_stack([*bilinear, *sums[2:], *by_knots])
    shape = np.broadcast_to(source[-1, :2], (len(points), 2))
    indices = np.column_stack([source[block], shape, first[:, None] + np.arange(4)])
    rows = np.concatenate([sample.repeat(4), np.arange(len(points)).repeat(10)])
    entries = np.concatenate([by_atom.ravel(), values.ravel()]) * np.sqrt(frame.weights)[rows]
    indices = np.concatenate([source[atom].ravel(), indices.ravel()])
    return sparse.csr_array((entries, (rows, indices)), (len(points), width))
