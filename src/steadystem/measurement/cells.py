"""A unit cell with its sites, and a grain of columns that are labelled by it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from steadystem.model.atoms import Atoms

NONE = -1  # the grain and sublattice of a column that is on no lattice
# How far a column may be from its site, over the root of the area per column. It admits a mismatch
# of 15 % between neighbours, and one in seven columns that lie at random.
_TOLERANCE = 0.22
_EQUAL_LENGTHS = 1.1  # drift stretches a hexagonal cell less than this; diamond's [110] has 1.15
_MOST_BONDS = 8  # of a column
_AVERAGED = 1500  # columns from which a mean cell is worked out


@dataclass(frozen=True, eq=False)
class Cell:
    """A unit cell.

    Attributes
    ----------
    vectors : (2, 2) a and b, each as (dy, dx) in pixels
    sites : (M, 2) the mean place of each sublattice, in fractions of a and b. The first is 0.
    species : (M,) the same number for sites that are equally bright, from 0 for the brightest
    names : of each site, such as "Sr", if the user gave them
    """

    vectors: np.ndarray
    sites: np.ndarray
    species: np.ndarray = None  # type: ignore[assignment]
    names: tuple[str, ...] = ()

    def named(self, names: tuple[str, ...]) -> Cell:
        """The same with a name for each site or species. Sites of one name are one species."""
        if len(names) != len(self.sites):
            if len(names) != self.species.max() + 1:
                return self
            names = tuple(names[species] for species in self.species)
        order = list(dict.fromkeys(names[site] for site in np.argsort(self.species, stable=True)))
        return replace(self, names=names, species=np.array([order.index(name) for name in names]))

    def label(self, site: int) -> str:
        """What a site is called in keys and texts: its name, with its number if others share it."""
        if not self.names:
            return f"site {site}"
        name = self.names[site]
        return name if self.names.count(name) == 1 else f"{name} ({site})"

    def called(self, words: Iterable[str]) -> np.ndarray:
        """(M,) which sites have one of these numbers or names."""
        numbers = np.arange(len(self.sites)).astype(str)
        return np.isin(numbers, list(words)) | np.isin(self.names or numbers, list(words))

    @property
    def area(self) -> float:
        """In px²."""
        return abs(float(np.linalg.det(self.vectors)))

    @property
    def spacing(self) -> float:
        """The root of the area per site, in pixels."""
        return float(np.sqrt(self.area / len(self.sites)))

    @property
    def tolerance(self) -> float:
        """How far a column may be from where its neighbour expects it, in pixels."""
        return _TOLERANCE * self.spacing

    @property
    def short_diagonal(self) -> np.ndarray:
        """The shorter of a + b and a − b, in multiples of a and b."""
        return np.array([1, -1 if self.vectors[0] @ self.vectors[1] > 0 else 1])

    @property
    def is_hexagonal(self) -> bool:
        """Whether a, b and the short diagonal are about equally long."""
        lengths = np.hypot(*np.vstack([self.vectors, self.short_diagonal @ self.vectors]).T)
        return bool(lengths.max() < _EQUAL_LENGTHS * lengths.min())

    def fractions(self, steps: np.ndarray) -> np.ndarray:
        """(..., 2) steps in pixels as fractions of a and b."""
        return steps @ np.linalg.inv(self.vectors)

    def wrapped(self, fractions: np.ndarray) -> np.ndarray:
        """(..., 2) the step in pixels to these fractions from the nearest lattice point."""
        return (fractions - np.round(fractions)) @ self.vectors

    def nearest_sites(self, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For (..., 2) points in fractions of a and b: the nearest site, its cell, its distance."""
        squares = np.sum(self.wrapped(fractions[..., None, :] - self.sites) ** 2, axis=-1)
        site = squares.argmin(axis=-1)
        cells = np.round(fractions - self.sites[site]).astype(int)
        return site, cells, np.sqrt(squares.min(axis=-1))


def brightness_of(atoms: Atoms) -> np.ndarray:
    """(N,) the logarithm of each height. If any is unknown, the kinds stand in for them."""
    heights = atoms.brightness
    known = heights > 0
    if not known[atoms.status == "ok"].all() or not known.any():
        return -1.0 * atoms.kinds
    return np.log(np.where(known, heights, heights[known].min()))


class Columns:
    """The columns to be labelled, with the bonds between neighbours.

    Attributes
    ----------
    positions, brightness : (N, 2), and (N,) the logarithm of each height
    bonded : (N, K) each column's nearest neighbours in the Delaunay triangulation, then -1
    """

    def __init__(self, atoms: Atoms) -> None:
        self.positions, self.tree = atoms.positions, KDTree(atoms.positions)
        self.brightness = brightness_of(atoms)
        self.bonded = np.full((len(atoms), _MOST_BONDS), NONE)
        try:
            first, ends = Delaunay(self.positions).vertex_neighbor_vertices
        except QhullError, ValueError:
            return
        starts = np.repeat(np.arange(len(atoms)), np.diff(first))
        ends = ends[
            np.lexsort([np.hypot(*(self.positions[ends] - self.positions[starts]).T), starts])
        ]
        rank = np.arange(len(ends)) - first[starts]
        kept = rank < _MOST_BONDS
        self.bonded[starts[kept], rank[kept]] = ends[kept]

    def __len__(self) -> int:
        return len(self.positions)

    def nearest(self, row: int, count: int, among: np.ndarray) -> np.ndarray:
        """Those of the ``count`` columns nearest to one that are in the (N,) mask ``among``."""
        rows = self.tree.query(self.positions[row], range(1, min(count, len(self)) + 1))[1]
        return rows[among[rows]]

    def bonds(self, rows: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two ends of each bond from ``rows`` to a column in the (N,) mask ``among``."""
        ends = self.bonded[rows]
        own, rank = np.nonzero((ends != NONE) & among[ends])
        return rows[own], ends[own, rank]


@dataclass(frozen=True, eq=False)
class Grain:
    """The (N,) site of each column, -1 outside the grain, and the (N, 2) indices of its cell."""

    columns: Columns
    cell: Cell
    site: np.ndarray
    indices: np.ndarray

    @property
    def members(self) -> np.ndarray:
        """(N,) which columns belong to it."""
        return self.site != NONE

    @property
    def rows(self) -> np.ndarray:
        """The same as numbers."""
        return np.flatnonzero(self.members)

    @property
    def counts(self) -> np.ndarray:
        """(M,) the columns on each site."""
        return np.bincount(self.site[self.members], minlength=len(self.cell.sites))

    @property
    def filling(self) -> float:
        """How full the site of an average column is, against the fullest."""
        return float(np.average(self.counts, weights=self.counts) / self.counts.max())

    def misfits(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """(n, 2) each bond minus what the cell makes of it, in pixels."""
        cell, positions = self.cell, self.columns.positions
        within = cell.sites[self.site[ends]] - cell.sites[self.site[starts]]
        return cell.wrapped(cell.fractions(positions[ends] - positions[starts]) - within)

    def averaged(self, rows: np.ndarray | None = None) -> Grain:
        """The same with the cell that best fits the bonds of these columns, or of all."""
        rows = self.rows if rows is None else rows
        some = np.random.default_rng(0).permutation(rows)[:_AVERAGED]
        starts, ends = self.columns.bonds(some, self.members)
        cell, positions = self.cell, self.columns.positions
        misfits, each = self.misfits(starts, ends), np.eye(len(cell.sites))
        steps = positions[ends] - positions[starts] - misfits
        within = each[self.site[ends]] - each[self.site[starts]]
        design = np.hstack([np.round(cell.fractions(steps) - within @ cell.sites), within])
        near = (np.hypot(*misfits.T) < 2 * cell.tolerance) & (
            np.hypot(*steps.T) < 3 * cell.spacing + np.hypot(*cell.vectors.T).max()
        )
        change = np.linalg.lstsq(design[near], misfits[near])[0]
        vectors = cell.vectors + change[:2]
        places = cell.sites @ cell.vectors + change[2:] - change[2]
        return replace(
            self, cell=replace(cell, vectors=vectors, sites=places @ np.linalg.inv(vectors))
        )

    def with_sites(self, order: np.ndarray) -> Grain:
        """The same with its sites in this order, and the first at the origin."""
        carried, sites = np.divmod(self.cell.sites - self.cell.sites[order[0]] + 1e-9, 1)
        rank = np.full(len(sites) + 1, NONE)  # the last is for the columns outside
        rank[order] = range(len(order))
        species = None if self.cell.species is None else self.cell.species[order]
        cell = Cell(self.cell.vectors, sites[order] - 1e-9, species)  # type: ignore[arg-type]
        indices = self.indices + carried[self.site].astype(int)
        return Grain(self.columns, cell, rank[self.site], indices)

    def in_cell(self, multiples: np.ndarray) -> Grain:
        """The same in the cell whose vectors are (2, 2) whole ``multiples`` of a and b."""
        inverse, rows = np.linalg.inv(multiples), self.rows
        cells = np.floor(self.indices[rows] @ inverse + 1e-6).astype(int)
        within = np.column_stack([self.site[rows], self.indices[rows] - cells @ multiples])
        span = np.ptp(within, axis=0) + 1
        key = np.ravel_multi_index(tuple((within - within.min(axis=0)).T), span)
        _, first, number = np.unique(key, return_index=True, return_inverse=True)
        site, indices, kinds = self.site.copy(), self.indices.copy(), within[first]
        site[rows], indices[rows] = number, cells
        sites = (self.cell.sites[kinds[:, 0]] + kinds[:, 1:]) @ inverse
        grain = Grain(self.columns, Cell(multiples @ self.cell.vectors, sites), site, indices)
        return grain.with_sites(np.arange(len(sites)))

    def without(self, rows: np.ndarray) -> Grain:
        """The same less these columns."""
        site = self.site.copy()
        site[rows] = NONE
        return replace(self, site=site)
