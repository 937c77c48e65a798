"""The data term d(g, z): minus the log-likelihood of g electrons where z are expected.

Below ``floor`` electrons the Poisson forms continue as parabolas, so that the energy stays finite
where a trial step takes the model to zero or below.
"""

import math

import numpy as np
from numba import njit

from steadystem.model.noise import Noise

_kernel = njit(cache=True, nogil=True, error_model="numpy")


def misfit(noise: Noise, values: np.ndarray, model: np.ndarray, exact: bool = False) -> np.ndarray:
    """(3, ...): d, its slope and its curvature by ``model``, all zero where a value is NaN.

    Both arrays are intensities. The curvature is its expected value, unless ``exact``.
    """
    pair, detector = (values.ravel(), model.ravel()), (noise.gain, noise.offset, noise.floor)
    if noise.model == "poisson":  # NumPy's logarithm is vectorised, and Numba's is not
        out = _poisson(*pair, np.log(_ratios(*pair, *detector)), *detector, exact)
    elif noise.model == "gaussian":
        out = _gaussian(*pair, noise.read_noise**-2)
    else:
        out = _poisson_gaussian(*pair, *detector, noise.read_noise / noise.gain, exact)
    return out.reshape(3, *values.shape)


@_kernel
def _ratios(
    values: np.ndarray, model: np.ndarray, gain: float, offset: float, floor: float
) -> np.ndarray:
    out, least = np.empty(len(values)), floor * gain
    for i in range(len(values)):
        g, z = values[i] - offset, model[i] - offset
        out[i] = (g if g > least else least) / (z if z > least else least)
    return out


@_kernel
def _poisson(
    values: np.ndarray, model: np.ndarray, logs: np.ndarray, gain: float, offset: float,
    floor: float, exact: bool,
) -> np.ndarray:  # fmt: skip
    out, per_gain, per_floor = np.empty((3, len(values))), 1 / gain, 0.5 / floor
    for i in range(len(values)):
        g, z = (values[i] - offset) * per_gain, (model[i] - offset) * per_gain
        level, best = z if z > floor else floor, g if g > floor else floor
        inverse = 1 / level
        d = (
            level
            - best
            + g * logs[i]
            + per_floor * ((best - g) ** 2 + (z - level) * (z + level - 2 * g))
        )
        curvature = g * inverse * inverse if exact and z > floor else inverse
        out[0, i] = d if g == g else 0.0
        out[1, i] = (z - g) * inverse * per_gain if g == g else 0.0
        out[2, i] = curvature * per_gain**2 if g == g else 0.0
    return out


@_kernel
def _gaussian(values: np.ndarray, model: np.ndarray, precision: float) -> np.ndarray:
    out = np.zeros((3, len(values)))
    for i in range(len(values)):
        if values[i] == values[i]:
            miss = model[i] - values[i]
            out[0, i], out[1, i], out[2, i] = precision * miss**2 / 2, precision * miss, precision
    return out


@_kernel
def _poisson_gaussian(
    values: np.ndarray, model: np.ndarray, gain: float, offset: float, floor: float, read: float,
    exact: bool,
) -> np.ndarray:  # fmt: skip
    out = np.zeros((3, len(values)))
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
def weigh(
    terms: np.ndarray, model: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """A frame's data energy, and the slopes and weights for `kernels.normal_equations`.

    ``terms`` is from `misfit` and ``model`` from `kernels.predict`. ``weights`` (T, 2, m, 8) holds
    each sample's weight in d, and that of its variance under the motion.
    """
    slopes, curvatures = np.empty(model.shape), np.empty(model[1:].shape)
    energy = 0.0
    for t in range(model.shape[1]):
        for s in range(model.shape[2]):
            for lane in range(model.shape[3]):
                weight, stiffness = weights[t, 0, s, lane], weights[t, 1, s, lane]
                first, second = model[1, t, s, lane], model[2, t, s, lane]
                energy += weight * terms[0, t, s, lane] + stiffness * (first**2 + second**2) / 2
                slopes[0, t, s, lane] = weight * terms[1, t, s, lane]
                slopes[1, t, s, lane], slopes[2, t, s, lane] = stiffness * first, stiffness * second
                curvatures[0, t, s, lane] = weight * terms[2, t, s, lane]
                curvatures[1, t, s, lane] = stiffness
    return energy, slopes, curvatures


@_kernel
def reweigh(
    terms: np.ndarray, model: np.ndarray, binning: int, weight: float, usual: float,
    weights: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Set the ``weights`` that `weigh` takes, lowering those of outlying samples and segments.

    ``usual`` is the usual squared residual, in units of the noise; infinity trusts all samples.
    Returns five sums: of 1 and of the squared residuals; of 1 and of the squared residuals as the
    flanks of a column weigh them; and of the model's variance.
    """
    count, samples, lanes = terms.shape[1:]
    sums = np.zeros(5)
    residuals = np.empty(samples)
    sample_limit, segment_limit = 22.0 * usual, (2.0 + 20.0 / samples) * usual
    for t in range(count):
        for lane in range(lanes):
            mean = 0.0
            for s in range(samples):
                mean += min(_surprise(terms, binning, t, s, lane), sample_limit) / samples
            segment_trust = 1.0 if mean <= segment_limit else (segment_limit / mean) ** 2
            for s in range(samples):
                curvature = terms[2, t, s, lane]
                surprise = _surprise(terms, binning, t, s, lane)
                trust = segment_trust * (
                    1.0 if surprise <= sample_limit else sample_limit / surprise
                )
                weights[t, 0, s, lane] = weight * trust
                weights[t, 1, s, lane] = weight * trust * curvature
                residuals[s] = np.nan
                if curvature > 0:
                    residuals[s] = terms[1, t, s, lane] * math.sqrt(binning * trust / curvature)
                    variance = model[1, t, s, lane] ** 2 + model[2, t, s, lane] ** 2
                    sums[0] += 1
                    sums[1] += residuals[s] ** 2
                    sums[4] += binning * trust * curvature * variance
            # Without the outlying segments, or a few missed columns would widen every error bar.
            for s in range(0, samples - 5 if segment_trust == 1 else 0, 2):
                slope = residuals[s] + 2 * residuals[s + 1] + residuals[s + 2]
                slope -= residuals[s + 3] + 2 * residuals[s + 4] + residuals[s + 5]
                if slope == slope:
                    sums[2] += 1
                    sums[3] += slope * slope / 12
    return sums


@njit(inline="always")
def _surprise(terms: np.ndarray, binning: int, t: int, s: int, lane: int) -> float:
    """A squared residual that suits few counts too: twice d, unless the plain square is less."""
    slope, curvature = terms[1, t, s, lane], terms[2, t, s, lane]
    return binning * min(2 * terms[0, t, s, lane], slope * slope / max(curvature, 1e-300))
