"""Which frames of a series can be fitted at all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from steadystem.errors import InputError
from steadystem.model import blanks
from steadystem.model.afterglow import afterglow_of
from steadystem.model.finding import CHECK, NOTE, Finding
from steadystem.model.frames import Frames
from steadystem.model.likeness import (
    Traits,
    are_unlike,
    repeats_among,
    structure,
    sums_among,
    traits_of_scan,
)
from steadystem.model.processing import FINDINGS, processing_of
from steadystem.model.series import Series
from steadystem.model.settings import Settings
from steadystem.model.spikes import mask_spikes
from steadystem.numerics.parallel import Workers

MIN_SIDE = 16
MAX_SIDE = 8192
MAX_FRAMES = 5000
_COARSEST_NM = 0.2
_MOST_DETECTORS = 4  # that take turns in one stack
_NOT_SCANNED = {
    blanks.BORDER: "blank along an edge. That border is ignored.",
    blanks.DATA_BAR: "edged by a data bar, which is ignored.",
    blanks.SCALE_BAR: "marked with a scale bar, which is ignored.",
    blanks.AREA: "of one value over an area, which is ignored.",
}


@dataclass(frozen=True)
class _Look:
    """What one frame shows. Lines are counted from the top, bottom, left and right edge."""

    blank: bool
    structure: float  # how alike neighbouring pixels are, in standard deviations of pure noise
    dead: np.ndarray  # lines of one value, or of none
    stale: np.ndarray  # lines that still hold the frame before
    drawn: set[str]  # the kinds of thing in it that were not scanned
    traits: Traits


def check_size(shape: tuple[int, ...], name: str) -> None:
    """Refuse a (K, H, W) shape past the limits. Needs no pixels, so a header is enough."""
    count, height, width = shape
    if max(height, width) > MAX_SIDE:
        raise InputError(
            f"{name}: frames of {height}×{width} px are past the limit of {MAX_SIDE} px a side. "
            "Crop or bin them first."
        )
    if count > MAX_FRAMES:
        raise InputError(
            f"{name}: {count} frames are past the limit of {MAX_FRAMES}. Split the series."
        )


def usable_frames(series: Series, settings: Settings) -> tuple[np.ndarray, list[Finding]]:
    """The numbers of the frames to fit, and a finding on each that is dropped or suspect."""
    _check_geometry(series, settings)
    chosen = np.setdiff1d(np.arange(series.shape[0]), settings.leave_out).tolist()
    if not chosen:
        raise InputError(f"{series.name}: every frame is left out. Keep at least one.")

    looks = _looks(series, chosen, Workers(settings.threads))
    blank = [k for k in chosen if looks[k].blank]
    if len(blank) == len(chosen):
        empty = np.isnan(series.frame(chosen[-1])).all()
        cause = "every pixel is missing (NaN)" if empty else "the image is constant"
        raise InputError(f"{series.name}: {cause}, so there is nothing to fit. Check the detector.")
    # With the beam blanked, a detector still records its own noise.
    usual = np.median([look.structure for look in looks.values() if not look.blank])
    if usual > 15:
        blank = [k for k in chosen if looks[k].blank or looks[k].structure < 4]
    shown = {k: look for k, look in looks.items() if k not in blank}
    unfinished = _unfinished(shown, series.shape[1:])
    whole = [k for k in shown if k not in unfinished]
    sums = [whole[i] for i in sums_among([looks[k].traits for k in whole])]
    scans = {k: looks[k].traits for k in whole if k not in sums}
    foreign = _other_detectors(scans, bool(settings.invert))
    kept = {k: looks[k] for k in scans if k not in foreign}

    notes = [
        (blank, "blank, and left out."),
        (unfinished, "only partly scanned, and left out."),
        (sums, "taken for a sum or an average of scans, and left out."),
        (foreign, "taken for another detector's, and left out. To fit those, leave out the rest."),
        *(([k for k in kept if kind in kept[k].drawn], t) for kind, t in _NOT_SCANNED.items()),
    ]
    findings = [Finding(text, NOTE) for text in series.notes]
    findings += [
        Finding(f"{_subject(frames)} {text}", NOTE, frames=tuple(frames))
        for frames, text in notes
        if frames
    ]
    used = np.array(list(kept))
    return used, findings + _doubts(series, kept, settings) + _filters(series, used[len(used) // 2])


def _filters(series: Series, typical: int) -> list[Finding]:
    """What the detector, or a program, has done to the frames."""
    findings = []
    if afterglow := afterglow_of(series):
        text = (
            f"The detector has an afterglow that fades over {afterglow.length:.1f} px of the line. "
            f"It was undone, which moves the columns back by up to {afterglow.delay:.1f} px from "
            "where the raw frames show them. A longer dwell time avoids it."
        )
        findings.append(Finding(text, NOTE))
    if finding := FINDINGS.get(processing_of(Frames(series, np.array([typical]))[typical])):
        findings.append(finding)
    return findings


def _doubts(series: Series, looks: dict[int, _Look], settings: Settings) -> list[Finding]:
    """What speaks against frames that are fitted all the same."""
    first = next(iter(looks.values())).traits
    copies = [k for k, look in looks.items() if look.stale[0] == series.shape[1]]
    repeats = [list(looks)[i] for i in repeats_among([look.traits for look in looks.values()])]
    unlike = [k for k, look in looks.items() if are_unlike(first, look.traits)]
    # The fit's own checks find a single odd frame, unless there is only one other.
    is_mixed = min(len(unlike), len(looks) - len(unlike)) >= max(len(looks) / 3, 2)
    doubts = [
        (copies, "the same as the frame before, so error bars are too small. Leave copies out."),
        (
            [k for k in repeats if k not in copies],
            "not new: the noise is that of earlier frames, as in a copy, a running sum or a moving "
            "average. So error bars are too small. Leave copies out, or open the raw frames.",
        ),
        (
            unlike if is_mixed or len(looks) == 2 else [],
            "far from the first in brightness or contrast, as if from another detector. Fit only "
            "frames that were recorded alike.",
        ),
    ]
    findings = [
        Finding(f"{_subject(frames)} {text}", CHECK, frames=tuple(frames), remedy="leave out")
        for frames, text in doubts
        if frames
    ]
    if settings.has_atoms and (pixel := min(series.pixel_size_nm or (0,))) > _COARSEST_NM:
        text = (
            f"Pixels of {pixel:.3g} nm are too coarse to show atom columns. "
            "Check the pixel size and the magnification, or correct the series without atoms."
        )
        findings.append(Finding(text, CHECK, remedy="image"))
    return findings


def _other_detectors(scans: dict[int, Traits], dark_atoms: bool) -> list[int]:
    """Where detectors take turns in a stack, the frames of all but the one with the best atoms."""
    for period in range(2, _MOST_DETECTORS + 1):
        turns = [[k for k in scans if k % period == turn] for turn in range(period)]
        if min(map(len, turns)) < 2:
            break
        leaders = [scans[turn[0]] for turn in turns]
        is_steady = not any(are_unlike(scans[turn[0]], scans[k]) for turn in turns for k in turn)
        if is_steady and any(are_unlike(leaders[0], leader) for leader in leaders):
            best = np.argmax([-leader.skew if dark_atoms else leader.skew for leader in leaders])
            return [k for k in scans if k not in turns[best]]
    return []


def _check_geometry(series: Series, settings: Settings) -> None:
    count, height, width = series.shape
    check_size(series.shape, series.name)
    if min(height, width) < MIN_SIDE:
        raise InputError(
            f"{series.name}: frames of {height}×{width} px are too small to fit. "
            f"They need at least {MIN_SIDE} px a side."
        )
    if max(settings.leave_out, default=0) >= count:
        raise InputError(
            f"{series.name} has no frame {max(settings.leave_out)} to leave out: "
            f"its frames are numbered 0 to {count - 1}."
        )
    if settings.roi is not None:
        top, left, bottom, right = settings.roi
        if min(min(bottom, height) - top, min(right, width) - left) < MIN_SIDE:
            raise InputError(
                f"{series.name}: the region of interest {settings.roi} must cover at least "
                f"{MIN_SIDE}×{MIN_SIDE} px of the {height}×{width} px frame."
            )


def _looks(series: Series, chosen: list[int], workers: Workers) -> dict[int, _Look]:
    """Frames are read on this thread, a few at a time, and looked at on all."""
    looks: list[_Look] = []
    frames: list[Any] = [None]
    for begin in range(0, len(chosen), workers.threads):
        frames[:] = [frames[-1], *map(series.frame, chosen[begin : begin + workers.threads])]
        looks += workers.map(lambda i: _look(frames[i + 1], frames[i]), len(frames) - 1)
    return dict(zip(chosen, looks, strict=True))


def _look(frame: np.ndarray, before: np.ndarray | None) -> _Look:
    scan = frame.copy()
    drawn = blanks.mask_blanks(scan)
    mask_spikes(scan)
    missing = np.isnan(frame)
    same = np.zeros_like(missing) if before is None else (frame == before) | missing
    lows = [np.fmin.reduce(scan, axis) for axis in (1, 0)]
    highs = [np.fmax.reduce(scan, axis) for axis in (1, 0)]
    dead = _edge_runs(*(~(high > low) for low, high in zip(lows, highs, strict=True)))
    return _Look(
        blank=not np.fmax.reduce(highs[0]) > np.fmin.reduce(lows[0]),
        structure=structure(scan),
        dead=dead,
        stale=_edge_runs(same.all(1), same.all(0)),
        drawn=drawn,
        traits=traits_of_scan(scan),
    )


def _edge_runs(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """How many lines in a row are flagged, from each of the four edges."""
    edges = (rows, rows[::-1], columns, columns[::-1])
    return np.array([np.append(flags, False).argmin() for flags in edges])


def _unfinished(looks: dict[int, _Look], shape: tuple[int, ...]) -> list[int]:
    """Frames with far more unscanned lines than the others. Vacuum at low dose is blank in all."""
    if len(looks) < 2:
        return []
    sides = np.repeat(shape, 2)
    lines = np.array([np.maximum(look.dead, look.stale % sides) for look in looks.values()])
    usual = np.quantile(lines, 0.5, axis=0, method="lower")
    flagged = np.any(lines - usual > sides / 4, axis=1)
    flagged[-1] |= np.any(lines[-1] > 2 * lines[:-1].max(0) + 2)
    return [] if flagged.all() else np.array(list(looks))[flagged].tolist()


def _subject(frames: list[int]) -> str:
    if len(frames) == 1:
        return f"Frame {frames[0]} is"
    more = f" and {len(frames) - 8} more" if len(frames) > 8 else ""
    return f"Frames {', '.join(map(str, frames[:8]))}{more} are"
