"""A model of the image on the grid, as columns on a background, and the moves that improve it."""

import math

import numpy as np
from scipy.spatial import KDTree

from steadystem.detect import polish
from steadystem.detect.background import Background, ledge_zones, ledged
from steadystem.detect.grid import Grid
from steadystem.detect.noise import line_noise, noise_level
from steadystem.numerics.filters import blurred, highest

SURE = 4.0  # standard deviations, above which a peak is no part of the noise
_SWEEPS = 3
_MOST_STRETCH = 0.3  # half the logarithm of the ratio of an oval's axes
_CLEARANCE = 3.0  # widths from a column, within which a faint peak is only its flank


class Model:
    """Columns on a background, in the grid's cells and intensity units. It starts with no columns.

    Parameters
    ----------
    level : a constant background; None for one that is fitted

    Attributes
    ----------
    columns, oval : as in `polish`
    width : the columns' common width
    noise, most_noise : the least and the most noise that the image may have
    spline : fits the smooth background; None if the background is given
    ledges : the background that is taken off before the spline is fitted
    """

    def __init__(self, grid: Grid, level: float | None) -> None:
        self.grid, self.width, self.columns = grid, grid.width, np.zeros((0, 4))
        self.oval, self._stretch = np.eye(2), np.zeros(2)
        self.noise = line_noise(grid.values, grid)
        self.most_noise = noise_level(grid.values, grid)
        self.spline = Background(grid.weights, grid.width) if level is None else None
        self.ledges = np.full_like(grid.values, level or 0)
        self._zones = (
            ledge_zones(grid, self.spline, self.most_noise) if self.spline else np.zeros(0)
        )
        self._tallest = math.inf
        self.follow_ledges()

    def image(self, columns: np.ndarray) -> np.ndarray:
        """These columns, without a background."""
        return polish.drawn(self.grid.values, columns, self.oval)

    def detail(self, image: np.ndarray) -> np.ndarray:
        """What the smooth background cannot explain of an image."""
        return image - self.spline.fit(image) if self.spline else image

    def residual(self, columns: np.ndarray) -> np.ndarray:
        """What these columns and the best background under them leave of the image."""
        return self.detail(self.grid.values - self.ledges - self.image(columns))

    def at_columns(self, image: np.ndarray) -> np.ndarray:
        """An image's value in each column's cell."""
        cells = np.clip(np.rint(self.columns[:, :2]).astype(int), 0, np.array(image.shape) - 1)
        return image[tuple(cells.T)]

    def follow_ledges(self) -> None:
        """Find the abrupt background anew, with the tall columns out of its way."""
        if self.spline and self._zones.any():
            heights = self.columns[:, 2]
            tall = heights > 0.4 * (np.quantile(heights, 0.9) if len(heights) else 0)
            rest = self.grid.values - self.image(self.columns[tall])
            self.ledges = ledged(rest, self.grid, self._zones, self.spline)

    def add_residual_peaks(self, lowest: float) -> None:
        """Add the faint columns that the shrinkage of their strong neighbours has hidden."""
        weighted = self.residual(self.columns) * np.sqrt(self.grid.weights)
        heights = 2 * blurred(weighted, self.width)
        tops = (heights == highest(heights, 1)) & (heights > lowest)
        tops &= self.grid.weights > 0
        found = np.column_stack([np.argwhere(tops), heights[tops], np.full(tops.sum(), self.width)])
        distance, nearest = KDTree(self.columns[:, :2]).query(found[:, :2])
        beside = np.append(self.columns[:, 2], 0)[nearest]
        apart = (distance > _CLEARANCE * self.width) | (found[:, 2] > 0.3 * beside)
        self.columns = np.vstack([self.columns, found[apart]])

    def adjust(self) -> None:
        """Move the columns some way towards their least-squares fit."""
        columns, grid = self.columns, self.grid
        if not len(columns):
            return
        self._reshape()
        for _ in range(_SWEEPS):
            seen = polish.sweep(
                self.residual(columns),
                grid.weights,
                columns,
                self.oval,
                self.width,
                self.noise,
                self._tallest,
            )
            # Of a column outside the image only a flank is seen, which any height can match.
            whole = seen > 0.3 * math.pi * self.width**2
            self._tallest = 1.1 * columns[whole, 2].max() if whole.any() else 2.0
        evidence = np.maximum(columns[:, 2] ** 2 * seen - (SURE * self.noise) ** 2, 0)
        if evidence.any():
            self.width = float(np.average(columns[:, 3], weights=evidence))
        self.width = min(max(self.width, 0.7 * grid.width), 2 * grid.width)

    def _reshape(self) -> None:
        """One Gauss-Newton step for the scale of all heights, that of all widths, and the oval.

        Where columns overlap these trade against the background, which single columns are slow to
        find out.
        """
        small, columns = 0.02, self.columns
        image = self.image(columns)
        changed = [self.image(columns * [1, 1, 1, 1 + small])] + [
            polish.drawn(image, columns, _oval(self._stretch + small * unit)) for unit in np.eye(2)
        ]
        terms = [image, *((other - image) / small for other in changed)]
        terms.append(self.grid.values - self.ledges - image)
        details = np.array([self.detail(term) * self.grid.weights for term in terms])
        products = (details.reshape(5, -1) @ np.reshape(terms, (5, -1)).T).astype(float)
        step = np.linalg.solve(
            products[:4, :4] + (10 * self.noise) ** 2 * np.eye(4), products[:4, 4]
        )
        step /= max(1, np.abs(step).max() / 0.2)
        columns[:, 2:] *= 1 + step[:2]
        self.width *= 1 + float(step[1])
        self._stretch += step[2:]
        self._stretch /= max(1, np.hypot(*self._stretch) / _MOST_STRETCH)
        self.oval = _oval(self._stretch)


def _oval(stretch: np.ndarray) -> np.ndarray:
    """The matrix exponential of [[a, b], [b, -a]]."""
    size = math.hypot(*stretch)
    a, b = stretch * (math.sinh(size) / size if size else 1)
    return np.array([[math.cosh(size) + a, b], [b, math.cosh(size) - a]])
