"""Strain, rotation, spacings and angles, for the columns of sublattice 0.

With x to the right and y down, the map αz + βz̄ from the reference cell to a column's own has
α = 1 + (exx + eyy)/2 + i rotation and β = (exx − eyy)/2 + i exy.
"""

from dataclasses import replace

import numpy as np

from steadystem.measurement.bonds import Bonds, LinearMap
from steadystem.measurement.quantity import Quantity, from_samples
from steadystem.measurement.reference import Reference


def strains(
    bonds: Bonds, local: np.ndarray, reference: Reference, control: np.ndarray
) -> dict[str, Quantity]:
    """The strain of (2, N, 1 + S) ``local`` cells in pixels."""
    alpha, beta = bonds.blank(2)
    for grain, unstrained in enumerate(reference.cells):
        rows = bonds.members(grain)
        with np.errstate(invalid="ignore"):  # a grain may have no whole cell
            change = LinearMap.taking(unstrained, reference.to_length(local[:, rows]))
        alpha[rows], beta[rows] = change.alpha - 1, change.beta
    return {
        "exx": from_samples("strain εxx", "", alpha.real + beta.real, 0, control),
        "eyy": from_samples("strain εyy", "", alpha.real - beta.real, 0, control),
        "exy": from_samples("shear εxy", "", beta.imag, 0, control),
        "rotation": from_samples("rotation, clockwise", "rad", alpha.imag, 0, control),
    }


def spacings(bonds: Bonds, reference: Reference, control: np.ndarray) -> dict[str, Quantity]:
    """The distances to the next columns along a and b, and the angle between those."""
    pixels = bonds.next_columns()
    vectors, unstrained = reference.to_length(pixels), bonds.blank(2)
    for grain, cell in enumerate(reference.cells):
        unstrained[:, bonds.members(grain)] = cell[:, None]

    def against(label: str, unit: str, samples: np.ndarray, excess: np.ndarray) -> Quantity:
        test = from_samples(label, unit, excess, 0, control)
        limit = test.limit * (unit != "px" or reference.unit == "px")
        return replace(
            from_samples(label, unit, samples), significant=test.significant, limit=limit
        )

    found = {}
    for axis, name in enumerate("ab"):
        label, length = f"spacing along {name}", np.abs(vectors[axis])
        excess = length - np.abs(unstrained[axis])
        found[f"spacing_{name}"] = against(label, "px", np.abs(pixels[axis]), excess)
        if reference.unit == "pm":
            found[f"spacing_{name}_pm"] = against(label, "pm", length, excess)
    angle, usual = (np.abs(np.angle(b * a.conj(), deg=True)) for a, b in (vectors, unstrained))
    found["cell_angle"] = against("angle between a and b", "°", angle, angle - usual)
    return found
