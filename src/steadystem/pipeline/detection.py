"""From frames to candidate atoms: align, search, follow each line, and search again."""

import time
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from steadystem.align import Alignment, align
from steadystem.checks import scan
from steadystem.detect import Peaks, column_kinds, estimate_width, find_atoms
from steadystem.detect.averaged import Average, confirmed, outlined
from steadystem.detect.start import density_of, first_strengths
from steadystem.errors import InputError, NoAtoms
from steadystem.model.atoms import Atoms
from steadystem.model.finding import Finding
from steadystem.model.fourier import middle
from steadystem.model.frames import Frames
from steadystem.model.progress import Progress, Steps
from steadystem.model.resampling import within
from steadystem.model.result import Detection, Estimate
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.samples.columns.sample import ColumnSample
from steadystem.scanfit.calibration import calibrate
from steadystem.scanfit.memory import check_memory
from steadystem.scanfit.stages import LINES, Fit

_CALIBRATION_PIXELS = 30_000  # enough for a first idea of the noise
_JUST_UNDER = 0.99  # of the faintest column, so that rounding cannot take it under the threshold


def rough_width(frames: Frames, settings: Settings, workers: Workers) -> float:
    """The columns' width, before there is an average to measure it on."""
    if settings.atom_width:
        return settings.atom_width
    sign, count = -1 if settings.invert else 1, len(frames)
    chosen = frames.used[sorted({count // 3, 2 * count // 3})]
    widths = workers.map(
        lambda i: estimate_width(sign * middle(frames[chosen[i]], 384)), len(chosen)
    )
    return float(np.mean(widths))


def detect(
    frames: Frames, settings: Settings, notes: list[Finding], workers: Workers
) -> Steps[tuple[Detection, float]]:
    """The detection, which may hold no atoms, and the seconds of it that aligning took."""
    began = time.perf_counter()
    yield Progress("Aligning the frames", 0.0)
    width = rough_width(frames, settings, workers)
    _check_memory(frames, settings, width)
    alignment = align(frames, settings, width, workers)
    aligning = time.perf_counter() - began

    yield Progress("Finding atoms", 0.1)
    mean = Average.of(frames, alignment.motion, workers)
    peaks = _search(frames, mean, settings, workers)
    estimate = _first_estimate(frames, settings, alignment, peaks, mean.corner, notes, workers)
    # Always the default estimate: the best image to search is wanted, whatever fits it later.
    quick = Settings(
        scan=settings.scan, line_drift=settings.line_drift, line_jitter=settings.line_jitter
    )
    if len(estimate.helper):
        yield Progress("Finding atoms", 0.2)
        estimate = outlined(estimate, mean, quick, workers)
        yield Progress(LINES.name, 0.38)
        fit, width = Fit(frames, quick, estimate, ColumnSample.of, workers), peaks.width
        del mean, peaks  # following the lines is the peak of a large fit's memory
        for step, _ in enumerate(fit.run(LINES)):
            yield Progress(LINES.name, 0.72 - 0.16 * 0.5**step)
        estimate = fit.estimate().centred()
        del fit
        if strayed := scan.strayed(estimate.motion, alignment.motion, width):
            estimate = replace(estimate, findings=(*estimate.findings, strayed))
        yield Progress("Finding atoms on the corrected image", 0.72)
        mean = Average.of(frames, estimate.motion, workers)
        width = settings.atom_width or width
        peaks = _search(frames, mean, replace(settings, atom_width=width), workers)
        estimate, peaks = _confirmed(estimate, mean, peaks, quick, workers)
    if settings.threshold is not None:
        peaks = replace(peaks, threshold=settings.threshold / frames.scale)
    return _detection(frames, estimate, peaks, mean.corner, mean.image), aligning


def _check_memory(frames: Frames, settings: Settings, width: float) -> None:
    pixels = frames.shape[0] * frames.shape[1]
    if settings.roi is not None:
        top, left, bottom, right = settings.roi
        pixels = min(pixels, int((bottom - top + 10 * width) * (right - left + 10 * width)))
    check_memory(frames, pixels, width, settings)


def _search(frames: Frames, mean: Average, settings: Settings, workers: Workers) -> Peaks:
    def scaled(value: float | None, level: float = 0.0) -> float | None:
        return None if value is None else (value - level) / frames.scale

    own = replace(
        settings,
        sparsity=scaled(settings.sparsity),
        threshold=None,
        background_level=scaled(settings.background_level, frames.level),
    )
    return find_atoms(mean.image, mean.counts, own, workers.stop)


def _confirmed(
    estimate: Estimate, mean: Average, peaks: Peaks, settings: Settings, workers: Workers
) -> tuple[Estimate, Peaks]:
    """The columns that a fit of the peaks confirms, in the estimate and above the threshold."""
    found = density_of(peaks, mean.corner, estimate.density.sign)
    if not len(found.heights):
        return estimate, peaks
    estimate = confirmed(estimate, found, mean, settings, workers)
    columns = estimate.density.only(~estimate.helper & (estimate.density.heights > 0))
    positions = columns.positions - mean.corner
    threshold = min(peaks.threshold, _JUST_UNDER * columns.heights.min(initial=np.inf))
    others = KDTree(positions).query(peaks.positions)[0] > 2 * peaks.width
    others &= peaks.heights < threshold
    positions = np.vstack([positions, peaks.positions[others]])
    heights = np.append(columns.heights, peaks.heights[others])
    return estimate, replace(peaks, positions=positions, heights=heights, threshold=threshold)


def _first_estimate(
    frames: Frames,
    settings: Settings,
    alignment: Alignment,
    peaks: Peaks,
    corner: tuple[int, int],
    notes: list[Finding],
    workers: Workers,
) -> Estimate:
    motion, density = alignment.motion, density_of(peaks, corner, -1 if settings.invert else 1)
    return Estimate(
        density,
        ~within(alignment.view, density.positions),
        motion,
        first_strengths(motion, peaks.width),
        calibrate(frames, motion, density, Settings(), _CALIBRATION_PIXELS, workers),
        alignment.view,
        alignment.match,
        alignment.doubtful,
        (*notes, *alignment.findings),
        settings,
    )


def _detection(
    frames: Frames, estimate: Estimate, peaks: Peaks, corner: tuple[int, int], image: np.ndarray
) -> Detection:
    scale, level = frames.scale, frames.level
    inside = within(estimate.view, peaks.positions + corner)
    positions, heights = peaks.positions[inside] + corner, peaks.heights[inside]
    # Ids run through the atoms row by row, and then through the candidates under the threshold.
    strong = heights >= peaks.threshold
    order = np.lexsort((positions[:, 1], positions[:, 0] // (3 * peaks.width), ~strong))
    kinds = np.zeros(len(heights), int)
    if strong.any():
        kinds[strong] = column_kinds(heights[strong])
        kinds[~strong] = kinds.max()
    candidates = Atoms(
        positions[order],
        heights[order] * scale,
        widths=np.full(len(order), peaks.width),
        kinds=kinds[order],
    )

    def first_frame(canvas: np.ndarray, fill: float) -> np.ndarray:
        rows, columns = (np.arange(n) - c for n, c in zip(frames.shape, corner, strict=True))
        padded = np.pad(canvas, 1, constant_values=fill)
        rows, columns = (
            np.clip(a + 1, 0, n - 1) for a, n in zip((rows, columns), padded.shape, strict=True)
        )
        return padded[rows][:, columns]

    return Detection(
        candidates,
        peaks.threshold * scale,
        peaks.width,
        peaks.sparsity * scale,
        float(np.nanmedian(peaks.background[::4, ::4])) * scale + level,
        first_frame(image, np.nan) * scale + level,
        (first_frame(peaks.measure, 0) * scale).astype(np.float32),
        estimate.rescaled(scale, level),
        0.0,
    )


def require_atoms(detection: Detection, name: str, settings: Settings) -> None:
    """Refuse a series in which nothing was found."""
    if len(detection.atoms):
        return
    if settings.threshold is not None and len(detection.candidates):
        raise InputError(
            f"{name}: no atoms reach the height threshold of {settings.threshold:g}. The highest "
            f"peak is {detection.candidates.heights.max():g}."
        )
    advice = "bright, turn off" if settings.invert else "dark, turn on"
    raise NoAtoms(
        f"{name}: no atoms were found above the noise. Check that the frames show atomic "
        f"resolution. If the atoms are {advice} Dark atoms (--invert); if they are faint, give "
        "their width."
    )
