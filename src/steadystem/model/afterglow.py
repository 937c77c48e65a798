"""The detector's afterglow: part of each pixel's signal is recorded in the pixels after it.

It gives every column a tail in the direction of the scan, and it correlates the noise along the
lines. The noise says how long it lasts, whatever the specimen. But noise cannot say which way it
points, nor tell it from a symmetric blur. So the filter that makes the noise white is tried in both
directions, and is used only if it takes the columns' tails away. The pixels are then independent
again, as the fit's likelihood assumes.
"""

import math
from dataclasses import dataclass, replace
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np
from scipy import fft, ndimage
from scipy.optimize import minimize

from steadystem.model.blanks import without_blanks
from steadystem.model.fourier import filled, standard_patch, tapered_spectrum
from steadystem.model.processing import INDEPENDENT, correlation_between_rows
from steadystem.model.series import Series
from steadystem.model.spikes import mask_spikes

_FRAMES, _SIDE = 4, 384  # of a series, and px of each: these measure a decay of 3 px to 5 %
_SEGMENT = 128  # px of a line, along which its jitter is taken as constant
_SHORTEST = 48  # px; a smaller frame has too few columns to show their tails
_LEAST_DELAY = 0.55  # px; the fit's column shapes absorb a shorter one
_TAILED = 0.1  # skew of the slopes; a decay of 1 px gives this to columns of σ 2.3 px
_TAILS_LEFT = 0.5  # the share of that skew which undoing a true afterglow may leave
_SHORTER = 0.75  # strong jitter at a high dose makes the afterglow seem up to a third longer
# The spectrum's scatter about its model. Afterglow leaves under 0.15 even in one frame of 100 px,
# and a lattice so fine that it passes for noise leaves more.
_MISFIT = 0.18
_DETAIL = 1.5  # px; slopes are taken at this scale, which keeps most noise out of them

_found: WeakKeyDictionary[Series, Afterglow | None] = WeakKeyDictionary()


@dataclass(frozen=True)
class Afterglow:
    """A detector that records a share of its signal at once, and the rest with an exponential tail.

    Along a line, the recorded y and the true x obey y[i] - a y[i-1] ∝ x[i] - b x[i-1].

    Attributes
    ----------
    decay : a, the factor by which the tail falls from one pixel to the next
    prompt : b, which is 0 if all the signal decays alike, and a if there is no tail
    axis : 1 if the scan lines are the rows, and 0 if they are the columns
    direction : 1 if the beam moves to higher indices, and -1 if the image was flipped
    """

    decay: float = 0.0
    prompt: float = 0.0
    axis: int = 1
    direction: int = 1

    @property
    def delay(self) -> float:
        """The pixels by which the signal is late on average."""
        return self.decay / (1 - self.decay) - self.prompt / (1 - self.prompt)

    @property
    def length(self) -> float:
        """The pixels after which the tail has fallen to 1/e."""
        return -1 / math.log(max(self.decay, 1e-9))

    def power(self, angles: np.ndarray) -> np.ndarray:
        """What it multiplies the power by, up to a constant, at these radians per pixel."""
        b, a = (1 + c**2 - 2 * c * np.cos(angles) for c in (self.prompt, self.decay))
        return b / a

    def undone(self, frame: np.ndarray) -> np.ndarray:
        """The frame that a prompt detector would have recorded.

        A pixel is NaN if the one before it is unknown, as at the start of each line.
        """
        lines = np.moveaxis(frame, self.axis, 1)[:, :: self.direction]
        whole, scale = filled(lines), (1 - self.prompt) / (1 - self.decay)
        start = whole[:, :1]
        # This is `scipy.signal.lfilter`, which would take longer to import than a small fit to run.
        steps = np.array((whole - start).T, float, order="C")
        steps[1:] -= self.decay * steps[:-1]
        if self.prompt:
            for pixel in range(1, len(steps)):
                steps[pixel] += self.prompt * steps[pixel - 1]
        prompt = scale * steps.T + start
        prompt[np.isnan(np.diff(lines, prepend=np.nan))] = np.nan
        prompt = np.moveaxis(prompt[:, :: self.direction], 1, self.axis)
        return np.ascontiguousarray(prompt, frame.dtype)


def afterglow_of(series: Series) -> Afterglow | None:
    """A series' afterglow, if it has one that matters.

    It depends on no setting, so that every picture of a series is treated as its fit was.
    """
    if series not in _found:
        count = series.shape[0]
        patches = []
        for number in np.unique((np.arange(_FRAMES) + 0.5) * count // _FRAMES).astype(int):
            frame = without_blanks(series.frame(number))
            mask_spikes(frame)
            patches.append(standard_patch(frame, _SIDE))
        patches = [patch for patch in patches if min(patch.shape) >= _SHORTEST and patch.any()]
        _found[series] = _measure(patches) if patches and series.path is None else None
    return _found[series]


def _measure(patches: list[np.ndarray]) -> Afterglow | None:
    for axis in (1, 0):
        images = [patch if axis else patch.T for patch in patches]
        tails = abs(_tails(images))
        if tails < _TAILED:
            continue
        if correlation_between_rows(np.abs(tapered_spectrum(images[0])) ** 2) > INDEPENDENT:
            continue
        found = _whitening(images)
        if found is None:
            continue
        for shorter, direction in product((1, _SHORTER), (1, -1)):
            trial = replace(found, decay=found.decay ** (1 / shorter), direction=direction)
            if abs(_tails([trial.undone(image) for image in images])) < _TAILS_LEFT * tails:
                return replace(trial, axis=axis)
    return None


def _tails(images: list[np.ndarray]) -> float:
    """The skew of the slopes along the rows, which is zero if columns fall as fast as they rise."""
    slopes = np.concatenate(
        [ndimage.gaussian_filter(i[:, 1:-1], _DETAIL, (0, 1))[4:-4, 6:-6].ravel() for i in images]
    )
    return float(np.mean(slopes * slopes**2) / max(np.mean(slopes**2), 1e-30) ** 1.5)


def _whitening(images: list[np.ndarray]) -> Afterglow | None:
    """The afterglow that explains the noise's spectrum along the rows, by Whittle's likelihood.

    Noise is easier to tell from columns that have no tails, so each round starts by undoing what
    the last one found.
    """
    found, length = Afterglow(), min(_SEGMENT, *(image.shape[1] - 1 for image in images))
    angles = 2 * np.pi * fft.rfftfreq(length)[1:]

    def surprise(values: np.ndarray, power: np.ndarray) -> float:
        expected = Afterglow(*values).power(angles)
        return math.log(np.mean(power / expected) + 1e-300) + float(np.mean(np.log(expected)))

    for _ in range(3):
        spectra = [_noise_spectrum(found.undone(image)[:, 1:], length) for image in images]
        power = np.mean(spectra, axis=0)[1:] * found.power(angles)
        best = minimize(surprise, (0.3, 0), (power,), bounds=[(0, 0.95), (-0.6, 0.9)])
        found = Afterglow(*best.x.tolist())
        if found.delay < _LEAST_DELAY / 2:
            return None
    misfit = np.std(np.log(power / found.power(angles)))
    return found if found.delay > _LEAST_DELAY and misfit < _MISFIT else None


def _noise_spectrum(image: np.ndarray, length: int) -> np.ndarray:
    """The power of the noise in segments of the rows, from the differences of pairs of rows.

    Two rows also differ by the specimen and by their jitter. So the places where the image is
    steep count for little, and what a shift of the rows explains is taken out. White noise is
    treated alike, and the power is given relative to what is left of that.
    """
    image = image[: len(image) // 2 * 2, : image.shape[1] // length * length]
    differences, sums = (image[::2] - image[1::2])[1:-1], image[::2] + image[1::2]

    def along(rows: np.ndarray, order: int = 0) -> np.ndarray:
        return ndimage.gaussian_filter1d(rows, _DETAIL, order=order, mode="nearest")

    level, down, bend = sums[1:-1], (sums[2:] - sums[:-2]) / 2, np.diff(sums, 2, axis=0) / 2
    slopes = [2 * along(level, 1), 4 * along(level, 2), along(down), along(bend)]
    noise = np.mean(np.diff(differences, 4) ** 2) / 70 + 1e-30
    weights = 1 / (1 + along(np.square(slopes).sum(0)) / (2 * noise))
    white = np.random.default_rng(0).normal(size=(3, *level.shape))
    basis, values = (
        (np.stack(parts, -1) * weights[..., None]).reshape(-1, length, len(parts))
        for parts in (
            [np.ones_like(level), along(level), along(down, 1), *slopes],
            [differences, *white],
        )
    )
    basis = np.linalg.qr(basis)[0]
    values -= basis @ (basis.swapaxes(1, 2) @ values)
    power = np.mean(np.abs(fft.rfft(values, axis=1)) ** 2, axis=0)
    return power[:, 0] / power[:, 1:].mean(1)
