"""The background, and a prior for it that is learnt from the image, place by place.

The background is a quadratic B-spline. At each node its curvature, the three second differences
(yy, √2 yx, xx), has a Gaussian prior with a covariance of its own. That is read from the image
without its columns: whatever curvature there is beyond the noise, at each of several scales.

So the background bends across an interface of any direction and stays stiff along it, follows
amorphous texture, and is smooth elsewhere. Its nodes are as close as this needs (`quadtree`).
Where it is free, the columns on it are less certain, and their error bars say so.

Real columns never quite have the model's shape. A background that followed what they leave would
move them, and hide faint ones. So a slight curvature that most columns share counts as noise.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.ndimage import map_coordinates, spline_filter

from steadystem.density.density import Density
from steadystem.density.grid import Grid
from steadystem.density.quadtree import second_differences, unknown_nodes
from steadystem.numerics.filters import binned, blurred, local_mean

_SMOOTH_LENGTH = 4.0  # widths over which such a background averages the noise
_SCALES = 3  # each twice as coarse as the last, from cells of about one width
_BLUR = 0.8  # cells of a scale: the smoothing before the curvature is taken
# Gaussian windows in cells, and the multiple of the noise's variance that curvature must exceed in
# each. Edges show in the narrow one. Texture, which bends in all directions, shows in the wide one.
_EDGE_WINDOW, _EDGE_LEVEL = 2.0, 4.0
_TEXTURE_WINDOW, _TEXTURE_LEVEL = 6.0, 1.1
_CERTAIN, _CERTAIN_TEXTURE = 4.0, 1.0  # the excess, in noise variances, that calls for closer nodes
_UNBLURRED = 12.0  # variance of random curvature at a node, over that of its smoothed value
# A step bends this many times as much across as along, and is given so many times that on top. A
# stiffer one makes the fit stretch the image there by up to 1 px, to soften it. At 36 times, faint
# columns beside it are lost.
_STEP, _SHARPER = 10.0, 4.0
_LEAK = 2e-3  # of an edge's curvature is allowed along it, since no edge is quite straight
_MARGIN = 6.0  # widths by which the nodes reach beyond the image, for frames that move on
_FINE = 3.0  # widths between nodes, under which the background could stand in for a column
_MOST_UNKNOWNS = 250_000  # at one scale; more would take too much memory, and it is left out
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # a matrix from its upper triangle


def constant(density: Density) -> Density:
    """The density with one level for a background."""
    level = np.full((1, 1), np.median(density.background_at(density.positions)))
    return replace(density, background=level, order=2, strides=None, stiffness=None)


def is_smooth(density: Density) -> bool:
    """Whether the background has no detail at any scale."""
    return density.strides is None or density.strides.max() == 1


def has_detail(density: Density, points: np.ndarray) -> np.ndarray:
    """Whether the background at (N, 2) points has edges or texture as fine as a column."""
    if density.strides is None:
        return np.zeros(len(points), bool)
    nodes = np.rint(density.grid.cells(points)).astype(int)
    strides = density.strides[tuple(np.clip(nodes, 0, np.array(density.strides.shape) - 1).T)]
    return strides * density.spacing < _FINE * density.width


def learnt(
    density: Density,
    grid: Grid,
    residual: np.ndarray,
    weights: np.ndarray,
    smooth: bool = False,
    misfit: float = 0.0,
) -> Density:
    """The density with the nodes and the `Density.stiffness` that its background needs.

    ``residual`` is an image minus the density, on a ``grid`` of about one width; ``weights`` are
    its inverse variances. A ``smooth`` background stays so whatever the image shows. ``misfit`` is
    the most that faults of the columns' shape may leave in the residual.
    """
    width, noise = density.width, 1 / float(np.median(weights[weights > 0]))
    least = np.eye(3) * noise * grid.spacing**2 / (_SMOOTH_LENGTH * width) ** 4
    coarse, found = Grid.covering(grid.box, 2**_SCALES * width, _MARGIN * width), []
    for _ in range(0 if smooth else _SCALES):
        level, columns = density.background_at(grid.points()), grid.cells(density.positions)
        excess, clear = _excess(level, residual, weights, columns, misfit)
        found.append((grid, excess, clear))
        residual, weights = binned(residual, weights, 2)
        y, x = (np.array(grid.origin) + grid.spacing / 2).tolist()
        grid = Grid((y, x), 2 * grid.spacing, (weights.shape[0], weights.shape[1]))

    needed = [s for s, (*_, clear) in enumerate(found) if 0 < clear.sum() < _MOST_UNKNOWNS]
    finest = min(needed, default=_SCALES)
    nodes = coarse.divided(2 ** (_SCALES - finest))
    strides = np.full(nodes.shape, 2 ** (_SCALES - finest), np.uint8)
    for scale in needed[::-1]:
        source, _, clear = found[scale]
        strides[source.resampled(1.0 * clear, nodes) > 0] = 2 ** (scale - finest)
    own = tuple(unknown_nodes(strides).T)
    points = nodes.points()
    extra = sum(source.at(excess, points[own]) / source.spacing**2 for source, excess, _ in found)
    covariance = least + _UNBLURRED * extra
    covariance = covariance * (nodes.spacing * strides[own][:, None, None]) ** 2
    return replace(
        density,
        background=spline_filter(density.background_at(points), 2, mode="nearest"),
        origin=nodes.origin,
        spacing=nodes.spacing,
        order=2,
        strides=strides,
        stiffness=np.linalg.inv(np.linalg.cholesky(covariance)),
    )


def _excess(
    background: np.ndarray,
    residual: np.ndarray,
    weights: np.ndarray,
    columns: np.ndarray,
    misfit: float,
) -> tuple[np.ndarray, np.ndarray]:
    """(rows, columns, 3, 3) the curvature's covariance beyond the noise, and where it is clear."""
    if min(weights.shape) < 3:
        return np.zeros((*weights.shape, 3, 3)), np.zeros(weights.shape, bool)
    seen, near = (weights > 0).astype(float), blurred(weights, _BLUR)
    level = local_mean(background, np.ones_like(seen), _BLUR)
    level += local_mean(residual, weights, _BLUR)
    inner = np.pad(blurred(seen, _BLUR)[1:-1, 1:-1] > 0.97, 1).astype(float)
    root = _noise_root()
    curvature = np.pad(second_differences(level), [(1, 1), (1, 1), (0, 0)]) @ np.linalg.inv(root).T
    noise = 1 / np.maximum(near, 1e-30)
    pairs = zip(*np.triu_indices(3), strict=True)
    products = [(curvature[..., i] * curvature[..., j] * inner) for i, j in pairs]

    def in_window(window: float) -> tuple[np.ndarray, np.ndarray]:
        """(6, rows, columns) the mean products in units of the noise's variance, and that."""
        variance = local_mean(noise, inner, window)
        # Where little of the window is seen, the mean is less sure, and is drawn towards zero.
        scale = 1 / np.maximum(np.maximum(blurred(inner, window), 0.5) * variance, 1e-30)
        return np.array([blurred(product, window) * scale for product in products]), variance

    excess, clear = np.zeros((*weights.shape, 3, 3)), np.zeros(weights.shape, bool)
    means, variance = in_window(_EDGE_WINDOW)
    if misfit:
        beyond = (means[_SYMMETRIC.diagonal()].mean(0) - 1) * variance
        usual = np.median(map_coordinates(beyond, columns.T, order=0, mode="nearest"))
        noise += (added := np.clip(usual, 0, misfit**2))
        means, variance = means * (variance / (variance + added + 1e-30)), variance + added
    edges = means[_SYMMETRIC.diagonal()].sum(0) > _EDGE_LEVEL
    values, axes = np.linalg.eigh(means[:, edges].T[:, _SYMMETRIC])
    steps = np.maximum(values[:, -1] - _STEP * values[:, -2].clip(1), 0)
    values = np.maximum(values - _EDGE_LEVEL, 0)
    clear[edges] = values[:, -1] > _CERTAIN
    values += _LEAK * values[:, -1:]
    values[:, -1] += _SHARPER * steps
    values, axes = values * variance[edges, None], root @ axes
    excess[edges] = axes * values[:, None] @ axes.mT

    means, variance = in_window(_TEXTURE_WINDOW)
    textured = means[_SYMMETRIC.diagonal()].min(0) > _TEXTURE_LEVEL
    least = np.linalg.eigvalsh(means[:, textured].T[:, _SYMMETRIC])[:, 0]
    least = np.maximum(least - _TEXTURE_LEVEL, 0)
    excess[textured] += (least * variance[textured])[:, None, None] * (root @ root.T)
    clear[textured] |= least > _CERTAIN_TEXTURE
    return excess, clear


@cache
def _noise_root() -> np.ndarray:
    """The Cholesky factor of the covariance of the smoothed curvature of unit white noise."""
    response = second_differences(blurred(np.pad([[1.0]], 6), _BLUR)).reshape(-1, 3)
    return np.linalg.cholesky(response.T @ response)
