"""Whether two peaks close together are two columns, or one that is wider than most or oval.

Both tests take the noise at each column and return the new columns. They work in the coordinates
in which the oval that all columns share is round.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from steadystem.detect.model import Model

_SAME_SHAPE = 0.13  # relative misfit up to which one round column stands for two
_DISTINCT = 4.0  # standard deviations of the noise by which a pair must differ from one column
_TOUCHING = 2.6  # widths within which a pair may be one round column
_DUMBBELLS = 0.6  # share of the columns' energy in close pairs, from which they are judged together
_CLOSE = 3.0  # widths within which a pair may be an oval
_CHUNK = 2000  # pairs


def without_split_discs(model: Model, noise: np.ndarray) -> np.ndarray:
    """Replace each pair that looks like one round column, within the noise, by that column."""
    columns, pairs = _pairs(model, _TOUCHING)
    if not len(pairs):
        return model.columns
    first, second = columns[pairs.T]
    joint = _joint(first, second)
    energy = _overlap(first, first) + 2 * _overlap(first, second) + _overlap(second, second)
    allowed = _SAME_SHAPE**2 * energy + (_DISTINCT * noise[pairs[:, 0]]) ** 2
    return _merged(
        model.columns, pairs, joint, (energy - _overlap(joint, joint)) / allowed, model.oval
    )


def without_split_ovals(model: Model, noise: np.ndarray) -> np.ndarray:
    """Replace each close pair by one column, unless the image shows the waist between the two.

    In a crystal of dumbbells the pairs are judged together, since each alone may be too noisy.
    """
    columns, pairs = _pairs(model, _CLOSE)
    if not len(pairs):
        return model.columns
    residual = model.residual(model.columns)
    chunks = np.array_split(pairs, len(pairs) // _CHUNK + 1)
    expected, shown = np.hstack([_waists(columns[chunk], residual, model) for chunk in chunks])
    distinctness = shown / np.maximum(
        expected / 2, _DISTINCT * noise[pairs[:, 0]] * np.sqrt(expected)
    )
    heights = columns[:, 2]
    alike = heights[pairs].min(1) > 0.35 * heights[pairs].max(1)
    paired = np.sum(heights[np.unique(pairs[alike])] ** 2) / np.sum(heights**2)
    if paired > _DUMBBELLS and np.median((shown / expected)[alike]) > 0.5:
        distinctness[alike] = 1
    return _merged(model.columns, pairs, _joint(*columns[pairs.T]), distinctness, model.oval)


def _pairs(model: Model, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The columns made round, and the (P, 2) pairs of them within ``reach`` widths."""
    columns = np.hstack([model.columns[:, :2] @ model.oval, model.columns[:, 2:]])
    return columns, KDTree(columns[:, :2]).query_pairs(reach * model.width, output_type="ndarray")


def _waists(pairs: np.ndarray, residual: np.ndarray, model: Model) -> np.ndarray:
    """For (P, 2, 4) pairs, the part d that no oval explains: Σ w d², and Σ w d times the image."""
    centres = _joint(pairs[:, 0], pairs[:, 1])[:, :2]
    reach = math.ceil(3.5 * model.width)
    offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, 1, -1)
    cells = np.rint(np.linalg.solve(model.oval, centres.T)[:, :, None]).astype(int) + offsets
    inside = tuple(np.clip(c, 0, n - 1) for c, n in zip(cells, residual.shape, strict=True))
    root = np.sqrt(model.grid.weights[inside])
    cells = np.tensordot(model.oval, cells, 1)
    y, x, height, width = pairs.T[..., None]
    pair = np.sum(height * np.exp(-((cells[0] - y) ** 2 + (cells[1] - x) ** 2) / (2 * width**2)), 0)

    # The oval with the pair's moments, times the quadratics: all ovals near to it.
    share = height * width**2 / np.sum(height * width**2, 0)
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
    columns: np.ndarray,
    pairs: np.ndarray,
    joint: np.ndarray,
    distinctness: np.ndarray,
    oval: np.ndarray,
) -> np.ndarray:
    """Join the pairs that are less distinct than one, the least first and each column once."""
    joint = np.hstack([joint[:, :2] @ np.linalg.inv(oval), joint[:, 2:]])
    columns = columns.copy()
    used, gone = np.zeros((2, len(columns)), bool)
    for pair in np.argsort(distinctness)[: np.count_nonzero(distinctness < 1)]:
        i, j = pairs[pair]
        if not (used[i] or used[j]):
            columns[i] = joint[pair]
            used[i] = used[j] = gone[j] = True
    return columns[~gone]


def _joint(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The round columns with the centroid and spread of these pairs, at the height that fits."""
    masses = np.array([c[:, 2] * c[:, 3] ** 2 for c in (first, second)])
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
