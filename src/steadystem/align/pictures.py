"""Tools for comparing whole images that have NaN where nothing was seen."""

import numpy as np
import scipy  # its signal module is slow to import, and loads when it is first used

from steadystem.numerics.filters import binned, local_mean

_BACKGROUND = 4.0  # widths, beyond which detail is not compared: contamination changes it


def in_cells(image: np.ndarray, factor: int) -> np.ndarray:
    """The means of squares of ``factor``² pixels, where at least half of them were seen."""
    cells, counts = binned(image, 1.0 * np.isfinite(image), factor)
    return np.where(counts > factor**2 / 2, cells, np.nan)


def without_background(image: np.ndarray, width: float, blur: float = 0.0) -> np.ndarray:
    """The detail of an image with columns of this ``width``, blurred and with unit variance."""
    seen, values = 1.0 * np.isfinite(image), np.nan_to_num(image - np.nanmean(image))
    detail = local_mean(values, seen, blur) if blur else values
    detail = np.where(seen, detail - local_mean(values, seen, _BACKGROUND * width), np.nan)
    return detail / (np.nanstd(detail) or 1)


def autocorrelation(image: np.ndarray) -> np.ndarray:
    """The mean product of pixels at each lag, with lag zero in the middle. Rare lags fade."""
    seen = np.isfinite(image)
    sums, counts = (
        scipy.signal.correlate(a, a, method="fft") for a in (np.nan_to_num(image), 1.0 * seen)
    )
    return sums / np.maximum(counts, 0.1 * seen.sum())


def peak_fractions(image: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """(N, 2) how far from each of these pixels the top of a parabola through it lies."""
    padded, fractions = np.pad(image, 1, mode="edge"), np.zeros(peaks.shape)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        before, top, after = (padded[*(peaks + 1 + side * step).T] for side in (-1, 0, 1))
        fractions[:, axis] = (after - before) / 2 / np.maximum(2 * top - before - after, 1e-9)
    return fractions
