"""Points from a frame to the sample, and from one alignment's coordinates to another's."""

import numpy as np

from steadystem.errors import InputError
from steadystem.model.motion import Motion

# Two alignments agree on the slow motion but not on the jitter, which this many lines on each
# side average out.
_CARRYING_LINES = 8


def from_frame(points: np.ndarray, motion: Motion, frame: int, radius: float = 2.0) -> np.ndarray:
    """The points of the sample that a frame saw at (N, 2) ``points``.

    This undoes `Motion.frame_positions`, with the field averaged over the same lines.
    """
    lines = np.outer(np.linspace(-radius, radius, 7), np.eye(2)[1 - motion.fast_axis])
    shifts = motion.at_pixels(frame, np.round(points[:, None] + lines).astype(int)).mean(1)
    return motion.to_sample(frame, points + shifts)


def carried(points: np.ndarray, old: Motion, new: Motion) -> np.ndarray:
    """Points in the coordinates of one alignment, in those of another, by a frame in both."""
    shared = np.intersect1d(old.used, new.used)
    if not len(shared):
        raise InputError("None of the frames that the atoms were found in is left. Detect again.")
    pixels = old.frame_positions(shared[0], points, _CARRYING_LINES)
    return from_frame(pixels, new, shared[0], _CARRYING_LINES)
