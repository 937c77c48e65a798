"""Each column's share of a map, summed where its pixels were taken, with an error bar.

A column's cell is the part of the sample that is nearer to it than to any other. Drift and jitter
sample a cell unevenly, so each pixel is weighted by the area that it stands for. The sum is that of
an even scan with the same pixel size and dwell time.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from steadystem.correct.spectra import places_of
from steadystem.model.resampling import accumulate, average, within
from steadystem.model.result import Result
from steadystem.numerics.filters import blurred
from steadystem.numerics.parallel import Workers

_LONELY = 5.0  # widths: the radius of the cell of a column with no neighbours
_COVERED = 0.95  # of a cell: with less of it scanned, the sum is unknown
_EXCESS = 1.5  # variance over the mean, up to which whole numbers are taken as counted one by one


@dataclass(frozen=True, eq=False)
class ColumnSums:
    """For each of a result's atoms; NaN where the scans did not cover its cell.

    Attributes
    ----------
    sums, errors : (N,) over all frames, and one standard deviation of that
    pixels : (N,) how many spectra an even scan would have taken in the cell, in all frames
    """

    sums: np.ndarray
    errors: np.ndarray
    pixels: np.ndarray


def sums_of(maps: np.ndarray, result: Result) -> ColumnSums:
    """The sums of (K, H, W) ``maps`` that were recorded with a result's frames."""
    motion, count, workers = result.estimate.motion, len(result.atoms), Workers(1)
    shape, window = motion.image_shape, tuple(slice(0, side) for side in motion.shape)
    pixel_area = abs(np.linalg.det(motion.poses[motion.used[0], :, :2]))

    def taken(frame: int) -> np.ndarray:
        return np.ascontiguousarray(maps[frame][motion.window(frame)], np.float32)

    counts = accumulate(taken, motion.used, motion, (0, 0), shape, workers)[1]
    density = blurred(counts, max(np.sqrt(pixel_area), 1) / 2)
    cells = _Cells(result)
    totals = np.zeros((3, count + 1))  # of the weights, the values and their variances
    for frame in motion.used:
        values, places = maps[frame], places_of(motion, frame, *window)
        seen = np.isfinite(values + places[..., 0])
        around = ndimage.map_coordinates(density, places[seen].T, order=1, mode="nearest")
        weights, owners = 1 / np.maximum(around, 1e-3), cells.owners(places[seen])
        parts = weights, weights * values[seen], weights**2 * _variances(values)[seen]
        totals += [np.bincount(owners, part, count + 1) for part in parts]

    # Pixels beyond the image's edge belong to cells too, and count as not scanned.
    reach = int(_LONELY * result.atom_width) + 1
    nodes = np.argwhere(np.ones(np.add(shape, 2 * reach), bool)) - float(reach)
    owners = cells.owners(nodes)
    scanned = within(np.isfinite(average(counts, counts)), nodes)
    areas, covered = (np.bincount(owners, a, count + 1)[:count] for a in (None, scanned))
    pixels = areas / pixel_area * len(motion.used)
    weight, value, variance = totals[:, :count]
    scale = np.where((covered >= _COVERED * areas) & (weight > 0), pixels, np.nan)
    scale /= np.maximum(weight, 1e-30)
    return ColumnSums(scale * value, scale * np.sqrt(variance), pixels)


class _Cells:
    """Which column each point belongs to. Columns out of view and vacant sites own theirs too."""

    def __init__(self, result: Result) -> None:
        estimate, self._count = result.estimate, len(result.atoms)
        self._tree = KDTree([*result.atoms.positions, *estimate.density.positions[estimate.helper]])
        spacing = np.median(self._tree.query(result.atoms.positions, [4])[0])
        self._radius = min(_LONELY * result.atom_width, spacing / np.sqrt(2))

    def owners(self, points: np.ndarray) -> np.ndarray:
        """(n,) the atoms' rows, and their number for a point that is no atom's."""
        return self._tree.query(points, distance_upper_bound=self._radius)[1].clip(0, self._count)


def _variances(values: np.ndarray) -> np.ndarray:
    """(H, W) an estimate of each pixel's variance, good in a sum of many.

    It is the count itself, if the values are counts. With a detector's gain, it is read from the
    finest detail, which holds next to nothing but noise.
    """
    filled = np.where(np.isfinite(values), values, np.nanmean(values))
    taps = np.outer([1, -2, 1], [1, -2, 1]) / 6
    detail = ndimage.correlate(filled, taps, mode="mirror") ** 2
    is_counted = np.all(values[np.isfinite(values)] % 1 == 0) and filled.min() >= 0
    if is_counted and filled.mean() / _EXCESS <= detail.mean() <= _EXCESS * filled.mean():
        return filled
    return detail
