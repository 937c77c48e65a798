"""Polar offsets: each column of the other sublattices minus its ideal site in the cell."""

from dataclasses import replace

import numpy as np

from steadystem.measurement.bonds import Bonds
from steadystem.measurement.cells import Cell
from steadystem.measurement.quantity import (
    SIGNIFICANT_VECTOR,
    Quantity,
    from_samples,
    is_significant_vector,
)
from steadystem.measurement.reference import Reference

# A site this near to a centre of symmetry, over the root of the cell's area, belongs on it. The
# largest polar offsets are 0.15, and the sites of dumbbells are 0.2 or more away.
_NEAR_SYMMETRY = 0.17
_CORNERS = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])


def offsets(
    bonds: Bonds, reference: Reference, usual: np.ndarray, control: np.ndarray
) -> dict[str, Quantity]:
    """The offsets. A site with no symmetry is ideal where its (N,) ``usual`` columns have it."""
    pixels = bonds.blank()
    for grain, cell in enumerate(bonds.lattice.cells):
        for sublattice, site in enumerate(cell.sites[1:], start=1):
            rows, weights = bonds.members(grain, sublattice), symmetric_weights(cell, site)
            shares = _bilinear(site) if weights is None else weights
            corners = bonds.neighbours(grain, rows, _CORNERS - _place_of(shares, site))
            found = -bonds.vectors(rows, corners, shares)
            known = np.isfinite(found[:, 0])
            if weights is None and known.any():
                ideal = known & usual[rows]
                found -= found[ideal if ideal.any() else known].mean(axis=0)
            pixels[rows] = found
    quantities = _components(pixels, "px", "", control)
    if reference.unit == "pm":
        quantities |= _components(reference.to_length(pixels), "pm", "_pm", control)
    return quantities


def symmetric_weights(cell: Cell, site: np.ndarray) -> np.ndarray | None:
    """(4,) the corners' weights whose mean is the centre of symmetry near ``site``, if any."""
    options = [_bilinear(np.array(half)) for half in ((0.5, 0), (0, 0.5), (0.5, 0.5))]
    if cell.is_hexagonal:  # the centres of the two triangles on either side of the short diagonal
        far_corners = (0, 3) if cell.short_diagonal[1] < 0 else (1, 2)
        options += [(np.arange(4) != corner) / 3 for corner in far_corners]
    apart = np.array(options) @ _CORNERS - site
    distances = np.hypot(*((apart - apart.round()) @ cell.vectors).T)
    near = distances.min() < _NEAR_SYMMETRY * np.sqrt(cell.area)
    return options[distances.argmin()] if near else None


def _bilinear(site: np.ndarray) -> np.ndarray:
    return np.where(_CORNERS, site, 1 - site).prod(axis=1)


def _place_of(weights: np.ndarray, site: np.ndarray) -> np.ndarray:
    """The copy of ``site`` that is nearest to the corners' weighted mean."""
    return site + np.round(weights @ _CORNERS - site)


def _components(
    samples: np.ndarray, unit: str, suffix: str, control: np.ndarray
) -> dict[str, Quantity]:
    y = from_samples("offset down", unit, samples.imag, 0, control)
    x = from_samples("offset to the right", unit, samples.real, 0, control)
    length, limit = from_samples("offset", unit, np.abs(samples)), float(np.hypot(y.limit, x.limit))
    clear = is_significant_vector(samples) & (
        length.values > SIGNIFICANT_VECTOR * limit / np.sqrt(2)
    )
    return {
        f"offset_y{suffix}": y,
        f"offset_x{suffix}": x,
        f"offset{suffix}": replace(length, significant=clear, limit=limit),
    }
