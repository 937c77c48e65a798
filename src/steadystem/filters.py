"""Image filters for the inner loops. They are vectorised, and several times as fast as SciPy's."""

import numpy as np
from numba import njit

_kernel = njit(cache=True, nogil=True, fastmath={"contract"})
_u = np.uint64  # an index that cannot be negative lets a loop be vectorised


def gaussian(width: float, reach: float = 3.0) -> np.ndarray:
    """The taps of a Gaussian with sum one, out to ``reach`` widths."""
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
    return _correlated(np.ascontiguousarray(image, dtype), down.astype(dtype), across.astype(dtype))


@_kernel
def _correlated(image: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    height, width = image.shape
    above, left = len(down) // 2, len(across) // 2
    out, line = np.zeros_like(image), np.empty(width + 2 * left, image.dtype)
    for row in range(height):
        line[:] = 0
        for i in range(max(above - row, 0), min(len(down), height + above - row)):
            tap, source = down[i], _u(row + i - above)
            for x in range(width):
                line[_u(left + x)] += tap * image[source, _u(x)]
        for j in range(len(across)):
            tap = across[j]
            for x in range(width):
                out[_u(row), _u(x)] += tap * line[_u(j + x)]
    return out


def highest(image: np.ndarray, radius: int) -> np.ndarray:
    """The greatest value within ``radius`` rows and columns of each pixel, in single precision."""
    return _highest(np.ascontiguousarray(image, np.float32), radius)


@_kernel
def _highest(image: np.ndarray, radius: int) -> np.ndarray:
    height, width = image.shape
    out, line = image.copy(), np.empty(width + 2 * radius, np.float32)
    for row in range(height):
        line[:] = -np.inf
        for source in range(max(row - radius, 0), min(row + radius + 1, height)):
            for x in range(width):
                old, new = line[_u(radius + x)], image[_u(source), _u(x)]
                line[_u(radius + x)] = new if new > old else old
        for j in range(2 * radius + 1):
            for x in range(width):
                old, new = out[_u(row), _u(x)], line[_u(j + x)]
                out[_u(row), _u(x)] = new if new > old else old
    return out


def middle_value(values: np.ndarray) -> float:
    """The upper median of finite values, or 0 of none. `np.median` looks for NaN, and is slower."""
    half = values.size // 2
    return float(np.partition(values, half, axis=None)[half]) if values.size else 0.0
