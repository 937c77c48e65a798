"""The grid that is searched: the image binned until a column is a few cells wide, with a margin."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, sparse

from steadystem.numerics.filters import binned, percentiles
from steadystem.numerics.sparse import even_rows

OUTSIDE = 2.5  # widths beyond the seen area in which a column may be centred
_FEWEST_CELLS = 1.25  # per width
_MARGIN = OUTSIDE + 1  # widths


@dataclass(frozen=True, eq=False)
class Grid:
    """A binned and padded image.

    Attributes
    ----------
    values, weights : the cells' means and inverse variances; 1 is a typical weight, 0 is unseen
    width : the columns' Gaussian σ, in cells
    factor, margin : pixels per cell, and cells before the image's first pixel
    shape : of the image
    """

    values: np.ndarray
    weights: np.ndarray
    width: float
    factor: int
    margin: int
    shape: tuple[int, ...]

    @classmethod
    def of(cls, image: np.ndarray, coverage: np.ndarray, width: float) -> Grid:
        """The grid for columns of this width. ``coverage`` is zero where ``image`` is unseen."""
        factor = max(1, int(width / _FEWEST_CELLS))
        values, weights = binned(image, coverage, factor)
        # The mean of a partly seen cell belongs to a point off its centre.
        weights *= (binned(image, (coverage > 0).astype(image.dtype), factor)[1] / factor**2) ** 4
        cells = math.sqrt(width**2 + (factor**2 - 1) / 12) / factor
        margin = math.ceil(_MARGIN * cells)
        pads = [
            (margin, fft.next_fast_len(n + 2 * margin, True) - n - margin) for n in values.shape
        ]
        weights = weights / percentiles(weights[weights > 0], (50,))[0]
        return cls(np.pad(values, pads), np.pad(weights, pads), cells, factor, margin, image.shape)

    @cached_property
    def window(self) -> np.ndarray:
        """Falls smoothly to zero towards the unseen cells, for Fourier transforms."""
        seen = (self.weights > 0).astype(self.values.dtype)
        share = ndimage.uniform_filter(seen, max(min(seen.shape) // 6, 1), mode="constant")
        return np.square(np.square(share)) * seen

    def to_pixels(self, cells: np.ndarray) -> np.ndarray:
        """Positions on the grid as positions in the image."""
        return (cells - self.margin + 0.5) * self.factor - 0.5

    def to_cells(self, pixels: np.ndarray) -> np.ndarray:
        """Positions in the image as positions on the grid."""
        return (pixels + 0.5) / self.factor - 0.5 + self.margin

    def spread(self, measure: np.ndarray) -> np.ndarray:
        """Each cell's mass shared among the image's pixels in it."""
        rows, columns = (np.arange(n) // self.factor + self.margin for n in self.shape)
        return measure[np.ix_(rows, columns)] / self.factor**2


def interpolation(places: np.ndarray, count: int) -> sparse.csr_array:
    """(places, count) linear interpolation between ``count`` nodes, which span the places."""
    before = np.minimum(places.astype(np.int32), count - 2)
    shares = np.column_stack([before + 1 - places, places - before])
    return even_rows(shares, np.column_stack([before, before + 1]), count)


def standardised(image: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return (image - level) / scale, of order one and with hot pixels as NaN; level; scale.

    The scale is zero if there is nothing to see.
    """
    seen = np.isfinite(image)
    if not seen.any():
        return np.full(image.shape, np.nan), 0.0, 0.0
    low, level, high = percentiles(image[seen], (1, 50, 99))
    values = np.where(seen, image - level, np.nan)

    # A column lifts its neighbours too. A hot or dead pixel, even smeared by resampling, does not.
    rows, columns = np.nonzero(np.abs(values) > high - low)
    dy, dx = np.mgrid[-1:2, -1:2].reshape(2, -1, 1)
    around = np.pad(values, 1, constant_values=np.nan)[rows + 1 + dy, columns + 1 + dx]
    usual = np.sort(np.abs(around), axis=0)[(np.isfinite(around).sum(0) - 1) // 2, range(len(rows))]
    if high > low:
        hot = np.abs(values[rows, columns]) > 4 * usual
        values[rows[hot], columns[hot]] = np.nan

    scale = float(np.nanmax(np.abs(values), initial=0))
    return values / (scale or 1), float(level), scale
