"""The correction of a series that shows no atoms, with a free-form image as the sample."""

import itertools
import time
from dataclasses import replace

import numpy as np

from steadystem.errors import InputError, Stopped
from steadystem.model.atoms import Atoms
from steadystem.model.average import Average
from steadystem.model.frames import Frames
from steadystem.model.noise import CALIBRATION_PIXELS
from steadystem.model.progress import Progress, Steps, mapped
from steadystem.model.result import Detection, Result
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.pipeline.results import STOPPED, full_result, rough_result
from steadystem.samples.image import FreeImage, first_image
from steadystem.scanfit.calibration import calibrate
from steadystem.scanfit.stages import FREE_PIXELS, HELD_MOTION, Fit


def refine_image(
    frames: Frames, settings: Settings, start: Detection | Result, workers: Workers
) -> Steps[Result]:
    """Fit every pixel's displacement. If the workers are stopped, the result so far is returned."""
    if len(frames) < 2:
        raise InputError(
            f"{frames.series.name}: one frame cannot be corrected without atoms, because it has no "
            "other frame to be compared with. Open a series of at least two."
        )
    began, none = time.perf_counter(), Atoms(np.zeros((0, 2)))
    estimate = start.estimate.rescaled(1 / frames.scale, -frames.level / frames.scale)
    motion, density = estimate.motion, estimate.density
    if (estimate.settings or settings).has_atoms:
        density = first_image(Average.of(frames, motion, workers), density.width, density.sign)
    noise = calibrate(frames, motion, density, settings, CALIBRATION_PIXELS, workers)
    estimate = replace(
        estimate, density=density, noise=noise, helper=np.zeros(0, bool), left_out=(), spreads={}
    )
    # The paper's solver and its row sums need unknowns in the sample.
    usable = replace(settings, solver=Settings().solver, row_sums=False)
    fit = Fit(frames, usable, estimate, FreeImage.of, workers)
    shares = (1 - 0.7**step for step in itertools.count(1))

    def state(energy: float) -> Progress:
        return Progress(
            FREE_PIXELS.name, next(shares), energy, None, lambda: rough_result(fit, none, STOPPED)
        )

    try:
        outcome = yield from mapped(
            fit.run(FREE_PIXELS if estimate.first is None else HELD_MOTION), state
        )
        result = full_result(fit, none, outcome, prune=False)
    except Stopped:
        result = rough_result(fit, none, STOPPED)
    seconds = time.perf_counter() - began
    return replace(result, settings=settings, seconds=seconds, stage_seconds={"refine": seconds})
