"""The frames as the numerics see them: on one scale, without spikes, blanks or afterglow."""

from threading import Lock

import numpy as np

from steadystem.model.afterglow import afterglow_of
from steadystem.model.blanks import without_blanks
from steadystem.model.motion import Motion
from steadystem.model.resampling import accumulate, average
from steadystem.model.series import Series
from steadystem.model.spikes import mask_spikes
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
        mask_spikes(sample)
        self._afterglow = afterglow_of(series)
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
        frame = self.recorded(number)
        if self._afterglow:
            frame = self._afterglow.undone(frame)
        if len(self) * frame.nbytes <= _KEPT_BYTES:
            self._kept[number] = frame
        return frame

    def recorded(self, number: int) -> np.ndarray:
        """(H, W) the same with its afterglow, so that the detector's limits are still levels."""
        with self._reading:
            frame = self.series.frame(number)
        frame = without_blanks(frame)
        frame -= self.level
        frame /= self.scale
        frame = frame.astype(np.float32)
        self.hot[number] = mask_spikes(frame)
        return frame

    def window(self, number: int, motion: Motion) -> np.ndarray:
        """The part of a frame that is fitted."""
        return np.ascontiguousarray(self[number][motion.window(number)])

    def corrected(self, motion: Motion, workers: Workers) -> np.ndarray:
        """(H, W) the frames' mean, each pixel moved to where it was taken, in the input's units."""
        shape = motion.image_shape
        sums = accumulate(
            lambda k: self.window(k, motion), self.used, motion, (0, 0), shape, workers
        )
        return average(*sums) * self.scale + self.level
