"""Whether an image is as it was scanned, or was smoothed, filtered, enlarged or simulated.

Each scan line has noise of its own, so a scan's spectrum ends in a floor that is level from line
to line. Whatever mixes the lines makes that floor fall.
"""

from enum import Enum, auto

import numpy as np
from scipy import fft, ndimage

from steadystem.model.finding import NOTE, Finding
from steadystem.model.fourier import frequencies, middle, standard_patch, tapered_spectrum

_SMALLEST = 48  # px; a smaller image has too few frequencies to tell
_FINE = 0.35  # cycles per pixel, beyond which columns have next to no power
# Correlation of the noise between lines. Scans have under 0.1, and frames that were aligned by
# interpolation about 0.25, which is worth no warning. A Gaussian blur of 0.6 px gives 0.45.
INDEPENDENT, _MIXED = 0.15, 0.4
# Of the image's variance. A floor under the first is no scan's: it would take millions of electrons
# a pixel. One under the second may be only rounding; the quietest real frame tried has 8e-4.
_QUIET = (1e-6, 2e-4)
_ONLY_PEAKS = 3000.0  # mean power at one radius over that of its lowest fifth; noise has 4.5
_FAINT_PEAKS = 10
# The power between the Bragg peaks over what the blurred noise accounts for. Disorder and jitter
# take it up to 50 in frames that were only blurred, and Wiener filters give over 1000.
_UNTRACEABLE = 300.0
_RHYTHM = 1000.0  # times the usual power; a blurred lattice along the axes reaches 500


class Processing(Enum):
    """What was done to an image."""

    NONE = auto()
    ENLARGED = auto()  # by interpolation
    SMOOTHED = auto()  # mildly, so that its noise still shows
    FILTERED = auto()  # so that its noise is gone, as by a Wiener filter
    NOISE_FREE = auto()  # it is nothing but Bragg peaks, as a simulated crystal is


FINDINGS = {
    Processing.ENLARGED: Finding(
        "The image was enlarged by interpolation. The error bars allow for that, but the scan "
        "lines can hardly be corrected. Fit the frames at their recorded size if you have them.",
        NOTE,
    ),
    Processing.SMOOTHED: Finding(
        "The image was smoothed or mildly filtered: neighbouring scan lines share their noise. The "
        "error bars allow for that, but the columns are wider and lower than they were recorded, "
        "and line jitter cannot be corrected. Fit the raw frames if you have them.",
        NOTE,
    ),
    Processing.FILTERED: Finding(
        "The image has no noise of its own, so it was filtered, unless it is simulated. A Fourier "
        "or Wiener filter fills vacancies and evens out displacements, and the error bars cannot "
        "show that. Fit the raw frames."
    ),
    Processing.NOISE_FREE: Finding(
        "The image has no noise, as if it were simulated. The error bars then show only how well "
        "the model fits.",
        NOTE,
    ),
}


def processing_of(image: np.ndarray) -> Processing:
    """What was done to an (H, W) image, which has NaN where it was not scanned.

    That something was done is reliable. The kinds shade into each other: a simulation with defects
    and no noise passes for smoothed, and a wide blur for a filter.
    """
    patch = standard_patch(image)
    if min(patch.shape) < _SMALLEST or not patch.any():
        return Processing.NONE
    power = np.abs(tapered_spectrum(patch)) ** 2
    down, across = frequencies(power.shape)
    floor = np.median(power[np.minimum(down, across) > _FINE])
    # Rounding to whole grey levels lays a floor of its own, a twelfth of a step squared.
    rounding = np.diff(np.unique(middle(patch, 64))).min(initial=1) ** 2 / 12
    is_quiet = floor < np.clip(2 * rounding, *_QUIET)
    if not is_quiet and min(correlation_between_rows(p) for p in (power, power.T)) < _MIXED:
        return Processing.NONE

    radii, radius = np.arange(0.03, 0.5, 0.02), np.hypot(down, across)
    rings = [power[np.abs(radius - r) < 0.011] for r in radii]
    means, lows = np.array([(ring.mean(), np.quantile(ring, 0.2) + 1e-30) for ring in rings]).T
    if np.median((means / lows)[means > 1e-7 * means.max()]) > _ONLY_PEAKS:
        # A filter keeps only what stood above the noise. A simulation's peaks fade out gradually.
        peaks = power == ndimage.maximum_filter(power, 5, mode="wrap")
        beyond = radius > radius[peaks & (power > 1e-3)].max(initial=0)
        faint = np.sum(peaks & beyond & (power > 1e-8))
        return Processing.NOISE_FREE if faint > _FAINT_PEAKS else Processing.FILTERED
    if min(_rhythm(patch), _rhythm(patch.T)) > _RHYTHM:
        return Processing.ENLARGED
    return Processing.SMOOTHED if _is_blurred_noise(radii, lows) else Processing.FILTERED


def correlation_between_lines(image: np.ndarray) -> float:
    """That of the noise in neighbouring scan lines, whichever way they run; 0 if it is slight."""
    power = np.abs(tapered_spectrum(standard_patch(image))) ** 2
    correlation = min(correlation_between_rows(p) for p in (power, power.T))
    return correlation if correlation > INDEPENDENT and min(power.shape) >= _SMALLEST else 0.0


def correlation_between_rows(power: np.ndarray) -> float:
    """That of the noise in neighbouring rows, from an image's power spectrum."""
    floor = np.median(power[:, np.abs(fft.fftfreq(power.shape[1])) > _FINE], axis=1)
    return float(floor @ np.cos(2 * np.pi * fft.fftfreq(len(floor))) / (floor.sum() or 1.0))


def _is_blurred_noise(radii: np.ndarray, floor: np.ndarray) -> bool:
    """Whether one Gaussian blur of white noise explains the floor at low and high frequencies."""
    high = (radii > 0.24) & (floor > 1e-11)  # under this lies what the window leaks
    if high.sum() < 3:
        return False
    blurred = np.polyval(np.polyfit(radii[high] ** 2, np.log(floor[high]), 1), radii**2)
    return bool(np.median((np.log(floor) - blurred)[radii < 0.12]) < np.log(_UNTRACEABLE))


def _rhythm(patch: np.ndarray) -> float:
    """How strongly the likeness of neighbouring columns of pixels repeats along the rows.

    After interpolation it depends on where they lie between the original pixels.
    """
    detail = np.diff(np.diff(patch, 2, axis=0), 2, axis=1)
    detail /= np.linalg.norm(detail, axis=0) + 1e-30
    likeness = np.sum(detail[:, 1:] * detail[:, :-1], axis=0)
    power = np.abs(fft.rfft((likeness - likeness.mean()) * np.hanning(len(likeness)))) ** 2
    usual = ndimage.median_filter(power, 41, mode="mirror") + 1e-30
    return float(np.max((power / usual)[fft.rfftfreq(len(likeness)) > 0.1]))
