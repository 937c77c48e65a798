"""Which candidates are columns: those that neither noise nor the model's own faults would make."""

import math

import numpy as np
from scipy.spatial import KDTree

from steadystem.detect import polish
from steadystem.detect.model import SURE, Model
from steadystem.detect.noise import as_normal, local_misfit, local_noise, noise_level
from steadystem.numerics.filters import middle_value

_FALSE_ALARMS = 1e-5  # per image, of a lone peak
_LOWEST_Z = 3.0
_NOISE_DOUBT = 1.2  # factor by which the noise may exceed its estimate
_OWN_SHARE = 0.88  # of a column's signal to noise; the rest is lost to the unknown background
_CLEAR = 2.5  # times the misfit around it
_RIPPLE, _FAINT = 0.07, 0.35  # of the height of the strong columns nearby
NEARBY = 8.0  # widths
_KIND = 0.25  # faint columns per other column, from which they are a kind of their own
_UNMISTAKABLE = 10.0  # times the noise and the misfit, for a faint column that is not of a kind
_HALO = 3.8  # widths from a strong column; beyond them, half of that is enough


def judge(model: Model) -> tuple[np.ndarray, float]:
    """Which of the model's columns are real, and a height a little below the lowest of those."""
    grid, heights = model.grid, model.columns[:, 2]
    strength, noise = _strengths(model)
    typical = middle_value(noise[grid.weights > 0])
    z = as_normal(strength / model.at_columns(noise), grid, typical)
    clearness = strength / model.at_columns(local_misfit(model.residual(model.columns), grid))
    z[clearness < _CLEAR] = 0

    needed = needed_significance(z, np.count_nonzero(grid.weights) / model.width**2)
    real = z >= needed
    lowest = needed * typical / (_OWN_SHARE * math.sqrt(math.pi) * model.width)
    if not real.any():
        return real, lowest
    strong = _strong_nearby(model, real)
    real &= heights > _RIPPLE * strong
    faint = real & (heights < _FAINT * strong)
    if faint.sum() < _KIND * np.sum(real & ~faint):
        beside = KDTree(model.columns[real & ~faint, :2]).query(model.columns[:, :2])[0]
        doubtful = np.where(beside < _HALO * model.width, _UNMISTAKABLE, _UNMISTAKABLE / 2)
        real &= ~faint | (np.minimum(z, clearness) > doubtful)
    faintest = float(heights[real].min())
    below = heights[heights < faintest].max(initial=min(lowest, 0.9 * faintest))
    return real, (float(below) + faintest) / 2


def _strong_nearby(model: Model, real: np.ndarray) -> np.ndarray:
    """For each column, the height of the strongest real one near it, outliers aside."""
    places, heights = model.columns[:, :2], model.columns[real, 2]
    nearest = KDTree(places[real]).query(places, 8, distance_upper_bound=NEARBY * model.width)[1]
    return np.minimum(np.append(heights, 0)[nearest].max(1), np.quantile(heights, 0.9))


def _strengths(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Each column's signal in units of white noise, and the noise in each cell.

    Peaks of the noise that are fitted as columns push the background down and so lift each other.
    They are left in the image for both measurements.
    """
    grid, columns = model.grid, model.columns
    level = model.most_noise
    seen = polish.correlations(grid.values, grid.weights, columns, model.oval)[1] + 1e-12
    strength = _OWN_SHARE * columns[:, 2] * np.sqrt(seen)
    for done in range(3):
        sure = strength > SURE * level
        rest = model.residual(columns[sure])
        if not done:
            level = noise_level(rest, grid)
        more = polish.correlations(rest, grid.weights, columns, model.oval)[0] / seen
        heights = np.where(sure, columns[:, 2] + more, more / _OWN_SHARE**2)
        strength = _OWN_SHARE * np.minimum(heights, columns[:, 2]) * np.sqrt(seen)
    return strength, local_noise(rest, grid)


def needed_significance(z: np.ndarray, area: float) -> float:
    """How many standard deviations a candidate needs, given all of theirs.

    A lone peak must be one that noise hardly ever makes in ``area`` squared widths. Where there are
    many more faint peaks than noise makes, they are a kind of column, and the bar drops to where
    the fewest mistakes are expected.
    """
    levels = np.linspace(_LOWEST_Z, lone_significance(area, _FALSE_ALARMS), 60)
    found = len(z) - np.searchsorted(np.sort(z), levels)
    more = found - found[-1]
    if np.max(more - 2 * _by_chance(levels / _NOISE_DOUBT, area)) < 5 + 0.02 * found[-1]:
        return float(levels[-1])
    return float(levels[np.argmax(more - 2 * _by_chance(levels, area))])


def lone_significance(area: float, chance: float) -> float:
    """The level that noise reaches with this chance anywhere in ``area`` squared widths."""
    levels = np.arange(_LOWEST_Z, 10, 0.02)
    return float(levels[np.argmax(_by_chance(levels, area) < chance)])


def _by_chance(z: np.ndarray, area: float) -> np.ndarray:
    """Peaks of noise above each level: the Euler characteristic, doubled as widths are fitted."""
    return area / (2 * np.pi) ** 1.5 * z * np.exp(-(z**2) / 2)
