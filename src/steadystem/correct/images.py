"""Images made from an estimate, all (H, W) and in the input's units unless they say otherwise."""

from threading import Lock
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np

from steadystem.model.frames import Frames
from steadystem.model.motion import Motion
from steadystem.model.resampling import accumulate, average
from steadystem.model.result import Estimate
from steadystem.model.scan import pixel_grid
from steadystem.model.series import Series
from steadystem.numerics.parallel import Workers

if TYPE_CHECKING:
    from dask.array import Array

_FEW_LEVELS = 32  # of grey: a detector's image has more, even in 8 bits, and a map of counts fewer


def model_image(estimate: Estimate) -> np.ndarray:
    """The sample without noise or distortion."""
    return estimate.shown.at(pixel_grid(estimate.motion.image_shape))


def model_frame(estimate: Estimate, frame: int) -> np.ndarray:
    """The model as this frame saw it; NaN outside the part that was fitted."""
    motion = estimate.motion
    image, window = np.full(motion.shape, np.nan), motion.window(frame)
    if frame in motion.used:
        image[window] = estimate.in_frame(
            frame, estimate.shown.at(motion.sample_positions(frame)[window])
        )
    return image


def residual_frame(series: Series, estimate: Estimate, frame: int) -> np.ndarray:
    """A frame minus its model, in standard deviations of the noise."""
    model, frames = model_frame(estimate, frame), Frames(series, np.array([frame]))
    return (
        frames[frame].astype(float) * frames.scale + frames.level - model
    ) / estimate.noise.sigma(model)


def corrected_stack(series: Series, motion: Motion, as_recorded: bool = False) -> Array:
    """(K, H, W) every corrected frame, lazily. See `mean_as_recorded` for ``as_recorded``."""
    import dask.array  # slow to import

    as_recorded = as_recorded or _is_counted(series, motion.used[len(motion.used) // 2])
    reading = Lock()  # readers of lazy files are not made for threads

    def block(block_id: tuple[int, ...]) -> np.ndarray:
        with reading:
            return _corrected(series, motion, block_id[0], as_recorded)[None]

    chunks = ((1,) * series.shape[0], *((side,) for side in motion.image_shape))
    name = f"corrected-{uuid4().hex}"  # or Dask hashes the frames for a name
    return dask.array.map_blocks(block, name=name, chunks=chunks, meta=np.empty((0, 0, 0)))


def corrected_average(series: Series, motion: Motion) -> np.ndarray:
    """The mean of the corrected frames."""
    if _is_counted(series, motion.used[len(motion.used) // 2]):
        return mean_as_recorded(series, motion)
    return Frames(series, motion.used).corrected(motion, Workers(1))


def mean_as_recorded(series: Series, motion: Motion, frames: Any = None) -> np.ndarray:
    """The mean of some or all corrected frames, with no pixel taken for padding or a hot one."""

    def window(frame: int) -> np.ndarray:
        return np.ascontiguousarray(series.frame(frame)[motion.window(frame)], np.float32)

    numbers = motion.used if frames is None else np.array(frames)
    return average(*accumulate(window, numbers, motion, (0, 0), motion.image_shape, Workers(1)))


def _corrected(series: Series, motion: Motion, frame: int, as_recorded: bool) -> np.ndarray:
    if frame not in motion.used:
        return np.full(motion.image_shape, np.nan)
    if as_recorded:
        return mean_as_recorded(series, motion, [frame])
    return Frames(series, np.array([frame])).corrected(motion, Workers(1))


def _is_counted(series: Series, frame: int) -> bool:
    """Whether a frame holds few counts, so that its flat areas and its lone peaks are real."""
    pixels = series.frame(frame)
    levels, numbers = np.unique(pixels[np.isfinite(pixels)], return_counts=True)
    return len(levels) < _FEW_LEVELS or numbers[0] > numbers.sum() / 2
