"""From frames to candidate atoms: align, follow each line, and find the columns."""

import time
from dataclasses import replace

import numpy as np

from steadystem.align import align
from steadystem.density.density import Density
from steadystem.detect import all_columns, estimate_width, first_columns
from steadystem.detect.order import is_crystal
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
from steadystem.pipeline.following import follow_columns, follow_lines
from steadystem.samples.columns.kinds import column_kinds
from steadystem.scanfit.memory import check_memory

_WIDEST_ATOM_NM = 0.07  # σ: a probe that shows single atoms is no wider than 0.16 nm at half height
_UNRESOLVED = 0.3  # px: pixels in which an atom is this narrow cannot show one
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
    estimate = yield from part(follow_lines(frames, settings, alignment, width, workers), 0.1, 0.3)

    work = detect_on(
        frames, settings, estimate, Average.of(frames, estimate.motion, workers), workers
    )
    return (yield from work), aligning


def detect_on(
    frames: Frames, settings: Settings, estimate: Estimate, mean: Average, workers: Workers
) -> Steps[Detection]:
    """The columns in the ``mean`` that the motion of an estimate without columns gives."""
    bare = estimate.density
    nothing = bare, Proposal(bare, 0.0, 0.0, np.zeros(frames.shape))
    if not settings.has_atoms:
        return _detection(frames, settings, estimate, *nothing, mean)

    yield Progress("Finding atoms", 0.3)
    size, scaled = frames.series.pixel_size_nm, _in_units_of(frames, settings)
    widest = _WIDEST_ATOM_NM / min(size) if size and not settings.atom_width else np.inf
    density, proposal = first_columns(estimate, mean, scaled, workers, max(widest, NARROWEST))
    if widest < _UNRESOLVED and not is_crystal(density):  # a crystal would prove the scale wrong
        return _detection(frames, settings, estimate, *nothing, mean)
    proposal = replace(proposal, measure=_in_first_frame(proposal.measure, mean, frames, 0))
    estimate = _with_columns(estimate, density)
    if is_crystal(density) and estimate.first is None:  # a second detector's motion is held
        del mean  # following the lines is the peak of a large fit's memory
        estimate = yield from part(follow_columns(frames, settings, estimate, workers), 0.6, 0.75)
        mean = Average.of(frames, estimate.motion, workers)
    yield Progress("Finding atoms on the corrected image", 0.75)
    density, others = all_columns(estimate, mean, scaled, workers)
    estimate = _with_columns(estimate, density)
    return _detection(frames, settings, estimate, others, proposal, mean)


def _with_columns(estimate: Estimate, density: Density) -> Estimate:
    return replace(estimate, density=density, helper=~within(estimate.view, density.positions))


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


def _candidates(columns: Density, others: Density, view: np.ndarray) -> tuple[Atoms, float]:
    """The peaks in view, and the height from which they are the accepted ones.

    A peak that is higher than that and was not accepted is no candidate.
    """
    columns, others = (each.only(within(view, each.positions)) for each in (columns, others))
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


def _in_first_frame(image: np.ndarray, mean: Average, frames: Frames, fill: float) -> np.ndarray:
    """The part of an image, laid out as the average is, that the first frame covers."""
    padded = np.pad(image, 1, constant_values=fill)
    rows, columns = (
        np.clip(np.arange(size) - first + 1, 0, known - 1)
        for size, first, known in zip(frames.shape, mean.corner, padded.shape, strict=True)
    )
    return padded[rows][:, columns]


def _detection(
    frames: Frames,
    settings: Settings,
    estimate: Estimate,
    others: Density,
    proposal: Proposal,
    mean: Average,
) -> Detection:
    scale, level, density = frames.scale, frames.level, estimate.density
    candidates, threshold = _candidates(density, others, estimate.view)
    under = float(np.median(density.background_at(np.argwhere(estimate.view[::4, ::4]) * 4.0)))
    return Detection(
        replace(candidates, heights=candidates.heights * scale),
        threshold * scale if settings.threshold is None else settings.threshold,
        settings.atom_width or density.width,
        proposal.sparsity * scale,
        under * scale + level,
        _in_first_frame(mean.image, mean, frames, np.nan) * scale + level,
        (proposal.measure * scale).astype(np.float32),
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
