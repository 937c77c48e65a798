"""Vectors between columns, for the fit and for each draw from its posterior.

A vector is the complex number x + iy, so a linear map is z → αz + βz̄: α scales and turns, and β
stretches one direction against the other.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from steadystem.measurement.grains import NONE, Lattice
from steadystem.model.result import Result

_REACH = 0.3  # of the shorter cell vector: how far a neighbour may be from where it is expected


@dataclass(frozen=True, eq=False)
class LinearMap:
    """z → αz + βz̄, with α and β as arrays that broadcast against z."""

    alpha: np.ndarray
    beta: np.ndarray

    @classmethod
    def taking(cls, source: np.ndarray, target: np.ndarray) -> LinearMap:
        """The map that takes two vectors (2, ...) to two others."""
        (a, b), (to_a, to_b) = source, target
        area = a * np.conj(b) - b * np.conj(a)
        alpha = to_a * (np.conj(b) / area) - to_b * (np.conj(a) / area)
        return cls(alpha, to_b * (a / area) - to_a * (b / area))

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        return self.alpha * vectors + self.beta * np.conj(vectors)


@dataclass(frozen=True, eq=False)
class Geometry:
    """Finds a column's neighbours on a sublattice, and the vectors to them.

    Attributes
    ----------
    positions : (N, 2) as fitted, by which neighbours are found
    points, errors : (N,) the places to measure, and (N, 1 + S) zero and draws of their errors
    """

    lattice: Lattice
    positions: np.ndarray
    points: np.ndarray
    errors: np.ndarray
    _trees: dict[tuple[int, int], tuple[np.ndarray, KDTree]] = field(default_factory=dict)

    @classmethod
    def of(cls, result: Result, lattice: Lattice) -> Geometry:
        """The columns of a fit, with the draws from its posterior."""
        positions, draws = result.atoms.positions, result.error_draws
        geometry = cls(lattice, positions, np.empty(0), np.empty(0))
        return geometry.moved(positions @ np.array([1j, 1]), draws[:, 1] + 1j * draws[:, 0])

    def moved(self, points: np.ndarray, draws: np.ndarray) -> Geometry:
        """The same columns at other (N,) places, with other (N, S) draws of their errors."""
        errors = np.pad(draws.astype(np.complex64, copy=False), ((0, 0), (1, 0)))
        return replace(self, points=points, errors=errors)

    def blank(self, *leading: int) -> np.ndarray:
        """(..., N, 1 + S) vectors that are all undefined."""
        return np.full((*leading, *self.errors.shape), complex(np.nan, np.nan), np.complex64)

    def neighbours(
        self, grain: int, rows: np.ndarray, steps: np.ndarray, sublattice: int = 0
    ) -> np.ndarray:
        """(n, K) the rows at (K, 2) steps from ``rows``, in fractions of a and b; -1 if vacant."""
        if (grain, sublattice) not in self._trees:
            members = self.lattice.members(grain, sublattice)
            self._trees[grain, sublattice] = (
                np.append(members, NONE),
                KDTree(self.positions[members]),
            )
        vectors, (members, tree) = self.lattice.cells[grain].vectors, self._trees[grain, sublattice]
        targets = self.positions[rows, None] + steps @ vectors
        return members[
            tree.query(targets, distance_upper_bound=_REACH * np.hypot(*vectors.T).min())[1]
        ]

    def vectors(self, rows: np.ndarray, ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(n, 1 + S) the sum of the vectors from ``rows`` to (n, K) ``ends``, times weights.

        It is NaN where an end that has weight is vacant.
        """
        weights = np.broadcast_to(weights, ends.shape).astype(np.float32)
        fitted = np.sum(weights * (self.points[ends] - self.points[rows, None]), axis=1)
        fitted[np.any((ends == NONE) & (weights != 0), axis=1)] = complex(np.nan, np.nan)
        total = fitted.astype(np.complex64)[:, None] - weights.sum(1)[:, None] * self.errors[rows]
        for end, weight in zip(ends.T, weights.T, strict=True):
            total += weight[:, None] * self.errors[end]
        return total

    @cached_property
    def local_cells(self) -> np.ndarray:
        """(2, N, 1 + S) the vectors a and b that best lead to each column's neighbours."""
        cells = self.blank(2)
        for grain, cell in enumerate(self.lattice.cells):
            steps = np.array([(1, 0), (0, 1), *[cell.short_diagonal] * cell.is_hexagonal])
            steps, rows = np.vstack([steps, -steps]), self.lattice.members(grain)
            ends = self.neighbours(grain, rows, steps)
            design = steps * (ends != NONE)[..., None]
            normal = design.mT @ design
            spanned = np.linalg.det(normal) > 0.5  # it is a whole number
            weights = np.linalg.solve(normal[spanned], design[spanned].mT)
            rows, ends = rows[spanned], ends[spanned]
            for axis in range(2):
                cells[axis, rows] = self.vectors(rows, ends, weights[:, axis])
        return cells

    def next_columns(self) -> np.ndarray:
        """(2, N, 1 + S) the vectors from each column to the next along a, and along b."""
        vectors = self.blank(2)
        for grain in range(len(self.lattice.cells)):
            rows = self.lattice.members(grain)
            ends = self.neighbours(grain, rows, np.eye(2))
            for axis in range(2):
                vectors[axis, rows] = self.vectors(rows, ends[:, [axis]], np.ones(1))
        return vectors
