"""Strain, rotation, spacings and angles, for the columns of sublattice 0.

With x to the right and y down, the map αz + βz̄ from the reference cell to a column's own is a turn
by the angle of α, and then a stretch: |α| = 1 + (exx + eyy)/2 and βα/|α| = (exx − eyy)/2 + i exy.
This polar decomposition holds for any turn, so a rotated grain has no strain.
"""

from dataclasses import replace

import numpy as np

from steadystem.measurement.geometry import Geometry, LinearMap
from steadystem.measurement.quantity import Quantity, from_samples
from steadystem.measurement.reference import Reference


def strains(geometry: Geometry, reference: Reference) -> dict[str, Quantity]:
    """The strain and rotation of each column's local cell."""
    shear = geometry.blank()
    size, rotation = np.full((2, *shear.shape), np.nan, np.float32)
    for grain, unstrained in enumerate(reference.cells):
        rows = geometry.lattice.members(grain)
        with np.errstate(invalid="ignore"):  # a grain may have no whole cell
            change = LinearMap.taking(
                unstrained, reference.to_length(geometry.local_cells[:, rows])
            )
            size[rows] = np.abs(change.alpha) - 1
            shear[rows] = change.beta * change.alpha / (1 + size[rows])
        rotation[rows] = np.angle(change.alpha) + reference.turns[grain]
    return {
        "exx": from_samples("strain εxx", "", size + shear.real, 0),
        "eyy": from_samples("strain εyy", "", size - shear.real, 0),
        "exy": from_samples("shear εxy", "", shear.imag, 0),
        "rotation": from_samples("rotation, clockwise", "rad", rotation, 0),
    }


def spacings(geometry: Geometry, reference: Reference) -> dict[str, Quantity]:
    """The distances to the next columns along a and b, their ratio, and the angle between them."""
    pixels = geometry.next_columns()
    vectors, unstrained = reference.to_length(pixels), geometry.blank(2)
    for grain, cell in enumerate(reference.cells):
        unstrained[:, geometry.lattice.members(grain)] = cell[:, None]

    def against(label: str, unit: str, samples: np.ndarray, excess: np.ndarray) -> Quantity:
        significant = from_samples(label, unit, excess, 0).significant
        return replace(from_samples(label, unit, samples), significant=significant)

    found, lengths, usual = {}, np.abs(vectors), np.abs(unstrained)
    for axis, name in enumerate("ab"):
        for suffix, unit, steps in reference.in_each_unit(pixels[axis]):
            label, excess = f"spacing along {name}", lengths[axis] - usual[axis]
            found[f"spacing_{name}{suffix}"] = against(label, unit, np.abs(steps), excess)
    found["c_over_a"] = from_samples("c/a", "ratio", lengths[1] / lengths[0], 1)
    angle, usual = (np.abs(np.angle(b * a.conj(), deg=True)) for a, b in (vectors, unstrained))
    found["cell_angle"] = against("angle between a and b", "°", angle, angle - usual)
    return found
