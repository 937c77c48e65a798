"""How each corrected frame differs from the mean of all, at given sites.

No model of the sample enters, so what the model cannot draw is no change. Around each site the
difference is projected on a Gaussian and on its two slopes, above a local constant. Each projection
is the peak intensity that a change of height, or a shift along y or x, would add.
"""

import math
from dataclasses import dataclass

import numpy as np

from steadystem.model.frames import Frames
from steadystem.model.motion import Motion
from steadystem.model.resampling import deposit, footprints
from steadystem.model.result import Estimate
from steadystem.numerics.filters import blurred, correlated, middle_value
from steadystem.numerics.parallel import Workers

_CELLS_PER_WIDTH = 1.1  # at least: pixels are summed into cells, which still resolve a column
_KEPT_BYTES = 2**27  # of cells between the two passes; further frames are summed into cells again
_REACH = 2.5  # widths around a site that are compared
_EDGE = 1.25  # widths from a frame's edge, within which a height cannot be told from a shift
_WELL_SEEN = 0.4  # of the information that a site has in most frames
_FEWEST_FOR_GAIN = 5  # columns: among fewer, one that changes cannot be told from the source
_DIMMEST = 0.05  # gain, so that a blank frame divides nothing by zero
_BRIGHTNESS_CLASSES, _FEWEST_PER_CLASS = 4, 20  # in which the columns' scatter is measured
_SIGMA_PER_MEDIAN = 1.4826  # of the absolute values of a normal distribution


@dataclass(frozen=True, eq=False)
class Comparison:
    """The K used frames at N sites, in the intensities of `Frames`.

    Attributes
    ----------
    contrasts : (N,) each site's height above its surroundings, in the mean
    gains : (K,) each frame's brightness, which has been divided out
    differences : (K, N, 3) the projections for height, y and x
    weights : (K, N, 3) their inverse variances; 0 where a frame did not see the site well
    """

    contrasts: np.ndarray
    gains: np.ndarray
    differences: np.ndarray
    weights: np.ndarray


def compare(
    frames: Frames, estimate: Estimate, sites: np.ndarray, columns: int, workers: Workers
) -> Comparison:
    """Compare the frames at (N, 2) ``sites``, of which the first ``columns`` hold a column."""
    motion, width = estimate.motion, estimate.density.width
    size = max(int(width / _CELLS_PER_WIDTH), 1)
    corner = np.floor(sites.min(0) - _REACH * width).astype(int)
    rows, across = ((sites.max(0) + _REACH * width - corner) // size + 2).astype(int)
    kept = int(_KEPT_BYTES // (8 * rows * across))

    def deposited(k: int) -> np.ndarray:
        """(2, rows, across) the sum of a frame's pixels in each cell, and their number."""
        number, canvas = frames.used[k], np.zeros((rows + 2, across + 2, 2), np.float32)
        pose = motion.pose(number)
        pose[:, 2] += size - corner
        window, knots = frames.window(number, motion), motion.knots[number].astype(float)
        deposit(window, knots, motion.knot_index, pose / size, canvas)
        return np.moveaxis(canvas[1:-1, 1:-1], 2, 0).copy()

    first = workers.map(deposited, min(kept, len(frames)))

    def cells(k: int) -> np.ndarray:
        return first[k] if k < kept else deposited(k)

    sums, counts = workers.total(lambda k: tuple(cells(k).copy()), len(frames))
    mean = sums / np.maximum(counts, 1e-6)
    smooth = blurred(sums, 1) / np.maximum(blurred(counts, 1), 1e-6)
    noise = estimate.noise.rescaled(1 / frames.scale, -frames.level / frames.scale)
    precision = (1 / (noise.correlation * noise.sigma(smooth) ** 2)).astype(np.float32)
    project = _Projector((sites - corner) / size, width / size, mean.shape)

    def job(k: int) -> np.ndarray:
        sums, counts = cells(k)
        return project(counts * precision, sums * precision, counts * precision * mean)

    weights, own, usual = np.stack(workers.map(job, len(frames)), 1)
    weights *= (weights > _WELL_SEEN * np.median(weights, 0))[..., :1]
    total = np.maximum(weights.sum(0), 1e-30)
    contrasts = estimate.density.sign * np.sum(weights * usual, 0)[:, 0] / total[:, 0]
    weights *= _inside(motion, sites, _EDGE * width)[..., None]
    gains = _gains(*(a[:, :columns, 0] for a in (own, usual, weights)))
    differences = estimate.density.sign * (own / gains[:, None, None] - usual)
    weights *= np.minimum(gains, 1)[:, None, None] ** 2
    for members in [*brightness_classes(contrasts[:columns]), np.arange(columns, len(sites))]:
        weights[:, members] /= excess_scatter(differences[:, members], weights[:, members]) ** 2
    return Comparison(contrasts, gains, differences, weights)


def brightness_classes(heights: np.ndarray) -> list[np.ndarray]:
    """The rows of columns of like height: noise limits the faint ones, and motion the bright."""
    count = int(np.clip(len(heights) // _FEWEST_PER_CLASS, 1, _BRIGHTNESS_CLASSES))
    return np.array_split(np.argsort(heights), count)


def excess_scatter(values: np.ndarray, weights: np.ndarray, least: float = 1) -> np.ndarray:
    """(F,) how many times more (K, N, F) values scatter than their weights say, or ``least``.

    It is measured from each frame to the next, where changes are the rare exception.
    """
    both = weights[1:] * weights[:-1] / np.maximum(weights[1:] + weights[:-1], 1e-30)
    steps = np.abs(np.diff(values, axis=0)) * np.sqrt(both)
    pairs = (steps[..., f][both[..., f] > 0] for f in range(values.shape[-1]))
    return np.maximum([_SIGMA_PER_MEDIAN * middle_value(a) for a in pairs], least)


def _inside(motion: Motion, sites: np.ndarray, margin: float) -> np.ndarray:
    """(K, N) which sites lie at least ``margin`` inside each used frame."""
    maps, last = footprints(motion), np.array(motion.knot_index.shape) - 1
    pixels = (sites - maps[:, None, :, 2]) @ np.linalg.inv(maps[..., :2]).mT
    return np.all((pixels >= margin) & (pixels <= last - margin), axis=-1)


def _gains(own: np.ndarray, usual: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each frame's median ratio of heights to the mean's, over the clearer half of the columns."""
    gains = np.ones(len(own))
    for k, clarity in enumerate(usual**2 * weights):
        seen = clarity > 0
        if seen.sum() >= _FEWEST_FOR_GAIN:
            clear = clarity >= np.sort(clarity[seen])[-max(seen.sum() // 2, _FEWEST_FOR_GAIN)]
            gains[k] = max(np.median(own[k, clear] / usual[k, clear]), _DIMMEST)
    return gains


class _Projector:
    """Weighted least squares for the three templates around each of (N, 2) sites of a grid."""

    def __init__(self, sites: np.ndarray, width: float, shape: tuple[int, ...]) -> None:
        offsets = np.arange(-round(_REACH * width), round(_REACH * width) + 1) / width
        bell, self._flat = np.exp(-(offsets**2) / 2), np.ones(len(offsets))
        slope = math.sqrt(2) * offsets * bell  # of the same norm
        self._templates = [(bell, bell), (slope, bell), (bell, slope)]
        whole, (down, across) = sites.astype(int), (sites % 1).T
        self._cells = whole @ [shape[1], 1] + np.array([[0], [1], [shape[1]], [shape[1] + 1]])
        self._shares = (np.array([[1 - down], [down]]) * [1 - across, across]).reshape(4, -1)

    def __call__(self, weights: np.ndarray, *weighted: np.ndarray) -> np.ndarray:
        """(1 + images, N, 3): the information, and then each weighted image's projections."""
        total = np.maximum(correlated(weights, self._flat, self._flat), 1e-12)
        levels = [correlated(image, self._flat, self._flat) / total for image in weighted]
        found = []
        for down, across in self._templates:
            area = correlated(weights, down, across)
            maps = [correlated(weights, down**2, across**2) - area**2 / total]
            for image, level in zip(weighted, levels, strict=True):
                maps.append(correlated(image, down, across) - area * level)
            found.append([np.sum(a.take(self._cells) * self._shares, 0) for a in maps])
        sums = np.array(found).transpose(1, 2, 0)
        sums[0] = np.maximum(sums[0], 0)
        sums[1:] /= np.maximum(sums[0], 1e-12)
        return sums
