"""Frames that a finished fit has laid a lattice vector away, as any detector's landmarks show.

Each corrected frame, less what repeats with the lattice, is compared with the frames before it. It
has hopped if it agrees with them far better one lattice vector away, in any detector, and no
detector says otherwise. One spot of a column's size never decides that, since an atom can hop too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy  # its signal module is slow to import, and loads when it is first used
from scipy import fft, ndimage

from steadystem.align.pictures import autocorrelation, in_cells, peak_fractions, without_background
from steadystem.model.frames import Frames
from steadystem.model.motion import Motion
from steadystem.model.resampling import accumulate, average
from steadystem.model.scan import pixel_grid
from steadystem.numerics.filters import blurred, highest
from steadystem.numerics.parallel import Workers

_REPEATING = 0.8  # of the autocorrelation's height: lower peaks join unlike sublattices
_NEIGHBOURS = 20  # lattice translations over which an image's repeating part is averaged
_BLURS = (0.7, 2.5)  # widths: for landmarks like a column, and like a patch of dirt
_HOPPED, _STAYED = 5.0, 3.5  # standard deviations of the evidence
_AS_GOOD = 0.8  # of the best gain: of such translations the shortest is taken
_SPOT = 3.0  # widths
_MEMORY = 0.7  # per frame: the reference averages about three, and follows change


def find_hops(
    detectors: Sequence[Frames], motion: Motion, sample: np.ndarray, width: float, workers: Workers
) -> np.ndarray:
    """(K, 2) by how much each frame must move on the sample; mostly zeros.

    ``sample`` is the fit's model image, with NaN out of view, and has columns of this ``width``.
    """
    hops, factor = np.zeros((len(motion.knots), 2)), max(int(width / 1.2), 1)
    width, used = width / factor, motion.used
    vectors = _translations(in_cells(sample, factor), width)
    if len(used) < 2 or len(vectors) <= _NEIGHBOURS / 4:
        return hops

    def landmarks(frame: int) -> list[np.ndarray]:
        moved = with_hops(motion, hops)
        images = [in_cells(_on_sample(each, frame, moved, workers), factor) for each in detectors]
        return [image - _repeating(image, vectors[1 : _NEIGHBOURS + 1]) for image in images]

    sums = weights = np.zeros(1)
    for frame in used:
        workers.check()
        own = landmarks(frame)
        if frame != used[0]:
            earlier = list(sums / np.where(weights > 0, weights, np.nan))
            if (hop := _hop(earlier, own, vectors, width)).any():
                hops[frame:] += factor * hop
                own = landmarks(frame)
        sums, weights = _MEMORY * sums + np.nan_to_num(own), _MEMORY * weights + np.isfinite(own)
    return hops


def with_hops(motion: Motion, hops: np.ndarray) -> Motion:
    """The motion with each frame moved by its row of the (K, 2) ``hops``."""
    shifts = np.einsum("ki,kij->kj", hops, motion.poses[..., :2])[:, None]
    states = None if motion.states is None else motion.states.copy()
    if states is not None:
        states[:, :-1] += shifts
    return replace(motion, knots=(motion.knots + shifts).astype(np.float32), states=states)


def _on_sample(frames: Frames, frame: int, motion: Motion, workers: Workers) -> np.ndarray:
    """A corrected frame without its rows' and columns' levels, which belong to the detector."""
    window = np.ma.masked_invalid(frames.window(frame, motion))
    for axis in range(2):
        window = window - window.mean(axis, keepdims=True)
    pixels = np.ascontiguousarray(window.filled(np.nan), np.float32)
    numbers = np.array([frame])
    return average(*accumulate(lambda _: pixels, numbers, motion, (0, 0), motion.shape, workers))


def _translations(sample: np.ndarray, width: float) -> np.ndarray:
    """(N, 2) the shifts that carry the crystal onto itself, from zero to half of its size."""
    correlation = autocorrelation(without_background(sample, width)).astype(np.float32)
    middle, tops = np.array(sample.shape) - 1, correlation == highest(correlation, round(width))
    places = np.argwhere(tops & (correlation > _REPEATING * correlation[*middle]))
    places = places[np.all(np.abs(places - middle) < middle / 2, axis=1)]
    vectors = places - middle + peak_fractions(correlation, places)
    return vectors[np.argsort(np.hypot(*vectors.T))]


def _shifted(image: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """image(x + shift), with NaN where that is unknown."""
    return ndimage.shift(image, -shift, order=1, cval=np.nan)


def _repeating(image: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    copies = np.array([_shifted(image, vector) for vector in vectors])
    counts = np.isfinite(copies).sum(0)
    return np.nansum(copies, axis=0) / np.where(counts > 2, counts, np.nan)


def _hop(
    earlier: list[np.ndarray], own: list[np.ndarray], vectors: np.ndarray, width: float
) -> np.ndarray:
    """The translation that the landmarks of a frame call for, which may be zero."""
    best, strongest = np.zeros(2), _HOPPED
    for reference, image in zip(earlier, own, strict=True):
        for blur in np.multiply(_BLURS, width):
            vector = _likeliest(_smooth(reference, blur), _smooth(image, blur), vectors)
            if not vector.any() or _evidence(reference, image, vector, blur) < strongest:
                continue
            spot = _spot(reference, image, vector, width)
            rest = np.where(spot, np.nan, image)
            against = min(
                _evidence(before, np.where(spot, np.nan, now), vector, each * width)
                for before, now in zip(earlier, own, strict=True)
                for each in _BLURS
            )
            evidence = _evidence(reference, rest, vector, blur)
            if evidence > strongest and against > -_STAYED:
                best, strongest = vector, evidence
    return best


def _smooth(image: np.ndarray, blur: float) -> np.ndarray:
    seen = np.isfinite(image)
    return blurred(np.where(seen, image, 0), blur) * seen


def _likeliest(reference: np.ndarray, image: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    correlation = scipy.signal.correlate(reference, image, method="fft")
    gains = ndimage.map_coordinates(correlation, (vectors + image.shape - 1).T, order=1)
    gains -= gains[0]
    return vectors[best] if (best := np.argmax(gains >= _AS_GOOD * gains.max())) else np.zeros(2)


def _spot(reference: np.ndarray, image: np.ndarray, vector: np.ndarray, width: float) -> np.ndarray:
    """Where the image would change if the atom that speaks most for this translation had hopped."""
    agreement = _smooth(_shifted(reference, vector), width) * _smooth(image, width)
    offsets = pixel_grid(image.shape) - np.unravel_index(agreement.argmax(), image.shape)
    return np.linalg.norm([offsets, offsets - vector], axis=-1).min(0) < _SPOT * width


def _evidence(reference: np.ndarray, image: np.ndarray, vector: np.ndarray, blur: float) -> float:
    """By how many standard deviations the image fits better at this translation than at none.

    The noise is what is left at the better of the two, with its own spectrum.
    """
    moved = _shifted(reference, vector)
    unseen = np.isnan(reference + moved + image)
    here, there = (_smooth(np.where(unseen, np.nan, image - r), blur) for r in (reference, moved))
    noise = min(here, there, key=lambda residual: np.sum(residual**2))
    variance = np.sum(np.abs(fft.fft2(noise) * fft.fft2(here - there)) ** 2) / image.size
    variance /= max(np.sum(~unseen), 1)
    return float(np.sum(here**2 - there**2) / (2 * np.sqrt(variance) + 1e-30))
