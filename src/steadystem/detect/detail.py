"""An image's detail at the scale of a column, and how much of it there is around each place."""

import math

import numpy as np
from scipy.ndimage import correlate1d

from steadystem.numerics.filters import blurred, highest, local_mean
from steadystem.samples.columns.fitting import Picture

# Each band is the difference of two Gaussian blurs, of so many widths. The sharp one sees through
# texture and steps, and the soft one is within a tenth of the best filter for white noise.
SHARP, SOFT = (0.8, 1.6), (1.0, 2.5)
_SURROUNDINGS = 8.0  # widths over which the detail is averaged, to about a tenth of itself
_OUTLYING = 3.0  # standard deviations at which the detail is clipped, so that a peak hides nothing
_ROUND = 0.3  # the least ratio of a peak's principal curvatures; an edge has less
_SPOT = 1.5  # widths, over which a spot has slopes in all directions and an edge in one


class Detail:
    """One ``band`` of an ``image`` on a picture's cells, for columns of this ``width``.

    Attributes
    ----------
    heights : the filtered image, in which a column keeps its height
    errors : its root mean square around each cell, and at least what the picture's noise gives.
        It follows whatever is there: texture, misfit, or noise that has been smoothed.
        An edge counts only close to itself.
    """

    def __init__(
        self, image: np.ndarray, picture: Picture, width: float, band: tuple[float, float]
    ) -> None:
        self._picture, cells = picture, width / picture.grid.spacing
        weights, (near, far) = picture.weights.astype(np.float32), band
        seen, image = np.float32(1) * (weights > 0), image.astype(np.float32)
        gain = 1 / (1 + near**2) - 1 / (1 + far**2)
        self.heights = (
            local_mean(image, weights, near * cells) - local_mean(image, weights, far * cells)
        ) / gain
        noise = math.sqrt((1 / near**2 + 1 / far**2 - 4 / (near**2 + far**2)) / (4 * math.pi)) / (
            cells * gain
        )
        # The filter has fewer cells at the picture's edge, and noisier ones where few frames look.
        self.noise = noise / np.sqrt(np.maximum(blurred(weights, near * cells), 1e-12))
        roundness = np.minimum(_isotropy(self.heights, _SPOT * cells) / _ROUND, 1)
        squares, least, excess = self.heights**2, seen * self.noise**2, np.inf
        edges = local_mean((1 - roundness) * squares, seen, 2 * _SPOT * cells)
        for _ in range(2):
            clipped = np.minimum(roundness * squares, _OUTLYING**2 * (least + excess))
            excess = np.maximum(local_mean(clipped - least, seen, _SURROUNDINGS * cells) + edges, 0)
        self.errors = np.sqrt(self.noise**2 + excess)

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The heights and the errors at (N, 2) places."""
        heights, errors = self._picture.grid.at(np.dstack([self.heights, self.errors]), places).T
        return heights, errors

    def peaks(self, least: float, sign: int = 1) -> np.ndarray:
        """(N, 2) the places of the round peaks, or dips, that are at least so many errors high."""
        image = sign * self.heights
        return round_peaks(image, image > least * self.errors, self._picture)


def _isotropy(image: np.ndarray, blur: float) -> np.ndarray:
    """The ratio of the structure tensor's eigenvalues: 0 at an edge, and 1 at a round spot."""
    down, across = (correlate1d(image, [-1, 0, 1], axis) for axis in range(2))
    yy, yx, xx = (blurred(product, blur) for product in (down**2, down * across, across**2))
    mean, half_gap = (yy + xx) / 2, np.hypot((yy - xx) / 2, yx)
    return (mean - half_gap) / (mean + half_gap + 1e-30)


def round_peaks(image: np.ndarray, allowed: np.ndarray, picture: Picture) -> np.ndarray:
    """(N, 2) the places of an image's round peaks within the ``allowed`` cells."""
    tops = (image.astype(np.float32) == highest(image, 1)) & allowed
    cells = np.argwhere(tops & np.pad(picture.weights[1:-1, 1:-1] > 0, 1))
    dy, dx = np.mgrid[-1:2, -1:2][..., None]
    around = image[cells[:, 0] + dy, cells[:, 1] + dx].astype(float)
    slope = np.array([around[2, 1] - around[0, 1], around[1, 2] - around[1, 0]]).T / 2
    yy, xx = (2 * line[1] - line[0] - line[2] for line in (around[:, 1], around[1]))
    yx = (around[0, 2] + around[2, 0] - around[0, 0] - around[2, 2]) / 4
    curvature = np.array([[yy, yx], [yx, xx]]).T
    weak, strong = np.linalg.eigvalsh(curvature).T
    is_round = weak > _ROUND * strong
    moves = np.linalg.solve(curvature[is_round], slope[is_round, :, None])[..., 0]
    return (cells[is_round] + moves.clip(-1, 1)) * picture.grid.spacing + picture.grid.origin
