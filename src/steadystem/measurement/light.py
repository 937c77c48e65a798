"""The corrected image, the columns that light it, and the shape that they share.

Intensity and ellipticity start from here. They use the fit's positions, and its heights as
proportions, but not how its model splits the light between columns and background.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree

from steadystem.model.noise import Noise
from steadystem.model.result import Result

DRAWS = 256  # of the errors that the image's noise causes
# In units of the spacing, the distance to a column's fourth neighbour:
_RESOLVED = 0.4  # wider Gaussians merge into a level that hardly varies within a cell
_WIDEST = 1.2  # the nearest _NEIGHBOURS columns hold all but 2 % of such a tail
_NEIGHBOURS = 37
_LONELY = 10  # column widths: the spacing of columns that are further apart than this
_FITTED_PIXELS = 20_000
_AROUND = 5  # a column and the fewest neighbours that surround it


@dataclass(frozen=True, eq=False)
class Light:
    """An image of C columns: the result's ``count`` atoms, and then the fit's helpers.

    Attributes
    ----------
    image : (H, W) the corrected image times ``sign``, so columns are bright; NaN out of view
    positions, heights : (C, 2) and (C,)
    neighbours : (C, K) each column and those nearest to it
    width, spacing : the columns' σ and the usual distance between them, in pixels
    widths, weights : (G,) a column is its height × the sum of weights × Gaussians of unit area,
        without the tails that merge with its neighbours'
    stretch : (N, S) draws of the share by which an error in the motion enlarges each atom's area
    skew : (N, S) the same draws of how it deforms the atom, as exx − eyy + 2i exy
    noise, frames : the detector, and how many frames the image is the mean of
    """

    image: np.ndarray
    sign: int
    count: int
    positions: np.ndarray
    heights: np.ndarray
    neighbours: np.ndarray
    width: float
    spacing: float
    widths: np.ndarray
    weights: np.ndarray
    stretch: np.ndarray
    skew: np.ndarray
    noise: Noise
    frames: int

    def shape(self, squares: np.ndarray, blur: float = 0.0) -> np.ndarray:
        """A column of height 1 at these squared distances, blurred by a Gaussian."""
        total = np.zeros_like(squares)
        for width, weight in zip(self.widths, self.weights, strict=True):
            total += float(weight) * gaussian(squares, np.hypot(width, blur))
        return total

    def variances(self, values: np.ndarray) -> np.ndarray:
        """What pixels with these values each add to the variance of a smooth sum."""
        return self.noise.sigma(self.sign * values) ** 2 * self.noise.correlation / self.frames


def light_of(result: Result) -> Light:
    """Gather the columns, and fit their shape as a sum of Gaussians from core to tail."""
    atoms, estimate, width = result.atoms, result.estimate, result.atom_width
    density = estimate.density
    image = np.where(estimate.view, density.sign * result.corrected.astype(float), np.nan)
    helper = estimate.helper & (KDTree(atoms.positions).query(density.positions)[0] > width)
    positions = np.vstack([atoms.positions, density.positions[helper]])
    heights = np.concatenate([atoms.heights, density.heights[helper]])
    heights = np.maximum(np.nan_to_num(heights, nan=1.0), 0)
    tree = KDTree(positions)
    lengths, neighbours = tree.query(positions, range(1, min(_NEIGHBOURS, len(positions)) + 1))
    spacing = _LONELY * width
    if len(positions) > 4:
        spacing = min(spacing, float(np.median(lengths[:, 4])))

    pixels = np.argwhere(np.isfinite(image))
    pixels = pixels[np.random.default_rng(0).permutation(len(pixels))[:_FITTED_PIXELS]]
    values, around = image[tuple(pixels.T)], neighbours[tree.query(pixels)[1]]
    squares = np.sum((pixels[:, None] - positions[around]) ** 2, axis=-1)
    widths = np.geomspace(0.7 * width, max(_WIDEST * spacing, 2 * width), 7)
    parts = np.column_stack([np.sum(heights[around] * gaussian(squares, w), 1) for w in widths])
    weights = nnls(parts - parts.mean(0), values - values.mean())[0]
    kept = (weights > 0) & (widths <= max(_RESOLVED * spacing, 1.5 * width))
    if not kept.any():  # the image does not show these columns
        widths, weights, kept = np.array([width]), np.array([2 * np.pi * width**2]), np.array([0])
    (yy, yx), (xy, xx) = _gradients(atoms.positions, result.error_draws)
    return Light(
        image=image,
        sign=density.sign,
        count=len(atoms),
        positions=positions,
        heights=heights,
        neighbours=neighbours,
        width=width,
        spacing=spacing,
        widths=widths[kept],
        weights=weights[kept],
        stretch=xx + yy,
        skew=xx - yy + 1j * (xy + yx),
        noise=estimate.noise,
        frames=len(estimate.motion.used),
    )


def _gradients(positions: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """(2, 2, N, DRAWS) the gradient of (N, 2, S) position errors among the nearest neighbours."""
    total = np.zeros((2, 2, len(positions), DRAWS), np.float32)
    if len(positions) < _AROUND or not draws.shape[-1]:
        return total
    near = KDTree(positions).query(positions, _AROUND)[1]
    apart = positions[near] - positions[near].mean(axis=1, keepdims=True)
    variances = np.maximum(np.mean(draws**2, axis=(1, 2)), 1e-12)[near][..., None]
    design = np.dstack([apart, np.ones(near.shape)])
    slopes = np.linalg.pinv(design / np.sqrt(variances), rcond=1e-4) / np.sqrt(variances).mT
    draws = draws[..., np.arange(DRAWS) % draws.shape[-1]]
    for k in range(_AROUND):
        total += np.einsum("na,nbs->abns", slopes[:, :2, k].astype("f4"), draws[near[:, k]])
    return total


def gaussian(squares: np.ndarray, width: float) -> np.ndarray:
    """A round Gaussian of unit area at these squared distances."""
    width = float(width)
    return np.exp(squares * (-0.5 / width**2)) / (2 * np.pi * width**2)
