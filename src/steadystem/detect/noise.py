"""How much noise an image has at the scale of a column, measured on the image itself.

Noise is correlated along the scan line and by resampling, and it grows with the intensity, so the
differences of neighbouring pixels do not tell. All levels here are those of the white noise, at
weight one, that would disturb a column's height as much.
"""

import math

import numpy as np
from scipy import fft

from steadystem.detect.grid import Grid
from steadystem.numerics.filters import correlated, gaussian, local_mean, middle_value

QUIETEST = 1e-4  # of a standardised image, so that one without noise needs no special case
_DIFFERENCE = np.array([1.0, -4, 6, -4, 1]) / math.sqrt(70)
_DIFFERENCE_FREQUENCY = 2.3  # radians per cell, where it passes most of a blurred noise
_RESAMPLING_BLUR = 0.6  # px, the most that is allowed for
_MEDIAN_SQUARE = 0.455  # of a standard normal variable


def line_noise(image: np.ndarray, grid: Grid) -> float:
    """The noise in the differences between lines: the least that an image can have."""
    return _least(_across_lines(image, grid))


def noise_level(image: np.ndarray, grid: Grid) -> float:
    """The typical noise of an image on this grid, with or without its columns.

    Differences between lines are blind to columns, but also to the noise that resampling has
    smoothed. The spectrum between the Bragg peaks shows all noise, but also columns that are not
    on a lattice. So in an image that has any, it counts only as far as resampling explains it.
    """
    return _level(image, grid, line_noise(image, grid) ** 2)


def _level(image: np.ndarray, grid: Grid, fine: float) -> float:
    detail = (image - local_mean(image, grid.weights, 3 * grid.width)) * np.sqrt(grid.weights)
    diffuse = _between_peaks(detail, grid)
    most = fine * math.exp((_RESAMPLING_BLUR * _DIFFERENCE_FREQUENCY / grid.factor) ** 2)
    if fine > QUIETEST**2 and most < diffuse and _is_lopsided(detail, grid):
        diffuse = most
    return math.sqrt(max(diffuse, fine))


def local_noise(residual: np.ndarray, grid: Grid) -> np.ndarray:
    """The noise around each cell of a residual; nowhere less than the typical noise."""
    fine = _across_lines(residual, grid)
    squares, valid = max(fine, key=lambda pair: float(pair[0].sum()))
    variance = local_mean(squares, valid.astype(squares.dtype), 4 * grid.width)
    level = _level(residual, grid, _least(fine) ** 2)
    total = float(squares.sum())
    smoothed_away = max(level**2 * int(np.count_nonzero(valid)) / total, 1) if total else 1
    return np.maximum(np.sqrt(variance * smoothed_away), level)


def as_normal(z: np.ndarray, values: np.ndarray, noise: float, width: float) -> np.ndarray:
    """The normal deviates that are as rare as peaks of ``z`` standard deviations.

    Counting noise has a long bright tail at low dose. Its skewness is its standard deviation over
    its mean, and the darkest of the cells' ``values`` bounds the zero. The transform is Wilson and
    Hilferty's (PNAS 17, 684, 1931), for columns of this ``width`` in cells.
    """
    above_zero = max(float(values.mean() - values.min()), QUIETEST)
    # Normal noise has its darkest cell about five standard deviations down.
    skew = min(max(noise / above_zero - 0.2, 0.01), 10) * 2 / (3 * math.sqrt(math.pi) * width)
    return 6 / skew * (np.cbrt(1 + skew * z / 2) - 1)


def _is_lopsided(detail: np.ndarray, grid: Grid) -> bool:
    """Whether bright and dark detail differ by more than they do in noise."""
    values = detail[grid.weights > 0].astype(float)
    skew = np.mean(values * values * values) / np.mean(values * values) ** 1.5
    return bool(abs(skew) > 0.15 + 20 / math.sqrt(len(values)))


def _between_peaks(image: np.ndarray, grid: Grid) -> float:
    """The variance that the median of the power spectrum implies, at a column's frequencies."""
    size = [fft.next_fast_len(n, True) for n in image.shape]
    down, across = fft.fftfreq(size[0]), fft.rfftfreq(size[1])
    squares = np.add.outer(*((2 * math.pi * grid.width * f) ** 2 for f in (down, across)))
    band = fft.rfft2(image * grid.window, size)[(squares > 0.7**2) & (squares < 1.7**2)]
    return middle_value(np.abs(band)) ** 2 / math.log(2) / float(np.sum(grid.window**2))


def _across_lines(image: np.ndarray, grid: Grid) -> list[tuple[np.ndarray, np.ndarray]]:
    """For lines along each axis: their squared differences, smoothed, and where those hold."""
    one, seen, found = np.ones(1), (grid.weights > 0).astype(np.float32), []
    root = np.sqrt(grid.weights * (2 * math.sqrt(math.pi) * grid.width))
    for order in (1, -1):
        valid = correlated(seen, *(one, np.ones(len(_DIFFERENCE)))[::order]) == len(_DIFFERENCE)
        differences = correlated(image, *(one, _DIFFERENCE)[::order]) * root * valid
        smooth = correlated(differences, *(gaussian(grid.width), one)[::order])
        found.append((smooth**2, valid))
    return found


def _least(differences: list[tuple[np.ndarray, np.ndarray]]) -> float:
    variance = max(middle_value(squares[valid]) for squares, valid in differences) / _MEDIAN_SQUARE
    return max(math.sqrt(variance), QUIETEST)
