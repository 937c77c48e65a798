"""First candidates for columns, from the paper's convex initializer."""

import math
from dataclasses import dataclass, replace
from threading import Event

import numpy as np

from steadystem.density.density import Density
from steadystem.density.grid import Grid as SampleGrid
from steadystem.detect.background import Background, ledge_zones, ledged
from steadystem.detect.components import components
from steadystem.detect.deconvolution import Deconvolution
from steadystem.detect.grid import Grid
from steadystem.detect.noise import line_noise, noise_level
from steadystem.model.average import Average
from steadystem.numerics.filters import blurred

_FAINTEST = 2.2  # standard deviations of a height, for a peak to be a candidate
_LEAST_HEIGHT = 0.01  # the same as a share of the image's contrast, for images without noise
# Overlapping columns show little of their height above the background that they make together, so
# a sparsity at the noise level would thin them out. A kernel on the narrow side helps as well.
_SPARSITY = 0.3  # of the faintest candidate
_KERNEL = 0.9  # widths
_TOLERANCE, _ROUNDS = 3e-3, 2  # of the deconvolution; the fit that follows does the rest


@dataclass(frozen=True, eq=False)
class Proposal:
    """Gaussian columns on a background, in the units and the coordinates of the average.

    Attributes
    ----------
    error : that of a height, from the noise alone
    sparsity : as given or estimated
    measure : the sparse deconvolution (the paper's h); a column's sum is about its height
    """

    density: Density
    error: float
    sparsity: float
    measure: np.ndarray


def propose(
    mean: Average,
    width: float,
    sign: int,
    level: float | None,
    sparsity: float | None,
    stop: Event | None,
) -> Proposal:
    """Deconvolve the average. Its background's ``level`` and the ``sparsity`` may be given."""
    values = (sign * mean.image).astype(np.float32)
    grid = Grid.of(values, mean.counts.astype(np.float32), width)
    noise, per_noise = noise_level(grid.values, grid), 1 / (math.sqrt(math.pi) * grid.width)
    spline, under = None, np.full_like(grid.values, sign * (level or 0))
    if level is None:
        spline = Background(grid.weights, grid.width)
        under = ledged(grid.values, grid, ledge_zones(grid, spline, noise), spline)
    faintest = sparsity
    if faintest is None:
        least = _LEAST_HEIGHT * float(np.ptp(grid.values[grid.weights > 0]))
        faintest = max(_FAINTEST * line_noise(grid.values, grid) * per_noise, least)
    sparsity, kernel = _SPARSITY * faintest if sparsity is None else sparsity, _KERNEL * grid.width
    problem = Deconvolution(grid.values - under, grid.weights, kernel, sparsity, spline, stop)
    measure = problem.solve(_TOLERANCE, _ROUNDS)
    if spline:
        under = under + spline.fit(
            grid.values - under - 2 * math.pi * kernel**2 * blurred(measure, kernel)
        )
    places, masses = components(measure, kernel, sparsity)
    places, masses = places[masses > faintest / 2], masses[masses > faintest / 2]

    # The kernel was narrower than the columns, and binning has widened and lowered them.
    unit = (kernel * grid.factor / width) ** 2
    y, x = (grid.to_pixels(np.zeros(2)) + mean.corner).tolist()
    density = replace(
        Density.of_image(SampleGrid((y, x), grid.factor, under.shape), sign * under, width, sign),
        positions=grid.to_pixels(places) + mean.corner,
        heights=masses * unit,
        widths=np.full(len(masses), width),
    )
    return Proposal(density, noise * per_noise * unit, sparsity, grid.spread(measure * unit))
