"""How far a fault in the model has dragged the columns, by way of the fitted motion.

True motion knows nothing of the lattice, and differs from frame to frame. But a slight fault in the
columns' shape or in the background pulls at the scan lines alike in every cell and in every frame.
The posterior does not hold such a fault, so it is read from the motion that all frames share.
"""

import numpy as np
from scipy.spatial import KDTree

from steadystem.model.atoms import Atoms
from steadystem.model.motion import Motion
from steadystem.model.scan import pixel_grid

_NEIGHBOURS = 12  # columns, whose mean displacement is taken for true motion; a site needs as many
_DISTINCT = 1.5  # error bars; heights that differ less are those of one site, under noise
_ROW = 3.0  # widths, within which columns share scan lines, and so move together
_AROUND = 0.6 * (pixel_grid((7, 7)).reshape(-1, 2) - 3)  # widths


def dragged(motion: Motion, atoms: Atoms, width: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The (N, 2) drag to take out of the positions, and such shifts to add to their errors."""
    positions = atoms.positions
    if len(atoms) <= _NEIGHBOURS:
        return np.zeros(positions.shape), []
    near = KDTree(positions).query(positions, _NEIGHBOURS)[1]
    moves = np.array([_displacements(motion, k, positions, width) for k in motion.used])
    moves -= moves[:, near].mean(2)
    # Where the thickness changes, so that the kinds run together, a site still stands out locally.
    above = atoms.heights - atoms.heights[near].mean(1)
    sites = 2 * atoms.kinds + (above > 0)
    if np.median(np.abs(above) / atoms.height_errors) < _DISTINCT:
        sites[:] = 0
    rows = np.rint(positions[:, 1 - motion.fast_axis] / (_ROW * width))
    clear, whole = _of_sites(moves.mean(0), sites, rows)
    if motion.slow_axis is None or len(moves) == 1:
        return clear, [whole]
    return clear, [whole, _beyond_chance(moves - clear, len(set(rows)))]


def _of_sites(moves: np.ndarray, sites: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(2, N, 2) the mean move of each column's site: what stands clear of chance, and all of it."""
    means = np.zeros((2, *moves.shape))
    for site in np.flatnonzero(np.bincount(sites) >= _NEIGHBOURS):
        own = sites == site
        mean, chance = moves[own].mean(0), moves.var(0) / len(set(rows[own]))
        means[:, own] = [mean * _share_beyond(mean**2, chance)], [mean]
    return means


def _beyond_chance(moves: np.ndarray, rows: int) -> np.ndarray:
    """(N, 2) the frames' mean move, scaled to what their differences cannot account for."""
    shared, chance = moves.mean(0), moves.var(0, ddof=1).mean(0) / len(moves)
    chance *= 1 + np.sqrt(2 / rows)  # and one standard deviation of that
    return shared * np.sqrt(_share_beyond(np.mean(shared**2, 0), chance))


def _share_beyond(squares: np.ndarray, chance: np.ndarray) -> np.ndarray:
    return np.maximum(1 - chance / (squares + 1e-30), 0)


def _displacements(motion: Motion, frame: int, positions: np.ndarray, width: float) -> np.ndarray:
    """(N, 2) in one frame. Each pixel counts by the square of the column's slope on it."""
    centres, turn = motion.frame_positions(frame, positions)[:, None], motion.pose(frame)[:, :2]
    pixels = np.rint(centres + width * _AROUND).astype(int)
    squares = ((pixels - centres) @ turn.T / width) ** 2
    weights = squares * np.exp(-squares.sum(-1, keepdims=True)) + 1e-9
    return np.average(motion.at_pixels(frame, pixels) @ turn.T, 1, weights)
