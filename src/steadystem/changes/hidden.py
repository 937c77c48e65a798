"""Moves of columns that the motion has taken up.

When a row of columns along the scan lines switches, those lines can follow it, and the corrected
frames then agree. So each column is given back what the motion does to it and not to the bright
columns around it. That also brings back jitter, hum and torn lines, but those move the bright
columns too, and do not last.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from steadystem.changes.comparison import Comparison, excess_scatter
from steadystem.changes.states import find_states
from steadystem.model.motion import Motion
from steadystem.model.scan import to_sample
from steadystem.numerics.sparse import even_rows

_SURROUNDINGS = 8.0  # widths: σ of a window that leaves nothing of a unit cell's period
_NEIGHBOURS, _BRIGHT = 24, 8  # around each column, and how many of the brightest count
_FEWEST = 5  # columns that move at once: lines do not follow fewer
_MOST_BRIGHT = 0.1  # share of bright ones among them, beyond which it was the scan that moved
_LASTING = 2  # frames


def hidden_moves(
    comparison: Comparison, motion: Motion, columns: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """(K, N) the states of the compared (N, 2) columns, and (K, N, 2) what the motion hides."""
    count, frames = len(columns), len(motion.used)
    if frames < 2 * _LASTING:
        return np.zeros((frames, count), int), np.zeros((frames, count, 2))
    contrasts, weights = comparison.contrasts[:count], comparison.weights[:, :count].copy()
    shifts, bright = _own_shifts(motion, columns, contrasts, width)
    differences = comparison.differences[:, :count].copy()
    per_pixel = np.abs(contrasts)[:, None] / (math.sqrt(2) * width)
    differences[..., 1:] += per_pixel * shifts
    # Hum can be alike in successive frames, so its steps alone may understate it.
    steps = excess_scatter(shifts, np.ones_like(shifts), least=0)
    scatter = np.maximum(steps, np.sqrt(np.mean(shifts[:, bright].var(0, ddof=1), 0)))
    weights[..., 1:] /= 1 + weights[..., 1:] * (per_pixel * scatter) ** 2
    uncorrected = replace(comparison, contrasts=contrasts, differences=differences, weights=weights)
    states, moving = find_states(uncorrected, columns, count, width)
    for row in np.flatnonzero(states.any(0)):
        cuts = np.flatnonzero(np.diff(states[:, row], prepend=-1, append=-1))
        moving[row] &= np.diff(cuts).min() >= _LASTING
    starts = np.argmax(states * moving > 0, axis=0)
    for start in np.unique(starts):
        group = starts == start
        moving[group] &= group.sum() >= _FEWEST and bright[group].mean() <= _MOST_BRIGHT
    return states * moving, shifts


def _own_shifts(
    motion: Motion, columns: np.ndarray, contrasts: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """(K, N, 2) the uncorrected shifts against the bright columns, and (N,) which those are."""
    used, lines = motion.used, np.eye(2)[1 - motion.fast_axis]
    across = np.outer(np.linspace(-width, width, 7), lines)
    shifts = np.empty((len(used), *columns.shape))
    for shift, k in zip(shifts, used, strict=True):
        target = to_sample(columns, -motion.angles[k], motion.shape)
        pixels = target - motion.knots[k].mean(0)
        pixels = target - motion.at_pixels(k, pixels.round().astype(int))
        field = motion.at_pixels(k, (pixels[:, None] + across).round().astype(int)).mean(1)
        shift[:] = -field @ motion.poses[k, :, :2].T
    gaps, rows = KDTree(columns).query(columns, range(1, min(_NEIGHBOURS, len(columns)) + 1))
    bright = contrasts[rows] >= np.sort(contrasts[rows])[:, -_BRIGHT:][:, :1]
    shares = bright * (np.exp(-((gaps / (_SURROUNDINGS * width)) ** 2) / 2) + 1e-30)
    shares /= shares.sum(1, keepdims=True)
    mean = even_rows(shares, rows, len(columns))
    shifts -= [mean @ shift for shift in shifts]
    # What all frames of one scan direction share is the scanner's, such as the flyback's bend.
    turns = np.round(motion.angles[used]) % 360
    for turn in np.unique(turns):
        shifts[turns == turn] -= shifts[turns == turn].mean(0)
    return shifts, bright[:, 0]
