"""Finding the atom columns in one image. `finding` is the entry, and `accept` the only judge."""

from steadystem.detect.editing import like_sites, missed_atoms, snap
from steadystem.detect.finding import all_columns, first_columns
from steadystem.detect.width import estimate_width

__all__ = ["all_columns", "estimate_width", "first_columns", "like_sites", "missed_atoms", "snap"]
