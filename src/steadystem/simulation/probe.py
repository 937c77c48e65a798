"""An electron probe from wave optics, and the image that it makes of point scatterers.

The probe is the diffraction pattern of a round aperture, blurred by a source with a Cauchy
profile. Both fall off as r⁻³, so a column has the long tails that no sum of Gaussians has.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from steadystem.model.scan import rotation

# The aperture's radius times the width, and the source's scale over the width. Together they give
# the half maximum of a Gaussian whose σ is the width.
_APERTURE, _SOURCE = 0.26, 0.5
_STEP = 0.5  # of the grid, in pixels: it holds every frequency that a width of 0.6 px passes
_MARGIN = 20.0  # widths around the scanned area, so that the grid's wrapping is not seen


@dataclass(frozen=True)
class Probe:
    """The probe's shape. It is fixed to the column, so it does not turn with the scan.

    Attributes
    ----------
    width : σ of the Gaussian with the round probe's half maximum, in pixels
    oval : long axis over short axis
    coma, threefold : the aberrations' phase at the aperture's edge, in radians
    direction : of the long axis and the aberrations, in degrees
    """

    width: float
    oval: float = 1.0
    coma: float = 0.0
    threefold: float = 0.0
    direction: float = 0.0

    def transfer(self, shape: tuple[int, ...]) -> np.ndarray:
        """The Fourier transform of the intensity on a grid of this shape; 1 at frequency zero."""
        axes = np.meshgrid(*(fft.fftfreq(side, _STEP) for side in shape), indexing="ij")
        across, along = np.tensordot(rotation(self.direction), axes, 1) * self.width
        across, along = across / np.sqrt(self.oval), along * np.sqrt(self.oval)
        frequency, azimuth = np.hypot(across, along), np.arctan2(across, along)
        radius = frequency / _APERTURE
        # Zernike's coma, whose tilt keeps the probe's peak in place.
        phase = self.coma * (3 * radius**3 - 2 * radius) * np.cos(azimuth)
        phase += self.threefold * radius**3 * np.cos(3 * azimuth)
        transfer = fft.fft2(np.abs(fft.ifft2((radius <= 1) * np.exp(1j * phase))) ** 2)
        return transfer / transfer[0, 0] * np.exp(-2 * np.pi * _SOURCE * frequency)


@dataclass(frozen=True, eq=False)
class Grid:
    """A fine grid on the sample, whose first node is at ``corner`` (y, x)."""

    corner: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def around(cls, points: np.ndarray, probe: Probe) -> Grid:
        """The grid on which the probe can be put at each of the (..., 2) points."""
        points, margin = points.reshape(-1, 2), _MARGIN * probe.width
        low, high = np.floor(points.min(0) - margin), points.max(0) + margin
        return cls(low, tuple(fft.next_fast_len(int(side)) for side in (high - low) / _STEP))

    @property
    def node_area(self) -> float:
        return _STEP**2

    def nodes(self) -> np.ndarray:
        """(h, w, 2) the nodes' places."""
        return np.moveaxis(np.indices(self.shape), 0, -1) * _STEP + self.corner

    def image(
        self, probe: Probe, level: np.ndarray, positions: np.ndarray, peaks: np.ndarray
    ) -> np.ndarray:
        """A ``level`` at each node and points that are ``peaks`` high, as the probe sees them."""
        transfer = probe.transfer(self.shape)
        lone = self._spread(self.corner[None] + 2 * _STEP, np.ones(1))
        lone_peak = fft.ifft2(fft.fft2(lone) * transfer).real.max()
        scatterers = level + self._spread(positions, peaks / lone_peak)
        return fft.ifft2(fft.fft2(scatterers) * transfer).real

    def read(self, image: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The image at (..., 2) points of the sample."""
        return ndimage.map_coordinates(image, np.moveaxis((points - self.corner) / _STEP, -1, 0))

    def _spread(self, positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Share each point among 3×3 nodes, with the same centre and variance wherever it is."""
        places = (positions - self.corner) / _STEP
        inside = np.all((places >= 1) & (places <= np.array(self.shape) - 2), axis=1)
        nearest = np.round(places[inside]).astype(int)
        rest = places[inside] - nearest
        shares = np.array([(0.5 - rest) ** 2 / 2, 0.75 - rest**2, (0.5 + rest) ** 2 / 2])
        spread = np.zeros(self.shape)
        for row, column in np.ndindex(3, 3):
            nodes = (nearest[:, 0] + row - 1, nearest[:, 1] + column - 1)
            np.add.at(spread, nodes, weights[inside] * shares[row, :, 0] * shares[column, :, 1])
        return spread
