"""The flyback bend: every line starts off course and settles, in the same way."""

import numpy as np

from steadystem.scanfit.terms.kinds import Bend

_LENGTHS = np.array([0.03, 0.07, 0.16])  # shares of a line, over which the beam may settle


class Flyback(Bend):
    """A sum of decaying exponentials along the line."""

    name = "flyback"

    def applies(self) -> bool:
        return self.raster and super().applies()

    def shapes(self, line: np.ndarray, along: np.ndarray) -> np.ndarray:
        length = self.motion.shape[self.motion.fast_axis]
        return np.exp(-np.maximum(along, 0)[:, None] / (_LENGTHS * length))
