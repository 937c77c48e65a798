"""Given points that mark one column twice. Fitted as two, they fight over it and never settle."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from steadystem.model.atoms import Atoms
from steadystem.model.finding import NOTE, Finding

# In column widths (σ). Two Gaussians show two peaks only beyond 2 σ; a known dumbbell can still be
# fitted somewhat closer than that.
_ONE_COLUMN = 1.0


def merge_duplicates(atoms: Atoms, width: float) -> tuple[Atoms, np.ndarray, list[Finding]]:
    """One atom in the middle of each cluster, with the id of its first point.

    Also returns each given point's row among the merged atoms, and a note if any were merged.
    """
    reach = _ONE_COLUMN * width
    owners = np.arange(len(atoms))
    for first, second in sorted(KDTree(atoms.positions).query_pairs(reach)):
        if owners[first] == first and owners[second] == second:
            owners[second] = first
    kept, rows, sizes = np.unique(owners, return_inverse=True, return_counts=True)
    if len(kept) == len(atoms):
        return atoms, rows, []
    middles = np.column_stack([np.bincount(rows, axis) / sizes for axis in atoms.positions.T])
    y, x = middles[np.argmax(sizes > 1)].tolist()
    extra = len(atoms) - len(kept)
    text = (
        f"{extra} of the {len(atoms)} points given lay within {reach:.1f} px of another, too close "
        f"to be a column of {'its' if extra == 1 else 'their'} own, and "
        f"{'was' if extra == 1 else 'were'} merged with it, first at y = {y:.0f}, x = {x:.0f}."
    )
    return replace(atoms[kept], positions=middles), rows, [Finding(text, NOTE, (y, x))]
