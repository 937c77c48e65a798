"""Whether the scan angles count clockwise or anticlockwise. Makers differ.

For a turn by 90° the two senses differ by a half turn, which every lattice survives. Only the
motif, the defects and the columns' disorder tell them apart, so the mean images of the angles are
aligned in both senses, and what is left over is compared.
"""

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from steadystem.align.cells import Stack
from steadystem.align.groups import align_groups

_MOST_ANGLES = 4  # that are compared: a series may have another for each frame
_TILES = 6  # along each side: enough to measure their scatter, and each holds whole columns
_OFF_CENTRE = 3.0  # widths of shift that say little, as a scan may turn about another point
_STIFF = 4.0  # widths of smoothing, or the lines' motion takes up a polar offset row by row
_SIDE = 256  # cells of the middle that are compared: hundreds of columns


def odds_of_sense(stack: Stack, groups: list[np.ndarray]) -> float:
    """Log odds that the stack's angles have the right sign, with each group aligned in itself."""
    turned = [members for members in groups if is_turned(stack.angles[members[0]])]
    means = _means(stack, [groups[0], *turned[: _MOST_ANGLES - 1]])
    (kept, kept_odds), (other, other_odds) = (_misfit(means, sign) for sign in (1, -1))
    gains = other - kept
    tiles = [
        tile for band in np.array_split(gains, _TILES) for tile in np.array_split(band, _TILES, 1)
    ]
    sums = np.array([np.nansum(tile) for tile in tiles if np.isfinite(tile).any()])
    if len(sums) < _TILES:
        return 0.0
    # A defect lifts a few tiles and a polar motif lifts all; neither counts as scatter.
    scatter = 1.48 * np.median(np.abs(sums - np.median(sums))) * np.sqrt(len(sums))
    z = sums.sum() / max(scatter, 1e-30)
    return float(np.sign(z) * max(abs(z) - 1, 0) ** 2 / 2 + kept_odds - other_odds)


def is_turned(angles: np.ndarray) -> np.ndarray:
    """Which angles differ from their opposites."""
    return np.abs(np.sin(np.radians(angles))) > 0.01


def _means(stack: Stack, groups: list[np.ndarray]) -> Stack:
    """A stack of each group's mean, as its first frame saw it."""
    shape = (min(stack.shape[0], _SIDE), min(stack.shape[1], _SIDE))
    corner, firsts = (np.array(stack.shape) - shape) // 2, [members[0] for members in groups]
    images = [stack.mean(stack.angles[g[0]], g, tuple(corner), shape) for g in groups]
    marks = [stack.landmarks_on_sample(stack.angles[k], k) - corner for k in firsts]
    return Stack(images, stack.angles[firsts], stack.width, stack.workers, marks)


def _misfit(means: Stack, sign: int) -> tuple[np.ndarray, float]:
    """The squared difference of the others from the first, and the log odds of their shifts."""
    trial = Stack(means.images, sign * means.angles, means.width, means.workers, means.landmarks)
    alone = list(np.arange(len(means.images))[:, None])
    odds = sum(match.score for match in align_groups(trial, alone, False, _OFF_CENTRE))
    trial.lines = gaussian_filter1d(trial.lines, _STIFF * means.width, axis=1, mode="nearest")
    first, *others = (trial.mean(0, k, (0, 0), trial.shape) for k in alone)
    squares = np.zeros(trial.shape)
    for image in others:
        # Smoothed, or the sense whose resampling happens to blur the noise more would win.
        difference = gaussian_filter(np.nan_to_num(image - first), means.width / 2)
        squares += np.where(np.isnan(image - first), np.nan, difference**2)
    return squares, odds
