"""Misfit that looks like scan motion, and must not be taken for it.

When all scans run one way, a distortion that every frame shares shows only in the columns' shapes.
But real columns differ from the model, and from row to row, in just such ways. So the columns are
drawn on a grid whose lines are shifted by v(y), with y along the slow axis, and v is fitted. It
deforms each column and moves none, because a column's mean of v is taken off its position.

The shapes then measure only the sum of v and the shared motion, and the priors divide that sum.
The motion's prior is known from how the frames differ, so whatever exceeds it goes to v, at any
dose. v is a sum of splines from fine to coarse, and each has a variance that is learnt.
"""

import numpy as np
from scipy import sparse
from scipy.ndimage import spline_filter1d

from steadystem.sample.grid import Grid, spline_basis

_COARSER = 3  # ratio of the nodes' spacing from one scale to the next
_FEWEST_NODES = 6  # at the coarsest scale; one stretch of the whole image is an ellipticity
_OFFSETS = np.linspace(-2.4, 2.4, 9)  # widths from a column's centre, over which v is averaged


class Warp:
    """The unknowns of v, which varies along ``axis`` within a ``box``.

    They are (dy, dx) at each node of each scale, the finest first. A scale's nodes hold the sum of
    itself and all coarser ones, so only the finest are drawn.

    Attributes
    ----------
    size : how many there are
    terms : for each scale and direction, the sparse matrix that gives its own share, as slopes
    shears : the names of those along the lines, which a neighbour's tail mimics most
    """

    def __init__(self, box: np.ndarray, axis: int, width: float) -> None:
        self.axis, grids = axis, [Grid.covering(box, width, width)]
        while grids[-1].shape[axis] > _COARSER * _FEWEST_NODES // 2:
            spacing = _COARSER * grids[-1].spacing
            grids.append(Grid.covering(box, spacing, spacing / 2))
        self._grid, counts = grids[0], [grid.shape[axis] for grid in grids]
        self.size, self._count = 2 * sum(counts), counts[0]
        picks = np.split(np.arange(self.size).reshape(-1, 2), np.cumsum(counts)[:-1])
        identity = sparse.eye_array(self.size, format="csr")
        self.terms: dict[str, sparse.csr_array] = {}
        for scale, grid in enumerate(grids):
            for direction, name in enumerate("yx"):
                own = identity[picks[scale][:, direction]]
                if scale + 1 < len(grids):
                    coarse = spline_basis(grids[scale + 1].places(grid, axis), counts[scale + 1])
                    own = own - coarse @ identity[picks[scale + 1][:, direction]]
                self.terms[f"warp {scale} {name}"] = own / grid.spacing
        self.shears = list(self.terms)[1 - axis :: 2]

    def basis(self, along: np.ndarray, direction: int) -> sparse.csr_array:
        """(len(along), size) gives one component of v at these places along the slow axis."""
        places = (along - self._grid.origin[self.axis]) / self._grid.spacing
        own = spline_basis(places, self._count)
        arrays = (own.data, 2 * own.indices + direction, own.indptr)
        return sparse.csr_array(arrays, (len(along), self.size))

    def means(self, positions: np.ndarray, widths: np.ndarray) -> sparse.csr_array:
        """(2 N, size) gives how far v would move each column, in y and x, for a plain fit."""
        along = (positions[:, self.axis, None] + np.outer(widths, _OFFSETS)).ravel()
        parts = []
        for direction in range(2):  # each line counts by the square of the column's slope on it
            shares = np.exp(-(_OFFSETS**2)) * (_OFFSETS**2 if direction == self.axis else 1)
            rows = np.outer(np.eye(2)[direction], shares / shares.sum())
            parts.append(
                sparse.kron(sparse.eye_array(len(widths)), rows) @ self.basis(along, direction)
            )
        return sparse.csr_array(parts[0] + parts[1])

    def stored(self, unknowns: np.ndarray) -> np.ndarray:
        """v as `Density.warp` holds it."""
        along = self._grid.axis(self.axis)
        values = np.column_stack([self.basis(along, i) @ unknowns for i in range(2)])
        return np.stack([np.outer(along, np.eye(2)[self.axis]), values], 1)

    def restored(self, stored: np.ndarray | None, spreads: dict[str, float]) -> np.ndarray:
        """The reverse of `stored`: the unknowns that give that v at the least cost."""
        unknowns, fine = np.zeros(self.size), 2 * self._count
        if stored is None:
            return unknowns
        along = self._grid.axis(self.axis)
        values = [np.interp(along, stored[:, 0, self.axis], v) for v in stored[:, 1].T]
        unknowns[:fine] = spline_filter1d(np.array(values).T, 2, 0, mode="nearest").ravel()
        roots = sparse.vstack([t / spreads[name] for name, t in self.terms.items()], format="csc")
        if self.size > fine:
            normal = (roots[:, fine:].T @ roots[:, fine:]).toarray()
            unknowns[fine:] = -np.linalg.solve(normal, roots[:, fine:].T @ (roots @ unknowns))
        return unknowns
