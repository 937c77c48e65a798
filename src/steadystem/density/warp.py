"""Misfit that looks like scan motion, and must not be taken for it.

When all scans run one way, a distortion that every frame shares shows only in the columns' shapes.
But real columns differ from the model, and from row to row, in just such ways. So the columns are
drawn on a grid whose lines are shifted by v(y), with y along the slow axis, and v is fitted. It
deforms each column and moves none, because a column's mean of v is taken off its position.

The shapes then measure only the sum of v and the shared motion, and the priors divide that sum.
The motion's prior is known from how the frames differ, so whatever exceeds it goes to v, at any
dose. v is a spline with a node every column width, and a variance that is learnt. Slower warps are
left out: no specimen has needed them, and they would take a share of true motion.
"""

import numpy as np
from scipy import sparse
from scipy.ndimage import spline_filter1d

from steadystem.density.grid import Grid, spline_basis

_OFFSETS = np.linspace(-2.4, 2.4, 9)  # widths from a column's centre, over which v is averaged


class Warp:
    """The unknowns of v, which varies along ``axis`` within a ``box``.

    They are (dy, dx) at each node.

    Attributes
    ----------
    size : how many there are
    terms : for each direction, the sparse matrix that gives them in column widths
    """

    def __init__(self, box: np.ndarray, axis: int, width: float) -> None:
        self.axis, self._grid = axis, Grid.covering(box, width, width)
        self._count = self._grid.shape[axis]
        self.size = 2 * self._count
        scaled = sparse.eye_array(self.size, format="csr") / width
        self.terms = {"warp y": scaled[::2], "warp x": scaled[1::2]}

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

    def restored(self, stored: np.ndarray | None) -> np.ndarray:
        """The reverse of `stored`."""
        if stored is None:
            return np.zeros(self.size)
        along = self._grid.axis(self.axis)
        values = [np.interp(along, stored[:, 0, self.axis], v) for v in stored[:, 1].T]
        return spline_filter1d(np.array(values).T, 2, 0, mode="nearest").ravel()
