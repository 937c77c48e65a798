"""From frames to candidate atoms: align, follow each line, and find the columns."""

import time
from dataclasses import replace

import numpy as np

from steadystem.align import align
from steadystem.detect import Found, estimate_width, find_columns
from steadystem.detect.propose import Proposal
from steadystem.detect.width import NARROWEST
from steadystem.errors import InputError, NoAtoms
from steadystem.model.atoms import Atoms
from steadystem.model.average import Average
from steadystem.model.finding import Finding
from steadystem.model.fourier import middle
from steadystem.model.frames import Frames
from steadystem.model.progress import Progress, Steps, part
from steadystem.model.resampling import within
from steadystem.model.result import Detection, Estimate
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.pipeline.following import follow_lines
from steadystem.samples.columns.kinds import column_kinds
from steadystem.scanfit.memory import check_memory

_WIDEST_ATOM_NM = 0.07  # σ: a probe that shows single atoms is no wider than 0.16 nm at half height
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

    alignment = replace(alignment, findings=(*notes, *alignment.findings))
    estimate = yield from part(follow_lines(frames, settings, alignment, width, workers), 0.1, 0.5)

    mean = Average.of(frames, estimate.motion, workers)
    return (yield from detect_on(frames, settings, estimate, mean, workers)), aligning


def detect_on(
    frames: Frames, settings: Settings, estimate: Estimate, mean: Average, workers: Workers
) -> Steps[Detection]:
    """The columns in the ``mean`` that the motion of an estimate without columns gives."""
    if not settings.has_atoms:
        bare = estimate.density
        found = Found(bare, bare, Proposal(bare, 0.0, 0.0, np.zeros_like(mean.image)))
        return _detection(frames, settings, estimate, found, mean)

    yield Progress("Finding atoms", 0.5)
    size = frames.series.pixel_size_nm
    widest = max(_WIDEST_ATOM_NM / min(size), NARROWEST) if size else np.inf
    found = find_columns(estimate, mean, _in_units_of(frames, settings), workers, widest)
    return _detection(frames, settings, estimate, found, mean)


def _check_memory(frames: Frames, settings: Settings, width: float) -> None:
    pixels = frames.shape[0] * frames.shape[1]
    if settings.roi is not None:
        top, left, bottom, right = settings.roi
        pixels = min(pixels, int((bottom - top + 10 * width) * (right - left + 10 * width)))
    check_memory(frames, pixels, width, settings)


def _in_units_of(frames: Frames, settings: Settings) -> Settings:
    def scaled(value: float | None, level: float = 0.0) -> float | None:
        return None if value is None else (value - level) / frames.scale

    level = scaled(settings.background_level, frames.level)
    return replace(settings, sparsity=scaled(settings.sparsity), background_level=level)


def _candidates(found: Found, view: np.ndarray) -> tuple[Atoms, float]:
    """The peaks in view, and the height from which they are the accepted ones.

    A peak that is higher than that and was not accepted is no candidate.
    """
    columns, others = (
        each.only(within(view, each.positions)) for each in (found.density, found.others)
    )
    lowest = columns.heights.min(initial=np.inf)
    threshold = (
        _JUST_UNDER * lowest
        if len(columns.heights)
        else others.heights.max(initial=1e-3) / _JUST_UNDER
    )
    both = columns.joined(others.only((others.heights < threshold) & (others.heights > 0)))
    under = both.heights < threshold
    kinds = column_kinds(columns.heights)
    kinds = np.append(kinds, np.full(under.sum(), kinds.max(initial=0)))
    # Ids run through the atoms row by row, and then through the candidates under the threshold.
    order = np.lexsort((both.positions[:, 1], both.positions[:, 0] // (3 * columns.width), under))
    atoms = Atoms(
        both.positions, both.heights, widths=np.full(len(order), columns.width), kinds=kinds
    )
    return replace(atoms[order], ids=np.arange(len(order))), float(threshold)


def _detection(
    frames: Frames, settings: Settings, estimate: Estimate, found: Found, mean: Average
) -> Detection:
    scale, level, density, corner = frames.scale, frames.level, found.density, mean.corner
    estimate = replace(estimate, density=density, helper=~within(estimate.view, density.positions))
    candidates, threshold = _candidates(found, estimate.view)

    def first_frame(canvas: np.ndarray, fill: float) -> np.ndarray:
        rows, columns = (np.arange(n) - c for n, c in zip(frames.shape, corner, strict=True))
        padded = np.pad(canvas, 1, constant_values=fill)
        rows, columns = (
            np.clip(a + 1, 0, n - 1) for a, n in zip((rows, columns), padded.shape, strict=True)
        )
        return padded[rows][:, columns]

    return Detection(
        replace(candidates, heights=candidates.heights * scale),
        threshold * scale if settings.threshold is None else settings.threshold,
        settings.atom_width or density.width,
        found.proposal.sparsity * scale,
        float(np.median(density.background_at(np.argwhere(estimate.view[::4, ::4]) * 4.0))) * scale
        + level,
        first_frame(mean.image, np.nan) * scale + level,
        (first_frame(found.proposal.measure, 0) * scale).astype(np.float32),
        estimate.rescaled(scale, level),
        0.0,
    )


def require_atoms(detection: Detection, name: str, settings: Settings) -> None:
    """Refuse a series in which nothing was found."""
    if len(detection.atoms) or not settings.has_atoms:
        return
    if settings.threshold is not None and len(detection.candidates):
        raise InputError(
            f"{name}: no atoms reach the threshold of {settings.threshold:g}. The highest "
            f"peak is {detection.candidates.heights.max():g}."
        )
    advice = "bright, turn off" if settings.invert else "dark, turn on"
    raise NoAtoms(
        f"{name}: no atoms were found above the noise. If the frames do not show atomic "
        "resolution, correct them without atoms (--method image). If the atoms are "
        f"{advice} Dark atoms (--invert); if they are faint, give their width."
    )
