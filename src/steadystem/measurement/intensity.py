"""All that each column scatters above the level of the vacuum or support.

The sum over a column's Voronoi cell holds all the light, but also a cell's worth of the support's
texture and the tails of brighter neighbours. The light at a column's core is cleaner, but is only
a part. So the cells' sums give the total of each neighbourhood, and the cores divide it up. The
floor between the columns is their merged tails, so a site gets of it in proportion to its height.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from steadystem.errors import InputError
from steadystem.measurement.grains import NONE, Lattice
from steadystem.measurement.light import DRAWS, Light, gaussian
from steadystem.measurement.quantity import Quantity, from_samples
from steadystem.model.noise import CALIBRATION_PIXELS

# In units of the spacing between columns:
_CELL_RADIUS = 0.8  # reaches the corners of a square cell
# Further than this from every column, their tails have died away. A small view must do with less,
# if that leaves this share of it, which a patch of missed columns in a large one does not.
_VACUUM = {1.5: 0.0, 1.0: 0.05}
_EDGE = 1.3  # within this of the edge, a column may lack a neighbour
_NEIGHBOURHOOD = 2.0  # the σ of a neighbourhood, which averages the texture of about 30 cells
_LEAST_VACUUM = 3  # cells' worth of area: a missed column or two are no vacuum
_LEAST_SEEN = 0.95  # of a column's core, for it to be measured
# Between repeated scans the detector's zero scatters this many times more than independent pixels
# allow, as measured in 52 simulated series. The fit reads the noise from differences that overlap,
# which accounts for 1.6.
_ZERO_SCATTER = 2.3
# The detector's zero is used if its error is under this share of the signal above it, and if it is
# less than this many times the columns' height below the gaps. Real dark-field frames have up to
# 0.06 and 1.6. In phase images and simulations the noise says nothing of a zero.
_SURE_ZERO, _DEEPEST_ZERO = 0.15, 3.0
_RATIO_TO = 4  # columns of sublattice 0 that a column's intensity is divided by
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


def intensities(
    light: Light, sublattice: np.ndarray, vacuum_level: float | None = None
) -> tuple[Quantity, Level]:
    """Each column's intensity in the input's units × px², and the level below it."""
    distance, owner = _cells(light)
    level = _level(light, distance) if vacuum_level is None else Level(vacuum_level, GIVEN)
    above = light.image - light.sign * level.value
    rng = np.random.default_rng(1)
    cores, floors, seen = _cores(light, above, rng)
    if level.source == GIVEN and np.nanpercentile(above, 90) <= 0:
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
    whole = seen & ~_at_edge(light)
    whole[owner[inside & ~ndimage.binary_erosion(np.isfinite(above))]] = False
    sites = np.pad(sublattice, (0, size - light.count), constant_values=NONE)
    samples = cores + floors * _share_of_site(light, sites)[:, None]
    counted = whole if whole.any() else seen
    samples *= _total_over_core(light, totals, cores + floors, counted, sites)
    samples[: light.count, 1:] *= 1 + light.stretch
    samples[~seen] = np.nan
    return from_samples("intensity", "input units × px²", samples[: light.count]), level


def ratios_to_first_site(intensity: Quantity, positions: np.ndarray, lattice: Lattice) -> Quantity:
    """The other sites' intensities over the mean of the nearest columns of sublattice 0.

    The thickness cancels in it, and so do the errors that neighbours share, such as the level's.
    """
    samples = intensity.samples
    ratios = np.full(samples.shape, np.nan)
    for grain in np.setdiff1d(lattice.grain, NONE):
        own = (lattice.grain == grain) & (intensity.values > 0)
        first = np.flatnonzero(own & (lattice.sublattice == 0))
        rows = (lattice.grain == grain) & (lattice.sublattice > 0)
        if len(first) >= _RATIO_TO:
            nearest = first[KDTree(positions[first]).query(positions[rows], _RATIO_TO)[1]]
            ratios[rows] = _RATIO_TO * samples[rows] / sum(samples[each] for each in nearest.T)
    return from_samples("intensity ratio", f"to {lattice.label(0)}", ratios)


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
    gaps = known & (distance > min(3 * light.width, light.spacing / 2))
    gaps &= distance <= max(_VACUUM) * light.spacing
    if not gaps.any():
        gaps = known
    for reach, share in _VACUUM.items():
        far = known & (distance > reach * light.spacing)
        if far.sum() > max(_LEAST_VACUUM * light.spacing**2, share * known.sum()):
            empty, near = float(np.median(smooth[far])), gaps & ~far
            if near.any() and empty > np.percentile(smooth[near], 90):
                break  # it is matter, such as a cap
            patches = far.sum() / (np.pi * light.width**2)  # that the smoothing leaves independent
            return Level(light.sign * empty, EMPTY, float(np.std(smooth[far]) / np.sqrt(patches)))
    # The detector's zero cannot be above the image, and is no help in bright field.
    lowest, zero = float(np.percentile(smooth[gaps], 2)), light.noise.offset
    contrast = np.percentile(smooth[known], 99.5) - lowest
    # Noise that lines share has been through a filter, and no longer tells of the electrons.
    counted = light.noise.model != "gaussian" and not light.noise.is_smoothed
    if light.sign > 0 and counted and 0 < lowest - zero < _DEEPEST_ZERO * contrast:
        error = _error_of_zero(light)
        if error < _SURE_ZERO * (smooth[known].mean() - zero):
            return Level(zero, DETECTOR, error)
    return Level(light.sign * lowest, GAPS)


def _error_of_zero(light: Light) -> float:
    """How well the rise of the noise with the signal can tell where both are zero."""
    variances = light.noise.sigma(light.image[np.isfinite(light.image)]) ** 2
    pixels = min(min(light.frames, _CALIBRATED_FRAMES) * variances.size, CALIBRATION_PIXELS)
    information = pixels * np.var(light.noise.gain / variances) / 2
    return _ZERO_SCATTER / float(np.sqrt(information)) if information > 0 else 0.0


def _cores(light: Light, above: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """(C, 1 + S) each core's light above the floor and that floor's, and (C,) which are in view."""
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

    cores, floors = np.zeros((2, *samples.shape))
    if seen.any():
        own, near = overlap[seen][:, seen], _neighbourhoods(light, seen)[seen]
        floor = samples - (overlap @ (light.heights * seen) * light.weights.sum())[:, None]
        floor = near @ floor / near.sum(axis=1)[:, None]
        own.setdiag(own.diagonal() * (1 + 1e-6))  # two columns may lie in one place
        solve = splu(own.tocsc()).solve
        # Beside the edge of the view, a column would also get the floor of neighbours beyond it.
        area = solve(np.ones(seen.sum()))
        area[_at_edge(light)[seen]] = np.median(area)
        cores[seen], floors[seen] = solve(samples[seen] - floor), floor * area[:, None]
    return cores, floors, seen


def _at_edge(light: Light) -> np.ndarray:
    """(C,) the columns whose neighbours may be out of view, so that their cells are too large."""
    known = np.isfinite(light.image)
    low, high = np.transpose([np.flatnonzero(known.any(axis))[[0, -1]] for axis in (1, 0)])
    return (
        np.minimum(light.positions - low, high - light.positions).min(axis=1)
        < _EDGE * light.spacing
    )


def _share_of_site(light: Light, sites: np.ndarray) -> np.ndarray:
    """(C,) the mean height of each column's site in its neighbourhood, over that of all sites."""
    own, every, weight = np.zeros((3, len(sites)))
    for site in range(sites.max() + 1):
        near, columns = sites[light.neighbours] == site, np.sum(sites == site)
        mean = np.sum(light.heights[light.neighbours] * near, axis=1) / near.sum(axis=1).clip(1)
        own[sites == site] = mean[sites == site]
        every += columns * mean
        weight += columns * near.any(axis=1)
    return np.divide(own * weight, every, out=np.ones(len(own)), where=own > 0)


def _total_over_core(
    light: Light, totals: np.ndarray, cores: np.ndarray, whole: np.ndarray, sites: np.ndarray
) -> np.ndarray:
    """(C, 1 + S) that ratio in each column's neighbourhood, from the cells that are ``whole``."""
    if not whole.any():
        return np.ones_like(cores)
    # A faint site's cell holds more for its core than a bright one's. So the sites count equally,
    # also beside an edge that cuts off a row of one of them.
    near = _neighbourhoods(light, whole).tocoo()
    places, weights = (near.row, sites[near.col]), np.zeros((len(sites), sites.max() + 2))
    np.add.at(weights, places, near.data)
    weights = weights[:, :-1]  # the last are the columns on no lattice, which keep their weight
    usual = weights.sum(axis=1, keepdims=True) / np.sum(weights > 0, axis=1, keepdims=True).clip(1)
    near.data *= np.pad((usual + 0.1) / (weights + 0.1), ((0, 0), (0, 1)), constant_values=1)[
        places
    ]
    near = near.tocsr()
    # A tenth of an average column joins each neighbourhood, for those that have no light.
    total, core = (near @ part + part[whole].mean(axis=0) / 10 for part in (totals, cores))
    return total / np.where(core > 0, core, np.nan)


def _neighbourhoods(light: Light, counted: np.ndarray) -> sparse.csr_array:
    """(C, C) the weight of each of the (C,) ``counted`` columns in each column's neighbourhood."""
    closeness = np.exp(-_neighbour_squares(light) / (2 * (_NEIGHBOURHOOD * light.spacing) ** 2))
    return _by_neighbours(light, closeness * counted[light.neighbours])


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
