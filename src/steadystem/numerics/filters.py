"""Image filters for the inner loops. They are vectorised, and several times as fast as SciPy's."""

from functools import lru_cache

import numpy as np

from steadystem.compiled import njit

_kernel = njit(cache=True, nogil=True, fastmath={"contract"})
_u = np.uint64  # an index that cannot be negative lets a loop be vectorised


@lru_cache
def gaussian(width: float, reach: float = 3.0) -> np.ndarray:
    """The taps of a Gaussian with sum one, out to ``reach`` widths. Do not change them."""
    radius = int(reach * width + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    return taps / taps.sum()


def blurred(image: np.ndarray, width: float, reach: float = 3.0) -> np.ndarray:
    """The image under a Gaussian of this width, with zeros outside it."""
    taps = gaussian(width, reach)
    return correlated(image, taps, taps)


def correlated(image: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The correlation with an odd number of taps along each axis, with zeros outside the image."""
    dtype = np.float64 if image.dtype == np.float64 else np.float32
    image, out = np.ascontiguousarray(image, dtype), np.zeros(image.shape, dtype)
    line = np.empty(image.shape[1] + len(across) - 1, dtype)
    _correlate(image.ravel(), down.astype(dtype), across.astype(dtype), line, out.ravel())
    return out


@_kernel
def _correlate(
    pixels: np.ndarray, down: np.ndarray, across: np.ndarray, line: np.ndarray, sums: np.ndarray
) -> None:
    """Both images are flat. ``line`` is room for one of their rows, padded for the taps."""
    above, left, width = len(down) // 2, len(across) // 2, len(line) - len(across) + 1
    height = len(pixels) // max(width, 1)
    for row in range(height):
        for x in range(len(line)):
            line[x] = 0
        first, end = max(above - row, 0), min(len(down), height + above - row)
        _add(line, left, pixels, (row + first - above) * width, width, down[first:end], width)
        _add(sums, row * width, line, 0, 1, across, width)


@njit(fastmath={"contract"})
def _add(
    target: np.ndarray,
    at: int,
    source: np.ndarray,
    begin: int,
    stride: int,
    taps: np.ndarray,
    count: int,
) -> None:
    """target[at + x] += Σᵢ taps[i] source[begin + i stride + x], for x up to ``count``."""
    for i in range(0, len(taps) - 3, 4):
        a, b, c, d, start = taps[i], taps[i + 1], taps[i + 2], taps[i + 3], begin + i * stride
        for x in range(count):
            target[_u(at + x)] += (
                a * source[_u(start + x)]
                + b * source[_u(start + stride + x)]
                + c * source[_u(start + 2 * stride + x)]
                + d * source[_u(start + 3 * stride + x)]
            )
    for i in range(len(taps) - len(taps) % 4, len(taps)):
        a, start = taps[i], begin + i * stride
        for x in range(count):
            target[_u(at + x)] += a * source[_u(start + x)]


def highest(image: np.ndarray, radius: int) -> np.ndarray:
    """The greatest value within ``radius`` rows and columns of each pixel, in single precision."""
    padded = np.pad(image.astype(np.float32, copy=False), radius, constant_values=-np.inf)
    flat, size = padded.ravel(), 2 * radius + 1
    for stride in (padded.shape[1], 1):
        span = 1
        while step := min(span, size - span):  # each pass doubles the span that a value stands for
            flat, span = np.fmax(flat[: -step * stride], flat[step * stride :]), span + step
    strides = (padded.shape[1] * flat.itemsize, flat.itemsize)
    return np.ndarray(image.shape, flat.dtype, flat, strides=strides).copy()


def percentiles(values: np.ndarray, levels: tuple[float, ...]) -> list[float]:
    """Those of the finite values in a sample of about 8000; zeros if there are none."""
    values = values.ravel()[:: max(values.size // 8000, 1) | 1]
    values = np.sort(values[np.isfinite(values)])
    if not len(values):
        return [0.0] * len(levels)
    return values[(np.array(levels) / 100 * (len(values) - 1)).astype(int)].tolist()


def middle_value(values: np.ndarray) -> float:
    """The median of at most about 20,000 of these finite values, or 0 if there are none."""
    values = values.ravel()[:: values.size // 10_000 | 1]
    half = values.size // 2
    return float(np.partition(values, half)[half]) if values.size else 0.0


def binned(image: np.ndarray, weights: np.ndarray, factor: int) -> tuple[np.ndarray, np.ndarray]:
    """Weighted means and summed weights of squares of pixels. Unseen squares hold zero."""

    def total(array: np.ndarray) -> np.ndarray:
        if any(n % factor for n in array.shape):
            array = np.pad(array, [(0, -n % factor) for n in array.shape])
        rows = array.reshape(-1, factor, array.shape[1]).sum(1)
        return sum((rows[:, i::factor] for i in range(1, factor)), rows[:, ::factor])

    summed = total(weights)
    return total(np.where(weights > 0, image, 0) * weights) / np.maximum(summed, 1e-30), summed


def local_mean(values: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    """The weighted mean under a Gaussian window; zero far from any weight."""
    return blurred(values * weights, width) / np.maximum(blurred(weights, width), 1e-12)
