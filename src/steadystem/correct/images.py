"""Images made from an estimate, all (H, W) and in the input's units unless they say otherwise."""

import numpy as np

from steadystem.model.frames import Frames
from steadystem.model.motion import Motion
from steadystem.model.result import Estimate
from steadystem.model.scan import pixel_grid
from steadystem.model.series import Series
from steadystem.numerics.parallel import Workers


def model_image(estimate: Estimate) -> np.ndarray:
    """The sample without noise or distortion."""
    return estimate.shown.at(pixel_grid(estimate.motion.shape))


def model_frame(estimate: Estimate, frame: int) -> np.ndarray:
    """The model as this frame saw it; NaN outside the part that was fitted."""
    motion = estimate.motion
    image, window = np.full(motion.shape, np.nan), motion.window(frame)
    if frame in motion.used:
        image[window] = estimate.shown.at(motion.sample_positions(frame)[window])
    return image


def residual_frame(series: Series, estimate: Estimate, frame: int) -> np.ndarray:
    """A frame minus its model, in standard deviations of the noise."""
    model, frames = model_frame(estimate, frame), Frames(series, np.array([frame]))
    return (
        frames[frame].astype(float) * frames.scale + frames.level - model
    ) / estimate.noise.sigma(model)


def corrected_frame(series: Series, estimate: Estimate, frame: int) -> np.ndarray:
    """A frame's pixels, moved to where they were taken; NaN where there are none."""
    if frame not in estimate.motion.used:
        return np.full(estimate.motion.shape, np.nan)
    return Frames(series, np.array([frame])).corrected(estimate.motion, Workers(1))


def corrected_average(series: Series, motion: Motion) -> np.ndarray:
    """The mean of the corrected frames."""
    return Frames(series, motion.used).corrected(motion, Workers(1))
