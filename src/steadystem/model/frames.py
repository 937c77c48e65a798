"""The frames as the numerics see them: on one scale, without hot pixels or blanked areas."""

from threading import Lock

import numpy as np

from steadystem.model.blanks import without_blanks
from steadystem.model.motion import Motion
from steadystem.model.resampling import accumulate, average
from steadystem.model.series import Series
from steadystem.numerics.filters import percentiles
from steadystem.numerics.parallel import Workers

_KEPT_BYTES = 2**28  # a longer series is read again whenever it is needed


class Frames:
    """The frames ``used`` of a series, as (intensity - ``level``) / ``scale``.

    ``hot`` holds the number of pixels masked in each frame that has been read.
    """

    def __init__(self, series: Series, used: np.ndarray) -> None:
        self.series, self.used = series, used
        self.shape = series.shape[1:]
        sample = without_blanks(series.frame(used[len(used) // 2]))
        low, self.level, high = percentiles(sample, (1, 50, 99.9))
        self.scale = high - low or abs(self.level) or 1.0
        self.hot: dict[int, int] = {}
        self._kept: dict[int, np.ndarray] = {}
        self._reading = Lock()  # readers of lazy files are not made for threads

    def __len__(self) -> int:
        return len(self.used)

    def __getitem__(self, number: int) -> np.ndarray:
        """(H, W) the frame with this number in the series. Do not change it."""
        if number in self._kept:
            return self._kept[number]
        with self._reading:
            frame = self.series.frame(number)
        frame = without_blanks(frame)
        frame -= self.level
        frame /= self.scale
        frame = frame.astype(np.float32)
        self.hot[number] = _mask_hot(frame)
        if len(self) * frame.nbytes <= _KEPT_BYTES:
            self._kept[number] = frame
        return frame

    def window(self, number: int, motion: Motion) -> np.ndarray:
        """The part of a frame that is fitted."""
        return np.ascontiguousarray(self[number][motion.window(number)])

    def corrected(self, motion: Motion, workers: Workers) -> np.ndarray:
        """(H, W) the frames' mean, each pixel moved to where it was taken, in the input's units."""
        sums = accumulate(
            lambda k: self.window(k, motion), self.used, motion, (0, 0), motion.shape, workers
        )
        return average(*sums) * self.scale + self.level


def _mask_hot(frame: np.ndarray) -> int:
    """Set to NaN the pixels far outside the frame's range that no column could explain."""
    low, middle, high = percentiles(frame, (0.3, 50, 99.7))
    reach = (1.5 if middle > low else 6) * (high - low)  # sparse counts have a long tail
    outside = np.flatnonzero((frame > high + reach) | (frame < low - reach))
    if not reach or not len(outside):
        return 0
    rows, columns = np.divmod(outside, frame.shape[1])
    padded = np.pad(np.nan_to_num(frame - (low + high) / 2), 1)
    around = [padded[rows + i, columns + j] for i in range(3) for j in range(3)]
    centre = around.pop(4)
    # A bright column lifts its neighbours too; a streak along the line lifts only two of them.
    alone = np.median(np.array(around) / centre, axis=0) < 0.3
    frame.flat[outside[alone]] = np.nan
    return int(alone.sum())
