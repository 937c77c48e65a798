"""A unit cell: its two vectors, and the sites in it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from steadystem.measurement.lattice import cluster_centres, pairing_radius

# How far a column may be from its site, over the root of the area per column. It admits a mismatch
# of 15 % between neighbours, and one in seven columns that lie at random.
_TOLERANCE = 0.22
_LEAST_OCCUPANCY = 0.25  # of a site: faint columns may be found in only part of a crystal
_MOST_ANCHORS = 200
_EQUAL_LENGTHS = 1.1  # drift stretches a hexagonal cell less than this; diamond's [110] has 1.15


@dataclass(frozen=True, eq=False)
class Cell:
    """A unit cell.

    Attributes
    ----------
    vectors : (2, 2) a and b, each as (dy, dx) in pixels
    sites : (M, 2) the mean place of each sublattice, in fractions of a and b. The first is 0.
    """

    vectors: np.ndarray
    sites: np.ndarray

    @property
    def area(self) -> float:
        """In px²."""
        return abs(float(np.linalg.det(self.vectors)))

    @property
    def tolerance(self) -> float:
        """How far a column may be from where its neighbour expects it, in pixels."""
        return _TOLERANCE * np.sqrt(self.area / len(self.sites))

    @property
    def short_diagonal(self) -> np.ndarray:
        """The shorter of a + b and a − b, in multiples of a and b."""
        return np.array([1, -1 if self.vectors[0] @ self.vectors[1] > 0 else 1])

    @property
    def is_hexagonal(self) -> bool:
        """Whether a, b and the short diagonal are about equally long."""
        lengths = np.hypot(*np.vstack([self.vectors, self.short_diagonal @ self.vectors]).T)
        return bool(lengths.max() < _EQUAL_LENGTHS * lengths.min())

    def nearest_sites(self, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For (P, 2) points in fractions of a and b: the nearest site, its cell, its distance."""
        apart = fractions[:, None] - self.sites
        cells = np.round(apart)
        distances = np.linalg.norm((apart - cells) @ self.vectors, axis=-1)
        best = np.arange(len(fractions)), distances.argmin(axis=1)
        return best[1], cells[best].astype(int), distances[best]


def upright(vectors: np.ndarray) -> np.ndarray:
    """The same cell with a as the more horizontal vector, pointing right, and b pointing down."""
    a, b = sorted(vectors, key=lambda v: abs(v[0]) / np.hypot(*v))
    return np.array([np.copysign(1, a[1]) * a, np.copysign(1, b[0]) * b])


def cell_among(
    positions: np.ndarray, vectors: np.ndarray, origin: int | None = None
) -> tuple[Cell, np.ndarray]:
    """The cell with about these vectors, and the rows of columns that are on its first site.

    That is the site of the column ``origin``, or else the one that reaches furthest unbroken.
    """
    tree, radius = KDTree(positions), pairing_radius(positions)
    vectors, links = np.array(vectors, float), []
    for vector in vectors:
        for _ in range(2):
            misses, partners = tree.query(positions + vector)
            rows = np.flatnonzero(misses < 1.5 * radius)
            if len(rows):
                vector[:] = np.median(positions[partners[rows]] - positions[rows], axis=0)
        links.append([rows, partners[rows]])
    ends = np.hstack(links)
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(positions),) * 2)
    parts = connected_components(graph, directed=False)[1]
    part = np.bincount(parts).argmax() if origin is None else parts[origin]
    anchors = np.flatnonzero(parts == part)
    some = np.random.default_rng(0).permutation(anchors)[:_MOST_ANCHORS]
    reach = 0.6 * np.hypot(*vectors.T).sum()  # past the cell's corners, from its centre
    around = tree.query_ball_point(positions[some], reach)
    steps = np.vstack(
        [positions[near] - positions[i] for i, near in zip(some, around, strict=True)]
    )
    cell = Cell(vectors, np.zeros((1, 2)))
    for centre in cluster_centres(steps, radius, max(2, int(_LEAST_OCCUPANCY * len(some)))):
        site = centre[None] @ np.linalg.inv(vectors)
        if cell.nearest_sites(site)[2][0] > 2 * radius:
            cell = Cell(vectors, np.vstack([cell.sites, site % 1]))
    return cell, anchors
