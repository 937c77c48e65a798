"""The flyback bend: every line starts off course and settles, in the same way.

It is fixed to the scanner, so with scans in one direction it is the same as a bent sample. Rotated
scans determine it. It is a sum of decaying exponentials, added to the knots of every line.
"""

import numpy as np

from steadystem.model.motion import Motion

FLYBACK = "flyback"
SPREAD = 0.7  # column widths: the standard deviation of an amplitude before anything is known
_LENGTHS = np.array([0.03, 0.07, 0.16])  # of a line
AMPLITUDES = 2 * len(_LENGTHS)  # (dy, dx) for each length


def bend_basis(motion: Motion, along: np.ndarray) -> np.ndarray:
    """(..., lengths) each exponential at these distances from the start of a line, in pixels."""
    return np.exp(-np.maximum(along, 0)[..., None] / (_LENGTHS * motion.shape[motion.fast_axis]))
