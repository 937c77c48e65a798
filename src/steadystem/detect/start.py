"""The start of a fit: an estimate with the user's atoms in it."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from steadystem.model.atoms import Atoms
from steadystem.model.resampling import within
from steadystem.model.result import Estimate
from steadystem.model.scan import pixel_grid

_APART = 2.6  # widths; a column left out nearer than this to an atom may be a part of it
_HARMLESS = 0.1  # of the usual height


def with_atoms(estimate: Estimate, atoms: Atoms) -> tuple[Estimate, np.ndarray]:
    """The estimate with these atoms first and its helpers after them, and which it knew.

    An atom close to one of the estimate's columns starts as that column. Clear columns that are not
    among the atoms stay as helpers: left unexplained, they would warp the whole fit.
    """
    old = estimate.density
    if not len(old.heights):
        return _first_atoms(estimate, atoms), np.zeros(len(atoms), bool)
    width, typical = old.width, np.median(old.heights)
    distance, nearest = KDTree(old.positions).query(atoms.positions)
    close = distance < 0.75 * width
    known = close & (np.bincount(nearest, distance < 2 * width)[nearest] == 1) | (distance < 0.1)
    positions = np.where(known[:, None], old.positions[nearest], atoms.positions)
    plausible = (atoms.heights > 0.02 * typical) & (atoms.heights < 1.5 * old.heights.max())
    heights = np.where(known, old.heights[nearest], np.where(plausible, atoms.heights, typical / 2))
    heights = np.maximum(heights, 1e-3 * typical)
    alike = KDTree(old.heights[:, None]).query(heights[:, None])[1]
    widths = old.widths[np.where(known, nearest, alike)]
    gaps = KDTree(atoms.positions).query(old.positions)[0] / width
    rim = estimate.helper & ~estimate.is_omitted
    omitted = ~rim & (gaps > _APART) & (old.heights > _HARMLESS * typical)
    omitted[omitted] = near_view(estimate, old.positions[omitted])
    helpers = np.append(np.flatnonzero(rim & (gaps > 1.5)), np.flatnonzero(omitted))
    density = replace(
        old,
        positions=np.vstack([positions, old.positions[helpers]]),
        heights=np.append(heights, old.heights[helpers]),
        widths=np.append(widths, old.widths[helpers]),
    )
    helper = np.arange(len(density.heights)) >= len(atoms)
    left_out = tuple(range(len(helper) - omitted.sum(), len(helper)))
    return replace(estimate, density=density, helper=helper, left_out=left_out), known


def _first_atoms(estimate: Estimate, atoms: Atoms) -> Estimate:
    """The estimate of a sample in which no column was found, with these as its columns."""
    old, count = estimate.density, len(atoms)
    guess = float(np.median(estimate.noise.sigma(old.background_at(atoms.positions))))
    heights = np.where(atoms.heights > 0, atoms.heights, guess)
    density = replace(
        old, positions=atoms.positions, heights=heights, widths=np.full(count, old.width)
    )
    return replace(estimate, density=density, helper=np.zeros(count, bool))


def near_view(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    """Which points are within a column's width of the field of view."""
    width = estimate.density.width
    offsets = width * (pixel_grid((3, 3)).reshape(-1, 2) - 1)
    return np.any([within(estimate.view, points + offset) for offset in offsets], axis=0)
