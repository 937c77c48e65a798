"""Lone pixels that neither a column nor noise explains: X-ray hits, and hot or dead pixels.

A pixel's step is its difference from the median of its eight neighbours. A spike has a far larger
step than the other pixels whose neighbours are as bright.
"""

import numpy as np

from steadystem.model.likeness import structure

_SAMPLE, _BANDS = 4000, 4  # pixels from which the limits are set, and bands of their brightness
# The limit is this many times the step that only 0.3 % of the other pixels exceed. For normal
# noise that is nine standard deviations.
_BEYOND, _USUAL = 3.0, 0.997
# Where this share of the pixels are spikes there are smaller ones too, and a lower limit holds.
COMMON, _WHERE_COMMON = 1e-3, 0.6
_LEAST = 0.25  # of the frame's contrast; a smaller spike does no harm, and may be an electron
_PICTURE = 4.0  # standard deviations of `structure`
_ROUNDS = 4  # spikes that touch hide each other, until the outer ones are masked
_AROUND = np.array([(i, j) for i in range(3) for j in range(3) if (i, j) != (1, 1)]).T


def mask_spikes(frame: np.ndarray) -> int:
    """Set a frame's spikes to NaN, and count them. They may be up to about 5 % of its pixels."""
    if min(frame.shape) < 3:
        return 0
    padded = np.pad(frame, 1, mode="reflect")
    sample = np.arange(0, frame.size, max(frame.size // _SAMPLE, 1) | 1)
    levels = _median(_neighbours(padded, sample))
    steps = np.abs(frame.flat[sample] - levels)
    if not np.any(steps > 0):
        return 0
    typical = np.nanmedian(levels)
    brightness, limits = _limits(frame, levels[steps > 0], steps[steps > 0])

    count, share = 0, 1.0
    for _ in range(_ROUNDS):
        rises = np.abs(np.diff(padded[:, 1:-1], axis=0))
        is_calm = np.maximum(rises[1:], rises[:-1]) < 0.7 * share * limits.min()
        suspects = np.flatnonzero(~is_calm & np.isfinite(frame))
        around, values = _neighbours(padded, suspects), frame.flat[suspects]
        levels = _median(around)
        steps = np.abs(values - levels)
        is_far = steps > share * np.interp(levels, brightness, limits)
        # A column lifts its neighbours too, and a torn line goes on to both sides.
        pairs = np.abs(values[:, None] - (around + around[:, ::-1]) / 2)
        is_alone = (steps > 2 * np.abs(levels - typical)) & ~np.any(pairs < steps[:, None] / 3, 1)
        spikes = suspects[is_far & is_alone]
        if not len(spikes):
            break
        frame.flat[spikes], count = np.nan, count + len(spikes)
        padded = np.pad(frame, 1, mode="reflect")
        share = _WHERE_COMMON if count > COMMON * frame.size else 1.0
    return count


def _limits(frame: np.ndarray, levels: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """Some levels of brightness, and the step beyond which a pixel is a spike at each."""
    low, high = np.quantile(levels, (1 - _USUAL, _USUAL))
    bands = np.array_split(np.argsort(levels, kind="stable"), min(_BANDS, len(steps) // 500 + 1))
    limits, highest = np.array([_limit(steps[band], _LEAST * (high - low)) for band in bands]).T
    # Where the other pixels show nothing, the lone ones are single electrons, and are the picture.
    if np.any(highest > limits) and not structure(frame) > _PICTURE:
        limits = np.maximum(limits, highest)
    return np.array([levels[band].mean() for band in bands]), limits


def _limit(steps: np.ndarray, least: float) -> tuple[float, float]:
    """The limit for these steps, and what it would be if none of them were a spike's.

    It is raised from below until it holds all the steps that belong together, so that spikes
    cannot raise it, however many they are.
    """
    steps, counted, limit = np.sort(steps), len(steps) // 2, 0.0
    while (higher := max(_BEYOND * steps[int(counted * _USUAL)], least)) > limit:
        counted, limit = int(np.searchsorted(steps, higher)), higher
    return limit, _BEYOND * steps[int(len(steps) * _USUAL)]


def _neighbours(padded: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """(N, 8) the values around pixels of the frame. Opposite ones lie alike from both ends."""
    rows, columns = np.divmod(pixels[:, None], padded.shape[1] - 2)
    return padded[rows + _AROUND[0], columns + _AROUND[1]]


def _median(values: np.ndarray) -> np.ndarray:
    """That of the finite values in each row; `np.nanmedian` is ten times as slow."""
    ordered, rows = np.sort(values), np.arange(len(values))  # NaN comes last
    count = np.isfinite(values).sum(1)
    return (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2
