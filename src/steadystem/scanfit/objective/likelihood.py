"""The data term d(g, z): minus the log-likelihood of g electrons where z are expected.

Below ``floor`` electrons the Poisson forms continue as parabolas, so that the energy stays finite
where a trial step takes the model to zero or below.
"""

import math
from typing import Any

import numpy as np

from steadystem.compiled import njit
from steadystem.model.noise import Noise
from steadystem.numerics.lanes import LANES, clip, floor, load, root, store, zero

SUMS = 8  # see `reweigh`
# Squared residuals, in units of the usual one, beyond which a reading or a segment is outlying.
_OUTLYING, _OUTLYING_MEAN = 22.0, 2.0
_FLANK = np.array([1.0, 2, 1, -1, -2, -1]) / math.sqrt(12)  # a column's slope, in readings

_kernel = njit(cache=True, nogil=True, error_model="numpy")


def misfit(noise: Noise, values: np.ndarray, model: np.ndarray, exact: bool = False) -> np.ndarray:
    """(3, ...): d, its slope and its curvature by ``model``, all zero where a value is NaN.

    Both arrays are intensities. The curvature is its expected value, unless ``exact``. The result
    has the precision of ``model``.
    """
    pair, detector = (values.ravel(), model.ravel()), (noise.gain, noise.offset, noise.floor)
    if noise.model == "poisson":  # NumPy's logarithm is vectorised, and Numba's is not
        ratios = _ratios(*pair, *detector)
        out = _poisson(*pair, ratios, np.log(ratios), *detector, exact)
    elif noise.model == "gaussian":
        out = _gaussian(*pair, noise.read_noise**-2)
    else:
        out = _poisson_gaussian(*pair, *detector, noise.read_noise / noise.gain, exact)
    return out.reshape(3, *values.shape)


@_kernel
def _ratios(
    values: np.ndarray, model: np.ndarray, gain: float, offset: float, floor: float
) -> np.ndarray:
    out, least = np.empty(len(values), model.dtype), floor * gain
    for i in range(len(values)):
        g, z = values[i] - offset, model[i] - offset
        out[i] = (z if z > least else least) / (g if g > least else least)
    return out


@_kernel
def _poisson(
    values: np.ndarray,
    model: np.ndarray,
    ratios: np.ndarray,
    logs: np.ndarray,
    gain: float,
    offset: float,
    floor: float,
    exact: bool,
) -> np.ndarray:
    out, per_gain, per_floor = np.empty((3, len(values)), model.dtype), 1 / gain, 0.5 / floor
    for i in range(len(values)):
        g, z = (values[i] - offset) * per_gain, (model[i] - offset) * per_gain
        level, best = z if z > floor else floor, g if g > floor else floor
        inverse = 1 / level
        d = best * (ratios[i] - 1.0) - g * logs[i]  # in which the ratio's rounding cancels
        d += per_floor * ((best - g) * (best - g) + (z - level) * (z + level - 2 * g))
        curvature = g * inverse * inverse if exact and z > floor else inverse
        out[0, i] = d if g == g else 0.0
        out[1, i] = (z - g) * inverse * per_gain if g == g else 0.0
        out[2, i] = curvature * per_gain * per_gain if g == g else 0.0
    return out


@_kernel
def _gaussian(values: np.ndarray, model: np.ndarray, precision: float) -> np.ndarray:
    out = np.zeros((3, len(values)), model.dtype)
    for i in range(len(values)):
        if values[i] == values[i]:
            miss = model[i] - values[i]
            out[0, i], out[1, i], out[2, i] = precision * miss**2 / 2, precision * miss, precision
    return out


@_kernel
def _poisson_gaussian(
    values: np.ndarray,
    model: np.ndarray,
    gain: float,
    offset: float,
    floor: float,
    read: float,
    exact: bool,
) -> np.ndarray:
    out = np.zeros((3, len(values)), model.dtype)
    # The Fisher information goes from the Gaussian's to the Poisson's as single electrons resolve.
    resolved = math.exp(-((read / 0.45) ** 2))
    for i in range(len(values)):
        g, z = (values[i] - offset) / gain, (model[i] - offset) / gain
        if not math.isfinite(g + z):
            continue
        level = max(z, floor)
        d, slope, curvature = mixed(g, level, read)
        if z < floor:
            d += (z - floor) * (slope + (z - floor) / (2 * floor))
            slope, curvature = slope + (z - floor) / floor, 1 / floor
        elif not exact:
            curvature = (1 - resolved) / (level + read**2) + resolved / level
        out[0, i], out[1, i], out[2, i] = d, slope / gain, curvature / gain**2
    return out


@_kernel
def mixed(g: float, z: float, read: float) -> tuple[float, float, float]:
    """-log Σₖ Poisson(k; z) exp(-(g - k)² / 2 read²), and its two derivatives by z.

    The sum runs outwards from its largest term until the terms no longer count.
    """
    spread = 1 / read**2
    k = max((g * spread + 1) / (spread + 1 / z), 0.0)
    for _ in range(6):  # Newton's method in log(k + ½) for the largest term
        excess = math.log((k + 0.5) / z) + (k - g) * spread
        k = max((k + 0.5) * math.exp(min(-excess / (1 + (k + 0.5) * spread), 2.0)) - 0.5, 0.0)
    peak = round(k)
    decay = math.exp(-spread)
    weight, first, second = 1.0, 0.0, 0.0
    for direction in (1, -1):
        term, offset = 1.0, 0
        gaussian = math.exp(min((direction * (g - peak) - 0.5) * spread, 300.0))
        while term > 1e-13 * weight and peak + offset + direction >= 0:
            term *= gaussian * (z / (peak + offset + 1) if direction > 0 else (peak + offset) / z)
            gaussian *= decay
            offset += direction
            weight, first, second = weight + term, first + term * offset, second + term * offset**2
    mean, variance = peak + first / weight, second / weight - (first / weight) ** 2
    largest = peak * math.log(z) - z - math.lgamma(peak + 1) - (g - peak) ** 2 * spread / 2
    return -largest - math.log(weight), 1 - mean / z, (mean - variance) / z**2


@_kernel
def weigh(terms: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A frame's data energy, by lanes. ``rows``, from `kernels.read`, become its derivatives.

    ``terms`` is from `misfit`, and ``weights`` (T, 2, m, 8) from `reweigh`.
    """
    sums = np.empty((1, LANES))
    energy = zero(sums)
    for t in range(rows.shape[1]):
        for s in range(rows.shape[2]):
            trust, curvature = load(weights, (t, 0, s)), load(weights, (t, 1, s))
            first, second = load(rows, (1, t, s)), load(rows, (2, t, s))
            variance = first * first + second * second
            energy += trust * load(terms, (0, t, s)) + 0.5 * curvature * variance
            store(rows, (0, t, s), trust * load(terms, (1, t, s)))
            store(rows, (1, t, s), curvature * first)
            store(rows, (2, t, s), curvature * second)
    store(sums, (0,), energy)
    return sums


@_kernel
def reweigh(
    terms: np.ndarray,
    rows: np.ndarray,
    binning: int,
    inflation: float,
    mean_square: float,
    weights: np.ndarray,
) -> np.ndarray:
    """Set each reading's trust and curvature, lowering those of outlying readings and segments.

    Returns `SUMS` sums by lanes: of 1 and of the squared residuals; of the same as the flanks of a
    column weigh them; of the model's variance; and of the curvature times 1, ū and ū².
    """
    count, readings = terms.shape[1:3]
    sums, own = np.zeros((SUMS, LANES)), np.empty((3, readings, LANES), rows.dtype)
    reading_limit = min(_OUTLYING * mean_square, 1e30)
    segment_limit = min(
        (_OUTLYING_MEAN + (_OUTLYING - _OUTLYING_MEAN) / readings) * mean_square, 1e30
    )
    for t in range(count):
        mean = zero(rows)
        for s in range(readings):
            # A squared residual that suits few counts too: twice d, unless the plain one is less.
            slope, curvature = load(terms, (1, t, s)), load(terms, (2, t, s))
            plain = slope * slope / (curvature + 1e-20)
            store(own, (0, s), binning * clip(2 * load(terms, (0, t, s)), 1e-30, plain + 1e-30))
            mean += clip(load(own, (0, s)), 0.0, reading_limit) * (1 / readings)
        segment = clip(segment_limit / mean, 0.0, 1.0)
        for s in range(readings):
            trust = binning * segment * segment * clip(reading_limit / load(own, (0, s)), 0.0, 1.0)
            curvature, mean = load(terms, (2, t, s)), load(rows, (0, t, s))
            first, second = load(rows, (1, t, s)), load(rows, (2, t, s))
            weight, seen = trust * curvature * (1 / inflation), clip(curvature * 1e20, 0.0, 1.0)
            residual = load(terms, (1, t, s)) * root(trust / (curvature + 1e-20))
            store(weights, (t, 0, s), trust * (1 / inflation))
            store(weights, (t, 1, s), weight)
            store(own, (1, s), residual)
            store(own, (2, s), seen)
            _add(sums, 0, (seen, residual * residual))
            _add(sums, 4, (trust * curvature * (first * first + second * second), weight))
            _add(sums, 6, (weight * mean, weight * mean * mean))
        # Without the outlying segments, or a few missed columns would widen every error bar.
        for s in range(0, readings - len(_FLANK) + 1, 2):
            counted, slope = floor(segment), zero(rows)
            for i in range(len(_FLANK)):
                counted, slope = (
                    counted * load(own, (2, s + i)),
                    slope + _FLANK[i] * load(own, (1, s + i)),
                )
            _add(sums, 2, (counted, counted * slope * slope))
    return sums


@njit(forceinline=True)
def _add(sums: np.ndarray, at: int, pair: Any) -> None:
    store(sums, (at,), load(sums, (at,)) + pair[0])
    store(sums, (at + 1,), load(sums, (at + 1,)) + pair[1])
