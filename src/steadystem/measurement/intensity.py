"""All that each column scatters above the level of the vacuum or support.

The sum over a column's Voronoi cell holds all the light, but also a cell's worth of the support's
texture and the tails of brighter neighbours. The light at a column's core is cleaner, but is only
a part. So the cells' sums give the total of each neighbourhood, and the cores divide it up.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from steadystem.errors import InputError
from steadystem.measurement.light import DRAWS, Light, gaussian
from steadystem.measurement.quantity import Quantity, from_samples
from steadystem.model.noise import CALIBRATION_PIXELS

# In units of the spacing between columns:
_CELL_RADIUS = 0.8  # reaches the corners of a square cell
_VACUUM = 1.5  # further than this from every column, their tails have died away
_NEIGHBOURHOOD = 2.0  # the σ of a neighbourhood, which averages the texture of about 30 cells
_LEAST_VACUUM = 3  # cells' worth of area: a missed column or two are no vacuum
_LEAST_SEEN = 0.95  # of a column's core, for it to be measured
# Between repeated scans the detector's zero scatters this many times more than independent pixels
# allow, as measured in 52 simulated series. The fit reads the noise from differences that overlap,
# which accounts for 1.6.
_ZERO_SCATTER = 2.3
_CALIBRATED_FRAMES = 4  # at most, from which it reads the noise

GIVEN, EMPTY, DETECTOR, GAPS = (
    "the level that was given",
    "the level far from all columns",
    "the detector's zero, as the noise implies it",
    "the level in the emptiest gaps between columns",
)


@dataclass(frozen=True)
class Level:
    """What intensities are measured from, where that came from, and its random error."""

    value: float
    source: str
    error: float = 0.0


def intensities(light: Light, vacuum_level: float | None = None) -> tuple[Quantity, Level]:
    """Each column's intensity in the input's units × px², and the level below it."""
    distance, owner = _cells(light)
    level = _level(light, distance) if vacuum_level is None else Level(vacuum_level, GIVEN)
    above = light.image - light.sign * level.value
    rng = np.random.default_rng(1)
    cores, seen = _cores(light, above, rng)
    if level.source == GIVEN and seen.any() and np.median(cores[seen, 0]) <= 0:
        low, high = np.sort(light.sign * np.nanpercentile(light.image, [1, 99]))
        raise InputError(
            f"The columns do not stand out from a vacuum level of {level.value:g}. Give it in the "
            f"image's own units, which run from about {low:.4g} to {high:.4g}."
        )

    size, inside = len(light.positions), distance < _CELL_RADIUS * light.spacing
    known = inside & np.isfinite(above)
    sums = np.bincount(owner[known], above[known], size)
    variances = np.bincount(owner[known], light.variances(light.image[known]), size)
    totals = sums[:, None] + np.sqrt(variances)[:, None] * _unit_draws(rng, size)
    totals += np.bincount(owner[known], minlength=size)[:, None] * level.error * _unit_draws(rng, 1)
    whole = seen.copy()
    whole[owner[inside & ~ndimage.binary_erosion(np.isfinite(above))]] = False
    samples = cores * _total_over_core(light, totals, cores, whole if whole.any() else seen)
    samples[: light.count, 1:] *= 1 + light.stretch
    samples[~seen] = np.nan
    return from_samples("intensity", "input units × px²", samples[: light.count]), level


def _cells(light: Light) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel, the distance to the nearest column and that column's number."""
    margin = int(np.ceil(light.spacing))  # for the columns just outside the image
    numbers = np.full(np.add(light.image.shape, 2 * margin), -1, np.int32)
    pixels = np.round(light.positions).astype(int) + margin
    near = np.all((pixels >= 0) & (pixels < numbers.shape), axis=1)
    numbers[tuple(pixels[near].T)] = np.flatnonzero(near)
    distance, nearest = ndimage.distance_transform_edt(numbers < 0, return_indices=True)
    inner = np.s_[margin:-margin, margin:-margin]
    return distance[inner], numbers[tuple(nearest)][inner]


def _level(light: Light, distance: np.ndarray) -> Level:
    """The vacuum or support where the image shows it, or else the best guess at it."""
    known = np.isfinite(light.image)
    smooth = _smoothed(light.image, light.width / 2)[0]
    far = known & (distance > _VACUUM * light.spacing)
    gaps = known & ~far & (distance > min(3 * light.width, light.spacing / 2))
    if not gaps.any():
        gaps = known
    if far.sum() > _LEAST_VACUUM * light.spacing**2:
        empty = float(np.median(smooth[far]))
        if empty <= np.percentile(smooth[gaps], 90):  # else it is matter, such as a cap
            patches = far.sum() / (np.pi * light.width**2)  # that the smoothing leaves independent
            return Level(light.sign * empty, EMPTY, float(np.std(smooth[far]) / np.sqrt(patches)))
    # The detector's zero cannot be above the image, and is no help in bright field.
    lowest = float(np.percentile(smooth[gaps], 2))
    if light.sign > 0 and light.noise.model != "gaussian" and light.noise.offset < lowest:
        return Level(light.noise.offset, DETECTOR, _error_of_zero(light))
    return Level(light.sign * lowest, GAPS)


def _error_of_zero(light: Light) -> float:
    """How well the rise of the noise with the signal can tell where both are zero."""
    variances = light.noise.sigma(light.image[np.isfinite(light.image)]) ** 2
    pixels = min(min(light.frames, _CALIBRATED_FRAMES) * variances.size, CALIBRATION_PIXELS)
    information = pixels * np.var(light.noise.gain / variances) / 2
    return _ZERO_SCATTER / float(np.sqrt(information)) if information > 0 else 0.0


def _cores(
    light: Light, above: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(C, 1 + S) the light in each core, less its neighbours', and (C,) which cores are in view."""
    width, points = light.width, light.positions.T
    smooth, coverage = _smoothed(above, width)
    seen = ndimage.map_coordinates(coverage, points, order=1) > _LEAST_SEEN
    squares = _neighbour_squares(light)
    overlap = _by_neighbours(light, light.shape(squares, width) / light.weights.sum())
    # The others still shine into the view, with the light that their heights suggest.
    guesses = light.heights * light.weights.sum() * ~seen
    peaks = ndimage.map_coordinates(smooth, points, mode="nearest") - overlap @ guesses

    variance = _smoothed(light.variances(light.image), width / np.sqrt(2))[0]
    variance = ndimage.map_coordinates(variance, points, order=1) / (4 * np.pi * width**2)
    # Windows that overlap share noise. This is the root of their correlation, to first order.
    shared = gaussian(squares, np.sqrt(2) * width) * 2 * np.pi * width**2
    shared[:, 0] = 1
    noise = _by_neighbours(light, shared) @ _unit_draws(rng, len(peaks))
    samples = peaks[:, None] + np.sqrt(np.maximum(variance, 0))[:, None] * noise

    cores = np.zeros_like(samples)
    if seen.any():
        own = overlap[seen][:, seen]
        own.setdiag(own.diagonal() * (1 + 1e-6))  # two columns may lie in one place
        cores[seen] = splu(own.tocsc()).solve(samples[seen])
    return cores, seen


def _total_over_core(
    light: Light, totals: np.ndarray, cores: np.ndarray, whole: np.ndarray
) -> np.ndarray:
    """(C, 1 + S) that ratio in each column's neighbourhood, from the cells that are ``whole``."""
    if not whole.any():
        return np.ones_like(cores)
    closeness = np.exp(-_neighbour_squares(light) / (2 * (_NEIGHBOURHOOD * light.spacing) ** 2))
    near = _by_neighbours(light, closeness * whole[light.neighbours])
    # A tenth of an average column joins each neighbourhood, for those that have no light.
    total, core = (near @ part + part[whole].mean(axis=0) / 10 for part in (totals, cores))
    return total / np.where(core > 0, core, np.nan)


def _smoothed(image: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian mean of the known pixels, and their share of the Gaussian."""
    known = np.isfinite(image)
    total, share = (
        ndimage.gaussian_filter(part, width, mode="constant")
        for part in (np.where(known, image, 0), known.astype(float))
    )
    return total / np.maximum(share, 1e-9), share


def _neighbour_squares(light: Light) -> np.ndarray:
    return np.sum((light.positions[light.neighbours] - light.positions[:, None]) ** 2, axis=-1)


def _by_neighbours(light: Light, values: np.ndarray) -> sparse.csr_array:
    """The (C, C) matrix that has (C, K) values at each column's neighbours, but the negligible."""
    rows, ranks = np.nonzero(values > 1e-6 * values.max())
    places = rows, light.neighbours[rows, ranks]
    return sparse.csr_array((values[rows, ranks], places), shape=(len(values),) * 2)


def _unit_draws(rng: np.random.Generator, count: int) -> np.ndarray:
    """(count, 1 + S) zero, and then draws from the standard normal distribution."""
    return np.pad(rng.standard_normal((count, DRAWS)), ((0, 0), (1, 0)))
