"""Which peaks stand in a crystal. No lattice is fitted: their neighbours' offsets only repeat."""

import numpy as np
from scipy.spatial import KDTree

from steadystem.model.scan import pixel_grid
from steadystem.numerics.filters import blurred

_NEIGHBOURS, _ENOUGH = 8, 3  # that are looked at, and that must lie at repeated offsets
_ON_RIM = 2  # that are enough if they are themselves in order
_BESIDE = 1.35  # neighbour distances
_CELL, _FARTHEST = 0.25, 16.0  # widths, of the offsets' histogram
_PLAY = 1.2  # cells by which a repeated offset may vary
_OVER_RING, _FEWEST = 2.5, 4.0  # times the mean at that distance, and pairs beyond that


def beside(points: np.ndarray, crystal: np.ndarray) -> np.ndarray:
    """Whether each point is about as close to a crystal's columns as they are to each other."""
    if len(crystal) < 2:
        return np.zeros(len(points), bool)
    tree = KDTree(crystal)
    return tree.query(points)[0] < _BESIDE * np.median(tree.query(crystal, [2])[0])


def in_order(positions: np.ndarray, width: float) -> np.ndarray:
    """Whether each of (N, 2) peaks has several neighbours at offsets that many others share."""
    if len(positions) <= _NEIGHBOURS:
        return np.zeros(len(positions), bool)
    distances, nearest = KDTree(positions).query(positions, range(2, _NEIGHBOURS + 2))
    near, half = distances < _FARTHEST * width, round(_FARTHEST / _CELL)
    offsets = (positions[nearest] - positions[:, None]) * near[..., None] / (_CELL * width)
    cells, side = np.rint(offsets).astype(int) + half, 2 * half + 1
    flat = cells @ [side, 1]
    counts = np.bincount(flat[near], minlength=side**2).reshape(side, side)
    pairs = 2 * np.pi * _PLAY**2 * blurred(counts.astype(float), _PLAY).ravel()
    rings = np.rint(np.linalg.norm(pixel_grid((side, side)) - half, axis=-1)).astype(int).ravel()
    usual = (np.bincount(rings, pairs) / np.bincount(rings))[rings]
    repeated = pairs > _OVER_RING * usual + _FEWEST
    bonds = repeated[flat] & near
    within = bonds.sum(1) >= _ENOUGH
    return within | (np.sum(bonds & within[nearest], axis=1) >= _ON_RIM)
