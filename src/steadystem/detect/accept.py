"""The one rule for what a column is: it is kept if it is more likely there than not.

A candidate has two ways to be so, and the better one counts.

In a crystal, the sites like its own say how high it should be (`order`). It is then held against
just two cases, that height and none, so a faint column needs little evidence and a vacancy stays
empty. At a crystal's rim the height is unknown, and it needs more.

Alone, it must stand clear of all other detail of its size around it (`detail`), by more than
chance reaches anywhere in the image. Where far more peaks stand out a little than dips do, as
single atoms on a support do, the bar drops to where half of the peaks are real: the local false
discovery rate of Efron et al., J. Am. Stat. Assoc. 96, 1151 (2001).
"""

import math

import numpy as np
from scipy.ndimage import binary_erosion
from scipy.spatial import KDTree
from scipy.special import expit

from steadystem.density.density import Density
from steadystem.detect.detail import SHARP, SOFT, Detail
from steadystem.detect.noise import as_normal
from steadystem.detect.order import Order
from steadystem.model.resampling import within
from steadystem.samples.columns.fitting import Picture

# In errors, the height that is expected on a crystal's site counts as at least the first, so that
# noise fills under a tenth of the vacancies, and as at most the second, so that a column is kept
# from 3.5 errors on.
_LEAST_EXPECTED, _MOST_EXPECTED = 2.8, 7.0
# A kind of column that is under so many errors and so many ripples high may be all misfit. Real
# images show such kinds at up to 3.4 ripples, and their true faint ones from 4.5 on.
_DOUBTFUL = 2.0, 4.0
_UNKNOWN = 12.0  # what is expected where a crystal may end; an amorphous cap's peaks reach half
_FULL = 0.75  # of the height further in, from which a column at the rim is like those
_LOW_SIDE = 2 / 3  # of the median height is expected, because real columns of one kind differ
# No model draws a column better than to this share of its height, within so many widths of it.
# Further off, the background's model still rings by a part of that.
RIPPLE, _NEARBY, _FAR = 0.04, 8.0, 0.25
_FALSE_ALARMS = 1e-3  # lone peaks that chance may add to an image
_COUNTED, _EXCESS = 2.5, 4.0  # peaks over so many errors must outnumber dips by so many of theirs
_LOWEST_BAR = 4.0  # errors; on real platinum on carbon, most of the peaks under it are false


def probabilities(
    columns: Density, picture: Picture, errors: np.ndarray | None = None
) -> np.ndarray:
    """(N,) how likely each column of a density is to be real. It is as blurred as the picture.

    ``errors`` are those of the heights. Without them, the detail around each column stands in.
    """
    places, heights, width = columns.positions, columns.heights, columns.width
    if not len(heights):
        return np.zeros(0)
    order, ripples = Order(columns, picture), ripples_at(places, columns)
    strict = _lone_bar(picture.area / width**2)
    rest = columns.sign * picture.without_columns(columns)
    sharp, soft = Detail(rest, picture, width, SHARP), Detail(rest, picture, width, SOFT)
    left, around = np.swapaxes([sharp.at(places), soft.at(places)], 0, 1)
    in_crystal = _crystal_odds(order, heights, around.min(0) if errors is None else errors, ripples)
    shown = heights * _visible(columns, picture)
    clearness = _as_normal((left + shown) / around, picture, width).clip(0)
    clearness *= heights > 2 * ripples
    peaks, dips = (np.abs(np.divide(*soft.at(soft.peaks(_COUNTED, sign)))) for sign in (1, -1))
    # Faint single atoms count among the peaks, or accepting them would raise the bar.
    marginal = clearness[1][(clearness[1] < strict) & (not len(order.repeats))]
    bar = _shared_bar(np.append(_as_normal(peaks, picture, width), marginal), dips, strict)
    alone = np.maximum(clearness.max(0) ** 2 - strict**2, clearness[1] ** 2 - bar**2) / 2
    return expit(np.maximum(in_crystal, alone))


def _crystal_odds(
    order: Order, heights: np.ndarray, errors: np.ndarray, ripples: np.ndarray
) -> np.ndarray:
    """The log likelihood ratio of the height that the crystal leads one to expect, against none."""
    expected, further_in = order.expected_heights(), order.continued_heights()
    is_inside = (expected > ripples) & (heights >= ripples / 2)
    is_at_rim = (further_in > 0) & (heights > ripples)
    is_doubtful = (expected < _DOUBTFUL[0] * errors) & (expected < _DOUBTFUL[1] * ripples)
    is_full = heights > np.maximum(_FULL * further_in, 2 * ripples)
    clear = np.select(
        [is_inside & ~is_doubtful, is_inside | is_full],
        [np.clip(_LOW_SIDE * expected / errors, _LEAST_EXPECTED, _MOST_EXPECTED), _MOST_EXPECTED],
        _UNKNOWN,
    )
    return np.where(is_inside | is_at_rim, clear * (heights / errors - clear / 2), -np.inf)


def _visible(columns: Density, picture: Picture) -> np.ndarray:
    """(N,) the share of its height that each column shows: less than 1 outside the picture."""
    cells = picture.grid.cells(columns.positions)
    outer, gaps = ~within(picture.weights > 0, cells), np.zeros(len(cells))
    if outer.any():
        seen = picture.weights > 0
        edge = picture.grid.points()[seen & ~binary_erosion(seen)]
        gaps[outer] = KDTree(edge).query(columns.positions[outer])[0]
    return np.exp(-((gaps / columns.widths) ** 2) / 2)


def ripples_at(places: np.ndarray, columns: Density) -> np.ndarray:
    """(N,) the height under which a peak may be a fault in the shape of a taller column."""
    reach, heights = _NEARBY * columns.width, columns.heights
    if not len(heights):
        return np.zeros(len(places))
    tall = columns.only(heights >= np.median(heights))
    near = KDTree(tall.positions).query(places, 8, distance_upper_bound=reach)[1]
    tallest = np.quantile(heights, 0.95)
    return RIPPLE * np.append(tall.heights, 0)[near].max(1).clip(_FAR * tallest, tallest)


def _as_normal(clearness: np.ndarray, picture: Picture, width: float) -> np.ndarray:
    seen = picture.weights > 0
    noise = 1 / math.sqrt(np.median(picture.weights[seen]))
    return as_normal(clearness, picture.values[seen], noise, width / picture.grid.spacing)


def _by_chance(levels: np.ndarray, area: float) -> np.ndarray:
    """How many peaks of noise exceed each level in ``area`` squared widths.

    It is the expected Euler characteristic of a smooth Gaussian field (Worsley et al., Human Brain
    Mapping 4, 58, 1996), for the roughness of the sharp band.
    """
    return 1.1 * area / (2 * np.pi) ** 1.5 * levels * np.exp(-(levels**2) / 2)


def _lone_bar(area: float) -> float:
    levels = np.arange(_LOWEST_BAR, 10, 0.02)
    return float(levels[np.argmax(_by_chance(levels, area) < _FALSE_ALARMS)])


def _shared_bar(peaks: np.ndarray, dips: np.ndarray, strict: float) -> float:
    """The bar with the fewest mistakes. Chance makes as many dips as peaks, so they count it."""
    levels = np.arange(_COUNTED, strict, 0.05)
    up, down = (np.sum(each > levels[:, None], axis=1) for each in (peaks, dips))
    if not np.any(up - down > _EXCESS * np.sqrt(up + down)):
        return strict
    return max(float(levels[np.argmax(up - 2 * down)]), _LOWEST_BAR)
