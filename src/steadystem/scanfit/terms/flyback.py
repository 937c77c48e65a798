"""The flyback bend: every line starts off course and settles, in the same way."""

import numpy as np

from steadystem.scanfit.terms.kinds import Bend

_LENGTHS = np.array([0.03, 0.07, 0.16])  # shares of a line, over which the beam may settle


class Flyback(Bend):
    """A sum of decaying exponentials along the line."""

    name, spread = "flyback", 0.7
    # Drift that is not yet learnt mimics a bend, with a χ² of up to 45. A bend of 1 px gives more.
    clear = 80.0

    def applies(self) -> bool:
        """With scans in one direction it is the same as a bent sample."""
        return self.raster and self.motion.slow_axis is None

    def shapes(self, line: np.ndarray, along: np.ndarray) -> np.ndarray:
        length = self.motion.shape[self.motion.fast_axis]
        return np.exp(-np.maximum(along, 0)[:, None] / (_LENGTHS * length))
