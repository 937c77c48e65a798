"""Whether two peaks close together are two columns, or one that is wider than most or oval.

The tests work in the picture's cells, stretched so that the oval which all columns share is round.
There a column is a row (y, x, height, width). ``error`` is that of a height, from the noise alone.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from steadystem.density.density import Density
from steadystem.density.shape import rounding
from steadystem.detect.leftover import CLEARANCE
from steadystem.detect.order import are_alike
from steadystem.samples.columns.fitting import Picture

_SAME_SHAPE = 0.13  # relative misfit up to which one round column stands for two
_DISTINCT = 4.0  # standard deviations of the noise by which a pair must differ from one column
_TOUCHING = 2.6  # widths within which a pair may be one round column
_FAMILY, _SAME_OFFSET = 0.08, 1.0  # pairs for each column, with one offset to so many widths
_RESOLVED = 2.35  # widths: two columns within their full width at half height hardly show a dip
_CLOSE = 3.0  # widths within which a pair may be an oval
_CHUNK = 2000  # pairs


def without_split_discs(density: Density, picture: Picture, error: float) -> Density:
    """Replace each pair that looks like one round column, within the noise, by that column."""
    columns, pairs = _pairs(density, picture, _TOUCHING)
    if not len(pairs):
        return density
    first, second = columns[pairs.T]
    joint = _joint(first, second)
    energy = _overlap(first, first) + 2 * _overlap(first, second) + _overlap(second, second)
    allowed = _SAME_SHAPE**2 * energy + (_DISTINCT * error) ** 2 * math.pi * first[:, 3] ** 2
    return _merged(density, picture, pairs, joint, (energy - _overlap(joint, joint)) / allowed)


def without_split_ovals(
    density: Density, picture: Picture, error: float, residual: np.ndarray
) -> Density:
    """Replace each close pair by one column, unless the image shows the waist between the two.

    The pairs that a crystal repeats are judged together, since each alone may be too noisy.
    """
    columns, pairs = _pairs(density, picture, _CLOSE)
    if not len(pairs):
        return density
    weights = picture.weights / np.median(picture.weights[picture.weights > 0])
    noise, residual = error * math.sqrt(math.pi) * np.median(columns[:, 3]), density.sign * residual
    chunks = np.array_split(pairs, len(pairs) // _CHUNK + 1)
    expected, shown = np.hstack(
        [_waists(columns[chunk], residual, weights, _oval(density)) for chunk in chunks]
    )
    distinctness = shown / np.maximum(expected / 2, _DISTINCT * noise * np.sqrt(expected))
    share, mean = _families(columns, pairs, shown / expected)
    distinctness[(share > _FAMILY) & (mean > 0.5)] = 1
    return _merged(density, picture, pairs, _joint(*columns[pairs.T]), distinctness)


def without_unresolved(density: Density, picture: Picture, clear: np.ndarray) -> Density:
    """Replace each pair that has no dip by one column, unless the crystal repeats that pair.

    Two columns that are both ``clear``, (N,), count as such a pair.
    """
    columns, pairs = _pairs(density, picture, _CLOSE)
    if not len(pairs):
        return density
    first, second = columns[pairs.T]
    gaps = np.hypot(*(first - second)[:, :2].T) / (_RESOLVED * np.median(columns[:, 3]))
    share, usual_gap = _families(columns, pairs, gaps)
    # A low column beside a tall one may be a fault in its shape, so such a pair must be twice as
    # common. But it is no torn column, and may stay where its like are nearly resolved.
    is_low = ~are_alike(first[:, 2], second[:, 2])
    repeated = (share > _FAMILY * (1 + is_low)) | is_low & (usual_gap * _RESOLVED > CLEARANCE)
    repeated |= clear[pairs].all(1)
    return _merged(density, picture, pairs, _joint(first, second), np.where(repeated, 2, 1) * gaps)


def _families(
    columns: np.ndarray, pairs: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each pair: the pairs with its offset, for each column, and the median of their values."""
    first, second = columns[pairs.T]
    offsets, some = (first - second)[:, :2], slice(None, None, len(pairs) // _CHUNK + 1)
    known, values = np.vstack([offsets[some], -offsets[some]]), np.tile(values[some], 2)
    near = KDTree(known).query_ball_point(known, _SAME_OFFSET * np.median(columns[:, 3]))
    counts, medians = np.array([(len(rows), np.median(values[rows])) for rows in near]).T
    nearest = KDTree(known).query(offsets)[1]
    return counts[nearest] * some.step / len(columns), medians[nearest]


def _oval(density: Density) -> np.ndarray:
    return rounding(density.ellipticity)[0]


def _pairs(density: Density, picture: Picture, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The columns made round, and the (P, 2) pairs of them within ``reach`` widths."""
    grid = picture.grid
    cells = grid.cells(density.positions) @ _oval(density)
    pairs = KDTree(cells).query_pairs(reach * density.width / grid.spacing, output_type="ndarray")
    return np.column_stack([cells, density.heights, density.widths / grid.spacing]), pairs


def _waists(
    pairs: np.ndarray, residual: np.ndarray, weights: np.ndarray, stretch: np.ndarray
) -> np.ndarray:
    """For (P, 2, 4) pairs, the part d that no oval explains: Σ w d², and Σ w d times the image."""
    centres = _joint(pairs[:, 0], pairs[:, 1])[:, :2]
    reach = math.ceil(3.5 * np.median(pairs[..., 3]))
    offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, 1, -1)
    cells = np.rint(np.linalg.solve(stretch, centres.T)[:, :, None]).astype(int) + offsets
    inside = tuple(np.clip(c, 0, n - 1) for c, n in zip(cells, residual.shape, strict=True))
    root = np.sqrt(weights[inside])
    cells = np.tensordot(stretch, cells, 1)
    y, x, height, width = pairs.T[..., None]
    pair = np.sum(height * np.exp(-((cells[0] - y) ** 2 + (cells[1] - x) ** 2) / (2 * width**2)), 0)

    # The oval with the pair's moments, times the quadratics: all ovals near to it.
    masses = 1e-12 + height * width**2
    share = masses / masses.sum(0)
    variance = np.sum(share * width**2, 0)
    ay, ax = np.sqrt(share.prod(0)) * np.array([y[0] - y[1], x[0] - x[1]])
    dy, dx = cells - centres.T[:, :, None]
    along = (ay * dy + ax * dx) ** 2 / (variance + ay**2 + ax**2)
    oval = np.exp(-(dy**2 + dx**2 - along) / (2 * variance)) * root
    basis = np.stack([root, oval, *(oval * t for t in (dy, dx, dy * dy, dy * dx, dx * dx))], axis=1)
    normal = basis @ basis.mT + 1e-9 * np.eye(basis.shape[1])
    nearest = basis.mT @ np.linalg.solve(normal, basis @ (pair * root)[..., None])
    waist = pair * root - nearest[..., 0]
    expected = np.sum(waist**2, axis=1) + 1e-30
    return np.array([expected, expected + np.sum(waist * root * residual[inside], axis=1)])


def _merged(
    density: Density,
    picture: Picture,
    pairs: np.ndarray,
    joint: np.ndarray,
    distinctness: np.ndarray,
) -> Density:
    """Join the pairs that are less distinct than one, the least first and each column once."""
    spacing, table = (
        picture.grid.spacing,
        np.column_stack([density.positions, density.heights, density.widths]),
    )
    places = joint[:, :2] @ np.linalg.inv(_oval(density)) * spacing + picture.grid.origin
    joint = np.column_stack([places, joint[:, 2], joint[:, 3] * spacing])
    used, gone = np.zeros((2, len(table)), bool)
    for pair in np.argsort(distinctness)[: np.count_nonzero(distinctness < 1)]:
        i, j = pairs[pair]
        if not (used[i] or used[j]):
            table[i] = joint[pair]
            used[i] = used[j] = gone[j] = True
    heights = table[:, 2] * table[:, 3] / density.widths  # the best height at the old width
    return replace(density, positions=table[:, :2], heights=heights).only(~gone)


def _joint(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The round columns with the centroid and spread of these pairs, at the height that fits."""
    masses = np.array([1e-12 + c[:, 2] * c[:, 3] ** 2 for c in (first, second)])
    p, q = masses / masses.sum(0)
    apart = np.sum((first[:, :2] - second[:, :2]) ** 2, axis=1)
    variance = p * first[:, 3] ** 2 + q * second[:, 3] ** 2 + p * q * apart / 2
    centres = p[:, None] * first[:, :2] + q[:, None] * second[:, :2]
    joint = np.column_stack([centres, np.ones(len(first)), np.sqrt(variance)])
    joint[:, 2] = (_overlap(joint, first) + _overlap(joint, second)) / _overlap(joint, joint)
    return joint


def _overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The integral of the product of two columns."""
    variance = first[:, 3] ** 2 + second[:, 3] ** 2
    apart = np.sum((first[:, :2] - second[:, :2]) ** 2, axis=1)
    masses = first[:, 2] * second[:, 2] * (first[:, 3] * second[:, 3]) ** 2
    return 2 * math.pi * masses / variance * np.exp(-apart / (2 * variance))
