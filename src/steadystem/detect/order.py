"""What a crystal's order says about each place in it. No lattice is fitted.

Some offsets join many pairs of like columns. Such a *repeat* holds at a column if it also carries
that column's neighbours onto their like. So each grain and each side of an interface has its own,
and none holds in amorphous matter.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from steadystem.density.density import Density
from steadystem.density.grid import Grid
from steadystem.model.resampling import within
from steadystem.model.scan import pixel_grid
from steadystem.numerics.filters import blurred, highest
from steadystem.samples.columns.fitting import Picture

_PAIRED, _MOST_COLUMNS = 48, 1500  # neighbours of so many columns give the offsets
_CELL, _FARTHEST = 0.5, 40.0  # widths, of the offsets' histogram
_OVER_RING, _FEWEST = 2.5, 4.0  # a repeat has this times the mean at its length, and so many more
_MOST_REPEATS = 40  # several for each of a few grains
_PLAY = 1.2  # widths by which a column may miss the place that a repeat takes its like to
_ALIKE = 2.0  # the ratio of heights up to which two columns are alike
_NEIGHBOURS, _CARRIED = 8, 0.6  # a repeat holds if it carries this share of so many, by height
# A site is part of a crystal if so many of the sites like it have a column, and this share of them.
_WITNESSES, _OCCUPIED = 3, 0.5


class Order:
    """The repeats of a density's N columns, in the part of a picture that was seen.

    Attributes
    ----------
    repeats : (V, 2) the offsets, in pixels
    holds : (N, V) whether each holds at each column
    """

    def __init__(self, density: Density, picture: Picture) -> None:
        positions, heights, width = density.positions, density.heights, density.width
        self._heights, self._grid, self.repeats = heights, picture.grid, repeats_of(density)
        self._positions, self._width = positions, width
        self.holds, self._partners = (
            np.zeros((len(heights), 0), bool),
            np.zeros((len(heights), 0), int),
        )
        if not len(self.repeats):
            return
        targets = (positions[:, None] + self.repeats).reshape(-1, 2)
        cells, size = self._grid.cells(targets), (len(positions), len(self.repeats))
        self._seen = seen = within(picture.weights > 0, cells).reshape(size)
        partners = _columns_near(targets, positions, _PLAY * width, self._grid.divided(2))
        met = np.sum((positions[partners] - targets) ** 2, axis=1) < (_PLAY * width) ** 2
        self._partners = np.where(met, partners, -1).reshape(size)
        alike = seen & (self._partners >= 0) & are_alike(heights[:, None], heights[self._partners])
        around = KDTree(positions).query(positions, range(2, _NEIGHBOURS + 2))[1]
        carried, tried = (
            np.sum((a * np.float32(heights[:, None]))[around], 1) for a in (alike, seen)
        )
        self.holds = seen & (carried > _CARRIED * tried)

    def expected_heights(self) -> np.ndarray:
        """(N,) the median height on the sites like each column's; 0 outside a crystal.

        Only repeats that hold both ways count. So a site beyond a surface is compared with the
        others along that surface, and one in a wedge with those of the same thickness. Where the
        picture ends, one way will do for a site that most other repeats show to be inside.
        """
        expected = np.zeros(len(self._heights))
        if not len(self.repeats):
            return expected
        opposite = KDTree(self.repeats).query(-self.repeats)[1]
        both, seen = (self.holds & each[:, opposite] for each in (self.holds, self._seen))
        is_inside = both.sum(1) >= _OCCUPIED * seen.sum(1)
        tried = both | self.holds & ~seen & is_inside[:, None]
        met = tried & (self._partners >= 0)
        counts = met.sum(1)
        heights = np.sort(np.where(met, self._heights[self._partners], np.inf), axis=1)
        ordered = (counts >= _WITNESSES) & (counts >= _OCCUPIED * tried.sum(1))
        expected[ordered] = heights[ordered, (counts[ordered] - 1) // 2]
        return expected

    def continued_heights(self) -> np.ndarray:
        """(N,) the mean height of the columns further in that point to each; 0 if too few do."""
        heights = self._heights[self._partners]
        inner = (self._partners >= 0) & np.take_along_axis(self.holds, self._partners, 0)
        inner &= _ALIKE * heights > self._heights[:, None]
        enough = inner.sum(1) >= max(_WITNESSES, _OCCUPIED / 3 * np.median(self.holds.sum(1)))
        return enough * np.sum(inner * heights, 1) / inner.sum(1).clip(1)

    def empty_sites(self, among: np.ndarray) -> np.ndarray:
        """(M, 2) the places without a column, to which several repeats take those ``among``."""
        rows, repeats = np.nonzero(self.holds & (self._partners < 0) & among[:, None])
        places = self._positions[rows] + self.repeats[repeats]
        pairs = KDTree(places).query_pairs(self._width / 2, output_type="ndarray")
        sites = _groups(pairs.T, len(places))
        counts = np.bincount(sites)
        means = np.column_stack([np.bincount(sites, axis) / counts for axis in places.T])
        return means[counts >= _WITNESSES]

    def pooled(self, image: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An image's mean over the places that are like each of its cells, and their number.

        The cell itself is left out, so that its own noise is no evidence for what is there.
        """
        sums, counts = np.zeros((2, *image.shape), np.float32)
        if not len(self.repeats):
            return sums, counts
        steps = self.repeats / self._grid.spacing
        nearest = KDTree(self._positions).query(self._grid.points())[1]
        reach = int(np.abs(steps).max()) + 2
        padded = np.pad(
            np.where(seen, image, np.nan).astype(np.float32), reach, constant_values=np.nan
        )
        for holds, step in zip(self.holds.T, steps + reach, strict=True):
            (top, left), (down, across) = step.astype(int), (step % 1).astype(np.float32)
            part = padded[top : top + image.shape[0] + 1, left : left + image.shape[1] + 1]
            part = (1 - down) * part[:-1] + down * part[1:]
            part = (1 - across) * part[:, :-1] + across * part[:, 1:]
            valid = holds[nearest] & np.isfinite(part)
            sums += np.where(valid, part, 0)
            counts += valid
        return sums / np.maximum(counts, 1), counts

    def sites(self) -> np.ndarray:
        """(N,) a number that the columns on the same site of the same crystal share."""
        rows, repeats = np.nonzero(self.holds & (self._partners >= 0))
        pairs = np.array([rows, self._partners[rows, repeats]])
        return _groups(pairs[:, are_alike(*self._heights[pairs])], len(self._heights))


def _groups(pairs: np.ndarray, count: int) -> np.ndarray:
    """(count,) a number for each set of things that the (2, P) pairs join."""
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))
    return connected_components(graph, directed=False)[1]


def are_alike(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first < _ALIKE * second) & (second < _ALIKE * first)


def _columns_near(
    points: np.ndarray, positions: np.ndarray, reach: float, grid: Grid
) -> np.ndarray:
    """For each point, the row of the nearest position, if one is in reach. A tree is far slower."""
    half, last = math.ceil(reach / grid.spacing), np.array(grid.shape) - 1
    rows, around = (
        np.zeros(last + 1 + 2 * half, int),
        pixel_grid((2 * half + 1,) * 2).reshape(-1, 2),
    )
    corners, asked = (np.rint(grid.cells(a)).astype(int).clip(0, last) for a in (positions, points))
    for offset in around[np.argsort(-np.hypot(*(around - half).T))].astype(int):
        rows[tuple((corners + offset).T)] = np.arange(len(positions))
    return rows[tuple((asked + half).T)]


def is_crystal(density: Density) -> bool:
    return len(repeats_of(density)) > 0


@lru_cache(1)
def repeats_of(density: Density) -> np.ndarray:
    """(V, 2) the offsets that most pairs of like columns share; none outside a crystal."""
    positions, heights, width = density.positions, density.heights, density.width
    if len(positions) <= _NEIGHBOURS:
        return np.zeros((0, 2))
    some = slice(None, None, len(positions) // _MOST_COLUMNS + 1)
    others = KDTree(positions).query(positions[some], min(_PAIRED + 1, len(positions)))[1][:, 1:]
    offsets = (positions[others] - positions[some, None]) / (_CELL * width)
    half = round(_FARTHEST / _CELL)
    offsets = offsets[
        are_alike(heights[some, None], heights[others]) & (np.abs(offsets).max(-1) < half)
    ]
    side, cells = 2 * half + 1, np.rint(offsets).astype(int) + half

    def summed(weights: np.ndarray) -> np.ndarray:
        sums = np.bincount(cells @ [side, 1], weights, side**2).reshape(side, side)
        return 2 * np.pi * 0.7**2 * blurred(sums.astype(np.float32), 0.7)

    pairs = summed(np.ones(len(cells)))
    rings = np.rint(np.hypot(*np.ogrid[-half : half + 1, -half : half + 1])).astype(int)
    usual = (np.bincount(rings.ravel(), pairs.ravel()) / np.bincount(rings.ravel()))[rings]
    tops = np.flatnonzero((pairs == highest(pairs, 2)) & (pairs > _OVER_RING * usual + _FEWEST))
    tops = tops[np.argsort(-pairs.flat[tops])[:_MOST_REPEATS]]
    sums = np.column_stack([summed(axis).flat[tops] for axis in offsets.T])
    return sums / pairs.flat[tops][:, None] * _CELL * width
