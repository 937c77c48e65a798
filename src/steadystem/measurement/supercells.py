"""The smallest cell that carries every column onto its like.

Positions alone give a cell within which heights may alternate, or columns zigzag. So each multiple
of that cell is tried: how unlike are two columns that its vectors join? Noise, alloys, interfaces,
strain and a wandering scan never make far columns more alike than near ones, as a repeat does.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from steadystem.measurement.cells import NONE, Grain
from steadystem.measurement.lattice import reduced

_LARGEST = 24  # cells in a multiple
_MOST_STARTS, _FEWEST_PAIRS = 700, 10
# Differences that are too small to be called structure: in y and x over the spacing (3 pm in a
# perovskite), in the logarithm of the height, and in the share of columns without a partner.
_NEGLIGIBLE = np.array([0.012, 0.012, 0.05, 0.1])
_HEIGHT = 2  # its place among those
_CLEARLY = 0.3  # the logarithm of how much less alike counts, beyond chance
# The share of columns that must have a partner in the grain: to take a cell, and to offer it.
_REPEATS, _SHOWS = 0.5, 0.25
# A cell is conceivable if it joins columns whose heights differ by less than this, on average.
# A perovskite's A and B columns give 0.25 or more, and a superlattice or YBCO's Y and Ba less.
_MIXED, _MOST_UNLIKE = 0.2, 0.5
_ORDERED = 0.1  # by which the mean logarithms of two sites' heights must differ, beyond chance
_LONGEST_STRUCTURE = 4  # conceivable cells in a repeat. A longer one is taken for a superlattice.


@dataclass(frozen=True, eq=False)
class Multiple:
    """A cell as (2, 2) whole multiples of a and b, and whether it would show other strain."""

    steps: np.ndarray
    in_doubt: bool = False


def choose_cell(grain: Grain) -> tuple[np.ndarray, list[Multiple]]:
    """The (2, 2) multiples of the grain's a and b that are its true cell, and other candidates."""
    cells = _multiples(tuple(np.round(grain.cell.vectors / grain.cell.spacing, 1).ravel()))
    sizes = np.abs(np.linalg.det(cells)).round()
    lags, which = np.unique(cells.reshape(-1, 2), axis=0, return_inverse=True)
    unlike, pairs, overlap = (part[which.reshape(-1, 2)] for part in _differences(grain, lags))
    unlike, pairs, overlap = unlike.max(axis=1), pairs.min(axis=1), overlap.min(axis=1)
    # A scan displaces whole rows of columns together, so only rows count as independent.
    chance = 2 / np.maximum(pairs, 1) ** np.array([0.25, 0.25, 0.5, 0.5])
    score = np.log(np.hypot(unlike, _NEGLIGIBLE))
    bound = np.where(pairs < _FEWEST_PAIRS, np.inf, score + _CLEARLY + chance)
    score[pairs < _FEWEST_PAIRS] = -np.inf

    def best_among(usable: np.ndarray, leeway: float = 0.0) -> int:
        """The smallest of these cells that no other is clearly better than."""
        excess = np.max(score + leeway - bound[usable].min(axis=0), axis=(1, 2), initial=0)
        order = np.lexsort([unlike.sum(axis=(1, 2)), sizes, excess])
        return int(order[usable[order]][0])

    def divisors(cell: int) -> np.ndarray:
        ratios = cells[cell] @ np.linalg.inv(cells)
        return np.all(np.abs(ratios - ratios.round()) < 1e-6, axis=(1, 2))

    def strains(small: int, large: int) -> bool:
        # Strain is read over two cells, so a zigzag does not show in it.
        return bool(sizes[large] > 2 * sizes[small]) and bool(
            np.any(score[small, :, :_HEIGHT] > bound[large, :, :_HEIGHT] - _CLEARLY)
        )

    chosen = best_among((overlap >= _REPEATS) | (sizes == 1))
    longest = best_among((overlap >= _SHOWS) | (sizes == 1), leeway=_CLEARLY / 2)
    if sizes[longest] <= 2 * sizes[chosen]:
        near = np.flatnonzero((sizes > sizes[chosen]) & (sizes <= 2 * sizes[chosen])).tolist()
        ordered = (c for c in near if divisors(c)[chosen] and _orders(grain, cells[[chosen, c]]))
        if (doubled := next(ordered, None)) is not None:
            return cells[doubled], [Multiple(cells[chosen])]
    mixing = unlike[..., _HEIGHT] @ grain.counts / grain.counts.sum()
    smaller = np.flatnonzero(divisors(chosen) & (mixing < mixing[chosen] + _MIXED))
    smallest = int(smaller[np.lexsort([mixing[smaller], sizes[smaller]])[0]])
    offered = [smallest, chosen, *[longest] * bool(divisors(longest)[chosen])]
    widths = np.linalg.norm(cells @ grain.cell.vectors, axis=-1)
    layered = widths[chosen].min() < 1.5 * widths[smallest].max()
    if layered and sizes[chosen] > _LONGEST_STRUCTURE * sizes[smallest]:
        chosen = smallest
    others = [
        Multiple(cells[other], strains(*sorted((other, chosen), key=sizes.__getitem__)))
        for other in dict.fromkeys(offered)
        if other != chosen
    ]
    return cells[chosen], others


def _orders(grain: Grain, cells: np.ndarray) -> bool:
    """Whether a doubled cell splits a site of the first into a brighter and a fainter one.

    The means show that even where single heights scatter by more than they differ.
    """
    small, large = (grain.in_cell(cell) for cell in cells)
    for site in range(len(small.counts)):
        parts = np.unique(large.site[small.site == site])
        halves = [grain.columns.brightness[large.site == part] for part in parts]
        if len(halves) == 2 and min(map(len, halves)) >= _FEWEST_PAIRS:
            error = np.sqrt(sum(half.var() / len(half) for half in halves))
            if abs(halves[0].mean() - halves[1].mean()) > _ORDERED + 4 * error:
                return True
    return False


@cache
def _multiples(vectors: tuple[float, ...]) -> np.ndarray:
    """(C, 2, 2) every multiple of a cell, from its Hermite normal form, with short vectors."""
    forms = [
        np.array([(first, shift), (0, second)])
        for first in range(1, _LARGEST + 1)
        for second in range(1, _LARGEST // first + 1)
        for shift in range(second)
    ]
    return np.array([reduced(form @ np.reshape(vectors, (2, 2))) @ form for form in forms])


def _differences(grain: Grain, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For (L, 2) steps between cells: how unlike the columns are, their pairs, and their share.

    The first two are (L, M, 4), for each site and each kind of difference.
    """
    columns, rows, count = grain.columns, grain.rows, len(grain.cell.sites)
    margin = np.abs(lags).max()
    indices = grain.indices - grain.indices[rows].min(axis=0) + margin
    grid = np.full((*(indices[rows].max(axis=0) + margin + 1), count), NONE)
    grid[(*indices[rows].T, grain.site[rows])] = rows
    covered = ndimage.binary_closing((grid != NONE).any(axis=-1), np.ones((3, 3)))
    starts = np.random.default_rng(0).permutation(rows)[:_MOST_STARTS]
    cells = tuple(np.moveaxis(indices[starts] + lags[:, None], -1, 0))
    ends = grid[(*cells, grain.site[starts])]
    paired, inner = ends != NONE, ndimage.binary_erosion(covered, np.ones((3, 3)))[cells]
    steps = (columns.positions[ends] - columns.positions[starts]) * paired[..., None]
    steps -= (steps.sum(axis=1) / np.maximum(paired.sum(axis=1), 1)[:, None])[:, None]
    heights = np.abs(columns.brightness[ends] - columns.brightness[starts])
    on_site = np.eye(count)[grain.site[starts]]
    pairs = paired @ on_site
    parts = [
        *np.moveaxis(np.abs(steps), -1, 0) / grain.cell.spacing,
        np.minimum(heights, _MOST_UNLIKE),
    ]
    unlike = [(part * paired) @ on_site / np.maximum(pairs, 1) for part in parts]
    unlike.append((inner & ~paired) @ on_site / np.maximum(inner @ on_site, _FEWEST_PAIRS))
    counts = np.stack([pairs, pairs, pairs, inner @ on_site], axis=-1)
    return np.stack(unlike, axis=-1), counts, covered[cells].mean(axis=1)
