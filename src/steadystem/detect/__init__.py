"""Finding the atom columns in one image: the convex initializer and the aids for editing."""

from steadystem.detect.editing import missed_atoms, snap
from steadystem.detect.peaks import Peaks, find_atoms
from steadystem.detect.width import estimate_width
from steadystem.samples.columns.kinds import column_kinds

__all__ = ["Peaks", "column_kinds", "estimate_width", "find_atoms", "missed_atoms", "snap"]
