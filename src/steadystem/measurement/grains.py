"""Each column's grain, sublattice and cell. The lattice describes the atoms and never moves them.

A grain's cell is found in a small patch, and its labels then spread from neighbour to neighbour.
Only single steps are compared with the cell, so the labels follow strain, bending and interfaces,
pass round vacancies and dislocations, and stop at another grain or at amorphous matter.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from steadystem.errors import InputError
from steadystem.measurement.cells import Cell, cell_among, upright
from steadystem.measurement.lattice import log_heights, primitive_cell
from steadystem.model.atoms import Atoms

NONE = -1  # the grain and sublattice of a column that is on no lattice
_FEWEST = 12  # columns in a grain
_PATCHES = (60, 200)  # columns: few for small grains, more for large cells
_SEEDS = 4  # patches of each size that are tried for each grain
_FLAWLESS = 0.95  # the support of a cell that no larger patch could better
_MOST_FAILURES = 3  # searches that may find nothing before the rest is called amorphous
_LONGEST_BOND = 1.6  # in cell vectors: longer ones span holes, and gather too much strain
_BRIGHT = 90  # the percentile that ranks sublattices, so that a film's heavy columns decide
# Sites are equally bright within so many errors of their mean, but at most within this share.
_CHANCE, _ALIKE = 8.0, 0.08


@dataclass(frozen=True, eq=False)
class Lattice:
    """The crystal that N columns form.

    Attributes
    ----------
    cells : the unit cell of each grain: those that were hinted at, then the largest first
    grain, sublattice : (N,) -1 where there is no lattice. Sublattice 0 is the brightest.
    indices : (N, 2) each column's cell, in steps of a and b. They jump behind a dislocation.
    """

    cells: tuple[Cell, ...]
    grain: np.ndarray
    sublattice: np.ndarray
    indices: np.ndarray


@dataclass(frozen=True, eq=False)
class _Grain:
    cell: Cell
    site: np.ndarray  # (N,), NONE outside the grain
    indices: np.ndarray

    @property
    def members(self) -> np.ndarray:
        return self.site != NONE


def find_lattice(atoms: Atoms, hints: Iterable[np.ndarray] = ()) -> Lattice:
    """Label the columns, but for those that faded or ran away.

    A hint is (3, 2) points: a column of sublattice 0, and its equivalents along a and along b.
    """
    sound = np.flatnonzero(atoms.status == "ok")
    search = _Search(atoms[sound])
    hinted = [search.hinted(np.asarray(hint, float)) for hint in hints]
    grains = hinted + sorted(search.remaining(), key=lambda grain: -grain.members.sum())
    number, sublattice = np.full((2, len(atoms)), NONE)
    indices = np.zeros((len(atoms), 2), int)
    for g, grain in enumerate(grains):
        inside = grain.members
        rows = sound[inside]
        number[rows], sublattice[rows], indices[rows] = g, grain.site[inside], grain.indices[inside]
    return Lattice(tuple(grain.cell for grain in grains), number, sublattice, indices)


class _Search:
    """Takes one grain after another from the columns that are still free."""

    def __init__(self, atoms: Atoms) -> None:
        self.positions, self.brightness = atoms.positions, log_heights(atoms)
        self.tree = KDTree(self.positions)
        self.free = np.ones(len(atoms), bool)
        try:
            starts, ends = Delaunay(self.positions).vertex_neighbor_vertices
            self.bonds = np.array([np.repeat(np.arange(len(atoms)), np.diff(starts)), ends])
        except (QhullError, ValueError):
            self.bonds = np.empty((2, 0), int)

    def hinted(self, points: np.ndarray) -> _Grain:
        """The grain of three clicked columns."""
        advice = "Choose a column, and its nearest equivalent in each of two directions."
        if not self.bonds.size:
            raise InputError("There are too few columns for a lattice.")
        gaps, rows = self.tree.query(points)
        if gaps.max() > np.median(np.hypot(*np.subtract(*self.positions[self.bonds]).T)):
            y, x = points[gaps.argmax()]
            raise InputError(
                f"The lattice hint at y = {y:g}, x = {x:g} is outside the frame, or far from any "
                f"column. Hints are in pixels, with y first. {advice}"
            )
        vectors = self.positions[rows[1:]] - self.positions[rows[0]]
        if abs(np.linalg.det(vectors)) <= 0.2 * np.prod(np.hypot(*vectors.T)):
            raise InputError(f"The three columns of a lattice hint lie in one line. {advice}")
        if not self.free[rows[0]]:
            raise InputError("Two lattice hints are in the same grain. Give one for each grain.")
        patch = self._patch(rows[0], _PATCHES[-1])
        cell, _ = cell_among(self.positions[patch], vectors, origin=0)
        grain = self._grown(cell, rows[0])
        if grain.members.sum() < min(_FEWEST, len(self.free)):
            raise InputError(f"The cell of a lattice hint does not repeat around it. {advice}")
        self.free &= ~grain.members
        return self._ranked(grain, first=0)

    def remaining(self) -> list[_Grain]:
        """All the grains that can be found without a hint."""
        grains, failures, rng = [], 0, np.random.default_rng(0)
        if len(self.free) < _FEWEST or not self.bonds.size:
            return []
        around = self.tree.query(self.positions, _FEWEST)[1]
        while failures < _MOST_FAILURES:
            seeds = np.flatnonzero(self.free[around].all(axis=1))
            if not len(seeds):
                break
            grain = self._from_seeds(rng.permutation(seeds)[:_SEEDS])
            if grain is None:
                failures += 1
                continue
            grain = self._with_heights(grain)
            self.free &= ~grain.members
            grains.append(self._ranked(grain))
        return grains

    def _patch(self, seed: int, size: int) -> np.ndarray:
        rows = self.tree.query(self.positions[seed], min(size, len(self.free)))[1]
        return rows[self.free[rows]]

    def _from_seeds(self, seeds: np.ndarray) -> _Grain | None:
        """The grain of the most regular patch, by positions alone."""
        found = []
        for size in _PATCHES:
            patches = [self._patch(seed, size) for seed in seeds]
            found += [(*primitive_cell(self.positions[patch]), patch) for patch in patches]
            if (best := max(support for _, support, _ in found)) > _FLAWLESS:
                break
        if not best:
            return None
        # Across a twin boundary, a multiple of the true cell is regular too.
        good = [each for each in found if each[1] >= 0.9 * best]
        areas = np.abs([np.linalg.det(vectors) for vectors, _, _ in good])
        small = [each for each, area in zip(good, areas, strict=True) if area < 1.3 * areas.min()]
        vectors, _, patch = max(small, key=lambda each: each[1] * np.sqrt(len(each[2])))
        grain = self._grown_among(patch, np.array(vectors))
        return grain if grain.members[patch].sum() >= max(_FEWEST, len(patch) / 2) else None

    def _with_heights(self, grain: _Grain) -> _Grain:
        """The grain with the larger cell, or the further sites, that only all of it shows."""
        near = grain.members.copy()
        near[self.bonds[1, near[self.bonds[0]]]] = True
        rows = np.flatnonzero(near & self.free)
        vectors, _ = primitive_cell(self.positions[rows], self.brightness[rows])
        if not vectors:
            return grain
        whole = self._grown_among(rows, np.array(vectors))
        return whole if whole.members.sum() >= 0.8 * grain.members.sum() else grain

    def _grown_among(self, rows: np.ndarray, vectors: np.ndarray) -> _Grain:
        """The grain that starts where the columns of ``rows`` fit these vectors best."""
        cell, anchors = cell_among(self.positions[rows], upright(vectors))
        points = self.positions[rows[anchors]]
        steps = np.vstack([cell.vectors, -cell.vectors])
        misfit = self.tree.query(points[:, None] + steps)[0].sum(axis=1)
        return self._grown(cell, rows[anchors[misfit.argmin()]])

    def _grown(self, cell: Cell, seed: int) -> _Grain:
        """A column joins where two labelled neighbours, and half of them, put it on one site."""
        start, end = self.bonds
        steps = self.positions[end] - self.positions[start]
        short = np.hypot(*steps.T) < _LONGEST_BOND * np.hypot(*cell.vectors.T).max()
        usable = short & self.free[end]
        start, end, steps = start[usable], end[usable], steps[usable] @ np.linalg.inv(cell.vectors)
        site, indices = np.full(len(self.free), NONE), np.zeros((len(self.free), 2), int)
        site[seed], needed = 0, 1  # the seed has nobody to agree with
        while True:
            labelled = site != NONE
            front = np.flatnonzero(labelled[start] & ~labelled[end])
            voters, (columns, column) = start[front], np.unique(end[front], return_inverse=True)
            said, cells, misses = cell.nearest_sites(cell.sites[site[voters]] + steps[front])
            votes = np.zeros((len(columns), len(cell.sites)))
            np.add.at(votes, (column, said), misses < cell.tolerance)
            joins = votes.max(axis=1) >= np.maximum(needed, np.bincount(column) / 2)
            winning = np.flatnonzero(joins[column] & (said == votes.argmax(axis=1)[column]))
            if not len(winning):
                return _Grain(cell, site, indices)
            winning = winning[np.argsort(misses[winning])]
            best = winning[np.unique(column[winning], return_index=True)[1]]
            rows = columns[column[best]]
            site[rows], indices[rows], needed = said[best], indices[voters[best]] + cells[best], 2

    def _ranked(self, grain: _Grain, first: int | None = None) -> _Grain:
        """The grain with its sites in order of brightness, after ``first``, and 0 at the origin."""
        cell, inside = grain.cell, grain.members
        members = {s: self.brightness[grain.site == s] for s in np.unique(grain.site[inside])}
        bright = {s: np.percentile(values, _BRIGHT) for s, values in members.items()}
        if first is None:
            # Among equals, as in a dumbbell, geometry decides, so that repeated scans agree.
            chance = min(_CHANCE * np.sqrt(max(a.var() / len(a) for a in members.values())), _ALIKE)
            equals = [s for s in bright if bright[s] >= max(bright.values()) - chance]
            ahead = np.sin(2 * np.pi * (cell.sites[equals] - cell.sites[equals][:, None]))
            first = equals[int(np.argmax(ahead.sum(1).round(2) @ [0.6, 1]))]
        order = sorted(bright, key=lambda s: (s != first, -bright[s]))
        carried, sites = np.divmod(cell.sites - cell.sites[order[0]], 1)
        rank = np.zeros(len(sites), int)
        rank[order] = range(len(order))
        site = np.where(inside, rank[grain.site], NONE)
        indices = grain.indices + carried[grain.site].astype(int)
        return _Grain(Cell(cell.vectors, sites[order]), site, indices)
