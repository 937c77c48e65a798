"""A specimen below atomic resolution: a porous support that carries particles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import expit

from steadystem.errors import InputError
from steadystem.model.atoms import Atoms
from steadystem.model.scan import ScanPath, pixel_grid, to_sample
from steadystem.model.series import Series
from steadystem.simulation import scanning

_PROBE = 1.0  # px, Gaussian σ
_THROUGH_PORES = 0.25  # the intensity in a pore, over that of the solid support
_AREA_PER_PARTICLE = 250  # in squared pore sizes
_MARGIN = 8  # px drawn beyond all that is scanned


@dataclass(frozen=True, eq=False)
class Texture:
    """A specimen's image in electrons per pixel, whose first pixel lies at ``corner``."""

    image: np.ndarray
    corner: np.ndarray

    def at(self, points: np.ndarray) -> np.ndarray:
        """The intensity at (..., 2) points (y, x) of the sample."""
        cells = np.moveaxis(points - self.corner, -1, 0)
        return ndimage.map_coordinates(self.image, cells, order=3, mode="nearest")


@dataclass(frozen=True, eq=False)
class SimulatedTexture(scanning.SimulatedSeries):
    """A series whose ``atoms`` are empty, with the ``texture`` that was scanned."""

    texture: Texture


def simulate_texture(
    preset: str = "jitter",
    *,
    frames: int = 12,
    shape: int | tuple[int, int] = 256,
    seed: int = 0,
    dose: float = 80.0,
    pore_size: float = 3.0,
    angles: Sequence[float] | None = None,
    drift: tuple[float, float] = (0.0, 0.0),
) -> SimulatedTexture:
    """Scan a porous support with particles on it, at a magnification that shows no atoms.

    Parameters
    ----------
    preset, frames, shape, seed, angles, drift : as in `simulate`
    dose : electrons per pixel on the solid support
    pore_size : the length over which the support changes (a Gaussian σ), in pixels

    Returns
    -------
    An object with the ``series`` in electrons, the true ``displacement``, (K, H, W, 2), and the
    noise-free ``texture``.

    Examples
    --------
    >>> simulate_texture(frames=2, shape=(48, 64)).displacement.shape
    (2, 48, 64, 2)
    """
    size = (shape, shape) if isinstance(shape, int) else (shape[0], shape[1])
    if min(frames, dose, pore_size) <= 0 or min(size) < 2 or seed < 0:
        raise InputError("The frame count, size, dose, pore size and seed must be positive.")
    sample_rng, motion_rng, noise_rng = np.random.default_rng(seed).spawn(3)

    turns = scanning.frame_angles(angles, frames)
    motion, path = scanning.preset_named(preset), ScanPath.raster(size)
    fields = scanning.wandering_fields(motion, path, size, turns, drift, False, motion_rng)
    moved = zip(pixel_grid(size) + fields, turns, strict=True)
    points = np.array([to_sample(pixels, turn, size) for pixels, turn in moved])

    corner = np.floor(points.min((0, 1, 2))) - _MARGIN
    height, width = (points.max((0, 1, 2)) - corner).astype(int) + _MARGIN
    thickness = _support((height, width), pore_size, sample_rng)
    thickness += _particles((height, width), pore_size, sample_rng)
    texture = Texture(dose * ndimage.gaussian_filter(thickness, _PROBE), corner)

    series = Series(
        noise_rng.poisson(texture.at(points)).astype(np.float32),
        angles=None if angles is None else tuple(turns.tolist()),
        name="simulated pores and particles",
    )
    return SimulatedTexture(series, Atoms(np.zeros((0, 2))), fields, texture)


def _support(shape: tuple[int, int], pore_size: float, rng: np.random.Generator) -> np.ndarray:
    """A solid of thickness 1, with small pores that cluster into larger ones."""
    fine, coarse = (
        ndimage.gaussian_filter(rng.normal(size=shape), sigma, mode="wrap")
        for sigma in (pore_size, 3 * pore_size)
    )
    field = fine / fine.std() + 0.6 * coarse / coarse.std()
    return _THROUGH_PORES + (1 - _THROUGH_PORES) * expit(3 * (field + 0.4))


def _particles(shape: tuple[int, int], pore_size: float, rng: np.random.Generator) -> np.ndarray:
    """The projected thickness of spheres, each about as wide as a pore."""
    count = round(shape[0] * shape[1] / (_AREA_PER_PARTICLE * pore_size**2))
    centres, radii = rng.uniform(0, shape, (count, 2)), pore_size * rng.uniform(1.2, 2.8, count)
    thickness, pixels = np.zeros(shape), pixel_grid(shape)
    for centre, radius in zip(centres, radii, strict=True):
        box = tuple(slice(max(int(c - radius), 0), int(c + radius) + 2) for c in centre)
        depth = radius**2 - np.sum((pixels[box] - centre) ** 2, axis=-1)
        thickness[box] += 0.4 * np.sqrt(depth.clip(0)) / pore_size
    return thickness
