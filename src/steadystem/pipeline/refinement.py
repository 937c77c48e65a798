"""From atoms and a first estimate to the result."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from steadystem.detect.fitter import refitted, suits
from steadystem.detect.start import near_view, with_atoms
from steadystem.errors import InputError, Stopped
from steadystem.model.atoms import Atoms
from steadystem.model.average import Average
from steadystem.model.finding import NOTE, Finding
from steadystem.model.frames import Frames
from steadystem.model.noise import CALIBRATION_PIXELS
from steadystem.model.progress import Progress, Steps, mapped
from steadystem.model.result import Detection, Result
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.pipeline.results import STOPPED, full_result, rough_result
from steadystem.samples.columns.sample import ColumnSample
from steadystem.scanfit.calibration import calibrate
from steadystem.scanfit.memory import check_memory
from steadystem.scanfit.stages import (
    AFTER_EDITS,
    ALL_IMAGES,
    HELD_MOTION,
    LINES,
    ONE_IMAGE,
    PIXELS,
    Fit,
)

STEPPING = 0.8  # share of the time, before the error bars
_MOSTLY_KNOWN = 0.95  # share of the atoms, for the rest to count as edits
_NOISE_SETTINGS = ("noise", "gain", "offset", "read_noise")


def refine(
    frames: Frames,
    settings: Settings,
    earlier: Detection | Result,
    atoms: Atoms,
    workers: Workers,
    prune: bool = False,
    spared: Sequence[int] = (),
) -> Steps[Result]:
    """Fit exactly the ``atoms`` that are in view. With ``prune``, those that fade are dropped.

    Those with ``spared`` ids stay. If the workers are stopped, the result so far is returned.
    """
    began, name = time.perf_counter(), frames.series.name
    start, cold = earlier.estimate, isinstance(earlier, Detection) or not earlier.error_draws.size
    inside = near_view(start, atoms.positions)
    if not inside.any():
        raise InputError(
            f"{name}: none of the {len(atoms)} atoms is in the field of view. Check that their "
            "positions are in pixels of the first frame."
        )
    width = start.density.width
    check_memory(frames, start.motion.knot_index.size, width, settings)

    before, given = start.settings, atoms[inside]
    estimate, known = with_atoms(start, given)
    estimate = estimate.rescaled(1 / frames.scale, -frames.level / frames.scale)
    same = replace(settings, threads=before.threads, tracks=before.tracks) if before else None
    settled = isinstance(earlier, Result) and earlier.converged and before == same
    stages = [AFTER_EDITS if settled and known.mean() > _MOSTLY_KNOWN else PIXELS]
    if settings.method == "paper" and cold:
        stages = [ONE_IMAGE, ALL_IMAGES, LINES, PIXELS]
    if start.first is not None:
        stages = [HELD_MOTION]
    fit = Fit(frames, settings, estimate, ColumnSample.of, workers)

    def state(stage: str, fraction: float, energy: float | None) -> Progress:
        positions = atoms.positions.copy()
        positions[inside] = fit.positions()[fit.start.rows]
        return Progress(
            stage, fraction, energy, positions, lambda: rough_result(fit, given, STOPPED)
        )

    def reporter(done: int) -> Callable[[float], Progress]:
        shares = (STEPPING * (done + 1 - 0.7**step) / len(stages) for step in itertools.count(1))
        return lambda energy: state(stages[done].name, next(shares), energy)

    try:
        yield state(stages[0].name, 0.0, None)
        if not (known.all() and suits(estimate.density, settings)):
            mean = Average.of(frames, estimate.motion, workers)
            fit.restart(estimate := refitted(estimate, mean, settings, workers))
        if cold or any(getattr(before, n, None) != getattr(settings, n) for n in _NOISE_SETTINGS):
            noise = calibrate(
                frames, estimate.motion, estimate.density, settings, CALIBRATION_PIXELS, workers
            )
            fit.restart(
                replace(estimate, noise=replace(noise, correlation=start.noise.correlation))
            )
        for done, stage in enumerate(stages):
            outcome = yield from mapped(fit.run(stage), reporter(done))
        yield state("Working out the error bars", STEPPING, None)
        refining = time.perf_counter() - began
        result = full_result(fit, given, outcome, prune, spared)
    except Stopped:
        refining = time.perf_counter() - began
        result = rough_result(fit, given, STOPPED)
    if not inside.all():
        note = (
            f"{np.sum(~inside)} of the {len(atoms)} atoms given lie outside the field of view that "
            "most frames share, and were left out."
        )
        result = result.with_findings((Finding(note, NOTE), *result.findings))
    seconds = time.perf_counter() - began
    stage_seconds = {"refine": refining, "error bars": seconds - refining}
    return replace(result, seconds=seconds, stage_seconds=stage_seconds)
