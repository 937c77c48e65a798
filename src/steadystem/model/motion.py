"""Every pixel's displacement, stored compactly as knots along the scan path."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from steadystem.model.scan import pixel_grid, rotation, to_sample


@dataclass(frozen=True, eq=False)
class Motion:
    """The displacement fields w: pixel x of frame k saw the sample at R_k (x + w_k(x) - c) + c.

    Frames are counted as in the input, those left out included.

    Attributes
    ----------
    shape : (H, W) of the uncropped frames
    angles : (K,) degrees, relative to the first frame used
    knots : (K, n, 2) displacement (dy, dx) at each knot; NaN for a frame left out
    knot_index : (h, w) fractional knot number of each pixel in the fitted window
    origins : (K, 2) the window's first pixel in each frame. Outside the window the field
        repeats its edge.
    fast_axis : 1 if the scan lines are the rows, 0 if they are the columns
    covariance : (K, n, 3) from each knot to the next given the atoms, as (yy, yx, xx), once refined
    states : (K, lines + 1, 2) each line's drift state and last the frame's rate, once refined
    placements : (K, 2, 3) for scans that were put onto another fit's sample, the affine map from
        each frame's displaced pixels to that sample. It takes the place of the rotation.
    sample_shape : (H, W) of that other fit's images
    """

    shape: tuple[int, int]
    angles: np.ndarray
    knots: np.ndarray
    knot_index: np.ndarray
    origins: np.ndarray
    fast_axis: int = 1
    covariance: np.ndarray | None = None
    states: np.ndarray | None = None
    placements: np.ndarray | None = None
    sample_shape: tuple[int, int] | None = None

    @property
    def image_shape(self) -> tuple[int, int]:
        """(H, W) of the corrected images."""
        return self.sample_shape or self.shape

    @property
    def series_shape(self) -> tuple[int, int, int]:
        """(K, H, W) of the input."""
        return (len(self.knots), *self.shape)

    @property
    def used(self) -> np.ndarray:
        """The numbers of the frames that were fitted."""
        return np.flatnonzero(np.isfinite(self.knots[:, 0, 0]))

    @property
    def slow_axis(self) -> np.ndarray | None:
        """The slow scan direction on the sample, or None if the frames differ in it."""
        if np.abs(np.sin(np.radians(self.angles[self.used]))).max() > 0.2:
            return None
        return np.eye(2)[1 - self.fast_axis]

    def window(self, frame: int) -> tuple[slice, ...]:
        """The part of a frame that is fitted."""
        first = self.origins[frame]
        return tuple(map(slice, first, first + self.knot_index.shape, strict=True))

    def field(self, frame: int) -> np.ndarray:
        """(H, W, 2) float32 displacement (dy, dx) of one frame, rigid shift included."""
        rows, columns = (
            np.clip(np.arange(size) - start, 0, window - 1)
            for size, start, window in zip(
                self.shape, self.origins[frame], self.knot_index.shape, strict=True
            )
        )
        return self.at_knot_index(frame, self.knot_index[np.ix_(rows, columns)]).astype(np.float32)

    def displacement(self, frame: int) -> np.ndarray:
        """The `field` with the frame's placement in it, so that only its rotation is left out."""
        if self.placements is None:
            return self.field(frame)
        upright = to_sample(self.sample_positions(frame), -self.angles[frame], self.shape)
        return (upright - pixel_grid(self.shape)).astype(np.float32)

    def line_displacements(self) -> np.ndarray:
        """(used, lines, 2) each scan line's mean displacement, from a few of its pixels."""
        index = self.knot_index if self.fast_axis else self.knot_index.T
        index = index[:, :: index.shape[1] // 8 + 1]
        return np.array([self.at_knot_index(k, index).mean(1) for k in self.used], float)

    def at_knot_index(self, frame: int, index: np.ndarray) -> np.ndarray:
        """(..., 2) displacement at fractional knot numbers."""
        knots = np.ascontiguousarray(self.knots[frame], float).view(complex)[:, 0]
        return np.interp(index, np.arange(len(knots)), knots)[..., None].view(float)

    def at_pixels(self, frame: int, pixels: np.ndarray) -> np.ndarray:
        """(..., 2) displacement at whole (row, column) positions of a frame."""
        inside = np.clip(pixels - self.origins[frame], 0, np.array(self.knot_index.shape) - 1)
        return self.at_knot_index(frame, self.knot_index[inside[..., 0], inside[..., 1]])

    def pose(self, frame: int) -> np.ndarray:
        """(2, 3) the affine map from a displaced pixel of the window to the sample."""
        return self.poses[frame].copy()

    @cached_property
    def poses(self) -> np.ndarray:
        """(K, 2, 3) every frame's `pose`. Do not change them."""
        if self.placements is not None:  # their windows are the whole frames
            return self.placements
        turns, centre = np.array([rotation(a) for a in self.angles]), np.array(self.shape) / 2 - 0.5
        corners = np.einsum("kij,kj->ki", turns, self.origins - centre) + centre
        return np.concatenate([turns, corners[..., None]], axis=2)

    def moved(self, offset: np.ndarray) -> Motion:
        """The same motion for a sample whose coordinates are all larger by ``offset``."""
        shifts = (offset @ self.poses[..., :2])[:, None]
        states = None if self.states is None else self.states.copy()
        if states is not None:
            states[:, :-1] += shifts
        knots = (self.knots + shifts).astype(self.knots.dtype)
        return replace(self, knots=knots, states=states)

    def first_mean(self) -> np.ndarray:
        """The mean displacement of the first frame used, which our coordinates make zero."""
        field = self.field(self.used[0])
        return np.array([field[..., axis].mean(dtype=float) for axis in range(2)])

    def sample_positions(self, frame: int) -> np.ndarray:
        """(H, W, 2) the point of the sample that each pixel of a frame saw."""
        return self.to_sample(frame, pixel_grid(self.shape) + self.field(frame))

    def to_sample(self, frame: int, displaced: np.ndarray) -> np.ndarray:
        """The points of the sample at (..., 2) displaced pixels of a frame."""
        pose = self.poses[frame]
        return (displaced - self.origins[frame]) @ pose[:, :2].T + pose[:, 2]

    def pixel_parts(self, frame: int) -> np.ndarray:
        """(n, 2) offsets that fill one of a frame's pixels as finely as the sample's pixels do.

        Values that are put at all of them leave no holes in an image of the sample.
        """
        if self.placements is None:
            return np.zeros((1, 2))
        steps = self.poses[frame, :, :2]
        counts = np.ceil(np.linalg.norm(steps, axis=0) - 0.1).clip(1).astype(int)
        return ((pixel_grid(tuple(counts)).reshape(-1, 2) + 0.5) / counts - 0.5) @ steps.T

    def frame_positions(self, frame: int, points: np.ndarray, radius: float = 2.0) -> np.ndarray:
        """Where (N, 2) points of the sample appear in a frame.

        Jitter makes the field many-valued, so it is averaged over ``radius`` lines on each side.
        """
        pose = self.poses[frame]
        target = (points - pose[:, 2]) @ np.linalg.inv(pose[:, :2]).T + self.origins[frame]
        lines = np.outer(np.linspace(-radius, radius, 7), np.eye(2)[1 - self.fast_axis])
        guess = target - np.mean(self.knots[frame], axis=0)
        for _ in range(8):
            nearby = np.round(guess[:, None] + lines).astype(int)
            guess += 0.6 * (target - self.at_pixels(frame, nearby).mean(1) - guess)
        return guess


@dataclass(frozen=True)
class MotionStrengths:
    """Standard deviations of the motion's parts, in pixels, each as (across, along) the lines.

    Attributes
    ----------
    walk : the step from one pixel to the next within a line
    drift : the lasting step from one line to the next
    jitter : the offset of a single line
    rate : a frame's steady drift, per line
    """

    walk: tuple[float, float]
    drift: tuple[float, float]
    jitter: tuple[float, float]
    rate: tuple[float, float]

    def shared_stretch(self, lines: int, frames: int) -> float:
        """The standard deviation of the stretch or shear that so many frames share by chance."""
        return float(
            np.sqrt(np.mean(np.square(self.drift) / lines + np.square(self.rate)) / frames)
        )
