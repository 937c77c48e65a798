"""Round peaks in what a model's columns leave of an image: the columns that it may lack."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from steadystem.density.density import Density
from steadystem.detect.order import in_order
from steadystem.detect.threshold import NEARBY, needed_significance
from steadystem.numerics.filters import blurred, highest, local_mean
from steadystem.samples.columns.fitting import Picture

_SURROUNDINGS = 4.0  # widths over which the level around a peak is taken
_SHARP = (0.8, 1.6)  # widths of two blurs, whose difference finds the peaks
_SHARP_ERROR = 1.2  # factor by which noise may have lowered a faint peak under that filter
_ROUND = 0.3  # least ratio of a peak's principal curvatures; an edge has less
_FAINTEST = 3.0  # standard deviations
_CLEARANCE = 2.2  # widths from a column, within which a peak is a part of that
_RIPPLE = 0.05  # of the highest column nearby, under which a peak may be a ripple of its shape
# Points on two rings, in widths from a peak, where the texture around it is measured.
_RINGS = np.outer([3.0, 5.0], np.exp(2j * np.pi * np.arange(16) / 16)).view(float).reshape(-1, 2)


def leftover(density: Density, picture: Picture, residual: np.ndarray, margin: float) -> Density:
    """The significant round peaks of a background and its residual as columns, clearest first.

    Each is ``margin`` times as high as the median detail of the background around it. One that
    carries on a crystal needs half of that, and less significance.
    """
    grid, width = picture.grid, density.width
    rest = density.sign * (residual + density.background_at(grid.points()))
    cells, heights, z = _round_peaks(rest, picture.weights, width / grid.spacing)
    places = cells * grid.spacing + grid.origin
    tree = KDTree(density.positions)
    distances, nearest = tree.query(places, 8, distance_upper_bound=NEARBY * width)
    new = distances[:, 0] > _CLEARANCE * width
    new &= heights > _RIPPLE * np.append(density.heights, 0)[nearest].max(1)
    texture = _sharp(density.background_at(grid.points()), picture.weights, width / grid.spacing)
    least = margin * np.median(grid.at(np.abs(texture), places[:, None] + width * _RINGS), 1)
    new &= heights > least / 2
    clear = new & (heights > least)
    clear &= z > needed_significance(z[clear], picture.area / width**2)
    new[new] = in_order(np.vstack([places[new], density.positions]), width)[: new.sum()]
    new |= clear
    widths = np.full(len(places), density.widths[np.argmin(density.heights)])
    return replace(density, positions=places, heights=heights, widths=widths).only(new)


def _sharp(image: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    """The image's detail at the scale of a column, which keeps its height."""
    near, far = (local_mean(image, weights, blur * width) for blur in _SHARP)
    return (near - far) / (1 / (1 + _SHARP[0] ** 2) - 1 / (1 + _SHARP[1] ** 2))


def _round_peaks(
    rest: np.ndarray, weights: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their (N, 2) positions in cells, their heights, and those over their errors."""
    detail = rest - local_mean(rest, weights, _SURROUNDINGS * width)
    matched = 2 * blurred(detail * np.sqrt(weights), width, 4)
    # A sharper filter is noisier, but parts the peaks from each other and from a step beside them.
    sharp = _sharp(rest, weights, width)
    z = np.minimum(matched, _SHARP_ERROR * sharp * np.sqrt(weights)) * math.sqrt(math.pi) * width
    tops = sharp.astype(np.float32) == highest(sharp, 1)
    tops &= np.pad(weights[1:-1, 1:-1] > 0, 1) & (z > _FAINTEST)
    cells = np.argwhere(tops)[np.argsort(-z[tops])]

    dy, dx = np.mgrid[-1:2, -1:2][..., None]
    around = sharp[cells[:, 0] + dy, cells[:, 1] + dx]
    slope = np.array([around[2, 1] - around[0, 1], around[1, 2] - around[1, 0]]).T / 2
    yy, xx = (2 * line[1] - line[0] - line[2] for line in (around[:, 1], around[1]))
    yx = (around[0, 2] + around[2, 0] - around[0, 0] - around[2, 2]) / 4
    curvature = np.array([[yy, yx], [yx, xx]]).T
    weak, strong = np.linalg.eigvalsh(curvature).T
    is_round = weak > _ROUND * strong
    moves = np.linalg.solve(curvature[is_round], slope[is_round, :, None])[..., 0]
    at = tuple(cells[is_round].T)
    return cells[is_round] + moves.clip(-1, 1), sharp[at], z[at]
