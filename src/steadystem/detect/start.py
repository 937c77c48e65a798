"""First guesses: an estimate from detected peaks, and one with the user's atoms in it."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import distance_transform_edt, map_coordinates
from scipy.spatial import KDTree

from steadystem.density.density import Density
from steadystem.detect.peaks import Peaks
from steadystem.model.atoms import Atoms
from steadystem.model.motion import Motion, MotionStrengths
from steadystem.model.resampling import within
from steadystem.model.result import Estimate
from steadystem.model.scan import pixel_grid

_NODE_SPACING = 1.0  # column widths between the background's nodes
_SAME = 0.5  # widths within which two searches found the same column
_APART = 2.6  # widths; a column left out nearer than this to an atom may be a part of it
_HARMLESS = 0.1  # of the usual height


def density_of(peaks: Peaks, corner: tuple[int, int], sign: int) -> Density:
    """The peaks that reach their threshold, found on a grid whose first pixel is ``corner``."""
    kept = peaks.heights >= peaks.threshold
    spacing, size = _NODE_SPACING * peaks.width, np.array(peaks.background.shape)
    counts = np.ceil(size / spacing).astype(int) + 1
    first = (size - (counts - 1) * spacing) / 2
    nodes = np.moveaxis(pixel_grid(tuple(counts)) * spacing + first, -1, 0)
    levels = map_coordinates(peaks.background, nodes, order=1, mode="nearest")
    if np.isnan(levels).any():
        nearest = distance_transform_edt(np.isnan(levels), return_indices=True)[1]
        levels = np.nan_to_num(levels[tuple(nearest)])
    y, x = (first + corner).tolist()
    return Density(
        peaks.positions[kept] + corner,
        peaks.heights[kept],
        np.full(kept.sum(), peaks.width),
        levels,
        (y, x),
        spacing,
        sign=sign,
    )


def as_known(found: Density, known: Density) -> Density:
    """The columns ``found`` in a ``known`` sample. Those that it has get their fitted values."""
    distance, nearest = KDTree(known.positions).query(found.positions)
    same = (distance < _SAME * known.width) & (np.bincount(nearest)[nearest] == 1)
    return replace(
        known,
        positions=np.where(same[:, None], known.positions[nearest], found.positions),
        heights=np.where(same, known.heights[nearest], found.heights),
        widths=np.where(same, known.widths[nearest], known.width),
    )


def first_strengths(motion: Motion, width: float) -> MotionStrengths:
    """Strengths on the large side of what the alignment found, or of what microscopes do."""
    lines = motion.knots[motion.used].astype(float)[..., :: 1 if motion.fast_axis else -1]
    count = lines.shape[1]
    lag = min(round(5 * width), count // 2)
    drift = np.sqrt(np.mean(np.var(lines[:, lag:] - lines[:, :-lag], axis=1), axis=0) / lag)
    rate = np.sqrt(np.mean(((lines[:, -1] - lines[:, 0]) / count) ** 2, axis=0))

    def pair(values: np.ndarray | float) -> tuple[float, float]:
        return tuple(np.broadcast_to(values, 2).tolist())

    drift = np.maximum(drift, 0.02 * width**0.5)
    return MotionStrengths(
        pair(0.03), pair(drift), pair(0.2 * width), pair(np.maximum(rate, 0.002))
    )


def with_atoms(estimate: Estimate, atoms: Atoms) -> tuple[Estimate, np.ndarray]:
    """The estimate with these atoms first and its helpers after them, and which it knew.

    An atom close to one of the estimate's columns starts as that column. Clear columns that are not
    among the atoms stay as helpers: left unexplained, they would warp the whole fit.
    """
    old = estimate.density
    width, typical = np.median(old.widths), np.median(old.heights)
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


def near_view(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    """Which points are within a column's width of the field of view."""
    width = np.median(estimate.density.widths)
    offsets = width * (pixel_grid((3, 3)).reshape(-1, 2) - 1)
    return np.any([within(estimate.view, points + offset) for offset in offsets], axis=0)
