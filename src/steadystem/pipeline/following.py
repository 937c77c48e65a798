"""Following the scan lines: on a free-form image before any atom is known, and then on columns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from steadystem.align import Alignment
from steadystem.checks import scan
from steadystem.model.average import Average
from steadystem.model.frames import Frames
from steadystem.model.motion import Motion, MotionStrengths
from steadystem.model.progress import Progress, Steps
from steadystem.model.result import Estimate
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.samples.columns.sample import ColumnSample
from steadystem.samples.image import FreeImage, first_image
from steadystem.scanfit.calibration import calibrate
from steadystem.scanfit.model import Sample
from steadystem.scanfit.setup import Setup, Stage
from steadystem.scanfit.stages import FREE_LINES, LINES, Fit

_CALIBRATION_PIXELS = 30_000  # enough for a first idea of the noise


def follow_lines(
    frames: Frames, settings: Settings, alignment: Alignment, width: float, workers: Workers
) -> Steps[Estimate]:
    """An estimate with no columns, in the units of ``frames``, for features of this ``width``."""
    yield Progress(LINES.name, 0.0)
    motion = alignment.motion
    density = first_image(Average.of(frames, motion, workers), width, -1 if settings.invert else 1)
    estimate = Estimate(
        density,
        np.zeros(0, bool),
        motion,
        first_strengths(motion, width),
        calibrate(frames, motion, density, Settings(), _CALIBRATION_PIXELS, workers),
        alignment.view,
        alignment.match,
        alignment.doubtful,
        alignment.findings,
        settings,
    )
    if len(frames) == 1:  # It has no other frames to be compared with, and needs its atoms.
        return estimate
    return (yield from _followed(frames, settings, estimate, FreeImage.of, FREE_LINES, workers))


def follow_columns(
    frames: Frames, settings: Settings, estimate: Estimate, workers: Workers
) -> Steps[Estimate]:
    """The estimate with its lines fitted to its columns, which also show what all frames share."""
    return _followed(frames, settings, estimate, ColumnSample.of, LINES, workers)


def _followed(
    frames: Frames,
    settings: Settings,
    start: Estimate,
    model: Callable[[Setup], Sample],
    stage: Stage,
    workers: Workers,
) -> Steps[Estimate]:
    # Always the default estimate: the best image is wanted, whatever is fitted to it later.
    quick = Settings(
        scan=settings.scan, line_drift=settings.line_drift, line_jitter=settings.line_jitter
    )
    fit = Fit(frames, quick, start, model, workers)
    for step, _ in enumerate(fit.run(stage), 1):
        yield Progress(stage.name, 1 - 0.6**step)
    estimate = fit.estimate().centred()
    strayed = scan.strayed(estimate.motion, start.motion, start.density.width)
    return replace(estimate, findings=(*estimate.findings, *filter(None, [strayed])))


def free_estimate(
    frames: Frames,
    settings: Settings,
    known: Estimate,
    mean: Average,
    width: float,
    workers: Workers,
) -> Estimate:
    """The same as `follow_lines` gives, where the motion is ``known`` and has made this mean."""
    density = first_image(mean, width, -1 if settings.invert else 1)
    noise = calibrate(frames, known.motion, density, Settings(), _CALIBRATION_PIXELS, workers)
    bare = replace(known, density=density, helper=np.zeros(0, bool), left_out=(), spreads={})
    return replace(bare, noise=noise, lights={}, settings=settings)


def first_strengths(motion: Motion, width: float) -> MotionStrengths:
    """Strengths on the large side of what the alignment found, or of what microscopes do."""
    lines = motion.knots[motion.used].astype(float)[..., :: 1 if motion.fast_axis else -1]
    count = lines.shape[1]
    lag = min(round(5 * width), count // 2)
    drift = np.sqrt(np.mean(np.var(lines[:, lag:] - lines[:, :-lag], axis=1), axis=0) / lag)
    rate = np.sqrt(np.mean(((lines[:, -1] - lines[:, 0]) / count) ** 2, axis=0))

    def pair(values: np.ndarray | float) -> tuple[float, float]:
        return tuple(np.broadcast_to(values, 2).tolist())

    drift = np.maximum(drift, 0.02 * width**0.5)
    return MotionStrengths(
        pair(0.03), pair(drift), pair(0.2 * width), pair(np.maximum(rate, 0.002))
    )
