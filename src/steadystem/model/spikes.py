"""Lone pixels that neither a column nor noise explains: X-ray hits, and hot or dead pixels."""

import numpy as np

from steadystem.model.likeness import structure
from steadystem.numerics.filters import percentiles

_SAMPLE = 8000  # pixels, from which the limit is set
# The limit is this many times the step from its neighbours that only 0.3 % of the other pixels
# exceed. For normal noise that is ten standard deviations.
_BEYOND, _USUAL = 3.0, 99.7
_LEAST = 0.5  # of the frame's contrast; a smaller spike does no harm, and may be an electron
_ALONE = 2.0  # times the spread of its neighbours; a column's peak has about 1.5
_PICTURE = 4.0  # standard deviations of `structure`


def mask_spikes(frame: np.ndarray) -> int:
    """Set a frame's spikes to NaN, and count them. They may be up to about 5 % of its pixels."""
    if min(frame.shape) < 3:
        return 0
    padded = np.pad(frame, 1, mode="reflect")
    limit = _limit(padded)
    steps = np.abs(np.diff(padded[:, 1:-1], axis=0))
    suspects = np.flatnonzero(~(np.fmax(steps[1:], steps[:-1]) < limit / 2) & np.isfinite(frame))
    if not len(suspects):
        return 0
    levels, spreads = _neighbours(padded, suspects)
    steps = np.abs(frame.flat[suspects] - levels)
    # A bright column lifts its neighbours too, and makes them differ.
    is_alone = steps > _ALONE * spreads + np.abs(levels - percentiles(frame, (50,))[0])
    spikes = suspects[(steps > limit) & is_alone]
    frame.flat[spikes] = np.nan
    return len(spikes)


def _limit(padded: np.ndarray) -> float:
    """The step from its neighbours beyond which a pixel is a spike.

    It is raised from below until it holds all the steps that belong together, so that spikes
    cannot raise it, however many they are.
    """
    frame = padded[1:-1, 1:-1]
    pixels = np.arange(0, frame.size, max(frame.size // _SAMPLE, 1) | 1)
    levels = _neighbours(padded, pixels)[0]
    steps = np.abs(frame.flat[pixels] - levels)
    steps = np.sort(steps[steps > 0])
    if not len(steps):
        return np.inf
    least = _LEAST * np.ptp(np.nanpercentile(levels, (100 - _USUAL, _USUAL)))
    counted, limit = len(steps) // 2, 0.0
    while (higher := max(_BEYOND * steps[int(counted * _USUAL / 100)], least)) > limit:
        counted, limit = int(np.searchsorted(steps, higher)), higher
    highest = _BEYOND * steps[int(len(steps) * _USUAL / 100)]
    # Where the other pixels show nothing, the lone ones are single electrons, and are the picture.
    if highest > limit and not structure(frame) > _PICTURE:
        return float(highest)
    return float(limit)


def _neighbours(padded: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median of the eight around each pixel, and their spread without two at either end.

    A spike may streak along the line, and so lift two of them.
    """
    rows, columns = np.divmod(pixels, padded.shape[1] - 2)
    around = [padded[rows + i, columns + j] for i in range(3) for j in range(3) if (i, j) != (1, 1)]
    ordered = np.sort(np.stack(around, -1))  # NaN comes last
    last = np.maximum(np.isfinite(ordered).sum(1, keepdims=True) - 1, 0)
    ranks = np.round(last * np.array([2, 3, 4, 5]) / 7).astype(int)
    low, below, above, high = np.take_along_axis(ordered, ranks, 1).T
    return (below + above) / 2, high - low
