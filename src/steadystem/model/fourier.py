"""An image's spectrum, as the questions about its noise and its contrast need it."""

import numpy as np
from scipy import fft

from steadystem.numerics.filters import local_mean


def middle(image: np.ndarray, side: int) -> np.ndarray:
    """At most ``side`` × ``side`` pixels from the middle of an image."""
    top, left = (max(length - side, 0) // 2 for length in image.shape)
    return image[top : top + side, left : left + side]


def filled(image: np.ndarray) -> np.ndarray:
    """The image with each NaN replaced by the mean of the pixels near it, or else of all."""
    known = np.isfinite(image)
    if known.all() or not known.any():
        return np.nan_to_num(image)
    level = image[known].mean()
    near = local_mean(np.where(known, image - level, 0), known.astype(image.dtype), 1.0)
    return np.where(known, image, near + level)


def standard_patch(image: np.ndarray, side: int = 512) -> np.ndarray:
    """The middle of the scanned area, without gaps, and with mean 0 and variance 1."""
    known = np.isfinite(image)
    if not known.any():
        return np.zeros(middle(image, side).shape)
    rows, columns = (np.flatnonzero(known.any(axis)) for axis in (1, 0))
    scanned = image[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    patch = filled(middle(scanned, side).astype(float))
    return (patch - patch.mean()) / (patch.std() or 1.0)


def tapered_spectrum(patch: np.ndarray) -> np.ndarray:
    """The Fourier transform under a Hann window. White noise has its variance as its power."""
    window = np.outer(*(np.hanning(side + 2)[1:-1] for side in patch.shape))
    return fft.fft2(patch * window) / np.linalg.norm(window)


def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each Fourier coefficient's cycles per pixel down and across, without their signs."""
    down, across = np.meshgrid(*(np.abs(fft.fftfreq(side)) for side in shape), indexing="ij")
    return down, across
