"""Aids for correcting atoms by hand: what the fit has missed, and the peak near a click."""

import math

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from steadystem.detect.leftover import leftover
from steadystem.model.atoms import Atoms
from steadystem.model.result import Result
from steadystem.numerics.filters import local_mean
from steadystem.samples.columns.fitting import Picture, widened

_ABOVE_TEXTURE = 12.0  # median deviations, which no peak of amorphous matter reaches
_SNAP_REACH = 2.0  # widths


def missed_atoms(result: Result) -> Atoms:
    """Round peaks that no fitted column explains, the clearest first.

    Their ids follow the result's.
    """
    estimate, seen = result.estimate, np.isfinite(result.mean_residual + result.corrected)
    weights = (
        seen
        * len(estimate.motion.used)
        / estimate.noise.sigma(np.nan_to_num(result.corrected)) ** 2
    )
    picture = Picture.of(result.corrected, weights, (0, 0), result.atom_width)
    if not picture.area:
        return Atoms(np.zeros((0, 2)))
    density = widened(estimate.shown, picture.blur)
    residual = (picture.values - density.at(picture.grid.points())) * (picture.weights > 0)
    found = widened(
        leftover(density, picture.weighed_by(residual), residual, _ABOVE_TEXTURE), -picture.blur
    )
    ids = result.atoms.ids.max(initial=-1) + 1 + np.arange(len(found.heights))
    return Atoms(found.positions, found.heights, ids=ids)


def snap(
    image: np.ndarray, point: np.ndarray, width: float, invert: bool = False
) -> tuple[np.ndarray, float]:
    """The position and height of the peak within two widths of ``point``.

    With no peak there, the point stays where it is. The height is NaN where nothing was seen.
    """
    point = np.array(point, float)
    window, points = _window(image.shape, point, (_SNAP_REACH + 3) * width)
    values = np.asarray(image[window], float) * (-1 if invert else 1)
    seen = np.isfinite(values)
    distance = np.linalg.norm(points - point, axis=-1)
    if not np.any(seen & (distance <= max(width, 1))):
        return point, math.nan
    low, contrast = values[seen].min(), np.ptp(values[seen]) or 1.0
    values = np.where(seen, (values - low) / contrast, 0)
    smooth = np.where(seen, local_mean(values, seen.astype(float), 0.6 * width), -1)
    tops = (smooth == ndimage.maximum_filter(smooth, 3)) & (distance <= _SNAP_REACH * width) & seen
    start = points[tops][np.argmin(distance[tops])] if tops.any() else point
    near = seen & (np.linalg.norm(points - start, axis=-1) <= max(2 * width, 2))

    def fit(centre: np.ndarray) -> tuple[np.ndarray, float]:
        bump = np.exp(-np.sum((points[near] - centre) ** 2, axis=1) / (2 * width**2))
        bump -= bump.mean()
        height = float(bump @ values[near] / max(bump @ bump, 1e-12))
        return values[near] - values[near].mean() - height * bump, height

    if tops.any() and fit(start)[1] > 0:
        reach = max(width / 2, 1)
        point = start + least_squares(lambda d: fit(start + d)[0], [0, 0], bounds=(-reach, reach)).x
    return point, max(fit(point)[1], 0) * float(contrast)


def _window(
    shape: tuple[int, ...], centre: np.ndarray, reach: float
) -> tuple[tuple[slice, ...], np.ndarray]:
    """The part of an image within ``reach`` of a point, and its pixels' (h, w, 2) positions."""
    first = np.clip(np.floor(centre - reach), 0, shape).astype(int)
    last = np.clip(np.ceil(centre + reach) + 1, 0, shape).astype(int)
    window = tuple(map(slice, first, last))
    return window, np.moveaxis(np.mgrid[window], 0, -1).astype(float)
