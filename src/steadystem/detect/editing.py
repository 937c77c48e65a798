"""Aids for correcting atoms by hand: what the fit has missed, and the peak near a click."""

import math

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from steadystem.detect.grid import Grid, local_mean
from steadystem.detect.noise import local_noise
from steadystem.detect.threshold import lone_significance
from steadystem.model.atoms import Atoms
from steadystem.model.result import Result
from steadystem.numerics.filters import blurred, highest

_FALSE_ALARMS = 1e-3  # per image
_FAINTEST = 0.1  # of the median height; lower peaks are ripples of the columns' own shape
_ROUND = 0.4  # least ratio of a peak's principal curvatures
_CLEARANCE = 1.8  # widths from a fitted column
_SNAP_REACH = 2.0  # widths


def missed_atoms(result: Result) -> Atoms:
    """Round peaks of the residual that no fitted column explains, the clearest first.

    Their ids follow the result's.
    """
    density, width = result.estimate.shown, result.atom_width
    seen = np.isfinite(result.mean_residual)
    points = np.zeros((0, 2))
    if seen.any():
        residual = (density.sign * result.mean_residual).astype(np.float32)
        points = _round_peaks(Grid.of(residual, seen.astype(np.float32), width))
    points = points[KDTree(density.positions).query(points)[0] > _CLEARANCE * width]

    # The residual is in units of the noise, so the heights are read from the corrected image.
    reach = math.ceil(2.5 * width)
    offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    pixels = np.clip(np.rint(points[:, None] + offsets), 0, np.array(seen.shape) - 1)
    rest = np.ma.masked_invalid(
        result.corrected[pixels[..., 0].astype(int), pixels[..., 1].astype(int)]
    )
    rest = density.sign * (rest - density.at(pixels))
    bump = np.exp(-np.sum((pixels - points[:, None]) ** 2, axis=-1) / (2 * width**2))
    bump = np.ma.masked_array(bump, rest.mask).anom(axis=1)
    heights = np.ma.filled(np.sum(bump * rest, axis=1) / np.sum(bump**2, axis=1), 0)
    usual = np.median(density.heights) if len(density.heights) else 0
    tall = heights > _FAINTEST * usual
    ids = result.atoms.ids.max(initial=-1) + 1 + np.arange(np.count_nonzero(tall))
    return Atoms(points[tall], heights[tall], ids=ids)


def _round_peaks(grid: Grid) -> np.ndarray:
    """(N, 2) pixel positions of the significant round peaks of a residual, the clearest first."""
    detail = grid.values - local_mean(grid.values, grid.weights, 4 * grid.width)
    smooth = blurred(detail * np.sqrt(grid.weights), grid.width, 4)
    noise = local_noise(grid.values, grid)
    z = smooth * (2 * math.sqrt(math.pi) * grid.width) / noise
    tops = (smooth == highest(smooth, 1)) & (grid.weights > 0) & (z > 3)
    cells = np.argwhere(tops)[np.argsort(-z[tops])]
    cells = cells[
        z[tuple(cells.T)]
        > lone_significance(np.count_nonzero(grid.weights) / grid.width**2, _FALSE_ALARMS)
    ]

    dy, dx = np.mgrid[-1:2, -1:2][..., None]
    around = smooth[cells[:, 0] + dy, cells[:, 1] + dx]
    slope = np.array([around[2, 1] - around[0, 1], around[1, 2] - around[1, 0]]).T / 2
    yy, xx = (2 * line[1] - line[0] - line[2] for line in (around[:, 1], around[1]))
    yx = (around[0, 2] + around[2, 0] - around[0, 0] - around[2, 2]) / 4
    curvature = np.array([[yy, yx], [yx, xx]]).T
    weak, strong = np.linalg.eigvalsh(curvature).T
    is_round = weak > _ROUND * strong
    moves = np.linalg.solve(curvature[is_round], slope[is_round, :, None])[..., 0]
    return grid.to_pixels(cells[is_round] + moves.clip(-1, 1))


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
