"""Whether frames moved as the fitted ones did, as another detector's record of those scans must.

With the right motion taken out, two frames agree at least as well as they do after the best plain
shift. Frames of another series agree less, since they keep their own motion and gain the fit's.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import fft, ndimage

from steadystem.model.motion import Motion
from steadystem.model.resampling import accumulate, average
from steadystem.numerics.parallel import Workers

_FRAMES = 4  # spread over the series
_BAND = (1.0, 6.0)  # px: the detail between these two blurs is compared
_SIGNIFICANT = 6.0  # standard deviations; the best of all shifts gains about four by chance
_LOSS = 0.05  # of the covariance; in simulations the same scans gain, and others lose 10 % or more


def moved_otherwise(frame: Callable[[int], np.ndarray], motion: Motion) -> bool:
    """Whether ``frame(k)`` clearly has another motion. Frames of mere noise cannot tell."""
    places = np.unique(np.linspace(0, len(motion.used) - 1, _FRAMES).round().astype(int))
    shifts = np.broadcast_to(motion.knots.mean(1, keepdims=True), motion.knots.shape)
    details = []
    for k in motion.used[places] if len(places) > 1 else ():
        pixels = np.ascontiguousarray(frame(k)[motion.window(k)], np.float32)
        if not (pixels > np.nanmin(pixels, initial=np.inf)).any():
            continue  # a blank frame would show only the rounding errors
        details.append([_detail(pixels, k, m) for m in (motion, replace(motion, knots=shifts))])
    pairs = [_compared(*one, *other) for one, other in combinations(details, 2)]
    corrected, shifted, spread = np.reshape(pairs, (-1, 3)).sum(0)
    return bool(shifted - corrected > max(_LOSS * shifted, _SIGNIFICANT * spread))


def _detail(pixels: np.ndarray, frame: int, motion: Motion) -> np.ndarray:
    """A frame on the sample, without its background and finest noise; NaN where it saw nothing."""
    sums = accumulate(
        lambda _: pixels, np.array([frame]), motion, (0, 0), motion.image_shape, Workers(1)
    )
    image = average(*sums)
    seen = np.isfinite(image)
    fine, coarse = (
        ndimage.gaussian_filter(np.where(seen, image, 0.0), width, output=float)
        / np.maximum(ndimage.gaussian_filter(seen * 1.0, width), 1e-9)
        for width in _BAND
    )
    return np.where(seen, fine - coarse, np.nan)


def _compared(*images: np.ndarray) -> tuple[float, float, float]:
    """Two frames' covariance when corrected and at their best shift, and its spread by chance.

    The images are one frame, corrected and only shifted, and then the other likewise.
    """
    unseen = np.isnan(sum(images))
    one, one_shifted, other, other_shifted = (np.where(unseen, 0, image) for image in images)
    cross = fft.rfft2(one_shifted) * fft.rfft2(other_shifted).conj()
    covariances = fft.irfft2(cross, one.shape)
    # The noise is what the frames do not share. The blur makes 4πσ² of its pixels count as one.
    shift = np.unravel_index(covariances.argmax(), one.shape)
    noise = (one_shifted - np.roll(other_shifted, shift, (0, 1))) / np.sqrt(2)
    area = np.pi * _BAND[0] ** 2
    spread = np.sqrt(np.sum(noise**2) * np.sum(one_shifted**2) * 4 * area / one.size)
    # Among few counts, chance comes in larger steps: one count that falls on another.
    spread = max(spread, np.max(noise**2) * area)
    return np.sum(one * other), covariances.max(), spread
