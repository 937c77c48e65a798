"""Whether the atoms in an image are bright or dark.

Atoms are sharp and the gaps between them are not, so an image's skew has the sign of its atoms
once its fine detail counts as much as its coarse detail. The direct methods of crystallography
rest on the same fact, as Cochran's triplet relation.

The plain skew would not do. The six strongest reflections of a bright honeycomb, such as graphene,
make exactly the image of a hexagonal lattice of dark spots. Only finer reflections tell the two
apart, so atoms are taken as dark only if those say so too.
"""

from dataclasses import replace
from enum import Enum, auto

import numpy as np
from scipy import fft, ndimage

from steadystem.model.finding import NOTE, Finding
from steadystem.model.fourier import frequencies, standard_patch, tapered_spectrum
from steadystem.model.frames import Frames
from steadystem.model.settings import Settings

_ABOVE_NOISE, _WELL_ABOVE_NOISE = 2.5, 10.0  # times its power: to count at all, and in full
_FAINTEST = 0.01  # of the strongest reflection's power; fainter ones are not raised to its level
_ONE_RING = 1.35  # the largest ratio of frequencies within it; a square lattice's next is at 1.41
# Skews. Real images of crystals have 0.2 to 1.3, and none of 150 simulated ones had a tenth with
# the wrong sign in both the whole and the finer reflections.
_CLEAR, _SLIGHT = 0.12, 0.05
_MOST_FRAMES = 6


class Contrast(Enum):
    """What an image shows."""

    BRIGHT = auto()
    DARK = auto()
    PERHAPS_DARK = auto()  # faint dark spots, or ones that may be the holes of a honeycomb
    UNCLEAR = auto()


_FOUND_DARK = Finding(
    "The atoms are darker than their surroundings, so they were fitted as dark atoms. If they are "
    "not, turn off Dark atoms.",
    NOTE,
)
_PERHAPS_DARK = Finding(
    "The image shows dark spots, but not clearly enough to tell atoms from the holes of a "
    "honeycomb. The atoms were taken as bright. If this is bright field, turn on Dark atoms.",
    remedy="invert",
)
_NOT_BRIGHT = Finding(
    "The image shows dark spots rather than bright ones. Unless they are vacancies, the fit has "
    "taken the gaps between the columns for atoms: turn on Dark atoms.",
    remedy="invert",
)
_NOT_DARK = Finding(
    "The image shows bright spots rather than dark ones, so the fit may have taken the gaps "
    "between the columns for atoms: turn off Dark atoms.",
    remedy="invert",
)
# By the setting ``invert``, and by what the frames show.
_FINDINGS = {
    (None, Contrast.DARK): _FOUND_DARK,
    (None, Contrast.PERHAPS_DARK): _PERHAPS_DARK,
    (False, Contrast.PERHAPS_DARK): replace(_PERHAPS_DARK, level=NOTE),
    (False, Contrast.DARK): _NOT_BRIGHT,
    (True, Contrast.BRIGHT): _NOT_DARK,
}


def with_contrast(frames: Frames, settings: Settings) -> tuple[Settings, list[Finding]]:
    """The settings with ``invert`` decided, and what the user should know about that choice."""
    if not settings.has_atoms:
        return replace(settings, invert=bool(settings.invert)), []
    chosen = frames.used[:: -(-len(frames) // _MOST_FRAMES)]
    shown = contrast_of(*(frames[k] for k in chosen))
    finding = _FINDINGS.get((settings.invert, shown))
    if settings.invert is None:
        settings = replace(settings, invert=shown is Contrast.DARK)
    return settings, [finding] if finding else []


def contrast_of(*images: np.ndarray) -> Contrast:
    """What an (H, W) image shows, or several of one specimen, which need not be aligned."""
    whole, first_ring = _skews(images)
    finer = whole - first_ring
    if whole < -_SLIGHT and finer < _CLEAR:
        return Contrast.DARK if max(whole, finer) < -_CLEAR else Contrast.PERHAPS_DARK
    return Contrast.BRIGHT if max(whole, finer) > _CLEAR and finer > -_CLEAR else Contrast.UNCLEAR


def _skews(images: tuple[np.ndarray, ...]) -> tuple[float, float]:
    """The skew of the sharpened images, and the part of it that their strongest ring makes."""
    patches = [standard_patch(image, 384) for image in images]
    height, width = np.min([patch.shape for patch in patches], axis=0)
    spectra = np.array(
        [tapered_spectrum(patch[:height, :width]) for patch in patches], np.complex64
    )
    power = ndimage.uniform_filter(np.mean(np.abs(spectra) ** 2, axis=0), 3, mode="wrap")
    radius = np.hypot(*frequencies(power.shape))
    gains = _sharpening(power, radius)
    if not gains.any():
        return 0.0, 0.0
    strongest = radius.flat[np.argmax((gains > 0) * power * radius)]
    in_ring = (radius > strongest / _ONE_RING) & (radius < strongest * _ONE_RING)
    whole, ring = (fft.ifft2(spectra * np.float32(g)).real for g in (gains, gains * in_ring))
    # Each area has one vote, so that a pore or a speck of dirt cannot outweigh the lattice.
    area = (1, max(height // 6, 1), max(width // 6, 1))
    variance = ndimage.uniform_filter(whole**2, area) + 0.1 * np.mean(whole**2)
    weights = 1 / (variance * np.sqrt(variance)) / np.sum(whole**2 / variance)
    return float(np.sum(weights * whole * whole**2)), float(np.sum(weights * ring * ring**2))


def _sharpening(power: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Gains that bring the strongest reflections of every radius to one amplitude.

    What lies between the reflections is weakened. It holds the vacancies, which are dark spots.
    """
    side = min(power.shape)
    fine = (radius > 0.2) & (radius < 0.4)  # cycles per pixel, where most is noise
    noise = np.median(power[fine]) if fine.any() else np.inf
    counts = (radius > 3 / side) & (radius < 0.4) & (power > _ABOVE_NOISE * noise)
    if not counts.any():
        return np.zeros_like(power)
    rings = (radius * side).astype(int)
    tops = np.zeros(rings.max() + 1)
    np.maximum.at(tops, rings[counts], power[counts])
    beyond = np.maximum.accumulate(tops[::-1])[::-1]  # the most at this radius or further out
    peaks = ndimage.maximum_filter(power, 3, mode="wrap")[counts]
    envelope = np.maximum(beyond[rings[counts] - 1], peaks)
    floor = _WELL_ABOVE_NOISE * noise + _FAINTEST * beyond[0]
    gains = np.zeros_like(power)
    gains[counts] = peaks / envelope / np.sqrt(envelope + floor)
    return gains
