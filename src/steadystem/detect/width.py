"""The width of the columns, from the scale at which the image is most like a field of blobs.

The curvature of a Gaussian column smoothed at the scale s, times s², is greatest where s is its
width. Peaks are counted by their weaker curvature, so that edges and streaks count for nothing.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from steadystem.compiled import njit
from steadystem.detect.grid import Grid, standardised
from steadystem.detect.noise import as_normal, local_noise
from steadystem.numerics.filters import binned, highest, local_mean, middle_value

NARROWEST = 1.0  # px; narrower peaks cannot be told from noise
_PER_OCTAVE = 3
_FINER_SHARE = 0.01  # of the best score, from which finer blobs are preferred to a whole particle
_NO_COLUMNS = 2.0  # px; the answer for an image with no blobs at any scale


class _Blobs(NamedTuple):
    points: np.ndarray  # (2, N) pixel positions of the clearest
    score: float
    certain: bool


@dataclass(frozen=True, eq=False)
class _Scale:
    """The weak and the strong principal curvature, times scale², at one scale in pixels."""

    scale: float
    grid: Grid
    noise: np.ndarray
    curvatures: tuple[np.ndarray, np.ndarray]

    def at(self, points: np.ndarray) -> list[np.ndarray]:
        """Both curvatures at (2, N) pixel positions."""
        cells = self.grid.to_cells(points)
        return [ndimage.map_coordinates(c, cells, order=1, mode="nearest") for c in self.curvatures]

    def blobs(self) -> _Blobs:
        """The peaks, each weighed by the chance that it is not noise."""
        weak, width = self.curvatures[0], self.scale / self.grid.factor
        z = weak * (width * math.sqrt(8 * math.pi)) / self.noise
        cells = np.flatnonzero((z > 2) & (weak == highest(weak, 1)))
        cells = np.array(np.divmod(cells[np.argsort(-z.flat[cells])], z.shape[1]))
        z = as_normal(
            z[tuple(cells)].astype(float),
            self.grid.values[self.grid.weights >= 1],
            float(self.noise.min()),
            self.grid.width,
        )
        by_chance = weak.size / width**2 * np.exp(-(z**2) / 2)
        real = np.clip(1 - by_chance / np.arange(1, len(z) + 1), 0, 1)
        evidence = np.cumsum(real * weak[tuple(cells)] ** 2 * self.scale)
        score = float(evidence.max(initial=0))
        clearest = cells[:, : np.searchsorted(evidence, 0.7 * score) + 1]
        return _Blobs(self.grid.to_pixels(clearest), score, bool(np.any(real > 0.9999)))


def estimate_width(image: np.ndarray) -> float:
    """The Gaussian σ, in pixels, of the bright columns in an image with NaN where it is unseen.

    Of oval columns and dumbbells it is the narrow width. It is up to a third too low where
    columns overlap; `first_columns` fits a better one.
    """
    values, _, contrast = standardised(np.asarray(image, float))
    scales = _scale_space(values) if contrast else []
    blobs = [scale.blobs() for scale in scales]
    scores = np.array([found.score for found in blobs])
    for index, found in enumerate(blobs):
        best = found.score == scores.max() > 0
        stands_out = found.score == scores[max(index - 1, 0) : index + 2].max()
        finer = index and stands_out and found.certain and found.score > _FINER_SHARE * scores.max()
        if best or finer:
            return _width_at(found.points, scales, index)
    return _NO_COLUMNS


def _width_at(points: np.ndarray, scales: list[_Scale], index: int) -> float:
    """The width of the blobs at these points, climbing from one scale to the best."""
    curvatures = np.array([scale.at(points) for scale in scales])
    response = np.median(curvatures.sum(1), axis=1)
    while index > 0 and response[index - 1] > response[index]:
        index -= 1
    while index < len(scales) - 1 and response[index + 1] > response[index]:
        index += 1
    if index == len(scales) - 1:  # a swell of the background
        return _NO_COLUMNS
    width = scales[index].scale
    if index:
        below, top, above = response[index - 1 : index + 2]
        width *= 2 ** ((above - below) / (2 * (2 * top - below - above) + 1e-30) / _PER_OCTAVE)
    weak, strong = curvatures[index]
    roundness = np.median(weak / np.maximum(strong, 1e-30))
    return max(float(width * math.sqrt(np.clip(roundness, 0.4, 1))), NARROWEST)


def _scale_space(image: np.ndarray) -> list[_Scale]:
    values, weights = np.nan_to_num(image).astype(np.float32), np.isfinite(image).astype(np.float32)
    scales: list[_Scale] = []
    scale, factor = NARROWEST, 0
    while scale < max(min(image.shape) / 8, min(min(image.shape) / 3, 12)):
        if scale > 3 * factor:
            if factor:
                values, weights = binned(values, weights, 2)
            factor = max(2 * factor, 1)
            grid = Grid(
                values, weights / middle_value(weights[weights > 0]), 1.5, factor, 0, image.shape
            )
            noise = local_noise(values, grid)
        scales.append(_Scale(scale, grid, noise, _curvatures(grid, scale / factor)))
        scale *= 2 ** (1 / _PER_OCTAVE)
    return scales


def _curvatures(grid: Grid, scale: float) -> tuple[np.ndarray, np.ndarray]:
    # The finite differences smooth a little themselves.
    smooth = local_mean(grid.values, grid.weights, math.sqrt(scale**2 - 1 / 6))
    return _bends(smooth, grid.weights, scale**2 / 2)


@njit(cache=True, nogil=True, error_model="numpy")
def _bends(image: np.ndarray, weights: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
    """Both curvatures times twice the ``factor``; zero unless all cells around are seen."""
    weak, strong, times = np.zeros_like(image), np.zeros_like(image), np.float32(factor)
    for row in range(1, len(image) - 1):
        above, line, below = image[row - 1], image[row], image[row + 1]
        seen = (weights[row - 1] > 0) & (weights[row] > 0) & (weights[row + 1] > 0)
        for x in range(len(line) - 2):
            yy = line[x + 1] + line[x + 1] - above[x + 1] - below[x + 1]
            xx = line[x + 1] + line[x + 1] - line[x] - line[x + 2]
            yx = (below[x + 2] + above[x] - below[x] - above[x + 2]) * np.float32(0.5)
            half = np.sqrt((yy - xx) * (yy - xx) + yx * yx)
            scale = times if seen[x] & seen[x + 1] & seen[x + 2] else np.float32(0)
            weak[row, x + 1], strong[row, x + 1] = (
                (yy + xx - half) * scale,
                (yy + xx + half) * scale,
            )
    return weak, strong
