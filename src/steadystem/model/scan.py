"""The order and timing in which a frame's pixels are recorded, and the scan's rotation."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from steadystem.errors import InputError

_FLYBACK = 1000.0  # dwell times between two lines: the paper's ΔT


@dataclass(frozen=True, eq=False)
class ScanPath:
    """The pixels of a frame in the order of recording.

    Parameters
    ----------
    positions : (N, 2) integer array
        Row and column of each pixel visited. No pixel may be visited twice.
    times : (N,) array
        When each was recorded, in any unit. The usual interval is the dwell time; a pause of
        more than four of them starts a new line, which may have its own jitter.
    """

    positions: np.ndarray
    times: np.ndarray

    def __post_init__(self) -> None:
        positions, times = np.asarray(self.positions), np.asarray(self.times, float)
        if positions.ndim != 2 or positions.shape[1] != 2 or times.shape != positions.shape[:1]:
            raise InputError("A scan path needs (N, 2) positions and N times.")
        if len(times) < 2 or not np.all(np.diff(times) > 0):
            raise InputError("The times of a scan path must increase from pixel to pixel.")
        if positions.min() < 0 or np.any(positions != np.round(positions)):
            raise InputError("The positions of a scan path must be whole rows and columns.")
        positions = positions.astype(np.int32)
        if np.bincount(positions[:, 0] * (positions[:, 1].max() + 1) + positions[:, 1]).max() > 1:
            raise InputError("The scan path visits a pixel twice. Store repeats as more frames.")
        object.__setattr__(self, "positions", positions)
        object.__setattr__(self, "times", times)

    @classmethod
    def raster(cls, shape: tuple[int, int], *, snake: bool = False) -> ScanPath:
        """Row by row from the left, or with ``snake`` every second row from the right."""
        row, step = np.indices(shape).reshape(2, -1)
        column = np.where(snake & (row % 2 == 1), shape[1] - 1 - step, step)
        return cls(np.stack([row, column], 1), row * (shape[1] + _FLYBACK) + step)

    @classmethod
    def hilbert(cls, side: int) -> ScanPath:
        """Hilbert's space-filling curve without pauses, on a square whose side is a power of 2."""
        if side < 2 or side & (side - 1):
            raise InputError(f"A Hilbert curve needs a side that is a power of 2, not {side}.")
        curve, size = np.zeros((1, 2), int), 1
        while size < side:
            turned = curve[:, ::-1]
            quarters = [turned, curve, curve, size - 1 - turned]
            corners = size * np.array([(0, 0), (0, 1), (1, 1), (1, 0)])
            curve = np.concatenate([q + c for q, c in zip(quarters, corners, strict=True)])
            size *= 2
        return cls(curve, np.arange(side * side))

    def intervals(self) -> np.ndarray:
        """(N,) time since the pixel before, in dwell times; infinite where a line starts."""
        gaps = np.diff(self.times)
        gaps /= np.median(gaps)
        return np.concatenate([[np.inf], np.where(gaps > 4, np.inf, gaps)])


def line_path(shape: tuple[int, int], fast_axis: int, snake: bool = False) -> ScanPath:
    """A raster or snake whose lines are the rows (``fast_axis`` 1) or the columns (0)."""
    if fast_axis:
        return ScanPath.raster(shape, snake=snake)
    path = ScanPath.raster((shape[1], shape[0]), snake=snake)
    return ScanPath(path.positions[:, ::-1], path.times)


def rotation(degrees: float) -> np.ndarray:
    """The matrix R that turns a frame's (y, x) about its centre into the sample's."""
    cos, sin = (round(f(math.radians(degrees)), 15) for f in (math.cos, math.sin))
    return np.array([[cos, -sin], [sin, cos]])


def to_sample(points: ArrayLike, degrees: float, shape: tuple[int, ...]) -> np.ndarray:
    """R (x - c) + c for (..., 2) points x of a frame with centre c."""
    centre = (np.array(shape[-2:]) - 1) / 2
    return (np.asarray(points) - centre) @ rotation(degrees).T + centre


def pixel_grid(shape: tuple[int, ...]) -> np.ndarray:
    """(H, W, 2) row and column of every pixel."""
    return np.stack(list(np.indices(shape, dtype=float)), axis=-1)
