"""The sample alone, fitted to one image by Gauss-Newton steps."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from steadystem.density.density import Density
from steadystem.density.grid import Grid
from steadystem.numerics.filters import binned, local_mean, middle_value
from steadystem.numerics.parallel import Workers
from steadystem.samples.columns.drawing import Drawing
from steadystem.samples.columns.parameters import Parameters
from steadystem.scanfit.posterior.information import Information, Rows

_STEPS = 4  # with one factor of the Hessian
_SMALL_FALL = 0.1  # of the energy for each column: a step that would gain less is not taken
_SHARES = (1.0, 0.5, 0.2, 0.05)  # of a step, tried in turn
_DRAWS = 48
_RESAMPLING = 1 / 6  # px²: the variance that sharing a pixel among its four neighbours adds
# The noise is measured at so many levels of the brightness, which is averaged over so many cells.
_LEVELS, _LEVEL_BLUR = 6, 2.0
_CELLS_PER_LEVEL = 3000  # they give a variance to about 5 %
_MEDIAN_SQUARE = 0.455  # of a standard normal variable


@dataclass(frozen=True, eq=False)
class Picture:
    """An image in cells of about one column width, with its inverse variances."""

    grid: Grid
    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls, image: np.ndarray, weights: np.ndarray, corner: tuple[int, int], width: float
    ) -> Picture:
        """From pixels that begin at ``corner``. Cells that are not wholly seen are left out."""
        factor = max(int(width + 0.45), 1)
        values, summed = binned(image, weights, factor)
        summed *= binned(image, (weights > 0).astype(float), factor)[1] == factor**2
        y, x = (np.add(corner, (factor - 1) / 2)).tolist()
        return cls(Grid((y, x), factor, (values.shape[0], values.shape[1])), values, summed)

    @property
    def blur(self) -> float:
        """The variance that resampling and binning have added to a column's, in px²."""
        return _RESAMPLING + (self.grid.spacing**2 - 1) / 12

    @property
    def area(self) -> float:
        """What was seen, in px²."""
        return np.count_nonzero(self.weights) * self.grid.spacing**2

    def without_columns(self, density: Density) -> np.ndarray:
        """What a density's columns, as blurred as the picture, leave of it."""
        return self.values - _columns_on(self.grid, density)

    def residual(self, density: Density) -> np.ndarray:
        """What its background then leaves of that."""
        under = density.background_at(self.grid.points())
        return (self.without_columns(density) - under) * (self.weights > 0)

    def weighed_by(self, noise: np.ndarray) -> Picture:
        """The same with its weights scaled to match an image of its noise, at each brightness."""
        seen = self.weights > 0
        if not seen.any():
            return self
        level = local_mean(self.values, 1.0 * seen, _LEVEL_BLUR)
        count = int(np.clip(seen.sum() // _CELLS_PER_LEVEL, 1, _LEVELS))
        marks = np.quantile(level[seen], np.linspace(0, 1, 2 * count + 1))
        groups, ratios = np.searchsorted(marks[2:-1:2], level), np.ones(count)
        for axis in range(2):  # noise that runs along the lines shows in the differences across
            weights, own, group = (np.moveaxis(a, axis, 0) for a in (self.weights, noise, groups))
            whole = (weights[2:] > 0) & (weights[1:-1] > 0) & (weights[:-2] > 0)
            squares = (own[2:] - own[:-2]) ** 2 * weights[1:-1] / 2 / _MEDIAN_SQUARE
            found = [middle_value(squares[whole & (group[1:-1] == g)]) for g in range(count)]
            ratios = np.fmax(ratios, found)
        return replace(self, weights=self.weights / np.interp(level, marks[1::2], ratios))


@lru_cache(1)  # detection asks for the same columns several times in a row
def _columns_on(grid: Grid, density: Density) -> np.ndarray:
    return density.columns_at(grid.points())


@dataclass(frozen=True, eq=False)
class PictureFit:
    """A density as blurred as its picture, what it leaves of that, and its posterior."""

    density: Density
    residual: np.ndarray
    information: Information

    @cached_property
    def height_errors(self) -> np.ndarray:
        rows = self.information.unknowns.marks[:, 2]
        means = self.information.draws(_DRAWS, seed=0)[1][rows]
        return np.sqrt(1 / self.information.diagonal[rows] + np.mean(means**2, axis=1))


def widened(density: Density, variance: float) -> Density:
    """The columns under a blur of this variance, which may be negative."""
    widths = np.sqrt(np.maximum(density.widths**2 + variance, density.widths**2 / 2))
    return replace(density, widths=widths, heights=density.heights * (density.widths / widths) ** 2)


def fitted(parameters: Parameters, picture: Picture, workers: Workers) -> PictureFit:
    """The density after a few steps towards the picture, with the background's prior as it is."""
    drawing = Drawing(parameters, picture.grid, workers=workers)
    penalty = parameters.penalty(parameters.spreads)
    vector, weights = parameters.start, picture.weights
    parts, sample = _rows(parameters, picture, workers), drawing.linearised(vector)
    information = Information(parameters, parts, penalty, workers)

    def energy(vector: np.ndarray, image: np.ndarray) -> float:
        return float(np.sum(weights * (picture.values - image) ** 2)) / 2 + penalty.value(vector)

    def multiply(change: np.ndarray) -> tuple[np.ndarray, float]:
        return sample.transposed(weights * sample.times(change)) + penalty.times(change), 0.0

    for _ in range(_STEPS):
        before, miss = energy(vector, sample.image), sample.image - picture.values
        gradient = sample.transposed(weights * miss) + penalty.gradient(vector)
        step, _ = information.conjugate_gradients(multiply, vector, gradient)
        if -step @ gradient / 2 < _SMALL_FALL * parameters.count:
            break
        for share in _SHARES:
            trial = parameters.clipped(vector + share * step)
            if energy(trial, (drawn := drawing.linearised(trial)).image) < before:
                vector, sample = trial, drawn
                break
        else:
            break
    residual = (picture.values - sample.image) * (weights > 0)
    return PictureFit(parameters.to_density(vector), residual, information)


def _rows(parameters: Parameters, picture: Picture, workers: Workers) -> list[Rows]:
    """The weighted Jacobian at the start."""
    bands = picture.grid.bands()

    def job(number: int) -> Rows:
        span, band = bands[number]
        weights = picture.weights.ravel()[span]
        seen = np.flatnonzero(weights)
        rows = Drawing(parameters, band).thinned(parameters.start).matrix()[seen]
        return Rows.at_nodes(rows, weights[seen], span.start + seen, picture.grid)

    return workers.map(job, len(bands))
