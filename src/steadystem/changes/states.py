"""Which sites change, and the state that each is in during each frame.

A site's history is cut where its mean steps by more than noise explains (optimal partitioning,
Jackson et al., IEEE Signal Processing Letters 12, 105, 2005). Stretches that differ by little are
the same state, so a site can return to an earlier one.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from steadystem.changes.comparison import Comparison

_FALSE_ALARMS = 0.005  # per series, from normal noise, which sets the price of a cut
# The least change, as a share of the column's height, or about 0.3 widths of shift. Focus, tilt and
# what is left of the motion make less than this, however high the dose.
_LEAST_CHANGE = 0.2
_LEAST_NEWCOMER = 0.75  # of a faint column, where none is marked: amorphous matter is never still
# A change shows at the sites around it too: through its tails and their local constant by up to the
# first share, and at its own place by the second, which leaves the strongest alone.
_FAR_SHARE, _NEAR_SHARE, _CROSSTALK_REACH = 0.3, 0.99, 6.0  # shares, widths
# Widths in which two Gaussians' overlap falls to 1/e, and that of one with another's slope.
_OVERLAP, _WIDE_OVERLAP = 2.0, 3.0


def find_states(
    comparison: Comparison, sites: np.ndarray, columns: int, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """(K, N) each site's state in each frame, and (N,) which sites keep their height.

    States count from 0 in the order of their first showing. The first ``columns`` sites hold a
    column. The others are empty places, where one may show.
    """
    differences, weights = comparison.differences, comparison.weights
    price = 2 * math.log(max(int(np.count_nonzero(weights[..., 0])), 1) / _FALSE_ALARMS)
    levels = np.zeros_like(differences)
    levels[..., :1] = step_fit(differences[..., :1], weights[..., :1], price)
    moves = np.s_[:, :columns, 1:]
    levels[moves] = step_fit(differences[moves], weights[moves], price + math.log(price))

    faint = np.percentile(np.abs(comparison.contrasts[:columns]), 25)
    tallest = np.maximum(comparison.contrasts + levels[..., 0].max(0), faint)
    least = _LEAST_CHANGE * tallest
    least[columns:] = np.maximum(least[columns:], _LEAST_NEWCOMER * faint)
    # A shift also lowers the height at the site, but by less than it shows in the slopes.
    steps = np.ptp(levels, axis=0)
    same_height = steps[:, 0] < np.maximum(least, np.hypot(*steps[:, 1:].T))
    levels[:, ~same_height, 1:] = 0
    sizes = np.linalg.norm(np.ptp(levels, axis=0), axis=-1)
    rows = np.flatnonzero(sizes > least)
    overlaps = np.where(same_height, _WIDE_OVERLAP, _OVERLAP)
    crosstalk = _crosstalk(sites[rows] / width, sizes[rows], overlaps[rows], rows < columns)
    least[rows] = np.maximum(least[rows], crosstalk)

    states = np.zeros(differences.shape[:2], int)
    for row in rows:
        states[:, row] = _labels(levels[:, row], weights[:, row], least[row], price)
    return states, same_height


def step_fit(values: np.ndarray, weights: np.ndarray, price: float) -> np.ndarray:
    """The step functions nearest to (K, N, F) values, when each step costs ``price`` of χ²."""
    count = len(values)
    mean = np.sum(weights * values, 0) / np.maximum(weights.sum(0), 1e-30)
    before = ((1, 0), (0, 0), (0, 0))
    sums, totals = (np.pad(a.cumsum(0), before) for a in (weights * (values - mean), weights))

    def gain(begin: slice, end: slice | int, rows: slice | np.ndarray) -> np.ndarray:
        """The χ² that stretches save by having a mean of their own."""
        part, total = (a[end][..., rows, :] - a[begin][:, rows] for a in (sums, totals))
        return np.sum(part**2 / np.maximum(total, 1e-30) * (total > 0), -1)

    # A stretch that pays for a step holds one of these lengths that saves a quarter as much.
    lengths, everywhere = 2 ** np.arange(count.bit_length()), slice(None)
    most = np.max([gain(slice(-n), slice(n, None), everywhere).max(0) for n in lengths], axis=0)
    rows = np.flatnonzero(most > price / 4)
    best, starts = np.zeros((count + 1, len(rows))), np.zeros((count + 1, len(rows)), int)
    for end in range(1, count + 1):
        options = best[:end] + gain(slice(end), end, rows) - price
        best[end], starts[end] = options.max(0), options.argmax(0)

    fitted = np.repeat(mean[None], count, 0)
    for i in np.flatnonzero(starts[-1]):
        row, end = rows[i], count
        while end:
            begin = starts[end, i]
            while begin and not weights[begin, row].any():
                begin += 1  # a new state starts with the first frame that shows it
            part, total = (a[end, row] - a[begin, row] for a in (sums, totals))
            fitted[begin:end, row] += part / np.maximum(total, 1e-30)
            end = begin
    return fitted


def _crosstalk(
    sites: np.ndarray, sizes: np.ndarray, overlaps: np.ndarray, marked: np.ndarray
) -> np.ndarray:
    """The most that others' changes may show at each of (N, 2) sites, which are in widths."""
    pairs = KDTree(sites).query_pairs(_CROSSTALK_REACH, output_type="ndarray")
    source, target = np.vstack([pairs, pairs[:, ::-1]]).T
    distances = np.linalg.norm(sites[source] - sites[target], axis=1)
    shares = _FAR_SHARE + (_NEAR_SHARE - _FAR_SHARE) * np.exp(
        -((distances / overlaps[target]) ** 2)
    )
    # Empty places lie close together, so only the strongest of them is kept.
    shares[~marked[target] & (distances < _WIDE_OVERLAP)] = _NEAR_SHARE
    most = np.zeros(len(sites))
    np.maximum.at(most, target, shares * sizes[source])
    return most


def _labels(levels: np.ndarray, weights: np.ndarray, least: float, price: float) -> np.ndarray:
    """(K,) the state of each frame, given one site's step function (K, 3)."""
    labels = np.zeros(len(levels), int)
    known: list[tuple[np.ndarray, np.ndarray]] = []  # each state's level, and its variance
    cuts = np.flatnonzero(np.diff(levels, axis=0).any(1)) + 1
    for stretch in np.split(np.arange(len(levels)), cuts):
        level, variance = levels[stretch[0]], 1 / np.maximum(weights[stretch].sum(0), 1e-30)
        gaps = np.array([np.linalg.norm(level - other) for other, _ in known])
        misfits = np.array([np.sum((level - a) ** 2 / (variance + b)) for a, b in known])
        alike = (gaps <= least) | (misfits < price / 2)
        labels[stretch] = np.where(alike, gaps, np.inf).argmin() if alike.any() else len(known)
        if not alike.any():
            known.append((level, variance))
    return labels
