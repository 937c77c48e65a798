"""The detector: how intensities relate to electron counts, and how noisy they are."""

from dataclasses import dataclass, replace

import numpy as np

CALIBRATION_PIXELS = 100_000  # from which a fit reads the noise, to about 1 %
_SMOOTHED = 2.0  # lines; a Gaussian blur of 0.6 px gives this


@dataclass(frozen=True)
class Noise:
    """A pixel records gain × electrons + offset + read noise, in the input's units.

    Attributes
    ----------
    model : "poisson", "gaussian" or "poisson-gaussian". With "poisson" the offset is an
        effective one that absorbs the read noise; with "gaussian" only ``read_noise`` counts.
    floor : the fewest electrons per pixel that the variance is ever based on
    correlation : variance of a sum over a column's area, over that of independent pixels
    across : how many lines share their noise, as they do in a smoothed or enlarged image; 1 for a
        scan as it was recorded
    hidden_jitter : the line jitter that such an image had before, in pixels on each axis. It can no
        longer be corrected, but belongs in the error bars.
    """

    model: str
    gain: float
    offset: float
    read_noise: float = 0.0
    floor: float = 0.1
    correlation: float = 1.0
    across: float = 1.0
    hidden_jitter: float = 0.0

    @property
    def is_smoothed(self) -> bool:
        """Whether the lines are so mixed that nothing is left of how they differed."""
        return self.across > _SMOOTHED

    def sigma(self, intensity: np.ndarray) -> np.ndarray:
        """Standard deviation of one pixel whose expected value is ``intensity``."""
        if self.model == "gaussian":
            return np.full(np.shape(intensity), self.read_noise)
        electrons = np.maximum((intensity - self.offset) / self.gain, self.floor)
        return self.gain * np.sqrt(electrons + (self.read_noise / self.gain) ** 2)

    def rescaled(self, factor: float, level: float) -> Noise:
        """The same detector for intensities that are ``factor`` × ours + ``level``."""
        return replace(
            self,
            gain=self.gain * factor,
            offset=self.offset * factor + level,
            read_noise=self.read_noise * factor,
        )
