"""The background's unknowns: a quadtree on its nodes, fine only where there is detail.

Each node has a stride, a power of two. It is an unknown if its row and column are multiples of
that, and is otherwise interpolated linearly from the next coarser lattice.
"""

import math

import numpy as np
from scipy import sparse

from steadystem.density.density import Density
from steadystem.numerics.sparse import even_rows


def second_differences(image: np.ndarray) -> np.ndarray:
    """(rows - 2, columns - 2, 3) the second differences yy, √2 yx and xx."""
    slopes = image[2:] - image[:-2]
    mixed = (slopes[:, 2:] - slopes[:, :-2]) / math.sqrt(8)
    return np.stack([np.diff(image, 2, 0)[:, 1:-1], mixed, np.diff(image, 2, 1)[1:-1]], -1)


def unknown_nodes(strides: np.ndarray) -> np.ndarray:
    """(n, 2) the row and column of each unknown."""
    rows, columns = np.arange(len(strides))[:, None], np.arange(strides.shape[1])
    return np.argwhere((rows | columns) % strides == 0)


class Quadtree:
    """The unknowns of a density's background.

    Attributes
    ----------
    start : their values
    to_nodes : the sparse matrix that gives all nodes from them
    """

    def __init__(self, density: Density) -> None:
        shape, self._stiffness = density.background.shape, density.stiffness
        self._strides = np.ones(shape, int) if density.strides is None else density.strides
        self._nodes = unknown_nodes(self._strides)
        self.start = density.background[tuple(self._nodes.T)]
        numbers = np.full(shape, -1, np.int32)
        numbers[tuple(self._nodes.T)] = range(len(self.start))
        for level in range(int(self._strides.max()).bit_length())[::-1]:
            lattice = numbers[:: 2**level, :: 2**level]
            own = np.flatnonzero(lattice >= 0)
            entries = np.ones(len(own)), (own.astype(np.int32), lattice.flat[own])
            matrix = sparse.csr_array(entries, (lattice.size, len(self.start)))
            if len(own) < lattice.size:
                finer = sparse.kron(*map(_halving, lattice.shape), format="csr") @ self.to_nodes
                matrix += sparse.diags_array(1.0 * (lattice.ravel() < 0)) @ finer
            self.to_nodes: sparse.csr_array = matrix

    def penalty_roots(self, height: float) -> sparse.csr_array:
        """R, for the penalty ½ |R unknowns|² on the curvature at each unknown.

        Until a stiffness is learnt, curvature of about a column's ``height`` is allowed.
        """
        nodes, shape = self._nodes, np.array(self._strides.shape)
        strides = self._strides[tuple(nodes.T)].astype(np.int32)[:, None]
        inner = np.all((nodes >= strides) & (nodes < shape - strides), axis=1)
        stiffness = np.eye(3) / height if self._stiffness is None else self._stiffness[inner]
        stencils = np.array(
            [second_differences(unit)[0, 0] for unit in np.eye(9).reshape(9, 3, 3)]
        ).T
        offsets = (np.indices((3, 3)).reshape(2, 9).T - 1) @ [shape[1], 1]
        around = (nodes @ [shape[1], 1])[inner, None] + strides[inner] * offsets
        entries = np.broadcast_to(stiffness @ stencils, (len(around), 3, 9)).reshape(-1, 9)
        return even_rows(entries, around.repeat(3, 0), shape.prod()) @ self.to_nodes


def _halving(count: int) -> sparse.csr_array:
    """Linear interpolation at ``count`` nodes from every second one."""
    rows = np.arange(count, dtype=np.int32).repeat(2)
    columns = (rows + np.arange(2 * count, dtype=np.int32) % 2) // 2
    return sparse.csr_array((np.full(2 * count, 0.5), (rows, columns)))
