"""How oval each column is, from an elliptical Gaussian fitted to the corrected image.

The neighbours are taken out first, as round columns. The Gaussian is exp(−Q/2) with
Q = (p |z|² − Re(q̄ z²)) / σ² at z = x + iy from the centre, so q/p points at twice the angle of
the long axis, and the ratio of the axes is √((p + |q|) / (p − |q|)). On oblong pixels, z is
in the specimen's own proportions.
"""

from dataclasses import replace

import numpy as np

from steadystem.measurement.light import DRAWS, Light
from steadystem.measurement.quantity import Quantity, from_samples, from_vectors

_RADIUS = 2.5  # column widths that are fitted: past the core, short of the neighbours
_NEAREST = 8  # neighbours whose light is taken out
_STEPS = 8  # of Gauss-Newton; from a round start, a ratio of 2 needs five
_MOST_OVAL = 0.9  # |q|/p, a ratio of 4.4: beyond it the fit has found a line and not a column
_PIXELS_AT_ONCE = 200_000


def ellipticities(light: Light, pixel_size: tuple[float, float]) -> dict[str, Quantity]:
    """The long axis over the short one, and the long axis's angle from +x towards +y."""
    parts = 1 + int(light.count * (2 * _RADIUS * light.width) ** 2 / _PIXELS_AT_ONCE)
    pixel = np.array(pixel_size) / np.sqrt(np.prod(pixel_size))
    fits = [_fitted(light, rows, pixel) for rows in np.array_split(np.arange(light.count), parts)]
    oval, covariance = (np.concatenate(part) for part in zip(*fits, strict=True))
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance))
    roots = (axes[:, 0] + 1j * axes[:, 1]) * np.sqrt(np.maximum(variances, 0))
    units = np.random.default_rng(2).standard_normal((len(oval), 2, DRAWS), np.float32)
    draws = np.einsum("nk,nks->ns", roots, units) + light.skew
    samples = oval[:, None] + np.pad(draws, ((0, 0), (1, 0)))

    ratio = from_vectors("ellipticity", "long / short axis", samples, _axis_ratio)
    turned = np.angle(oval)[:, None] + np.angle(samples * oval[:, None].conj())
    angle = from_samples("direction of the long axis", "°", np.degrees(turned) / 2)
    angle = replace(angle, significant=ratio.significant, period=180.0)
    return {"ellipticity": ratio, "ellipse_angle": angle}


def _axis_ratio(oval: np.ndarray) -> np.ndarray:
    size = np.minimum(oval, _MOST_OVAL)
    return np.sqrt((1 + size) / (1 - size))


def _fitted(light: Light, rows: np.ndarray, pixel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n,) q/p of these columns, NaN where there is none, and its (n, 2, 2) covariance."""
    z, values, variances, weights = _patches(light, rows, pixel)
    # Q's derivatives by p, Re q and Im q
    terms = np.stack([np.abs(z) ** 2, -(z**2).real, -(z**2).imag], axis=-1)
    shape = np.tile([1.0, 0.0, 0.0], (len(rows), 1))
    scale = np.maximum(light.heights[rows] * light.shape(np.zeros(1)), 1e-300)[:, None]
    height = np.ones((len(rows), 1))
    for _ in range(_STEPS):
        bump = np.exp(-np.maximum(terms @ shape[..., None], 0) / 2)
        # The level under the column may slope, which also takes up an error in its position.
        linear = np.stack([bump[..., 0], np.ones(z.shape), z.real, z.imag], axis=-1)
        jacobian = np.concatenate([-height[..., None] * bump * terms / 2, linear], axis=-1)
        weighted = (jacobian * weights[..., None]).mT
        solver = np.linalg.inv(weighted @ jacobian + 1e-9 * np.eye(7)) @ weighted
        solution = (solver @ (values / scale)[..., None])[..., 0]
        step = np.clip(solution[:, :3], -0.3 * shape[:, :1], 0.3 * shape[:, :1])
        shape, height = shape + step, np.clip(solution[:, 3:4], 0.05, 20)
    oval = (shape[:, 1] + 1j * shape[:, 2]) / shape[:, 0]
    response = solver[:, 1:3] - shape[:, 1:, None] / shape[:, :1, None] * solver[:, :1]
    response /= (shape[:, :1] * scale)[..., None]
    sound = weights.any(axis=1) & (np.abs(oval) < _MOST_OVAL) & (solution[:, 3] > 0)
    response[~sound] = 0
    return np.where(sound, oval, np.nan), (response * variances[:, None]) @ response.mT


def _patches(light: Light, rows: np.ndarray, pixel: np.ndarray) -> tuple[np.ndarray, ...]:
    """For (n, P) pixels: z in widths, the light without the neighbours, its variance, a weight.

    A column that the edge of the view cuts has no weight.
    """
    radius = _RADIUS * light.width
    reach = int(radius / pixel.min()) + 2
    grid = np.argwhere(np.ones((2 * reach + 1,) * 2)) - reach
    grid = grid[np.hypot(*(grid * pixel).T) < radius + 1.5]
    centres = light.positions[rows]
    pixels = np.round(centres).astype(int)[:, None] + grid
    inside = np.all((pixels >= 0) & (pixels < light.image.shape), axis=-1)
    values = np.full(inside.shape, np.nan)
    values[inside] = light.image[tuple(pixels[inside].T)]
    apart = (pixels - centres[:, None]) * pixel @ np.array([1j, 1])
    weights = np.clip(radius + 0.5 - np.abs(apart), 0, 1)
    weights[np.any(np.isnan(values) & (weights > 0), axis=1)] = 0
    variances = np.nan_to_num(light.variances(values))
    for other in light.neighbours[rows, 1 : 1 + _NEAREST].T:
        squares = np.sum(((pixels - light.positions[other, None]) * pixel) ** 2, axis=-1)
        values -= light.heights[other, None] * light.shape(squares)
    return apart / light.width, np.nan_to_num(values) * (weights > 0), variances, weights
