"""Aids for correcting atoms by hand: what the fit has missed, and the peak near a click."""

import math

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from steadystem.density.density import Density
from steadystem.detect.accept import probabilities
from steadystem.detect.leftover import CLEARANCE, Leftover
from steadystem.detect.order import Order
from steadystem.model.atoms import Atoms
from steadystem.model.resampling import within
from steadystem.model.result import Estimate, Result
from steadystem.numerics.filters import local_mean
from steadystem.samples.columns.fitting import Picture, widened

_SNAP_REACH = 2.0  # widths
_LEAST_ROOM = 0.6  # of the distance from a clicked site to its nearest column


def picture_of(estimate: Estimate, image: np.ndarray, density: Density) -> tuple[Picture, Density]:
    """A corrected image, weighed by a density's residual, and that density as blurred as it."""
    seen = np.isfinite(image) & estimate.view
    weights = seen * len(estimate.motion.used) / estimate.noise.sigma(np.nan_to_num(image)) ** 2
    picture = Picture.of(image, weights, (0, 0), density.width)
    density = widened(density, picture.blur)
    return picture.weighed_by(picture.residual(density)), density


def missed_atoms(result: Result) -> Atoms:
    """The likely columns that a fit lacks, the likeliest first. Their ids follow the result's."""
    picture, density = picture_of(result.estimate, result.corrected, result.estimate.shown)
    if not picture.area:
        return Atoms(np.zeros((0, 2)))
    more = Leftover(density, picture).peaks()
    for _ in range(2):  # With all of its peaks taken out at first, a texture looks too smooth.
        likely = probabilities(density.joined(more), picture)[len(density.heights) :]
        more, likely = more.only(likely > 0.5), likely[likely > 0.5]
        if not len(likely):
            break
    order = np.argsort(-likely, kind="stable")
    found = widened(more.only(order), -picture.blur)
    ids = result.atoms.ids.max(initial=-1) + 1 + np.arange(len(order))
    return Atoms(found.positions, found.heights, ids=ids, probabilities=likely[order])


def like_sites(estimate: Estimate, atoms: Atoms, point: np.ndarray) -> np.ndarray:
    """(N, 2) the places in view that are like a ``point`` in the crystal's other cells.

    The point is among them. Those that already have one of the ``atoms`` are not.
    """
    density, view = estimate.density, estimate.view
    if not len(density.heights):
        return np.array([point], float)
    picture = Picture.of(view, 1.0 * view, (0, 0), density.width)
    near = KDTree(density.positions).query(point, min(3, len(density.heights)))[1]
    anchor = np.ravel(near)[np.argmax(density.heights[near])]
    labels = Order(density, picture).sites()
    sites = density.positions[labels == labels[anchor]] + (point - density.positions[anchor])
    # A place that has far less room than the point is on another column's flank, and not its like.
    room = _LEAST_ROOM * KDTree(density.positions).query(point)[0]
    free = KDTree(atoms.positions).query(sites)[0] > max(CLEARANCE / 2 * density.width, room)
    return sites[free & within(view, sites)]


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
    window = tuple(map(slice, first, last, strict=False))
    return window, np.moveaxis(np.mgrid[window], 0, -1).astype(float)
