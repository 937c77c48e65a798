"""Another detector's record of fitted scans: its columns are found with the motion held."""

import time
from dataclasses import replace
from pathlib import PurePath

import numpy as np
from scipy import ndimage

from steadystem.align.hops import find_hops, with_hops
from steadystem.align.pictures import without_background
from steadystem.checks.wording import some
from steadystem.correct.agreement import moved_otherwise
from steadystem.errors import InputError
from steadystem.model.atoms import NAME_LENGTH
from steadystem.model.average import Average
from steadystem.model.contrast import with_contrast
from steadystem.model.finding import CHECK, DO_NOT_USE, NOTE, Finding
from steadystem.model.frames import Frames
from steadystem.model.progress import Progress, Steps, mapped
from steadystem.model.resampling import common_view
from steadystem.model.result import Detection, Estimate, FirstFit, Result
from steadystem.model.scan import pixel_grid
from steadystem.model.screening import usable_frames
from steadystem.model.series import Series, check_same_scans
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.pipeline.both_detectors import with_first_candidates
from steadystem.pipeline.changing import refine_changing
from steadystem.pipeline.detection import detect_on
from steadystem.pipeline.earlier import Earlier, check_same_scanning
from steadystem.pipeline.following import free_estimate

_SHOWS = 4.0  # standard errors by which the image must stand out at the first detector's columns
_STAGE = "Comparing the detectors"
_OTHER_SCANS = Finding(
    "These frames seem not to be of the first detector's scans: its motion aligns them worse than "
    "a plain shift does. Give what was recorded at the same time, or fit this series by itself.",
    DO_NOT_USE,
)
_UNRELATED = Finding(
    "The first detector's columns do not stand out in this image, so its contrast could not be "
    "read from them. Check that both detectors recorded the same scans, and set Dark atoms."
)


def held_estimate(series: Series, earlier: Earlier, workers: Workers) -> Steps[Estimate]:
    """The earlier fit's estimate, as the start of this one. Any hops in it are mended first."""
    first, estimate = earlier.result, earlier.result.estimate
    check_same_scans(series.name, series.shape, estimate.motion.series_shape)
    if series.sources and earlier.series and _is_same(series, earlier.series):
        raise InputError(f"{series.name} is the first detector's own record. Give another one.")
    yield Progress(_STAGE, 0.0)
    used, names = estimate.motion.used, _names(earlier, series)
    both = [Frames(each, used) for each in (series, earlier.series) if each is not None]
    sample = np.where(estimate.view, estimate.density.at(pixel_grid(estimate.view.shape)), np.nan)
    hops, findings = find_hops(both, estimate.motion, sample, first.atom_width, workers), []
    if hops.any():
        motion = with_hops(estimate.motion, hops)
        estimate = replace(estimate, motion=motion, view=common_view(motion, first.settings.roi))
        if earlier.series is not None and first.settings.has_atoms:
            first = yield from mapped(_refit(both[1], estimate, workers), _still_comparing)
            estimate = first.estimate
        findings.append(_hopped(hops, names[0], refitted=first is not earlier.result))
    if first.verdict != "fine":
        text = f"The fit of {names[0]}, whose motion is held, has warnings. Read them there."
        findings.append(Finding(text, first.verdict))
    atoms = first.atoms[first.atoms.status == "ok"]
    if estimate.first is None:
        atoms = replace(atoms, detectors=np.array(names[0]), first_heights=atoms.heights)
    draws = first.error_draws[first.atoms.status == "ok"]
    return replace(estimate, first=FirstFit(atoms, draws, names[1], tuple(findings)))


def detect_second(
    series: Series, settings: Settings, held: Estimate, workers: Workers
) -> Steps[tuple[Frames, Detection]]:
    """The columns in this detector's corrected average, and those that only the first one saw."""
    began, motion, first = time.perf_counter(), held.motion, held.first
    assert first is not None
    check_same_scanning(settings, held.settings or settings)
    usable, notes = usable_frames(series, replace(settings, invert=None))
    if not np.isin(usable, motion.used).any():
        raise InputError(f"{series.name}: none of the first detector's frames is usable here.")
    kept = np.isin(np.arange(len(motion.knots)), usable)[:, None, None]
    motion = replace(motion, knots=np.where(kept, motion.knots, np.nan))
    frames = Frames(series, motion.used)
    mean, width = Average.of(frames, motion, workers), held.density.width
    if moved_otherwise(frames.__getitem__, motion):
        notes.append(_OTHER_SCANS)
    contrast = _contrast_at(mean, first.atoms.positions, width)
    if abs(contrast) < _SHOWS:
        decided, said = with_contrast(frames, settings)
        notes += said + [_UNRELATED] * bool(len(first.atoms))
    else:
        dark = bool(contrast < 0) if settings.invert is None else settings.invert
        decided = replace(settings, invert=dark)
        if dark != (contrast < 0):
            text = "The first detector's columns have the other contrast here. Switch Dark atoms."
            notes.append(Finding(text, remedy="invert"))
    start = replace(held, motion=motion, findings=(*first.findings, *notes))
    estimate = free_estimate(frames, decided, start, mean, settings.atom_width or width, workers)
    detection = yield from detect_on(frames, decided, estimate, mean, workers)
    detection = with_first_candidates(detection) if settings.has_atoms else detection
    estimate = replace(detection.estimate, settings=settings)
    return frames, replace(detection, estimate=estimate, seconds=time.perf_counter() - began)


def _is_same(one: Series, other: Series) -> bool:
    return np.array_equal(one.frame(0), other.frame(0), equal_nan=True)


def _names(earlier: Earlier, second: Series) -> tuple[str, str]:
    """What to call both detectors: as their files do, or else by those files' names."""

    def name_of(series: Series) -> str:
        return (series.detector or PurePath(series.name).stem)[-NAME_LENGTH:]

    result = earlier.result
    if result.estimate.first is not None:
        first = result.estimate.first.name
    elif earlier.series is not None:
        first = name_of(earlier.series)
    else:
        first = PurePath(result.sources[0]).stem[-NAME_LENGTH:] if result.sources else "first"
    own, taken = name_of(second), {first, *result.atoms.detectors}
    return first, own if own not in taken else f"detector {len(taken - {''}) + 1}"


def _contrast_at(mean: Average, positions: np.ndarray, width: float) -> float:
    """By how many standard errors the image is brighter at these columns than around them."""
    detail = without_background(mean.image, width, width / 2)
    values = ndimage.map_coordinates(detail, (positions - mean.corner).T, order=1, cval=np.nan)
    values = values[np.isfinite(values)]
    return float(values.mean() / values.std() * len(values) ** 0.5) if len(values) > 2 else 0.0


def _refit(frames: Frames, estimate: Estimate, workers: Workers) -> Steps[Result]:
    """The first detector's fit again, from a motion whose hops have been mended."""
    settings = estimate.settings or Settings()
    decided = replace(settings, invert=bool(estimate.density.sign < 0))
    mean = Average.of(frames, estimate.motion, workers)
    start = replace(estimate, findings=(), doubtful_frames=())
    start = free_estimate(frames, decided, start, mean, estimate.density.width, workers)
    found = yield from detect_on(frames, decided, start, mean, workers)
    result = yield from refine_changing(frames, settings, found, found.atoms, workers, prune=True)
    workers.check()
    return result


def _still_comparing(state: Progress) -> Progress:
    return Progress("Fitting the first detector again, without its hops", 0.3 * state.fraction)


def _hopped(hops: np.ndarray, name: str, *, refitted: bool) -> Finding:
    frames = np.flatnonzero(np.hypot(*hops.T) > 1)
    text = (
        f"Landmarks show that the fit of {name} had {some(frames, 'frame')} out of place by "
        f"lattice vectors of up to {np.hypot(*hops.T).max():.0f} px. That is mended here. "
    )
    if refitted:
        return Finding(text + f"{name} was fitted again: use this result, not the first.", NOTE)
    return Finding(
        text + f"But the frames of {name} are not at hand, so its columns are still averaged with "
        "their neighbours. Give its result's folder, to have it fitted again.",
        CHECK,
    )
