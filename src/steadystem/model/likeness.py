"""Whether images are further scans by one detector, judged by their content alone."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from steadystem.model.blanks import without_blanks
from steadystem.model.fourier import frequencies, middle, tapered_spectrum
from steadystem.numerics.filters import middle_value, percentiles

_SAMPLE_SIDE = 256  # px from the middle of a frame: enough for its statistics
_GRAIN_SIDE = 64  # px; chance correlations of the noise in such a patch are about 0.03
_BIN = 3  # px; averages the noise down, and still resolves columns 5 px apart
# The correlation of an image's noise with the total of the others'. A sum has 1, and one of its
# frames at most 0.4. A copied frame among three has 0.71.
_MADE_OF_OTHERS = 0.85
# Agreement of the noise's phases. Chance gives 0.03, and a running mean of two frames 0.4.
_SHARED, _LEAST_GRAIN = 0.28, 40**2  # and the pixels from which that holds
_CLEANER = 0.7  # times the others' noise for its contrast: what averaging two frames gives
_SAME_NOISE = 1.3  # the largest ratio between the noise of scans at one dose


@dataclass(frozen=True, eq=False)
class Traits:
    """What an image looks like, wherever its columns are.

    Attributes
    ----------
    level, spread : the mean and standard deviation of its pixels
    noise : the part of the spread that changes from pixel to pixel
    skew : positive for bright spots on a dark ground, and negative for dark ones
    grain : the noise in a patch at its middle, scaled to a norm of 1
    """

    level: float
    spread: float
    noise: float
    skew: float
    grain: np.ndarray

    @property
    def noisiness(self) -> float:
        """The noise over the contrast."""
        contrast = np.sqrt(max(self.spread**2 - self.noise**2, 0))
        return self.noise / contrast if contrast else np.inf


def traits_of(image: np.ndarray) -> Traits:
    """The traits of an (H, W) image as it comes from a file."""
    image = np.array(image, float)
    image[np.isinf(image)] = np.nan
    return traits_of_scan(without_blanks(image))


def traits_of_scan(scan: np.ndarray) -> Traits:
    """The traits of an image that has NaN in place of all that was not scanned."""
    sample = np.array(middle(scan, _SAMPLE_SIDE), float)
    known = np.isfinite(sample)
    if min(sample.shape) < _BIN or not known.any():
        return Traits(0.0, 0.0, 0.0, 0.0, np.zeros(0, np.float32))
    sample[~known] = np.nan
    low, high = percentiles(sample, (0.1, 99.9))
    sample = np.clip(sample, low, high)  # hot pixels
    level, spread = float(sample[known].mean()), float(sample[known].std())
    sample = (sample - level) / (spread or 1.0)
    # Second differences along both axes leave little of columns, and nothing of a line's offset.
    fine = np.diff(np.diff(sample, 2, axis=0), 2, axis=1) / 6
    noise = spread * _rms(fine)
    grain = np.nan_to_num(middle(fine, _GRAIN_SIDE))
    rows, columns = np.array(sample.shape) // _BIN
    binned = sample[: rows * _BIN, : columns * _BIN].reshape(rows, _BIN, columns, _BIN).mean((1, 3))
    skew = np.nansum((binned / (_rms(binned) or 1.0)) ** 3) / binned.size
    return Traits(level, spread, noise, float(skew), _unit(grain).astype(np.float32))


def are_unlike(one: Traits, other: Traits) -> bool:
    """Whether two images differ as detectors do, and more than a fading beam makes scans differ."""
    spreads = sorted((one.spread, other.spread))
    gap = abs(one.level - other.level)
    return (
        (one.skew * other.skew < 0 and abs(one.skew - other.skew) > 0.8)
        or spreads[1] > 2 * spreads[0]
        or gap > max(2 * spreads[1], 0.25 * max(abs(one.level), abs(other.level)))
    )


def all_unlike(images: Iterable[Traits]) -> bool:
    """Whether each image could be another detector's. None of them may be blank."""
    pairs = combinations(images, 2)
    return all(one.spread and other.spread and are_unlike(one, other) for one, other in pairs)


def share_noise(one: Traits, other: Traits) -> bool:
    """Whether two images show one scan, perhaps with another contrast or with annotations."""
    is_same_size = one.grain.shape == other.grain.shape
    return is_same_size and abs(float(np.vdot(one.grain, other.grain))) > 0.3


def repeats_among(images: Sequence[Traits]) -> list[int]:
    """Which of these images of one size hold the noise of an earlier one.

    Copies do, and running sums. Only the phases of the finest detail are compared, so that a sharp
    lattice or a detector's fixed pattern, which have few frequencies, cannot pass for shared noise.
    """
    if len({image.grain.shape for image in images}) > 1 or images[0].grain.size < _LEAST_GRAIN:
        return []
    fine = np.maximum(*frequencies(images[0].grain.shape)) > 0.25
    spectra = (tapered_spectrum(image.grain)[fine] for image in images)
    phases = np.array([(s / (np.abs(s) + 1e-30)).astype(np.complex64) for s in spectra])
    vectors = phases.view(np.float32)
    shared = np.tril(vectors @ vectors.T, -1) / fine.sum()
    return np.flatnonzero(shared.max(1) > _SHARED).tolist()


def sums_among(images: Sequence[Traits]) -> list[int]:
    """Which of these images of one size are sums or averages of scans, and not scans.

    A plain sum has the others' noise in it. After alignment that is hard to see, but the image is
    then far cleaner than they are.
    """
    if len(images) < 3 or len({image.grain.shape for image in images}) > 1:
        return []
    total = np.sum([image.grain for image in images], axis=0)
    shared = np.array([np.vdot(image.grain, _unit(total - image.grain)) for image in images])
    noisiness = np.array([image.noisiness for image in images])
    noise = np.array([image.noise for image in images])
    is_plain = (shared > _MADE_OF_OTHERS) & (shared > 1.5 * np.median(shared))
    # Beam damage also takes contrast away, but leaves the noise as it was.
    usual = np.median(noise)
    is_other_dose = (noise > _SAME_NOISE * usual) | (_SAME_NOISE * noise < usual)
    cleanest_scans = np.quantile(noisiness, 0.3, method="higher")  # sums are the few
    is_cleaner = np.isfinite(cleanest_scans) & (noisiness < _CLEANER * cleanest_scans)
    return np.flatnonzero(is_plain | (is_other_dose & is_cleaner)).tolist()


def structure(frame: np.ndarray) -> float:
    """How alike neighbouring pixels are, in standard deviations of pure noise.

    It comes from diagonal neighbours, which share no scan line, and from signs, which hot pixels
    cannot sway. It is NaN where there is too little to tell.
    """
    step = max(frame.size >> 16, 1)
    here, there = frame[:-1:step, :-1], frame[1::step, 1:]
    known = np.isfinite(here + there)
    if not known.any():
        return np.nan
    middle = middle_value(here[known])
    here, there = np.sign(here[known] - middle), np.sign(there[known] - middle)
    spread = here.std() * there.std()
    covariance = np.mean(here * there) - here.mean() * there.mean()
    return float(covariance / spread * np.sqrt(here.size)) if spread else np.nan


def _rms(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else 0.0


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1.0)
