"""Whether the darkest pixels of a frame were cut off, or simply hold no electron.

Both pile pixels up at the lowest value. But counted electrons have a variance in proportion to
their mean, all the way down to none. A black level above zero takes from the mean and leaves the
noise, so near it the variance is too large for the mean.
"""

import numpy as np
from scipy import ndimage

from steadystem.model.fourier import standard_patch, tapered_spectrum
from steadystem.model.processing import INDEPENDENT, correlation_between_rows

_PILED_UP = 0.03  # of the pixels; fewer change the columns' width by under 1 %
_DETAIL = np.array([1.0, -4, 6, -4, 1])  # a difference that passes noise and little of a column
_EXCESS = 1.35  # variance over mean, in the dark over in the bright


def clipped_at_black(frame: np.ndarray) -> float:
    """The share of the pixels that are clipped at black, or 0 if that is not what they are."""
    signal = frame - np.nanmin(frame)
    share = float(np.sum(signal == 0) / np.isfinite(signal).sum())
    if share < _PILED_UP:
        return 0.0
    # The scan lines may run either way. Their jitter only hides the excess across them.
    power = np.abs(tapered_spectrum(standard_patch(signal))) ** 2
    for lines, spectrum in ((signal, power), (signal.T, power.T)):
        if correlation_between_rows(spectrum) < INDEPENDENT and _excess(lines) > _EXCESS:
            return share
    return 0.0


def _excess(signal: np.ndarray) -> float:
    """The variance along the rows over the mean: in the darker half, over that in the brightest."""
    # Brightness is judged by the rows above and below, whose noise is their own.
    around = ndimage.uniform_filter1d(np.nan_to_num(signal[:-2] + signal[2:]), 5)
    variances = ndimage.correlate1d(signal[1:-1], _DETAIL) ** 2
    means = ndimage.correlate1d(signal[1:-1], _DETAIL**2)
    known = np.isfinite(variances)
    order = np.argsort(around[known], kind="stable")
    variances, means = (np.cumsum(a[known][order], dtype=float) for a in (variances, means))
    if not len(means) or not variances[-1] > 0:
        return 0.0
    # Each group holds a share of the signal, since a vacuum may have none.
    dark, bright = np.searchsorted(means, means[-1] * np.array([0.1, 0.75]))
    in_bright = (variances[-1] - variances[bright]) / max(means[-1] - means[bright], 1e-30)
    return float(variances[dark] / means[dark] / max(in_bright, 1e-30))
