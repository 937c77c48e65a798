"""The atoms as the user left them, and the way back through each change. No Qt."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.path import Path
from scipy.spatial import KDTree

from steadystem.model.atoms import Atoms

_UNDO_STEPS = 200
_FOUND_AGAIN = 1.5  # px


@dataclass(frozen=True, eq=False)
class AtomList:
    """Every atom ever offered or placed, and which of them count.

    Attributes
    ----------
    pool : candidates and hand-placed atoms, the deleted ones too, so that no id is used twice
    rank : (N,) what the threshold is compared with: the detected height, +inf for an atom
        placed or moved by hand, -inf for a deleted one. So hand edits outlast any threshold.
    empty_regions : (n, 2) outlines that the user drew round parts with no columns
    excluded : (N,) which rows lay in one when it was drawn. They stay out though a fit moves
        them, and an atom that is placed there afterwards counts.
    sought : the ids of sites that may be empty, for the next refinement to keep or drop
    """

    pool: Atoms
    rank: np.ndarray
    threshold: float
    empty_regions: tuple[np.ndarray, ...] = ()
    excluded: np.ndarray = None  # type: ignore[assignment]
    sought: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    def __post_init__(self) -> None:
        object.__setattr__(self, "empty_regions", tuple(self.empty_regions))
        if self.excluded is None:
            object.__setattr__(self, "excluded", np.zeros(len(self.pool), bool))

    @property
    def chosen(self) -> np.ndarray:
        """(N,) which rows of the pool count."""
        return (self.rank >= self.threshold) & ~self.excluded

    @cached_property
    def atoms(self) -> Atoms:
        return self.pool[self.chosen]

    @property
    def under_threshold(self) -> Atoms:
        """The candidates that a lower threshold would bring in."""
        return self.pool[np.isfinite(self.rank) & (self.rank < self.threshold) & ~self.excluded]

    @property
    def atom_edits(self) -> int:
        """How many atoms were added, moved or deleted by hand."""
        return int(np.isinf(self.rank).sum())

    @property
    def hand_edits(self) -> int:
        """Those, and the regions that were drawn."""
        return self.atom_edits + len(self.empty_regions)

    def record(self) -> dict[str, Any]:
        """The arguments that make this list again, for saving."""
        return {spec.name: getattr(self, spec.name) for spec in fields(self)}

    def added(self, new: Atoms, *, keep_ids: bool = False) -> AtomList:
        """With more atoms, which get fresh ids unless theirs are wanted and free."""
        if not keep_ids or np.isin(new.ids, self.pool.ids).any():
            new = replace(new, ids=self.pool.ids.max(initial=-1) + 1 + np.arange(len(new)))
        columns = {
            f.name: np.concatenate([getattr(self.pool, f.name), getattr(new, f.name)])
            for f in fields(Atoms)
        }
        rank = np.concatenate([self.rank, np.full(len(new), np.inf)])
        excluded = np.concatenate([self.excluded, np.zeros(len(new), bool)])
        return replace(self, pool=Atoms(**columns), rank=rank, excluded=excluded)

    def seeking(self, sites: Atoms) -> AtomList:
        """With more atoms on trial, at sites that may be empty."""
        more = self.added(sites)
        return replace(more, sought=np.append(self.sought, more.pool.ids[len(self.pool) :]))

    def moved(self, ids: np.ndarray, positions: np.ndarray) -> AtomList:
        """With atoms put elsewhere, where their error bars and status no longer hold."""
        old = self.pool[self._rows(ids)]
        new = Atoms(positions, old.heights, ids=old.ids, widths=old.widths, kinds=old.kinds)
        return self._overwritten(new)._ranked(ids, np.inf)

    def removed(self, ids: np.ndarray) -> AtomList:
        return self._ranked(ids, -np.inf)

    def with_empty_region(self, outline: np.ndarray) -> AtomList:
        """Without the atoms inside an (n, 2) outline, at any threshold."""
        excluded = self.excluded | Path(outline).contains_points(self.pool.positions)
        return replace(self, empty_regions=(*self.empty_regions, outline), excluded=excluded)

    def without_empty_regions(self) -> AtomList:
        return AtomList(self.pool, self.rank, self.threshold, sought=self.sought)

    def outside_empty_regions(self, atoms: Atoms) -> Atoms:
        for outline in self.empty_regions:
            atoms = atoms[~Path(outline).contains_points(atoms.positions)]
        # A column on an outline may be found again just outside it.
        gaps = KDTree(self.pool.positions[self.excluded]).query(atoms.positions)[0]
        return atoms[gaps > _FOUND_AGAIN]

    def fitted(self, atoms: Atoms, others: np.ndarray) -> AtomList:
        """With a fit's ``atoms`` in place of the chosen ones, and the rest at ``others``.

        ``others`` has a position for each row of the pool. Atoms that the fit did not return
        lie outside its field of view or were empty sites, and no longer count.
        """
        lost = np.setdiff1d(self.atoms.ids, atoms.ids)
        known = np.isin(atoms.ids, self.pool.ids)
        carried = replace(self, pool=replace(self.pool, positions=others))
        merged = carried._overwritten(atoms[known])._ranked(lost, np.nan)
        unjudged = atoms.ids[np.isnan(atoms.height_errors)]  # as in a fit that was stopped
        merged = replace(merged, sought=np.intersect1d(self.sought, unjudged))
        return merged.added(atoms[~known], keep_ids=True)

    def _rows(self, ids: np.ndarray) -> np.ndarray:
        order = np.argsort(self.pool.ids)
        return order[np.searchsorted(self.pool.ids, ids, sorter=order)]

    def _ranked(self, ids: np.ndarray, value: float) -> AtomList:
        return replace(self, rank=np.where(np.isin(self.pool.ids, ids), value, self.rank))

    def _overwritten(self, atoms: Atoms) -> AtomList:
        pool, rows = replace(self.pool), self._rows(atoms.ids)  # Atoms copies its columns
        for column in fields(Atoms):
            getattr(pool, column.name)[rows] = getattr(atoms, column.name)
        return replace(self, pool=pool)


class History:
    """The current `AtomList`, with undo and redo. Each change has a name."""

    def __init__(self, start: AtomList) -> None:
        self._states = [("", start)]
        self._now = 0

    @property
    def current(self) -> AtomList:
        return self._states[self._now][1]

    @property
    def undo_name(self) -> str:
        """The change that `undo` would take back; empty if there is none."""
        return self._states[self._now][0] if self._now else ""

    @property
    def redo_name(self) -> str:
        return self._states[self._now + 1][0] if self._now + 1 < len(self._states) else ""

    def push(self, name: str, state: AtomList, *, merge: bool = False) -> None:
        """Make a change. With ``merge``, a run of changes of one name is undone at once."""
        keep = self._now if merge and name == self.undo_name else self._now + 1
        self._states = [*self._states[:keep], (name, state)][-_UNDO_STEPS:]
        self._now = len(self._states) - 1

    def undo(self) -> None:
        self._now = max(self._now - 1, 0)

    def redo(self) -> None:
        self._now = min(self._now + 1, len(self._states) - 1)


def doubts(atoms: Atoms, width: float, view: np.ndarray) -> np.ndarray:
    """(N,) why each atom deserves a look, or "" if it does not."""
    reasons = np.full(len(atoms), "", "U32")
    errors = np.hypot(*atoms.position_errors.T)
    reasons[atoms.probabilities < 0.5] = "probability under 50 %"
    reasons[errors > width / 2] = "position uncertain"
    reasons = np.where(atoms.status == "ok", reasons, atoms.status)
    pixels = np.round(atoms.positions).astype(int)
    nearest = np.clip(pixels, 0, np.array(view.shape) - 1)
    unfitted = np.isnan(errors)
    outside = (pixels != nearest).any(1) | ~view[tuple(nearest.T)]
    reasons[outside & unfitted] = "outside the field of view"
    close = KDTree(atoms.positions).query_pairs(width, output_type="ndarray")
    reasons[close.ravel()] = "duplicate"
    return reasons


def match_rows(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """For each of the ``new`` points its row among the ``old``, or -1 if it was added.

    napari copies a neighbour's features, id included, to a new point, so only positions tell.
    """
    if len(old) == len(new):
        return np.arange(len(new))
    rows: dict[tuple[float, ...], list[int]] = {}
    for row, point in enumerate(old.tolist()):
        rows.setdefault(tuple(point), []).append(row)
    return np.array([(rows.get(tuple(point)) or [-1]).pop(0) for point in new.tolist()], int)
