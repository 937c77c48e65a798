"""A stack of frames of one area, with what the file said about it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from steadystem.errors import InputError
from steadystem.model.scan import ScanPath


def check_same_scans(name: str, shape: tuple[int, ...], fitted: tuple[int, ...]) -> None:
    """Refuse frames whose (K, H, W) ``shape`` is not that of the ``fitted`` series."""
    if tuple(shape) != tuple(fitted):
        given, needed = ("×".join(map(str, s)) for s in (shape, fitted))
        summed = " Scans that were summed cannot be corrected." * (shape[0] == 1 < fitted[0])
        raise InputError(
            f"{name} is {given}, but the fitted series is {needed}, so they are not the same "
            f"scans.{summed}"
        )


@dataclass(frozen=True, eq=False)
class Series:
    """Frames of one area.

    Parameters
    ----------
    frames : (K, H, W) or (H, W) array
        Any real type, in memory or lazy (Dask, memory map). NaN marks a missing pixel.
    pixel_size_nm : number or (y, x), optional
        Kept as (y, x).
    dwell_time, line_time : seconds per pixel and per line, optional
    angles : degrees per frame as the file gives them, optional
    fast_axis : 0 if the file says that its scan lines are the columns, 1 if the rows, optional
    path : a scan order other than raster or snake, optional
    name : how messages refer to the series
    sources : the files that it was read from
    detector, detectors : the channel that was read, and all that the file offers
    notes : what the reader has to tell the user; they join the result's warnings
    """

    frames: Any
    _: KW_ONLY
    pixel_size_nm: tuple[float, float] | None = None
    dwell_time: float | None = None
    line_time: float | None = None
    angles: tuple[float, ...] | None = None
    fast_axis: int | None = None
    path: ScanPath | None = None
    name: str = "series"
    sources: tuple[str, ...] = ()
    detector: str | None = None
    detectors: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        frames = self.frames if hasattr(self.frames, "dtype") else np.asarray(self.frames)
        if np.dtype(frames.dtype).kind not in "buif":
            raise InputError(f"{self.name} holds {frames.dtype} values, not image intensities.")
        if len(frames.shape) not in (2, 3) or 0 in frames.shape:
            raise InputError(
                f"{self.name} has the shape {tuple(frames.shape)}: not a frame or a stack of them."
            )
        object.__setattr__(self, "frames", frames if len(frames.shape) == 3 else frames[:][None])
        if self.pixel_size_nm is not None:
            size = np.ravel(np.asarray(self.pixel_size_nm, float))
            if size.size not in (1, 2) or not np.all(np.isfinite(size) & (size > 0)):
                raise InputError(f"The pixel size must be positive, not {self.pixel_size_nm}.")
            object.__setattr__(self, "pixel_size_nm", (float(size[0]), float(size[-1])))
        if self.angles is not None:
            angles = np.ravel(np.asarray(self.angles, float))
            if not np.isfinite(angles).all():
                raise InputError(f"The scan angles must be numbers, not {self.angles}.")
            object.__setattr__(self, "angles", tuple(angles.tolist()) or None)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(K, H, W)."""
        count, height, width = self.frames.shape
        return int(count), int(height), int(width)

    def frame(self, index: int) -> np.ndarray:
        """Read one frame as a new float64 array, with NaN for missing and infinite pixels."""
        frame: np.ndarray = np.ma.filled(
            np.ma.array(np.asanyarray(self.frames[index]), float, copy=True), np.nan
        )
        frame[np.isinf(frame)] = np.nan
        return np.ascontiguousarray(frame)
