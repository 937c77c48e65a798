"""The mean of all that the frames saw, with an image of its noise."""

from dataclasses import dataclass

import numpy as np

from steadystem.model.frames import Frames
from steadystem.model.motion import Motion
from steadystem.model.resampling import LEAST_COUNT, accumulate, average, extent
from steadystem.numerics.parallel import Workers


@dataclass(frozen=True, eq=False)
class Average:
    """The mean of all that the frames saw, on pixels of the sample from ``corner`` on.

    Attributes
    ----------
    image, counts : NaN and 0 where nothing was seen
    noise : an image of the noise alone, from two halves of the frames; None for one frame
    """

    corner: tuple[int, int]
    image: np.ndarray
    counts: np.ndarray
    noise: np.ndarray | None

    @classmethod
    def of(cls, frames: Frames, motion: Motion, workers: Workers) -> Average:
        corner, shape = extent(motion, 0)
        # The order A B B A gives both halves each scan direction and the same mean time.
        half = (np.arange(len(frames)) + 1) // 2 % 2
        sums, counts = np.swapaxes(
            [
                accumulate(lambda k: frames.window(k, motion), some, motion, corner, shape, workers)
                for some in (frames.used[half == 0], frames.used[half == 1])
                if len(some)
            ],
            0,
            1,
        )
        image, total, noise = average(sums.sum(0), counts.sum(0)), counts.sum(0), None
        if len(sums) == 2:
            first, second = map(average, sums, counts, strict=False)
            noise = (first - second) * np.sqrt(counts.prod(0)) / np.maximum(total, LEAST_COUNT)
        return cls(
            corner, image, np.where(np.isfinite(image), np.maximum(total, LEAST_COUNT), 0), noise
        )
