"""The background under the columns: a least-squares bilinear spline, and steps that it misses."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from steadystem.compiled import njit
from steadystem.detect.grid import Grid, interpolation
from steadystem.numerics.filters import highest, local_mean, percentiles

_NODE_SPACING = 6.0  # widths
_STIFFNESS = 0.004  # keeps the spline from taking the shape of one column, or of the outermost row
_TENSION = 1e-4  # only enough to carry it across unseen areas
_FLOOR_BLUR = 0.5  # widths
_LEAST_STEP = 0.15  # of a smoothed column's height, as misfit of the spline


class Background:
    """Fits the background to images that share their ``weights``."""

    def __init__(self, weights: np.ndarray, width: float) -> None:
        spacing = _NODE_SPACING * width
        self._weights = weights
        down, across = (_hats(weights.max(axis), spacing) for axis in (1, 0))
        self._hats = (
            down.indices[::2].copy(),
            down.data[1::2].copy(),
            across.indices[::2].copy(),
            across.data[1::2].copy(),
        )
        self._factor = splu(
            _normal_matrix(down.toarray(), across.toarray(), weights, spacing),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def fit(self, image: np.ndarray) -> np.ndarray:
        """The background nearest to ``image``."""
        sums = _gathered(self._weights * image, *self._hats)
        nodes = self._factor.solve(sums.ravel()).reshape(sums.shape)
        return _interpolated(nodes.astype(self._weights.dtype), *self._hats)


def _hats(seen: np.ndarray, spacing: float) -> sparse.csr_array:
    """(cells, nodes) linear interpolation between nodes that span the seen part of one axis."""
    first, last = np.flatnonzero(seen)[[0, -1]]
    count = max(round((last - first) / spacing), 2) + 1
    place = np.clip((np.arange(len(seen)) - first) / max(last - first, 1), 0, 1) * (count - 1)
    return interpolation(place, count)


@njit(cache=True, nogil=True)
def _gathered(
    image: np.ndarray, tops: np.ndarray, down: np.ndarray, lefts: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """The transpose of `_interpolated`."""
    lines = np.zeros((tops[-1] + 2, len(lefts)))
    for row in range(len(tops)):
        line, upper, lower, share = image[row], lines[tops[row]], lines[tops[row] + 1], down[row]
        for x in range(len(line)):
            upper[x] += (1 - share) * line[x]
            lower[x] += share * line[x]
    nodes = np.zeros((len(lines), lefts[-1] + 2))
    for x in range(len(lefts)):
        for row in range(len(lines)):
            nodes[row, lefts[x]] += (1 - across[x]) * lines[row, x]
            nodes[row, lefts[x] + 1] += across[x] * lines[row, x]
    return nodes


@njit(cache=True, nogil=True)
def _interpolated(
    nodes: np.ndarray, tops: np.ndarray, down: np.ndarray, lefts: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """The spline, given each row's and column's node and its share of the way to the next."""
    lines = np.empty((len(nodes), len(lefts)))
    for row in range(len(nodes)):
        for x in range(len(lefts)):
            first = nodes[row, lefts[x]]
            lines[row, x] = first + across[x] * (nodes[row, lefts[x] + 1] - first)
    image = np.empty((len(tops), len(lefts)), nodes.dtype)
    for row in range(len(tops)):
        line, upper, lower, share = image[row], lines[tops[row]], lines[tops[row] + 1], down[row]
        for x in range(len(line)):
            line[x] = upper[x] + share * (lower[x] - upper[x])
    return image


def _normal_matrix(
    down: np.ndarray, across: np.ndarray, weights: np.ndarray, spacing: float
) -> sparse.csc_matrix:
    """Σ w times each pair of the spline's hats, and the roughness along both axes."""
    (ys, by_row, rough_y), (xs, by_column, rough_x) = _neighbours(down), _neighbours(across)
    roughness = np.outer(rough_y, xs[0] == xs[1]) + np.outer(ys[0] == ys[1], rough_x)
    sums = by_row.T @ weights @ by_column + spacing**2 * roughness
    nodes = (y[:, None] * across.shape[1] + x for y, x in zip(ys, xs, strict=True))
    kept = sums != 0
    return sparse.csc_matrix((sums[kept], tuple(numbers[kept] for numbers in nodes)))


def _neighbours(hats: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """The pairs of nearby hats along one axis, their (cells, pairs) products, and roughness."""
    nodes = np.arange(hats.shape[1])
    pairs = np.nonzero(np.abs(nodes[:, None] - nodes) <= 2)
    slope, bend = (np.diff(np.eye(len(nodes)), order, axis=0) for order in (1, 2))
    roughness = _TENSION * slope.T @ slope + _STIFFNESS * bend.T @ bend
    return pairs, hats[:, pairs[0]] * hats[:, pairs[1]], roughness[pairs]


def ledge_zones(grid: Grid, background: Background, noise: float) -> np.ndarray:
    """From 0 to 1: where the background is too abrupt for the spline, as at a specimen's edge."""
    smooth = local_mean(grid.values, grid.weights, _FLOOR_BLUR * grid.width)
    under = _floor(smooth, grid)
    misfit = np.abs(under - background.fit(under)) * (grid.weights > 0)
    (height,) = percentiles((smooth - under)[grid.weights > 0], (98,))
    small = max(noise / grid.width, _LEAST_STEP * height)
    size = round(_NODE_SPACING * grid.width)
    steps = np.clip(2 * highest(misfit, size) / small - 2, 0, 1)
    return ndimage.uniform_filter(steps, size)


def ledged(image: np.ndarray, grid: Grid, zones: np.ndarray, background: Background) -> np.ndarray:
    """An image's background: its floor in the `ledge_zones`, and smooth elsewhere."""
    under = _floor(local_mean(image, grid.weights, _FLOOR_BLUR * grid.width), grid)
    smooth = background.fit(under)
    return smooth + zones * (grid.weights > 0) * (under - smooth)


def _floor(image: np.ndarray, grid: Grid) -> np.ndarray:
    """The image without columns and vacancies but with its steps: opened, then closed."""
    return -_opened(-_opened(image, grid), grid)


def _opened(image: np.ndarray, grid: Grid) -> np.ndarray:
    seen, radius = grid.weights > 0, round(3 * grid.width)
    lowest = -highest(np.where(seen, -image, -np.inf), radius)
    return np.where(seen, highest(np.where(seen, lowest, -np.inf), radius), 0)
