"""Kinds of column, told apart by height."""

import numpy as np

from steadystem.density.density import Density
from steadystem.model.settings import Settings

_SEPARATION = 4.5  # distance between two kinds' means, in their standard deviations
_LEAST_RATIO = 1.12  # of their heights
_MOST_KINDS = 4


def column_kinds(heights: np.ndarray) -> np.ndarray:
    """Group columns by height, 0 for the strongest: one group, unless there are clearly more.

    Columns of unknown height join the strongest kind.
    """
    heights = np.asarray(heights, float)
    known = np.sort(heights[np.isfinite(heights) & (heights > 0)])
    fewest = max(4, len(known) // 25)
    cuts = sorted(_cuts(known, fewest), reverse=True)[: _MOST_KINDS - 1]
    return (heights[:, None] < np.array(cuts)).astype(np.int64).sum(1)


def _cuts(heights: np.ndarray, fewest: int) -> list[float]:
    """Heights that separate the kinds in a sorted list."""
    if len(heights) < 2 * fewest:
        return []
    count = np.arange(fewest, len(heights) - fewest + 1)
    sums = np.cumsum(heights / heights[-1])
    low, high = sums[count - 1] / count, (sums[-1] - sums[count - 1]) / (len(heights) - count)
    split = count[np.argmax(count * (len(heights) - count) * (high - low) ** 2)]
    weak, strong = heights[:split], heights[split:]
    below, above = _cuts(weak, fewest), _cuts(strong, fewest)
    # Either side may hold several kinds; only the two that meet here have to be apart.
    weak, strong = weak[weak > max(below, default=0)], strong[strong < min(above, default=np.inf)]
    spread = (weak.std() + strong.std()) / 2
    if strong.mean() < max(weak.mean() + _SEPARATION * spread, _LEAST_RATIO * weak.mean()):
        return []
    return [*below, (weak[-1] + strong[0]) / 2, *above]


def kinds_of(density: Density, sure: np.ndarray) -> np.ndarray:
    """(N,) each column's kind. The ``sure`` ones set the kinds, and the others join the nearest.

    Kinds that have been given a width each stay apart, even if their heights then run together.
    """
    heights = density.heights
    if not sure.any():
        return np.zeros(len(heights), int)
    found = column_kinds(heights[sure])
    widths, earlier = np.unique(density.widths[sure], return_inverse=True)
    if found.max() + 1 < len(widths) <= min(len(found) / 20, 6):
        found = earlier
    labels, found = np.unique(found, return_inverse=True)
    levels = np.array([np.median(heights[sure][found == kind]) for kind in range(len(labels))])
    kinds = np.abs(heights[:, None] - levels).argmin(1)
    kinds[sure] = found
    return np.argsort(np.argsort(-levels))[kinds]


def width_groups(density: Density, sure: np.ndarray, settings: Settings) -> np.ndarray:
    """(N,) which columns share a width. Those that are not ``sure`` never have their own."""
    if settings.widths == "shared" or settings.method == "paper":
        return np.zeros(len(sure), int)
    kinds = kinds_of(density, sure)
    own = (settings.widths == "atom") & sure
    return np.where(own, kinds.max() + 1 + np.arange(len(sure)), kinds)
