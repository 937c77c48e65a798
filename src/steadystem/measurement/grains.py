"""Each column's grain, sublattice and cell. The lattice describes the atoms and never moves them.

A grain starts from a seed. It is first tried as a turned copy of an earlier grain, so that sites
keep their numbers. Otherwise the patch around the seed gives its translations (`lattice`). The
labels then spread (`growth`), and the whole grain shows whether its cell is larger (`supercells`).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from steadystem.errors import InputError
from steadystem.measurement import growth
from steadystem.measurement.cells import NONE, Cell, Columns, Grain
from steadystem.measurement.lattice import primitive_vectors, reduced, upright
from steadystem.measurement.supercells import choose_cell
from steadystem.model.atoms import Atoms

__all__ = ["NONE", "Candidate", "Lattice", "find_lattice"]

_FEWEST = 12  # columns in a grain
_PATCHES = (60, 240, 900)  # columns: few for small grains, more for large cells
_MODELS = 3  # crystals that a new grain is compared with
_BRIGHT = 90  # the percentile that ranks sublattices, so that a film's heavy columns decide
_ALIKE = 0.08  # sites whose heights differ by less than this share, and chance, are one species


@dataclass(frozen=True, eq=False)
class Candidate:
    """Another cell that a grain could be said to have.

    Attributes
    ----------
    hint : (3, 2) the lattice hint that chooses it
    vectors, sites : its (2, 2) a and b in pixels, and how many sites it holds
    in_doubt : whether the smaller of the two cells shows a strain that repeats, and the larger none
    """

    grain: int
    hint: np.ndarray
    vectors: np.ndarray
    sites: int
    in_doubt: bool


@dataclass(frozen=True, eq=False)
class Lattice:
    """The crystal that N columns form.

    Attributes
    ----------
    cells : the unit cell of each grain: those that were hinted at, then the largest first
    grain, sublattice : (N,) -1 where there is no lattice. Sublattice 0 is the brightest.
    indices : (N, 2) each column's cell, in steps of a and b. They jump behind a dislocation.
    candidates : other cells for the grains that were not hinted at
    """

    cells: tuple[Cell, ...]
    grain: np.ndarray
    sublattice: np.ndarray
    indices: np.ndarray
    candidates: tuple[Candidate, ...] = ()

    @property
    def species(self) -> np.ndarray:
        """(N,) the same number for the columns of a grain's equally bright sites; -1 for strays."""
        return self._of_sites(lambda cell: cell.species, NONE)

    @property
    def names(self) -> np.ndarray:
        """(N,) the name of each column's site, or "" if it has none."""
        return self._of_sites(lambda cell: cell.names or [""] * len(cell.sites), "")

    def called(self, word: str) -> np.ndarray:
        """(N,) which columns are on a site with this number or name."""
        return (self.sublattice.astype(str) == word) | (self.names == word)

    def label(self, sublattice: int) -> str:
        """What a sublattice is called in keys and texts."""
        labels = (
            cell.label(sublattice) for cell in self.cells if 0 <= sublattice < len(cell.sites)
        )
        return next(labels, "no lattice")

    def named(self, names: tuple[str, ...]) -> Lattice:
        """The same with these names for each grain that has as many sites, or species."""
        if not names or not self.cells:
            return self
        cells = tuple(cell.named(names) for cell in self.cells)
        if not any(cell.names for cell in cells):
            raise InputError(
                f"The cell has {len(cells[0].sites)} sites of {cells[0].species.max() + 1} "
                f"species, but there are {len(names)} names. Name each site, or each species "
                "from the brightest on."
            )
        return replace(self, cells=cells)

    def _of_sites(self, values: Callable[[Cell], Iterable], stray: object) -> np.ndarray:
        """(N,) the value of each column's site, from the (M,) values of each cell."""
        first = np.cumsum([0, *(len(cell.sites) for cell in self.cells)])
        every = np.array([*(value for cell in self.cells for value in values(cell)), stray])
        return every[np.where(self.grain == NONE, -1, first[self.grain] + self.sublattice)]

    def members(self, grain: int, sublattice: int = 0) -> np.ndarray:
        """The rows of one sublattice of one grain."""
        return np.flatnonzero((self.grain == grain) & (self.sublattice == sublattice))


def find_lattice(atoms: Atoms, hints: Iterable[np.ndarray] = ()) -> Lattice:
    """Label the columns, but for those that faded or ran away.

    A hint is (3, 2) points: a column of sublattice 0, and its equivalents along a and along b.
    """
    sound = np.flatnonzero(atoms.status == "ok")
    search = _Search(Columns(atoms[sound]))
    hinted = [search.hinted(np.asarray(hint, float)) for hint in hints]
    grains = hinted + sorted(search.remaining(), key=lambda grain: -grain.members.sum())
    number, sublattice = np.full((2, len(atoms)), NONE)
    indices = np.zeros((len(atoms), 2), int)
    for g, grain in enumerate(grains):
        inside = grain.members
        rows = sound[inside]
        number[rows], sublattice[rows], indices[rows] = g, grain.site[inside], grain.indices[inside]
    candidates = tuple(
        replace(candidate, grain=g)
        for g, grain in enumerate(grains)
        for candidate in search.candidates.get(grain, ())
    )
    return Lattice(tuple(grain.cell for grain in grains), number, sublattice, indices, candidates)


class _Search:
    """Takes one grain after another from the columns that are still free."""

    def __init__(self, columns: Columns) -> None:
        self.columns, self.free = columns, np.ones(len(columns), bool)
        self.grains: list[Grain] = []  # those that were found without a hint
        self.models: list[Grain] = []  # the first grain of each crystal
        self.candidates: dict[Grain, list[Candidate]] = {}
        self._untried = {size: self.free.copy() for size in _PATCHES}

    def hinted(self, points: np.ndarray) -> Grain:
        """The grain of three clicked columns."""
        columns = self.columns
        advice = "Choose a column, and its nearest equivalent in each of two directions."
        if np.all(columns.bonded == NONE):
            raise InputError("There are too few columns for a lattice.")
        gaps, rows = columns.tree.query(points)
        if gaps.max() > np.median(columns.tree.query(columns.positions, [4])[0]):
            y, x = points[gaps.argmax()]
            raise InputError(
                f"The lattice hint at y = {y:g}, x = {x:g} is outside the frame, or far from any "
                f"column. Hints are in pixels, with y first. {advice}"
            )
        vectors = columns.positions[rows[1:]] - columns.positions[rows[0]]
        if abs(np.linalg.det(vectors)) <= 0.2 * np.prod(np.hypot(*vectors.T)):
            raise InputError(f"The three columns of a lattice hint lie in one line. {advice}")
        if not self.free[rows[0]]:
            raise InputError("Two lattice hints are in the same grain. Give one for each grain.")
        reach = 2 * np.hypot(*vectors.T).max()
        size = max(columns.tree.query_ball_point(points[0], reach, return_length=True), _PATCHES[1])
        patch = columns.nearest(rows[0], size, self.free)
        grain = growth.from_vectors(columns, self.free, patch, vectors, hinted=True)
        if grain.members.sum() < min(_FEWEST, len(columns)):
            raise InputError(f"The cell of a lattice hint does not repeat around it. {advice}")
        grain = growth.one_domain(growth.completed(grain, self.free), rows[0])
        grain = _ranked(grain.averaged(), first=0)
        self.free &= ~grain.members
        self.models.append(grain)
        return grain

    def remaining(self) -> list[Grain]:
        """All the grains that can be found without a hint."""
        columns = self.columns
        if len(columns) < _FEWEST or np.all(columns.bonded == NONE):
            return []
        around = columns.tree.query(columns.positions, _FEWEST)[1]
        untried = self.free.copy()
        while len(seeds := np.flatnonzero(untried & self.free[around].all(axis=1))):
            seed = self._most_regular(seeds)
            untried[columns.nearest(seed, 2 * _FEWEST, untried)] = False
            grain = self._copy_at(seed) or self._new_at(seed)
            if grain is not None:
                self.free &= ~grain.members
                self.grains.append(grain)
        return self.grains

    def _most_regular(self, seeds: np.ndarray) -> int:
        """Of a few seeds, the one whose surroundings are most like those of a column near it."""
        columns = self.columns
        seeds = np.random.default_rng(0).permutation(seeds)[:12]
        near = columns.tree.query(columns.positions[seeds], min(20, len(columns)))[1]
        steps = columns.positions[near] - columns.positions[seeds, None]
        misses = columns.tree.query(columns.positions[near[:, 1:, None]] + steps[:, None])[0]
        return int(seeds[np.sort(misses.mean(axis=-1))[:, :4].sum(axis=1).argmin()])

    def _copy_at(self, seed: int) -> Grain | None:
        for model in self.models[:_MODELS]:
            grain = growth.like(model, self.free, seed)
            if grain is None or grain.members.sum() < _FEWEST:
                continue
            grain = growth.one_domain(growth.completed(grain, self.free), seed)
            if grain.members.sum() >= _FEWEST and grain.filling > 0.8 * model.filling:
                filled = np.flatnonzero(grain.counts)
                grain = grain.in_cell(upright(grain.cell.vectors)).averaged()
                if not np.array_equal(filled, np.arange(len(model.counts))):
                    return _ranked(grain)
                return replace(grain, cell=replace(grain.cell, species=model.cell.species))
        return None

    def _new_at(self, seed: int) -> Grain | None:
        parent = self._by_positions(seed)
        if parent is None:
            return None
        parent = parent.in_cell(reduced(parent.cell.vectors))
        chosen, others = choose_cell(parent)
        grain = growth.completed(parent.in_cell(chosen), self.free)
        grain = growth.one_domain(grain.averaged(), seed := growth.purest(grain, seed))
        if grain.members.sum() < _FEWEST:
            return None
        grain = _ranked(self._absorbing(grain.averaged(), seed))
        self.models.append(grain)
        self.candidates[grain] = [
            _candidate(grain, other.steps @ np.linalg.inv(chosen), other.in_doubt)
            for other in others
        ]
        return grain

    def _absorbing(self, grain: Grain, seed: int) -> Grain:
        """The grain, joined by an earlier one that only lacks some of its sites.

        Faint columns are often found in one part of an image only.
        """
        for model in self.models[:_MODELS]:
            if model in self.grains and grain.cell.spacing < 0.95 * model.cell.spacing:
                wider = growth.completed(grain, self.free | model.members)
                wider = growth.one_domain(wider.averaged(), seed)
                if wider.members[model.members].mean() > 0.9:
                    self.models.remove(model)
                    self.grains.remove(model)
                    self.free |= model.members
                    grain = wider.averaged()
        return grain

    def _by_positions(self, seed: int) -> Grain | None:
        """The grain of the smallest patch that explains its surroundings."""
        best = None
        for size in _PATCHES:
            patch = self.columns.nearest(seed, size, self.free)
            if best is None and size > _PATCHES[0] and self._untried[size][patch].mean() < 0.5:
                break  # amorphous matter is not searched again and again
            self._untried[size][patch] = False
            options = primitive_vectors(self.columns.positions[patch])
            while not _explains(best, patch) and (vectors := next(options, None)) is not None:
                grain = growth.from_vectors(self.columns, self.free, patch, vectors)
                if grain.members[patch].sum() >= max(_FEWEST, len(patch) / 3):
                    grain = growth.completed(grain, self.free)
                    if _repeats(grain) and (best is None or _is_better(grain, best)):
                        best = grain
            if size >= len(self.columns):
                break
        return best


def _explains(grain: Grain | None, patch: np.ndarray) -> bool:
    return grain is not None and grain.members[patch].mean() > 0.95 and grain.filling > 0.9


def _repeats(grain: Grain) -> bool:
    """Whether there are enough cells, and they are alike enough, to be told from chance."""
    misfits = grain.misfits(*grain.columns.bonds(grain.rows, grain.members))
    close = np.mean(np.hypot(*misfits.T) < grain.cell.tolerance)
    return bool(grain.counts.max() >= 4 and close > 0.6 + 1 / np.sqrt(grain.members.sum()))


def _is_better(grain: Grain, other: Grain) -> bool:
    """Whether it labels more columns, or fills its sites better.

    A multiple of the true cell always labels a few more at a boundary. Across a twin boundary it
    labels many more, but on half-empty sites.
    """
    needed = 1.3 if grain.cell.area > 1.5 * other.cell.area else 1.05
    more, fuller = grain.members.sum() / other.members.sum(), grain.filling - other.filling
    return bool((more > needed and fuller > -0.1) or (more > 0.9 and fuller > 0.07))


def _candidate(grain: Grain, multiples: np.ndarray, in_doubt: bool) -> Candidate:
    """The candidate with these multiples of the grain's vectors, hinted at near its middle."""
    columns, vectors = grain.columns, multiples @ grain.cell.vectors
    origins = columns.positions[grain.site == 0]
    hints = origins[:, None] + np.vstack([(0, 0), vectors])
    missing = columns.tree.query(hints)[0].max(axis=1) > 2 * grain.cell.tolerance
    best = np.lexsort([np.hypot(*(origins - origins.mean(axis=0)).T), missing])[0]
    sites = round(abs(np.linalg.det(multiples)) * len(grain.cell.sites))
    return Candidate(NONE, hints[best], vectors, sites, in_doubt)


def _ranked(grain: Grain, first: int | None = None) -> Grain:
    """The grain with its species, and its sites in order of brightness after ``first``."""
    sites, filled = grain.cell.sites, np.flatnonzero(grain.counts)
    members = [grain.columns.brightness[grain.site == s] for s in filled]
    bright = np.array([np.percentile(values, _BRIGHT) for values in members])
    chance = np.array([values.std() / np.sqrt(len(values)) for values in members])
    order = np.argsort(-bright)
    gaps = -np.diff(bright[order]) > _ALIKE + np.hypot(chance[order[1:]], chance[order[:-1]])
    species = np.zeros(len(sites), int)
    species[filled[order]] = np.cumsum([0, *gaps])
    # Among equals, as in a dumbbell, geometry decides, so that repeated scans agree.
    if first is None or first not in filled:
        equals = filled[species[filled] == 0]
        equals = equals[grain.counts[equals] > 0.7 * grain.counts[equals].max()]
        ahead = np.sin(2 * np.pi * (sites[equals] - sites[equals][:, None]))
        first = int(equals[np.argmax(ahead.sum(1).round(2) @ [0.6, 1])])
    place = (sites - sites[first] + 0.07) % 1 @ [0.13, 1]
    order = np.array(sorted(filled, key=lambda s: (s != first, species[s], place[s])))
    return replace(grain, cell=replace(grain.cell, species=species)).with_sites(order)
