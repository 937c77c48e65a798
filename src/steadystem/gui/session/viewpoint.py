"""Where points of the sample appear in the picture on screen, and back. No Qt."""

from dataclasses import dataclass

import numpy as np

from steadystem.model.coordinates import from_frame
from steadystem.model.motion import Motion
from steadystem.model.scan import rotation


@dataclass(frozen=True)
class Viewpoint:
    """One frame as it was recorded, or with no ``motion`` the corrected sample."""

    motion: Motion | None = None
    frame: int = 0

    @property
    def left_out(self) -> bool:
        """Whether this is a frame that was not fitted, so that nothing can be placed on it."""
        return self.motion is not None and self.frame not in self.motion.used

    def to_screen(self, points: np.ndarray) -> np.ndarray:
        if self.motion is None or self.left_out or len(points) == 0:
            return np.array(points, float)
        return self.motion.frame_positions(self.frame, points)

    def turned(self, vectors: np.ndarray) -> np.ndarray:
        """Directions in the sample, as they appear on screen."""
        return vectors @ rotation(0 if self.motion is None else self.motion.angles[self.frame])

    def to_sample(self, points: np.ndarray) -> np.ndarray:
        if self.motion is None or self.left_out or len(points) == 0:
            return np.array(points, float)
        return from_frame(points, self.motion, self.frame)
