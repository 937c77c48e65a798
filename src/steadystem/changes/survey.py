"""The sites of a series that change, and what each does."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from steadystem.changes.comparison import compare
from steadystem.changes.hidden import hidden_moves
from steadystem.changes.states import find_states
from steadystem.changes.tracks import follow
from steadystem.model.atoms import Atoms
from steadystem.model.changes import APPEARED, FELL, MOVED, ROSE, VANISHED, Change, Tracks
from steadystem.model.frames import Frames
from steadystem.model.resampling import within
from steadystem.model.result import Estimate
from steadystem.numerics.parallel import Workers

_SAME_COLUMN = 1.0  # widths within which a site is a column of the model
_EMPTY_SPACING, _EMPTY_CLEARANCE = 1.5, 2.0  # widths between empty places, and from any column
_CONFIRMED = 0.15  # of the height, or 0.2 widths of shift: less is a neighbour's change that shows
# A column is gone if its height is under this many error bars, or this share of its greatest.
# A carbon atom has a quarter of the height of the silicon atom that it replaces.
_GONE_SIGMAS, _GONE_SHARE = 3.0, 0.12
# What is left is only a neighbour's flank if it lies this many widths from its place, and is under
# this share or close to that neighbour.
_FLANK_SHARE, _FLANK_AWAY = 0.35, 0.5
# Share of a core from which a state is measured. Until a bright column is masked, the fit pushes
# most lines off its site in the frames that lack it.
_GLIMPSED = 0.02


@dataclass(frozen=True, eq=False)
class Site:
    """A place that changes, and its S states.

    Attributes
    ----------
    id : of its atom, or None if none is marked there
    states : (K,) its state in each used frame
    positions, heights : (S, 2) and (S,) in each state
    present : (S,) the states in which it holds a column
    width : of that column
    """

    id: int | None
    states: np.ndarray
    positions: np.ndarray
    heights: np.ndarray
    present: np.ndarray
    width: float

    @property
    def first(self) -> int:
        """The first state that holds a column, which the table of atoms describes."""
        return int(self.present.argmax())

    @property
    def place(self) -> np.ndarray:
        """(2,) where that column is."""
        return self.positions[self.first]

    def changes(self, used: np.ndarray) -> list[Change]:
        """Its atom's steps from state to state, given the numbers of the frames."""
        if self.id is None:
            return []
        found, (y, x) = [], self.place.tolist()
        for k in np.flatnonzero(np.diff(self.states)) + 1:
            pair = self.states[k - 1 : k + 1]
            (old, new), (was, remains) = self.heights[pair].tolist(), self.present[pair]
            kind, dy, dx = VANISHED if was else APPEARED, 0.0, 0.0
            if was and remains:
                dy, dx = np.diff(self.positions[pair], axis=0)[0].tolist()
                by_shift = min(old, new) * math.hypot(dy, dx) / (math.sqrt(2) * self.width)
                kind = MOVED if by_shift > abs(new - old) else ROSE if new > old else FELL
            if was or remains:
                found.append(Change(self.id, int(used[k]), kind, (y, x), (old, new), (dy, dx)))
        return found


def survey(frames: Frames, estimate: Estimate, atoms: Atoms, workers: Workers) -> list[Site]:
    """Look for changes at the atoms in view, and everywhere between them."""
    atoms = atoms[within(estimate.view, atoms.positions)]
    if len(frames) < 2 or not len(atoms):
        return []
    columns, width = atoms.positions, estimate.density.width
    places = np.vstack([columns, _empty_places(estimate.view, columns, width)])
    comparison = compare(frames, estimate, places, len(columns), workers)
    states, _ = find_states(comparison, places, len(columns), width)
    hidden, taken_up = hidden_moves(comparison, estimate.motion, columns, width)
    rows = np.flatnonzero(hidden.any(0) & ~states[:, : len(columns)].any(0))
    states[:, rows], shifts = hidden[:, rows], np.zeros((len(frames), *places.shape))
    shifts[:, rows] = taken_up[:, rows]
    changing = np.flatnonzero(states.any(0))
    if not len(changing):
        return []
    estimate, rows = _with_columns(estimate, places[changing], width)
    tracks = follow(frames, estimate, rows, comparison.gains, workers, _GLIMPSED)
    tracks.positions[frames.used] += shifts[:, changing]
    ids = [*atoms.ids.tolist(), *[None] * (len(places) - len(atoms))]
    sites = []
    for i, at in enumerate(changing):
        others = columns[np.arange(len(columns)) != at]
        sites.append(_site(tracks.only([i]), frames.used, states[:, at], ids[at], width, others))
    return [site for site in sites if site.present.any() and site.states.any()]


def is_present(heights: np.ndarray, errors: np.ndarray, greatest: np.ndarray) -> np.ndarray:
    """Which heights are those of a column, at sites that have had the ``greatest``."""
    return heights > np.maximum(_GONE_SIGMAS * errors, _GONE_SHARE * greatest)


def _empty_places(view: np.ndarray, columns: np.ndarray, width: float) -> np.ndarray:
    """A grid of places in the view, at which a column that few frames hold would show."""
    step = max(round(_EMPTY_SPACING * width), 1)
    places = step * np.argwhere(view[::step, ::step]).astype(float)
    gaps = KDTree(columns).query(places, distance_upper_bound=_EMPTY_CLEARANCE * width)[0]
    return places[np.isinf(gaps)]


def _with_columns(
    estimate: Estimate, places: np.ndarray, width: float
) -> tuple[Estimate, np.ndarray]:
    """The estimate with a column at each place, if need be of no height, and their rows."""
    density = estimate.density
    gaps, rows = KDTree(density.positions).query(places)
    new = (gaps > _SAME_COLUMN * width) | ~np.isin(np.arange(len(rows)), np.unique(rows, True)[1])
    rows[new] = len(density.heights) + np.arange(new.sum())
    density = replace(
        density,
        positions=np.vstack([density.positions, places[new]]),
        heights=np.append(density.heights, np.zeros(new.sum())),
        widths=np.append(density.widths, np.full(new.sum(), width)),
    )
    return replace(estimate, density=density), rows


def _site(
    track: Tracks,
    used: np.ndarray,
    states: np.ndarray,
    atom: int | None,
    width: float,
    others: np.ndarray,
) -> Site:
    """The site, with those states joined that its track does not tell apart.

    ``others`` are the (N, 2) marked columns apart from its own.
    """

    def by_state(states: np.ndarray) -> Tracks:
        members = np.zeros((states.max() + 1, len(track.heights)), bool)
        members[states, used] = True
        return track.combined(members)

    means = by_state(states)
    scaled = means.heights / max(means.heights.max(), 1e-30)
    levels = np.hstack([means.positions[:, 0] / (math.sqrt(2) * width), scaled])
    alike = ~(np.linalg.norm(levels - levels[:, None], axis=-1) > _CONFIRMED)
    states = np.unique(alike.argmax(1), return_inverse=True)[1][states]
    means = by_state(states)
    heights, errors = means.heights[:, 0], means.height_errors[:, 0]
    present = is_present(heights, errors, heights.max()) & np.isfinite(heights).all()
    away = np.linalg.norm(means.positions[:, 0] - means.positions[heights.argmax(), 0], axis=1)
    gaps = np.linalg.norm(np.nan_to_num(means.positions) - others, axis=-1)
    crowded = np.any(gaps < _EMPTY_CLEARANCE * width, axis=1)
    present &= ~crowded & (heights > _FLANK_SHARE * heights.max()) | (away < _FLANK_AWAY * width)
    return Site(atom, states, means.positions[:, 0], heights, present, width)
